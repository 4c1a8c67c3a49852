//! The first look at a received batch: whose each frame is, and when it arrived.
//!
//! It also starts loading the flows, so that a batch's cache misses overlap instead of adding up.

use ssgen_congestion::Span;
use ssgen_tcp::Segment;
use ssgen_tcp::sender::PlainAck;
use ssgen_tcp::wire::{self, Packet};

use super::context::Context;
use super::endpoints::{Endpoints, Use};
use super::table::{FlowTable, MANY_FLOWS, Slot};
use crate::departure::Endpoint;
use crate::port::{BATCH, FRAMES_AHEAD, Frame, Port};

pub struct Classified {
    /// One for each frame. Of a frame that is no plain ACK, only the arrival time holds.
    pub acks: [PlainAck; BATCH],
    /// Likewise, for the frames of `Kind::Segments`.
    pub segments: Box<[Segment; BATCH]>,
    pub has_segments: bool,
    stretches: [Stretch; BATCH + 1],
    stretches_len: usize,
    /// In this batch: frames that are no TCP of ours, and those of the rest that had no stamp.
    strangers: u64,
    unstamped: u64,
}

/// What was made of a frame. The first two are sound, go straight to their flow, and need not be read again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    PlainAcks(Slot),
    Segments(Slot),
    /// With the default endpoint if it has none.
    Other(Endpoint),
}

/// Consecutive frames of one endpoint and one kind. It ends where the next starts.
#[derive(Clone, Copy, Debug)]
pub struct Stretch {
    pub kind: Kind,
    /// The place in the batch of its first frame.
    pub start: u8,
}

const NOBODY: Kind = Kind::Other(Endpoint { route: 0, port: 0 });

impl Default for Classified {
    fn default() -> Self {
        Self {
            acks: [PlainAck::default(); BATCH],
            segments: Box::new([Segment::default(); BATCH]),
            has_segments: false,
            stretches: [Stretch { kind: NOBODY, start: 0 }; BATCH + 1],
            stretches_len: 0,
            strangers: 0,
            unstamped: 0,
        }
    }
}

#[inline(always)]
pub fn is_sound(frame: &impl Frame) -> bool {
    frame.checksum_verified() || wire::checksums_hold(frame.bytes())
}

#[inline(never)]
fn prefetch_endpoints(frames: &[impl Frame], endpoints: &Endpoints) {
    for (place, frame) in frames.iter().enumerate() {
        frames.get(place + FRAMES_AHEAD).inspect(|frame| frame.prefetch());
        wire::plain_tuple(frame.bytes()).inspect(|&tuple| endpoints.prefetch(tuple));
    }
}

impl Classified {
    /// The batch's stretches, and an empty one that marks the end.
    #[inline(always)]
    pub fn stretches(&self) -> &[Stretch] {
        &self.stretches[..=self.stretches_len]
    }

    /// With `DOWNLOADS`, the frames that follow a download's first are known by their addresses alone.
    #[inline(never)]
    pub fn fill<P: Port, const DOWNLOADS: bool>(
        &mut self,
        port: &mut P,
        frames: &[P::Frame],
        endpoints: &Endpoints,
        table: &FlowTable,
        cx: &mut Context,
    ) {
        frames.iter().take(FRAMES_AHEAD).for_each(Frame::prefetch);
        if table.slots_used() > MANY_FLOWS {
            prefetch_endpoints(frames, endpoints);
        }
        (self.stretches_len, self.strangers, self.unstamped, self.has_segments) = (0, 0, 0, false);
        let (now, polled, origin) = (cx.now, cx.polled, Span(cx.origin.0));
        let is_direct = !cx.transmit.path.shapes_acks();
        // The flow of the last frame if that was a usual ACK, and its addresses if it was a download's.
        let (mut acked, mut download) = (None, None);
        for (place, frame) in frames.iter().enumerate().take(BATCH) {
            frames.get(place + FRAMES_AHEAD).inspect(|frame| frame.prefetch());
            if DOWNLOADS
                && let Some((tuple, is_unstamped)) = download
                && wire::plain_tuple(frame.bytes()) == Some(tuple)
            {
                self.acks[place].arrival = now;
                self.unstamped += u64::from(is_unstamped);
                continue;
            }
            let stamp = port.arrival(frame, polled);
            let arrival = stamp.map_or(now, |stamp| stamp - origin);
            if is_direct
                && frame.checksum_verified()
                && let Some(packet) = wire::parse_plain_ack(frame.bytes())
                && let Some(slot) = endpoints.usual_flow(&packet)
                && let Some(ack) = PlainAck::of(&packet.segment, arrival)
            {
                self.acks[place] = ack;
                self.unstamped += u64::from(stamp.is_none());
                if acked.replace(slot) != Some(slot) {
                    table.prefetch(slot);
                    self.begin_stretch(Kind::PlainAcks(slot), place);
                }
                download = None;
                continue;
            }
            (self.acks[place].arrival, acked) = (arrival, None);
            let endpoint = self.add_any(place, frame, is_direct, endpoints, table);
            self.unstamped += u64::from(endpoint.is_some() && stamp.is_none());
            if DOWNLOADS {
                let is_download =
                    matches!(endpoint.and_then(|it| endpoints.lookup(it)), Some(Use::Download(_)));
                download = wire::plain_tuple(frame.bytes()).zip(is_download.then_some(stamp.is_none()));
            }
        }
        self.stretches[self.stretches_len] = Stretch { kind: NOBODY, start: frames.len() as u8 };
        let (counters, all) = (&mut cx.accounts.meter.counters, frames.len() as u64);
        counters.frames_received += all;
        counters.acks_received += all - self.strangers;
        counters.acks_stamped += all - self.strangers - self.unstamped;
    }

    #[inline(always)]
    fn begin_stretch(&mut self, kind: Kind, place: usize) {
        self.stretches[self.stretches_len % BATCH] = Stretch { kind, start: place as u8 };
        self.stretches_len += 1;
    }

    /// Adds any frame, and returns its endpoint. `is_direct` if segments need not pass anything on their way to flows.
    #[inline(never)]
    fn add_any(
        &mut self,
        place: usize,
        frame: &impl Frame,
        is_direct: bool,
        endpoints: &Endpoints,
        table: &FlowTable,
    ) -> Option<Endpoint> {
        // Each call is compiled for the fields that its packet has.
        let bytes = frame.bytes();
        let (endpoint, is_plain) = if let Some(packet) = wire::parse_sacking(bytes) {
            self.keep(place, &packet, endpoints)
        } else if let Some(packet) = wire::parse_plain(bytes) {
            self.keep(place, &packet, endpoints)
        } else if let Some(packet) = wire::parse_opening(bytes) {
            self.keep(place, &packet, endpoints)
        } else {
            wire::parse(bytes).map_or((None, false), |packet| self.keep(place, &packet, endpoints))
        };
        self.strangers += u64::from(endpoint.is_none());
        let slot = endpoint.and_then(|it| endpoints.flow(it)).filter(|_| is_direct && is_sound(frame));
        let kind = match slot.inspect(|&slot| table.prefetch_with_cold(slot)) {
            Some(slot) if is_plain => Kind::PlainAcks(slot),
            Some(slot) => Kind::Segments(slot),
            None => endpoint.map_or(NOBODY, Kind::Other),
        };
        self.has_segments |= matches!(kind, Kind::Segments(_));
        if self.stretches[..self.stretches_len].last().is_none_or(|last| last.kind != kind) {
            self.begin_stretch(kind, place);
        }
        endpoint
    }

    /// Returns the packet's endpoint, and whether it is a plain ACK.
    #[inline(always)]
    fn keep(&mut self, place: usize, packet: &Packet, endpoints: &Endpoints) -> (Option<Endpoint>, bool) {
        let plain = PlainAck::of(&packet.segment, self.acks[place].arrival);
        match plain {
            Some(ack) => self.acks[place] = ack,
            None => self.segments[place] = packet.segment,
        }
        (endpoints.of_packet(packet), plain.is_some())
    }
}
