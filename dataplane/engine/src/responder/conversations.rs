//! Connections whose bytes go to and come from the control plane: a test's protocol, or an HTTP request.
//!
//! They bypass the emulated path, and count in no statistic.

use std::sync::Arc;

use ssgen_congestion::{Bytes, Instant};
use ssgen_tcp::wire::{Packet, Template};
use ssgen_tcp::{ColdTcb, Connection, Failure, Settings, State, Tcb};

use super::channel::{Caller, ConnectionId, Event, ResponderChannel};
use crate::byte_stream::{ByteStream, ByteStreams, next_segment};
use crate::channel::CHUNK_LEN;
use crate::framer::write_segment;
use crate::port::{Batch, Port};

pub const MOST_CONVERSATIONS: usize = 512;
/// Segments in flight, of all together.
const ARENA: usize = 1 << 16;
const SEGMENTS_PER_VISIT: usize = 32;

struct Conversation {
    id: ConnectionId,
    tcb: Tcb,
    cold_tcb: ColdTcb,
    bytes: ByteStream,
    output: Option<Arc<[u8]>>,
    template: Template,
    ports: (u16, u16),
    told_of_fin: bool,
}

pub(super) struct Conversations {
    all: Vec<Conversation>,
    streams: ByteStreams,
    settings: Settings,
    pub channel: Arc<ResponderChannel>,
}

impl Conversations {
    pub fn new(settings: Settings, channel: Arc<ResponderChannel>) -> Self {
        let streams = ByteStreams::new(MOST_CONVERSATIONS, ARENA);
        Self { all: Vec::with_capacity(MOST_CONVERSATIONS), streams, settings, channel }
    }

    /// Whether one more may begin, with this many bytes.
    pub fn has_room(&self, bytes: usize) -> bool {
        self.all.len() < MOST_CONVERSATIONS && self.channel.has_room_for_strangers(3 + bytes / CHUNK_LEN)
    }

    pub fn open(&mut self, id: ConnectionId, caller: Caller, (tcb, cold_tcb): (Tcb, ColdTcb)) {
        let (template, ports) =
            (Template::new(&caller.route), (caller.local.port(), caller.route.target.port()));
        let (bytes, output) = (self.streams.open(), None);
        self.all.push(Conversation { id, tcb, cold_tcb, bytes, output, template, ports, told_of_fin: false });
        self.connection(self.all.len() - 1).start_sending(cold_tcb.stalled_since(), caller.rtt, None);
        let _ = self.channel.events.push(Event::Opened(id, caller));
    }

    fn place_of(&self, id: ConnectionId) -> Option<usize> {
        self.all.iter().position(|it| it.id == id)
    }

    fn connection(&mut self, place: usize) -> Connection<'_> {
        let Conversation { tcb, cold_tcb: cold, bytes, .. } = &mut self.all[place];
        let sending = Some(self.streams.half(bytes));
        Connection { tcb, cold, settings: &self.settings, sending, receiving: None }
    }

    /// Nothing is taken in, and so acknowledged, unless there is room to pass it on.
    pub fn on_packet(&mut self, id: ConnectionId, packet: &Packet, now: Instant) {
        let has_room = packet.payload.is_empty()
            || self.channel.has_room_for_strangers(1 + packet.payload.len() / CHUNK_LEN);
        let Some(place) = self.place_of(id).filter(|_| has_room) else { return };
        let received = self.connection(place).on_segment(now, &packet.segment, || None).received;
        self.pass_on(id, &packet.payload[packet.payload.len() - received as usize..]);
    }

    pub fn pass_on(&self, id: ConnectionId, bytes: &[u8]) {
        for chunk in bytes.chunks(CHUNK_LEN) {
            let _ = self.channel.events.push(Event::Received(id, chunk.iter().copied().collect()));
        }
    }

    pub fn send(&mut self, id: ConnectionId, output: Arc<[u8]>) {
        let Some(conversation) = self.place_of(id).map(|place| &mut self.all[place]) else { return };
        let before = conversation.output.as_ref().map_or(0, |output| output.len());
        if output.len() > before && conversation.tcb.state() == State::Established {
            conversation.bytes.sender.offer(Bytes((output.len() - before) as u64));
            conversation.output = Some(output);
        }
    }

    pub fn close(&mut self, id: ConnectionId, aborts: bool, now: Instant) {
        let Some(mut connection) = self.place_of(id).map(|place| self.connection(place)) else { return };
        if aborts { connection.abort(Failure::Silent) } else { connection.close(now) }
    }

    /// The state of one that is open and has sent nothing, with nothing in it of these arenas.
    pub fn unused(&mut self, id: ConnectionId) -> Option<(Tcb, ColdTcb)> {
        let place = self.place_of(id).filter(|&place| self.all[place].output.is_none())?;
        let mut connection = self.connection(place);
        let is_unused = connection.tcb.state() == State::Established && connection.retire_sender();
        is_unused.then_some((*connection.tcb, *connection.cold))
    }

    /// Forgets one that has become a flow. The events must have room.
    pub fn give_up(&mut self, id: ConnectionId) {
        let Some(place) = self.place_of(id) else { return };
        self.connection(place).abort(Failure::Silent);
        self.streams.close(&self.all.swap_remove(place).bytes);
        let _ = self.channel.events.push(Event::Ended(id));
    }

    /// Fires the timers, sends what is due, and hands `ended` each one that is over.
    pub fn visit<P: Port>(&mut self, port: &mut P, now: Instant, mut ended: impl FnMut(ConnectionId)) {
        let mut frames = Batch::new();
        for place in (0..self.all.len()).rev() {
            if self.all[place].tcb.deadline() <= now {
                self.connection(place).on_deadline(now);
            }
            let has_work = |it: &Conversation| it.tcb.owes_control() || it.bytes.sender.has_data(&it.tcb);
            while frames.len() < SEGMENTS_PER_VISIT
                && has_work(&self.all[place])
                && let Some(mut frame) = port.allocate_scratch()
            {
                let Some((burst, payload)) = next_segment(&mut self.connection(place), now) else {
                    port.release(&mut [frame].into_iter().collect());
                    break;
                };
                let Conversation { template, ports, output, .. } = &self.all[place];
                write_segment(
                    template,
                    *ports,
                    &burst,
                    &output.as_deref().unwrap_or_default()[payload],
                    &mut frame,
                );
                frames.push(frame);
            }
            let (Conversation { id, tcb, told_of_fin, .. }, events) =
                (&mut self.all[place], &self.channel.events);
            if !*told_of_fin && tcb.peer_has_closed() {
                *told_of_fin = events.push(Event::PeerClosed(*id)).is_ok();
            }
            if tcb.state().has_ended() && !tcb.owes_control() && !events.is_full() {
                let Conversation { id, bytes, .. } = self.all.swap_remove(place);
                self.streams.close(&bytes);
                let _ = events.push(Event::Ended(id));
                ended(id);
            }
        }
        if !frames.is_empty() {
            port.transmit(&mut frames);
            // TCP sends again what the port had no room for.
            port.release(&mut frames);
        }
    }
}
