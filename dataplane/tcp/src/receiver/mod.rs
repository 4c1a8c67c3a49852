//! The receiving half of a connection: reassembly, SACK, delayed ACKs and the ECN echo.
//!
//! It keeps no payload, only which bytes have arrived, as if the application read them at once.

mod ack_timing;
mod counters;
mod reassembly;

use std::ops::Range;

pub use ack_timing::AckPolicy;
pub use counters::Counters;
use ssgen_arena::{Slab, SlabId};
use ssgen_congestion::{Bytes, Instant, Span};

use self::ack_timing::{AckTiming, DuplicateAcks};
use self::reassembly::{Arena, Full, Reassembly};
use crate::tcb::{Owed, TcbFlags};
use crate::{Ecn, Flags, SackBlock, Segment, Seq, Settings, Tcb};

/// How many connections' first gaps take no page fault.
const WARM_GAPS: usize = 4096;

/// The state that every data segment touches.
#[derive(Clone, Copy, Debug)]
pub struct Receiver {
    /// All before this stream offset has arrived.
    received: u64,
    timing: AckTiming,
    /// Last.ACK.sent (RFC 7323 §4.3), while a delayed ACK is owed. Otherwise that is RCV.NXT.
    last_ack_sent: Seq,
    gaps: Option<SlabId>,
}

/// The state that a connection has only while its ACKs have more to say than a number.
#[derive(Clone, Debug, Default)]
struct Gaps {
    reassembly: Reassembly,
    /// The offset of a FIN that came ahead of a gap.
    fin: Option<u64>,
    /// The next ACK's D-SACK block (RFC 2883).
    duplicate: Option<Range<u64>>,
    duplicate_acks: DuplicateAcks,
}

/// What the receiving halves of one core share.
#[derive(Debug)]
pub struct Shared {
    pub counters: Counters,
    policy: AckPolicy,
    mtu: u16,
    ranges: Arena,
    gaps: Slab<Gaps>,
}

/// The parts of a receiving half, wherever their owner keeps them.
pub struct ReceivingHalf<'a> {
    pub receiver: &'a mut Receiver,
    pub shared: &'a mut Shared,
}

/// A receiving half joined to its connection for the length of one event.
pub(crate) struct Receiving<'a> {
    pub tcb: &'a mut Tcb,
    pub settings: &'a Settings,
    pub receiver: &'a mut Receiver,
    pub shared: &'a mut Shared,
}

impl Shared {
    /// `ranges` is the most out-of-order ranges of all `connections` together.
    pub fn new(policy: AckPolicy, mtu: u16, connections: usize, ranges: usize) -> Self {
        let (ranges, gaps) = (Arena::new(ranges), Slab::new(connections));
        Self { counters: Counters::default(), policy, mtu, ranges, gaps }
    }

    /// Touches room for this many ranges now, so that their first use takes no page fault.
    pub fn warm_up(&mut self, ranges: usize) {
        self.ranges.warm_up(ranges, ());
        self.gaps.warm_up(ranges.min(WARM_GAPS), Gaps::default());
    }

    /// Nothing is lent out.
    pub fn is_whole(&self) -> bool {
        self.ranges.in_use() == 0 && self.gaps.in_use() == 0
    }
}

impl Receiver {
    pub fn new(shared: &Shared) -> Self {
        Self { received: 0, timing: AckTiming::new(&shared.policy), last_ack_sent: Seq(0), gaps: None }
    }

    /// The half for a connection that `syn` opens. Only DCTCP makes its SYN ECN-capable.
    pub fn answering(syn: &Segment, shared: &Shared) -> Self {
        Self::for_sender(syn.ecn != Ecn::NotEct, shared)
    }

    /// The half for a sender that wants each ECN mark echoed, as DCTCP does, or not.
    pub fn for_sender(wants_each_mark: bool, shared: &Shared) -> Self {
        let mut receiver = Self::new(shared);
        receiver.timing.echoes_each_mark = wants_each_mark;
        receiver
    }

    pub(crate) fn on_established(&mut self, rtt: Span) {
        self.timing.set_rtt(rtt);
    }

    /// Some data has arrived ahead of a gap.
    #[inline]
    pub(crate) fn has_gaps(&self) -> bool {
        self.gaps.is_some()
    }

    /// The payload that has arrived in order.
    #[inline]
    pub fn bytes_received(&self) -> Bytes {
        Bytes(self.received)
    }

    /// The stream offset of the peer's sequence number `seq`; negative if that is before the stream's start.
    #[inline]
    pub fn offset_of(&self, tcb: &Tcb, seq: Seq) -> i64 {
        self.received as i64 + i64::from(tcb.peer_has_closed()) + i64::from(seq.since(tcb.expected))
    }

    #[inline]
    pub(crate) fn ack_deadline(&self, tcb: &Tcb) -> Instant {
        if tcb.owed.contains(Owed::DELAYED_ACK) { self.timing.due() } else { Instant::NEVER }
    }

    #[inline]
    pub(crate) fn last_ack_sent(&self, tcb: &Tcb) -> Seq {
        if tcb.owed.contains(Owed::DELAYED_ACK) { self.last_ack_sent } else { tcb.expected }
    }
}

impl Receiving<'_> {
    /// More may come, and nothing is missing.
    #[inline(always)]
    pub fn is_in_order(&self) -> bool {
        self.receiver.gaps.is_none() && !self.tcb.peer_has_closed()
    }

    /// Whether this is the next piece of data, and asks for nothing special.
    #[inline(always)]
    pub fn predicts(&self, segment: &Segment) -> bool {
        let most = self.tcb.receive_window(self.settings).min(self.shared.mtu.into());
        segment.seq == self.tcb.expected
            && segment.flags - Flags::PSH == Flags::ACK
            && segment.ecn != Ecn::Ce
            && !self.tcb.owed.contains(Owed::ECN_ECHO)
            && segment.timestamps.is_none_or(|stamps| self.tcb.age_of(stamps.value) <= 0)
            && segment.payload_len.wrapping_sub(1) < most
    }

    /// Whether this is data within the window that leaves a gap or follows one, and ends no stream.
    #[inline(always)]
    pub fn is_among_gaps(&self, segment: &Segment) -> bool {
        let start = segment.seq.since(self.tcb.expected) as u32;
        let end = u64::from(start) + u64::from(segment.payload_len);
        segment.flags - Flags::PSH == Flags::ACK
            && segment.payload_len > 0
            && end <= self.tcb.receive_window(self.settings).into()
            && segment.timestamps.is_none_or(|stamps| self.tcb.age_of(stamps.value) <= 0)
            && self.receiver.gaps.map_or(start > 0, |id| self.shared.gaps[id].fin.is_none())
    }

    /// Takes a segment that [`Receiving::predicts`]. Returns whether to acknowledge it now.
    #[inline(always)]
    pub fn on_predicted(&mut self, now: Instant, segment: &Segment) -> bool {
        if let (true, Some(stamps)) = (self.owe_delayed_ack(now), segment.timestamps) {
            self.tcb.recent_timestamp = stamps.value;
        }
        self.shared.counters.segments_received += 1;
        self.advance(segment.payload_len);
        self.receiver.timing.on_data(&self.shared.policy, 1, segment.flags.contains(Flags::PSH))
    }

    /// The ACK of predicted data, which has no SACK block.
    #[inline(always)]
    pub fn plain_ack(&mut self, now: Instant, seq: Seq) -> Segment {
        self.shared.counters.acks_sent += 1;
        self.tcb.header(self.settings, now, seq).into()
    }

    /// Whether data in order is acknowledged as soon as no more of it is at hand.
    #[inline(always)]
    pub fn is_opening_window(&self) -> bool {
        self.shared.policy.is_opening_window(self.receiver.received, self.tcb.receive_window(self.settings))
    }

    /// Takes the payload and FIN of a segment that begins in the window or before it. Returns whether the
    /// stream has now reached a FIN, or `None` if the segment was dropped.
    #[inline(always)]
    pub fn on_text(&mut self, now: Instant, segment: &Segment) -> Option<bool> {
        let Ok(start) = u64::try_from(self.receiver.offset_of(self.tcb, segment.seq)) else {
            self.tcb.owed |= Owed::ACK;
            self.count_rejected(segment);
            return None;
        };
        self.shared.counters.segments_received += u64::from(segment.payload_len > 0);
        self.owe_delayed_ack(now);
        let (next, end) = (self.receiver.received, start + u64::from(segment.payload_len));
        let window = if self.tcb.peer_has_closed() { 0 } else { self.tcb.receive_window(self.settings) };
        let bytes = start..end.min(next + u64::from(window));
        let (is_whole, has_fin) = (bytes.end == end, segment.flags.contains(Flags::FIN));
        let is_next = start == next && self.receiver.gaps.is_none();
        let is_urgent = self.note_congestion(segment) || !is_whole || has_fin;
        let (reaches_fin, may_wait) = if is_next {
            self.advance((bytes.end - next) as u32);
            // A frame that a NIC or the kernel has merged counts as the segments that it was made of.
            let segments = segment.payload_len.div_ceil(self.shared.mtu.into());
            let is_pushed = segment.flags.contains(Flags::PSH);
            let is_due = self.receiver.timing.on_data(&self.shared.policy, segments, is_pushed);
            (has_fin && is_whole, !is_due && !self.is_opening_window())
        } else {
            let taken = self.reassemble(now, bytes, has_fin && is_whole);
            self.tcb.owed |= if taken.is_none() { Owed::ACK } else { Owed::empty() };
            taken?
        };
        if is_urgent || !may_wait {
            self.tcb.owed |= Owed::ACK;
        }
        Some(reaches_fin)
    }

    /// Returns whether the stream has reached a FIN, and whether the ACK may wait.
    #[inline(always)]
    fn reassemble(&mut self, now: Instant, bytes: Range<u64>, ends_in_fin: bool) -> Option<(bool, bool)> {
        let Shared { counters, ranges, gaps, policy, .. } = &mut *self.shared;
        let gaps = gaps.get_or_take(&mut self.receiver.gaps);
        let newest_blocks = gaps.reassembly.newest_two();
        let (before, mut next) = (self.receiver.received, self.receiver.received);
        if !bytes.is_empty() {
            let added = gaps.reassembly.add(ranges, &mut next, bytes.clone());
            gaps.duplicate = added.inspect_err(|Full| counters.reassembly_drops += 1).ok()?;
            counters.segments_out_of_order += u64::from(bytes.start > before);
            counters.segments_duplicate += u64::from(gaps.duplicate.is_some());
        }
        if ends_in_fin && bytes.end >= next {
            gaps.fin = Some(bytes.end);
        }
        let reaches_fin = gaps.fin.take_if(|&mut fin| fin == next).is_some();
        if reaches_fin {
            gaps.reassembly.clear(ranges);
        }
        let timing = &mut self.receiver.timing;
        if gaps.duplicate.is_some() {
            timing.on_duplicate(policy);
        }
        // An ACK has room for three blocks, so one that is held must leave before a fourth displaces them.
        let adds_block =
            newest_blocks[1].is_some() && !newest_blocks.contains(&gaps.reassembly.newest_two()[0]);
        let may_wait = if bytes.start > before && self.tcb.has(TcbFlags::SACK) {
            !(adds_block && gaps.duplicate_acks.held > 0)
                && timing.holds(policy, now, &mut gaps.duplicate_acks)
        } else {
            // RFC 5681 §4.2.
            timing.take_quick_ack();
            gaps.duplicate_acks = DuplicateAcks::default();
            false
        };
        self.advance((next - before) as u32);
        Some((reaches_fin, may_wait))
    }

    #[inline(always)]
    fn advance(&mut self, bytes: u32) {
        self.tcb.expected = self.tcb.expected + bytes;
        self.receiver.received += u64::from(bytes);
        self.shared.counters.bytes_received += u64::from(bytes);
    }

    /// Notes that a segment awaits its ACK. Returns whether it is the first to.
    #[inline(always)]
    fn owe_delayed_ack(&mut self, now: Instant) -> bool {
        let is_first = !self.tcb.owed.contains(Owed::DELAYED_ACK);
        if is_first {
            self.tcb.owed |= Owed::DELAYED_ACK;
            self.receiver.last_ack_sent = self.tcb.expected;
            self.receiver.timing.on_first_unacknowledged(&self.shared.policy, now);
        }
        is_first
    }

    /// RFC 3168 §6.1.3. Returns whether the sender should hear at once: it waits for news after either.
    #[inline(always)]
    fn note_congestion(&mut self, segment: &Segment) -> bool {
        let (is_marked, has_reduced) = (segment.ecn == Ecn::Ce, segment.flags.contains(Flags::CWR));
        self.shared.counters.segments_marked += u64::from(is_marked);
        if !self.tcb.has(TcbFlags::ECN) {
            return false;
        }
        let (echoed, timing) = (self.tcb.owed.contains(Owed::ECN_ECHO), &mut self.receiver.timing);
        if timing.echoes_each_mark {
            self.tcb.owed.set(Owed::ECN_ECHO, is_marked);
            return has_reduced || is_marked != echoed;
        }
        // Only a retransmission is not ECN-capable.
        if is_marked && (has_reduced || !echoed) || segment.ecn == Ecn::NotEct {
            timing.on_congestion(&self.shared.policy);
        }
        self.tcb.owed.set(Owed::ECN_ECHO, is_marked || echoed && !has_reduced);
        has_reduced || is_marked && !echoed
    }

    pub fn count_rejected(&mut self, segment: &Segment) {
        self.shared.counters.segments_received += u64::from(segment.payload_len > 0);
        self.shared.counters.segments_rejected += 1;
    }

    /// How far beyond RCV.NXT the highest byte that has arrived lies.
    pub fn highest_ahead(&self) -> u32 {
        let Some(gaps) = self.receiver.gaps.map(|id| &self.shared.gaps[id]) else { return 0 };
        let highest = gaps.fin.map(|fin| fin + 1).max(gaps.reassembly.highest(&self.shared.ranges));
        highest.map_or(0, |highest| highest.saturating_sub(self.receiver.received) as u32)
    }

    pub fn on_deadline(&mut self, now: Instant) {
        if self.receiver.ack_deadline(self.tcb) <= now {
            self.tcb.owed |= Owed::ACK;
        }
    }

    /// Gives a segment without payload its SACK blocks (RFC 2018 §4), and counts it.
    #[inline(always)]
    pub fn complete_ack(&mut self, ack: &mut Segment) {
        self.shared.counters.acks_sent += 1;
        let Some(id) = self.receiver.gaps else { return };
        let gaps = &mut self.shared.gaps[id];
        let duplicate = gaps.duplicate.take();
        gaps.duplicate_acks.held = 0;
        if self.tcb.has(TcbFlags::SACK) {
            let origin =
                self.tcb.expected - self.receiver.received as u32 - self.tcb.peer_has_closed().into();
            let room = if ack.timestamps.is_some() { 3 } else { 4 };
            for block in
                duplicate.into_iter().chain(gaps.reassembly.sack_blocks(&self.shared.ranges)).take(room)
            {
                ack.sacks
                    .push(SackBlock { start: origin + block.start as u32, end: origin + block.end as u32 });
            }
        }
        if gaps.reassembly.is_empty() && gaps.fin.is_none() {
            self.release();
        }
    }

    /// Gives all memory back.
    #[inline]
    pub fn release(&mut self) {
        if let Some(id) = self.receiver.gaps.take() {
            self.shared.gaps[id].reassembly.clear(&mut self.shared.ranges);
            self.shared.gaps.give_back(id);
        }
    }
}
