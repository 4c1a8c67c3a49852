//! Connections that carry the control plane's own bytes, one to each target, for a test's protocol.
//!
//! They use the flows' TCP, but run on the first worker by the raw clock, bypass the emulated path, and
//! count in no statistic.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use ssgen_congestion::{Bytes, Instant};
use ssgen_tcp::wire::Packet;
use ssgen_tcp::{ColdTcb, Connection, Events, ReceiveWindow, Settings, State, Tcb};

use super::opener::Opener;
use super::shared::{ControlSegment, Shared};
use super::transmit::{Outgoing, Transmit};
use crate::byte_stream::{ByteStream, ByteStreams, next_segment};
use crate::channel::{CHUNK_LEN, ConnectionEvent, ConnectionOrder, ControlChannel};
use crate::departure::{Departure, Endpoint};
use crate::port::Port;
use crate::stats::Failure;

/// The most that one control connection may send in all. The results of a test of 128 flows take a tenth of it.
const OUTBOX: usize = 256 * 1024;
/// No more may be on its way than the queue between the workers holds.
const WINDOW: Bytes = Bytes(96 * 1024);

struct Stream {
    endpoint: Endpoint,
    tcb: Tcb,
    cold_tcb: ColdTcb,
    bytes: ByteStream,
    outbox: Vec<u8>,
    told_of_fin: bool,
    told_of_end: bool,
}

pub struct ControlConnections {
    all: Vec<Stream>,
    streams: ByteStreams,
    settings: Settings,
    told_of_drain: bool,
    channel: Arc<ControlChannel>,
    shared: Arc<Shared>,
}

impl ControlConnections {
    pub fn new(
        endpoints: &[Endpoint],
        settings: Settings,
        opener: &mut Opener,
        channel: Arc<ControlChannel>,
        shared: Arc<Shared>,
    ) -> Self {
        let settings = Settings {
            mss: settings.mss.min(CHUNK_LEN as u16),
            window: ReceiveWindow::of(WINDOW),
            ..settings
        };
        let mut streams = ByteStreams::new(endpoints.len(), endpoints.len() * OUTBOX / 32);
        let open = |&endpoint| {
            let (tcb, cold_tcb) = Tcb::connect(Instant::ZERO, &opener.draw(settings.mss));
            let (bytes, outbox) = (streams.open(), Vec::with_capacity(OUTBOX));
            Stream { endpoint, tcb, cold_tcb, bytes, outbox, told_of_fin: false, told_of_end: false }
        };
        Self {
            all: endpoints.iter().map(open).collect(),
            streams,
            settings,
            told_of_drain: false,
            channel,
            shared,
        }
    }

    pub fn are_over(&self) -> bool {
        self.all.iter().all(|stream| stream.told_of_end)
    }

    pub fn obey(&mut self, target: usize, order: &ConnectionOrder, now: Instant) {
        let Some(stream) = self.all.get_mut(target) else { return };
        match order {
            ConnectionOrder::Send(chunk) if stream.outbox.len() + chunk.len() <= OUTBOX => {
                stream.outbox.extend_from_slice(chunk);
                stream.bytes.sender.offer(Bytes(chunk.len() as u64));
            }
            ConnectionOrder::Close => self.connection(target).close(now),
            ConnectionOrder::Send(_) | ConnectionOrder::Abort => {
                self.connection(target).abort(Failure::DrainExpired)
            }
        }
    }

    fn connection(&mut self, target: usize) -> Connection<'_> {
        let Stream { tcb, cold_tcb, bytes, .. } = &mut self.all[target];
        let sending = Some(self.streams.half(bytes));
        Connection { tcb, cold: cold_tcb, settings: &self.settings, sending, receiving: None }
    }

    #[inline(never)]
    pub fn turn<P: Port>(
        &mut self,
        port: &mut P,
        outgoing: &mut Outgoing<P::Frame>,
        transmit: &Transmit,
        now: Instant,
    ) {
        let channel = self.channel.clone();
        let events = &channel.events;
        // Nothing is taken in, and so acknowledged, unless there is room to pass it on.
        while events.capacity() - events.len() > 2
            && let Some(ControlSegment { target, segment, payload }) = self.shared.control_inbox.pop()
        {
            let outcome = self.connection(target).on_segment(now, &segment, || None);
            let target = target as u16;
            if outcome.events.contains(Events::ESTABLISHED) {
                let _ = events.push(ConnectionEvent::Connected { target });
            }
            if outcome.received > 0 {
                let bytes = payload[payload.len() - outcome.received as usize..].iter().copied().collect();
                let _ = events.push(ConnectionEvent::Received { target, bytes });
            }
        }
        if !self.told_of_drain && self.shared.draining.load(Acquire) == 0 {
            self.told_of_drain = events.push(ConnectionEvent::Drained).is_ok();
        }
        for target in 0..self.all.len() {
            self.connection(target).on_deadline(now);
            let has_work = |it: &Stream| it.tcb.owes_control() || it.bytes.sender.has_data(&it.tcb);
            while has_work(&self.all[target])
                && !outgoing.frames.is_full()
                && let Some(mut frame) = port.allocate_scratch()
            {
                let Some((burst, payload)) = next_segment(&mut self.connection(target), now) else {
                    port.release(&mut [frame].into_iter().collect());
                    break;
                };
                let stream = &self.all[target];
                transmit.framer.write_with(
                    &Departure { at: now, endpoint: stream.endpoint, burst },
                    &stream.outbox[payload],
                    &mut frame,
                );
                outgoing.frames.push(frame);
            }
            let (stream, target) = (&mut self.all[target], target as u16);
            if !stream.told_of_fin && stream.tcb.peer_has_closed() {
                stream.told_of_fin = events.push(ConnectionEvent::PeerClosed { target }).is_ok();
            }
            let failure = match stream.tcb.state() {
                State::Closed => None,
                State::Failed(failure) => Some(failure),
                _ => continue,
            };
            if !stream.told_of_end {
                stream.told_of_end = events.push(ConnectionEvent::Ended { target, failure }).is_ok();
            }
        }
    }
}

/// Hands a packet to the first worker's control connection with `target`. Returns how many segments found no room.
pub fn post(shared: &Shared, target: usize, packet: &Packet) -> u64 {
    // A port may deliver segments joined together, so take them apart again.
    let (mut segment, mut rest, mut drops) = (packet.segment, packet.payload, 0);
    loop {
        let (payload, later) = rest.split_at(rest.len().min(CHUNK_LEN));
        segment.payload_len = payload.len() as u32;
        segment.flags = if later.is_empty() { packet.segment.flags } else { ssgen_tcp::Flags::ACK };
        let payload = payload.iter().copied().collect();
        drops += u64::from(shared.control_inbox.push(ControlSegment { target, segment, payload }).is_err());
        if later.is_empty() {
            return drops;
        }
        (segment.seq, rest) = (segment.seq + segment.payload_len, later);
    }
}
