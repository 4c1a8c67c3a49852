//! The sending half of a connection: what to send next, and what ACKs say of what was sent.
//!
//! Its state is split by how often it is touched. [`Sender`] is all that in-order ACKs and new data need.
//! [`Rare`] is taken from an arena when something else first happens, so most flows never have one.
//! Positions are 64-bit stream offsets, with the first payload byte at zero; only the wire wraps.

mod acknowledge;
mod holes;
mod log;
mod log_arena;
mod loss;
mod plain;
mod recovery;
mod retransmit;
mod rtt;
mod scoreboard;
mod start;
mod timers;
mod transmit;

use std::ops::Range;

use ssgen_arena::Slab;
use ssgen_congestion::{Bytes, Controller, Flight, Instant, Span};

pub use plain::{PlainAck, PlainBurst};
pub(crate) use start::Start;
pub use transmit::{Blocked, Quota, Transmission};

use crate::tcb::TcbFlags;
use crate::{ColdTcb, QuickStart, Seq, Settings, State, Tcb};
use holes::Holes;
use log::Outstanding;
use loss::Rack;
use recovery::{Episode, Phase};
use rtt::RttEstimator;
use scoreboard::{Scoreboard, Storage};

/// How many flows' first losses take no page fault.
const WARM_RARE: usize = 4096;

/// How losses are found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detection {
    /// RFC 8985.
    Rack,
    /// RFC 6675.
    Sack,
    /// RFC 6582 as in Linux, where every partial ACK restarts the timer. Any peer without SACK gets this.
    NewReno,
    /// The papers' NewReno, where only the first partial ACK does, as in RFC 6582.
    Impatient,
}

impl Detection {
    pub fn uses_sack(self) -> bool {
        matches!(self, Self::Rack | Self::Sack)
    }

    /// The others keep to their RFCs alone, as the TCPs of older papers did.
    fn follows_linux(self) -> bool {
        matches!(self, Self::Rack | Self::NewReno)
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    struct Status: u16 {
        const WINDOW_LIMITED = 1;
        const APP_LIMITED = 1 << 1;
        /// The peer's window has stopped us in this round, or did in the last.
        const PEER_LIMITED = 1 << 2;
        const WAS_PEER_LIMITED = 1 << 3;
        const SEND_CWR = 1 << 4;
        /// The next data may ignore the congestion window, or be less than a segment.
        const FORCE_SEGMENT = 1 << 5;
        const SEND_LOSS_PROBE = 1 << 6;
        const PROBE_IN_FLIGHT = 1 << 7;
        /// There has been no RTT sample since the last loss probe (RFC 8985 §7.3).
        const AWAITS_SAMPLE = 1 << 8;
        /// A segment without payload follows the timeout's retransmission.
        const SMALL_PROBE_FOLLOWS = 1 << 9;
        const PROBING =
            Self::SEND_LOSS_PROBE.bits() | Self::PROBE_IN_FLIGHT.bits() | Self::AWAITS_SAMPLE.bits();
    }
}

/// The state that every ACK touches.
#[derive(Clone, Copy, Debug)]
pub struct Sender {
    out: Outstanding,
    /// The end of the data on offer.
    limit: u64,
    /// When the last ACK arrived; before the first, when the last SYN left.
    last_event: Instant,
    rtt: RttEstimator,
    /// The round ends when this is delivered.
    round_end: Seq,
    /// `WINDOW_LIMITED` and `peak_outstanding` hold until this is acknowledged.
    usage_end: Seq,
    peak_outstanding: u32,
    status: Status,
    phase: Phase,
    detection: Detection,
}

const _: () = assert!(size_of::<Sender>() == 88);

/// The state that only losses, probes and Quick-Start need.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rare {
    holes: Holes,
    rack: Rack,
    episode: Episode,
    /// When the last loss probe left.
    probed_at: Instant,
    /// The time kept for the last burst sent while there were holes.
    last_sent: Instant,
    /// The retransmission deadline, while the reordering timer stands in for it.
    displaced_deadline: Instant,
    /// Delivered once, then forgotten or reneged on, and so not to be counted again.
    forgotten: u32,
    quick_start: Option<QuickStart>,
    /// Without SACK: the segments that duplicate ACKs had reported delivered when all was deemed lost.
    counted_early: u16,
}

/// The memory that one worker's sending halves share.
#[derive(Debug)]
pub struct Arenas {
    storage: Storage,
    rare: Slab<Rare>,
}

/// The parts of a sending half, wherever their owner keeps them.
pub struct SendingHalf<'a> {
    pub sender: &'a mut Sender,
    pub congestion: Controller<'a>,
    pub arenas: &'a mut Arenas,
}

/// A sending half joined to its connection for the length of one event. The common cases go straight to
/// this, and never touch a [`Rare`]; all else goes through a [`Repair`].
pub struct Sending<'a, R = Slab<Rare>> {
    pub tcb: &'a mut Tcb,
    pub sender: &'a mut Sender,
    pub congestion: Controller<'a>,
    cold: &'a mut ColdTcb,
    settings: &'a Settings,
    storage: &'a mut Storage,
    rare: &'a mut R,
}

/// The same, with the flow's own [`Rare`] at hand.
type Repair<'a> = Sending<'a, Rare>;

impl Arenas {
    #[inline(always)]
    pub fn new(flows: usize, bursts: usize, holes: usize) -> Self {
        Self { storage: Storage::new(flows, bursts, holes), rare: Slab::new(flows) }
    }

    /// Touches room for this many now, so that their first use takes no page fault.
    pub fn warm_up(&mut self, bursts: usize, holes: usize) {
        self.storage.warm_up(bursts, holes);
        self.rare.warm_up(holes.min(WARM_RARE), Rare::default());
    }

    /// Nothing is lent out.
    pub fn is_whole(&self) -> bool {
        self.storage.is_whole() && self.rare.in_use() == 0
    }

    /// Starts loading what the sender's next ACK will need. A steady flow has no `stamps`.
    #[inline(always)]
    pub fn prefetch_for_ack(&self, sender: &Sender, stamps: bool) {
        self.storage.log.prefetch_front(sender.out.log());
        if stamps {
            self.storage.log.prefetch_front_stamps(sender.out.log());
        }
    }

    /// Starts loading what an ACK of several bursts may need, once that has come.
    #[inline(always)]
    pub fn prefetch_further(&self, sender: &Sender, stamps: bool) {
        self.storage.log.prefetch_second_chunk(sender.out.log(), stamps);
    }

    /// Starts loading what the sender's next burst will need.
    #[inline(always)]
    pub fn prefetch_to_send(&self, sender: &Sender, stamps: bool) {
        self.storage.log.prefetch_back(sender.out.log());
        if stamps {
            self.storage.log.prefetch_back_stamp(sender.out.log());
        }
    }

    /// Starts loading what an ACK with SACK blocks will need besides.
    #[inline]
    pub fn prefetch_rare(&self, cold: &ColdTcb) {
        cold.rare.inspect(|&id| self.rare.prefetch(id));
    }

    /// Starts loading the holes that are likely to be needed next, once that has come.
    #[inline]
    pub fn prefetch_holes(&self, cold: &ColdTcb) {
        cold.rare.inspect(|&id| self.rare[id].holes.prefetch_ends(&self.storage.holes));
    }
}

impl SendingHalf<'_> {
    #[inline(always)]
    pub(crate) fn reborrow(&mut self) -> SendingHalf<'_> {
        let congestion = self.congestion.reborrow();
        SendingHalf { sender: self.sender, congestion, arenas: self.arenas }
    }
}

impl Sender {
    /// One with nothing on offer yet.
    #[inline(always)]
    pub fn new(detection: Detection) -> Self {
        Self {
            out: Outstanding::default(),
            limit: 0,
            last_event: Instant::ZERO,
            rtt: RttEstimator::guessing(Span::ZERO),
            round_end: Seq(0),
            usage_end: Seq(0),
            peak_outstanding: 0,
            status: Status::empty(),
            phase: Phase::Open,
            detection,
        }
    }

    /// Offers `bytes` more, before the connection is told to close. `u64::MAX` sends until it is stopped.
    #[inline(always)]
    pub fn offer(&mut self, bytes: Bytes) {
        self.limit = self.limit.saturating_add(bytes.0);
    }

    #[inline]
    pub fn bytes_acked(&self) -> Bytes {
        Bytes(self.out.acked_to)
    }

    #[inline]
    pub fn min_rtt(&self) -> Option<Span> {
        self.rtt.is_measured().then(|| self.rtt.min())
    }

    /// The peer's window held the sender back in the round that ended last.
    #[inline]
    pub fn was_peer_limited(&self) -> bool {
        self.status.contains(Status::WAS_PEER_LIMITED)
    }

    /// There is data to send or to send again, whatever the windows allow.
    #[inline(always)]
    pub fn has_data(&self, tcb: &Tcb) -> bool {
        tcb.state == State::Established
            && (self.has_unsent() || self.out.lost > 0 || self.status.contains(Status::SEND_LOSS_PROBE))
    }

    #[inline]
    pub fn is_repairing(&self) -> bool {
        self.phase.is_repairing()
    }

    #[inline]
    pub fn is_in_fast_recovery(&self) -> bool {
        self.phase == Phase::Recovery
    }

    /// Nothing is SACKed, lost or suspected.
    #[inline(always)]
    pub fn is_in_order(&self) -> bool {
        self.out.is_in_order()
    }

    #[inline(always)]
    pub fn has_outstanding(&self) -> bool {
        self.out.len() > 0
    }

    /// Some of what is on offer has never been sent.
    #[inline(always)]
    pub fn has_unsent(&self) -> bool {
        self.out.sent_to() < self.limit
    }

    /// `seq` is sent and unacknowledged, as that of an ICMP error must be (RFC 5927 §4.1).
    pub fn is_outstanding(&self, tcb: &Tcb, seq: Seq) -> bool {
        (0..self.out.len() as i32).contains(&seq.since(tcb.seq(self.out.acked_to)))
    }

    #[inline(always)]
    pub fn flight(&self, tcb: &Tcb, now: Instant) -> Flight {
        Flight {
            now,
            mss: tcb.mss.into(),
            in_flight: Bytes(self.out.in_flight().into()),
            acked_to: Bytes(self.out.acked_to),
            sent_to: Bytes(self.out.sent_to()),
            smoothed_rtt: self.rtt.smoothed(),
            min_rtt: self.rtt.min(),
            app_limited: self.status.contains(Status::APP_LIMITED),
        }
    }

    #[inline(always)]
    pub(crate) fn outstanding(&self) -> Range<u64> {
        self.out.acked_to..self.out.sent_to()
    }

    /// When the last ACK arrived; before the first, when the last SYN left.
    #[inline(always)]
    pub fn last_event(&self) -> Instant {
        self.last_event
    }

    /// The retransmission timeout before any back-off.
    #[inline(always)]
    pub(crate) fn timeout(&self) -> Span {
        self.rtt.timeout()
    }

    #[inline(always)]
    pub(crate) fn on_syn_sent(&mut self, now: Instant) {
        self.last_event = now;
    }

    pub(crate) fn withdraw_unsent(&mut self) {
        self.limit = self.out.sent_to();
    }
}

impl<'a> Sending<'a> {
    #[inline(always)]
    pub fn new(
        tcb: &'a mut Tcb,
        cold: &'a mut ColdTcb,
        settings: &'a Settings,
        half: SendingHalf<'a>,
    ) -> Self {
        let SendingHalf { sender, congestion, arenas: Arenas { storage, rare } } = half;
        Self { tcb, sender, congestion, cold, settings, storage, rare }
    }

    /// Payload acknowledged or SACKed, each byte once. Never decreases.
    #[inline(always)]
    pub fn bytes_delivered(&self) -> Bytes {
        let out = &self.sender.out;
        // Whatever was forgotten is in a hole until it is delivered again.
        let rare = if out.hole_bytes == 0 { None } else { self.cold.rare };
        Bytes(
            out.acked_to + u64::from(out.sacked()) + u64::from(rare.map_or(0, |id| self.rare[id].forgotten)),
        )
    }

    /// Gives all memory back to the arenas, and leaves the bytes acknowledged and delivered as they are.
    #[inline(always)]
    pub(crate) fn release(&mut self) {
        let out = &mut self.sender.out;
        out.release_log(&mut self.storage.log);
        if let Some(id) = self.cold.rare.take() {
            let rare = &mut self.rare[id];
            rare.holes.clear(&mut self.storage.holes);
            (out.hole_bytes, out.lost) = (out.hole_bytes.saturating_sub(rare.forgotten), 0);
            self.rare.give_back(id);
        }
    }

    #[inline(always)]
    fn repair(&mut self) -> Repair<'_> {
        Sending {
            rare: self.rare.get_or_take(&mut self.cold.rare),
            tcb: self.tcb,
            sender: self.sender,
            congestion: self.congestion.reborrow(),
            cold: self.cold,
            settings: self.settings,
            storage: self.storage,
        }
    }
}

impl<R> Sending<'_, R> {
    #[inline(always)]
    pub fn flight(&self, now: Instant) -> Flight {
        self.sender.flight(self.tcb, now)
    }

    /// There is data to send or to send again, whatever the windows allow.
    #[inline(always)]
    pub fn has_data(&self) -> bool {
        self.sender.has_data(self.tcb)
    }

    #[inline(always)]
    pub(crate) fn close_if_done(&mut self, now: Instant) {
        if !self.sender.has_unsent() && self.tcb.has(TcbFlags::CLOSING) {
            self.tcb.follow_with_fin(now, self.sender.rtt.timeout(), self.sender.out.len() == 0);
        }
    }

    #[inline(always)]
    fn mss(&self) -> u32 {
        self.tcb.mss.into()
    }
}

impl Repair<'_> {
    #[inline(always)]
    fn scoreboard(&mut self) -> Scoreboard<'_> {
        Scoreboard { out: &mut self.sender.out, holes: &mut self.rare.holes, storage: self.storage }
    }
}
