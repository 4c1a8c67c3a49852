//! From received frames to their flows.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

use ssgen_congestion::Instant;
use ssgen_tcp::wire::{self, Rejected};
use ssgen_tcp::{Burst, Flags, Segment, Seq, Timestamps};

use super::classify::{Classified, Kind, is_sound};
use super::context::Context;
use super::control_connections;
use super::endpoints::Use;
use super::flows::Flows;
use super::lone_acks::{LOOKAHEAD, prefetch};
use super::shared::{Shared, Stray};
use super::transmit::Outgoing;
use crate::channel::Captured;
use crate::departure::{Departure, Endpoint};
use crate::neighbour::{Handled, Host};
use crate::port::{BATCH, Batch, Frame, HEADER_ROOM, Port};

pub struct Receive {
    worker: usize,
    /// Answers what is not TCP.
    host: Host,
    shared: Arc<Shared>,
}

/// The frames of one poll.
pub struct Received<F> {
    pub frames: Batch<F>,
    classified: Classified,
}

impl<F> Default for Received<F> {
    fn default() -> Self {
        Self { frames: Batch::new(), classified: Classified::default() }
    }
}

impl Receive {
    pub fn new(worker: usize, host: Host, shared: Arc<Shared>) -> Self {
        Self { worker, host, shared }
    }

    /// Another worker has handed something over.
    #[inline]
    pub fn has_strays(&self) -> bool {
        self.shared.handover.get(self.worker).is_some_and(|queue| !queue.is_empty())
    }

    /// Takes `received`, what other workers have handed over, and what the emulated return path lets
    /// through. Says whether there was anything.
    #[inline(always)]
    pub fn deliver<P: Port>(
        &self,
        port: &mut P,
        received: &mut Received<P::Frame>,
        outgoing: &mut Outgoing<P::Frame>,
        flows: &mut Flows,
        cx: &mut Context,
    ) -> bool {
        let arrived = !received.frames.is_empty();
        if arrived {
            self.take_frames(port, received, &mut outgoing.frames, flows, cx);
        }
        if self.has_strays() {
            self.take_strays(flows, cx);
        }
        let returned = cx.transmit.path.shapes_acks() && take_from_return_path(flows, cx);
        flows.has_input() && flows.end_input(cx) || arrived || returned
    }

    /// Takes each stretch of plain ACKs at once, and the frames between them one by one.
    #[inline(never)]
    fn take_frames<P: Port>(
        &self,
        port: &mut P,
        Received { frames, classified }: &mut Received<P::Frame>,
        replies: &mut Batch<P::Frame>,
        flows: &mut Flows,
        cx: &mut Context,
    ) {
        match flows.downloads {
            None => classified.fill::<P, false>(port, frames, &flows.lifecycle.endpoints, &flows.table, cx),
            Some(_) => classified.fill::<P, true>(port, frames, &flows.lifecycle.endpoints, &flows.table, cx),
        }
        flows.compensation.note_wait(cx.now, cx.now - classified.acks[0].arrival);
        let (mut stretches, acks) = (classified.stretches(), &classified.acks);
        let is_catching_up = flows.compensation.is_catching_up();
        if stretches.len() > 2 {
            if classified.has_segments {
                flows.table.prefetch_for_repairs(stretches.iter().filter_map(|stretch| match stretch.kind {
                    Kind::Segments(slot) => Some(slot),
                    _ => None,
                }));
            }
            let (all, parts) = flows.table.split();
            stretches
                .iter()
                .take(LOOKAHEAD)
                .for_each(|stretch| prefetch(stretch, acks, all, &parts, is_catching_up));
        }
        while let [first, next, ..] = *stretches {
            let taken =
                if cx.accounts.recorder.is_capturing { 0 } else { flows.on_lone_acks(stretches, acks, cx) };
            if taken == 0 {
                let (all, parts) = flows.table.split();
                stretches
                    .get(LOOKAHEAD)
                    .inspect(|stretch| prefetch(stretch, acks, all, &parts, is_catching_up));
                let places = first.start.into()..next.start.into();
                self.take_stretch(port, replies, (frames, classified), (first.kind, places), flows, cx);
            }
            stretches = &stretches[taken.max(1)..];
        }
        port.release(frames);
    }

    #[inline(never)]
    fn take_stretch<P: Port>(
        &self,
        port: &mut P,
        replies: &mut Batch<P::Frame>,
        (frames, Classified { acks, segments, .. }): (&[P::Frame], &Classified),
        (kind, Range { start: mut next, end }): (Kind, Range<usize>),
        flows: &mut Flows,
        cx: &mut Context,
    ) {
        while next < end {
            let taken = match kind {
                Kind::PlainAcks(slot) => {
                    let taken = flows.on_plain_acks(slot, &acks[next..end], cx);
                    (next..next + taken).for_each(|place| capture(&frames[place], acks[place].arrival, cx));
                    taken
                }
                // An earlier segment of the batch may have ended the flow.
                Kind::Segments(slot) if flows.table[slot].is_open() => {
                    let last = next + flows.merge_partial_acks(slot, &segments[next..end], cx);
                    (next..=last).for_each(|place| capture(&frames[place], acks[place].arrival, cx));
                    flows.on_segment(slot, acks[last].arrival, &segments[last], cx);
                    last + 1 - next
                }
                Kind::Other(endpoint) if flows.downloads.is_some() => {
                    take_data(endpoint, &frames[next..end], flows, cx)
                }
                _ => 0,
            };
            if taken == 0 {
                self.on_frame(port, replies, &frames[next], acks[next].arrival, flows, cx);
            }
            next += taken.max(1);
        }
    }

    #[inline(never)]
    fn on_frame<P: Port>(
        &self,
        port: &mut P,
        replies: &mut Batch<P::Frame>,
        frame: &P::Frame,
        arrival: Instant,
        flows: &mut Flows,
        cx: &mut Context,
    ) {
        let packet = match wire::parse(frame.bytes()) {
            Ok(packet) => packet,
            Err(Rejected::Malformed) => return cx.accounts.meter.counters.malformed_frames += 1,
            Err(Rejected::Other) => return self.on_other_frame(port, replies, frame.bytes(), flows, cx),
        };
        let Some(endpoint) = flows.lifecycle.endpoints.of_packet(&packet) else {
            return cx.accounts.meter.counters.unrelated_frames += 1;
        };
        let found = flows.lifecycle.endpoints.lookup(endpoint);
        if let (Some(Use::Download(slot)), Some(downloads)) = (found, &mut flows.downloads) {
            return downloads.on_frame(slot, frame, &mut flows.lifecycle, cx);
        }
        if !is_sound(frame) {
            return cx.accounts.meter.counters.bad_checksums += 1;
        }
        match found {
            Some(Use::Flow(slot)) if !cx.transmit.path.shapes_acks() => {
                capture(frame, arrival, cx);
                flows.on_segment(slot, arrival, &packet.segment, cx);
            }
            _ => self.forward(endpoint, frame.bytes(), arrival, flows, cx),
        }
    }

    /// Sends a segment on to a control connection, to the worker that owns it, or into the return path.
    #[inline(never)]
    fn forward(
        &self,
        endpoint: Endpoint,
        frame: &[u8],
        arrival: Instant,
        flows: &mut Flows,
        cx: &mut Context,
    ) {
        let Ok(packet) = wire::parse(frame) else { return };
        let (endpoints, headers) = (&flows.lifecycle.endpoints, headers_of(frame, arrival));
        match endpoints.lookup(endpoint) {
            Some(Use::Control) => {
                let drops = control_connections::post(&self.shared, endpoints.target_of(endpoint), &packet);
                cx.accounts.meter.counters.handover_drops += drops;
            }
            Some(Use::Vacant(owner)) if owner != self.worker => {
                cx.accounts.meter.counters.stray_acks += 1;
                self.hand_over(owner, Stray::Segment(endpoint, packet.segment, headers), cx);
            }
            _ => enter_return_path(endpoint, &packet.segment, &headers, flows, cx),
        }
    }

    fn hand_over(&self, owner: usize, stray: Stray, cx: &mut Context) {
        cx.accounts.meter.counters.handover_drops +=
            u64::from(self.shared.handover[owner].push(stray).is_err());
    }

    #[inline(never)]
    fn take_strays(&self, flows: &mut Flows, cx: &mut Context) {
        for stray in std::iter::from_fn(|| self.shared.handover[self.worker].pop()).take(BATCH) {
            match stray {
                Stray::Segment(endpoint, segment, mut headers) => {
                    headers.at = headers.at.min(cx.now);
                    enter_return_path(endpoint, &segment, &headers, flows, cx);
                }
                Stray::TooBig(endpoint, seq, mtu) => self.on_too_big(endpoint, seq, mtu, flows, cx),
            }
        }
    }

    #[cold]
    fn on_other_frame<P: Port>(
        &self,
        port: &mut P,
        replies: &mut Batch<P::Frame>,
        frame: &[u8],
        flows: &mut Flows,
        cx: &mut Context,
    ) {
        let counters = &mut cx.accounts.meter.counters;
        let Some(mut reply) = port.allocate_scratch() else { return counters.reply_drops += 1 };
        match self.host.handle(frame, reply.buffer()) {
            Handled::Reply(len) if !replies.is_full() => {
                reply.seal(len);
                return replies.push(reply);
            }
            Handled::Reply(_) => counters.reply_drops += 1,
            Handled::TooBig { source, target, seq, mtu } => {
                let parts = |address: SocketAddr| (address.ip(), address.port());
                if let Some(endpoint) = flows.lifecycle.endpoints.identify(parts(source), parts(target)) {
                    self.on_too_big(endpoint, seq, mtu, flows, cx);
                }
            }
            Handled::Ignored => counters.unrelated_frames += 1,
        }
        port.release(&mut [reply].into_iter().collect());
    }

    fn on_too_big(&self, endpoint: Endpoint, seq: Seq, mtu: u16, flows: &mut Flows, cx: &mut Context) {
        flows.end_input(cx);
        match flows.lifecycle.endpoints.lookup(endpoint) {
            Some(Use::Flow(slot)) => flows.on_too_big(slot, seq, mtu, cx),
            Some(Use::Vacant(owner)) if owner != self.worker => {
                self.hand_over(owner, Stray::TooBig(endpoint, seq, mtu), cx)
            }
            _ => {}
        }
    }
}

/// Takes the leading frames that are a download's next data, and returns how many that is.
#[inline(never)]
fn take_data(endpoint: Endpoint, frames: &[impl Frame], flows: &mut Flows, cx: &mut Context) -> usize {
    match (flows.lifecycle.endpoints.lookup(endpoint), &mut flows.downloads) {
        (Some(Use::Download(slot)), Some(downloads)) => {
            downloads.take_predicted(slot, frames, &mut flows.lifecycle, cx)
        }
        _ => 0,
    }
}

#[inline(always)]
fn capture(frame: &impl Frame, arrival: Instant, cx: &mut Context) {
    if cx.accounts.recorder.is_capturing {
        cx.accounts.recorder.capture(headers_of(frame.bytes(), arrival));
    }
}

#[inline(never)]
fn headers_of(frame: &[u8], at: Instant) -> Captured {
    let kept = frame.len().min(HEADER_ROOM);
    let mut headers = Captured { at, frame_len: frame.len() as u32, kept: kept as u8, ..Captured::default() };
    headers.bytes[..kept].copy_from_slice(&frame[..kept]);
    headers
}

fn enter_return_path(
    endpoint: Endpoint,
    segment: &Segment,
    headers: &Captured,
    flows: &mut Flows,
    cx: &mut Context,
) {
    match flows.lifecycle.endpoints.lookup(endpoint) {
        Some(Use::Flow(slot)) if cx.transmit.path.shapes_acks() && segment.payload_len == 0 => {
            cx.transmit.path.admit_ack(flows.table[slot].group, endpoint, *headers);
        }
        _ => arrive(endpoint, segment, headers, flows, cx),
    }
}

#[inline(never)]
fn take_from_return_path(flows: &mut Flows, cx: &mut Context) -> bool {
    for taken in 0..2 * BATCH {
        let Some(headers) = cx.transmit.path.release_ack(cx.now) else { return taken > 0 };
        if let Ok(packet) = wire::parse(&headers.bytes[..headers.kept.into()])
            && let Some(endpoint) = flows.lifecycle.endpoints.of_packet(&packet)
        {
            arrive(endpoint, &packet.segment, &headers, flows, cx);
        }
    }
    true
}

fn arrive(endpoint: Endpoint, segment: &Segment, headers: &Captured, flows: &mut Flows, cx: &mut Context) {
    if cx.accounts.recorder.is_capturing {
        cx.accounts.recorder.capture(*headers);
    }
    match (flows.lifecycle.endpoints.lookup(endpoint), &mut flows.downloads) {
        (Some(Use::Flow(slot)), _) => flows.on_segment(slot, headers.at, segment, cx),
        (Some(Use::Download(slot)), Some(downloads)) => {
            downloads.on_stray(slot, segment, &mut flows.lifecycle, cx)
        }
        (_, downloads) => {
            if !downloads.as_mut().is_some_and(|it| it.on_late_segment(endpoint, segment, cx)) {
                answer_for_no_flow(endpoint, segment, flows.table.settings.timestamp(cx.now), cx);
            }
        }
    }
}

/// In place of TIME-WAIT, a repeated FIN is acknowledged from its own fields. A peer that would
/// otherwise go on sending gets a reset (RFC 9293 §3.10.7.1); a late ACK needs no answer.
fn answer_for_no_flow(endpoint: Endpoint, segment: &Segment, timestamp: u32, cx: &mut Context) {
    let mut burst = Burst { seq: segment.ack, flags: Flags::RST, ..Burst::default() };
    if segment.flags & (Flags::ACK | Flags::RST) != Flags::ACK {
        return;
    }
    if segment.payload_len == 0 && segment.flags.contains(Flags::FIN) {
        (burst.flags, burst.ack) = (Flags::ACK, segment.seq + 1);
        burst.timestamps =
            segment.timestamps.map(|stamps| Timestamps { value: timestamp, echo: stamps.value });
    } else if segment.payload_len == 0 && !segment.flags.contains(Flags::SYN) {
        return;
    }
    if cx.transmit.path.hold(cx.now).is_some() {
        return cx.accounts.meter.counters.reply_drops += 1;
    }
    cx.depart(0, Departure { at: cx.now, endpoint, burst });
}
