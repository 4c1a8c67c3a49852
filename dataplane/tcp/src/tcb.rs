//! The transmission control block: what every connection has, whichever way its data flows.

use ssgen_arena::SlabId;
use ssgen_congestion::{Bytes, Instant, Span};

use crate::{Burst, Content, Ecn, Flags, Segment, Seq, Settings, TIMESTAMPS_LEN, Timestamps};

/// RFC 6298 §2.1: the timeout before any RTT sample.
pub(crate) const FIRST_RTO: Span = Span::from_secs(1);

/// As in Linux; RFC 6298 §2.5 asks for at least a minute.
pub(crate) const LONGEST_BACKOFF: Span = Span::from_secs(120);

/// A peer that asks for a smaller MSS gets this, as from Linux; it leaves room for options and some data.
pub(crate) const LEAST_MSS: u16 = 48;

/// Two ends that disagree must not trade ACKs at line rate (RFC 5961 §7).
const CHALLENGE_GAP_MILLIS: u16 = 100;

/// RFC 9293 §3.3.2's states, as our own FIN divides them. [`Tcb::peer_has_closed`] tells the rest.
#[derive(Clone, Copy, Debug, Eq)]
pub enum State {
    SynSent,
    SynReceived,
    /// We may have data to send, or unacknowledged: ESTABLISHED or CLOSE-WAIT.
    Established,
    /// All data is acknowledged and the FIN is not: FIN-WAIT-1, CLOSING or LAST-ACK.
    FinSent,
    /// FIN-WAIT-2.
    FinAcked,
    Closed,
    Failed(Failure),
}

impl PartialEq for State {
    /// The derived one decodes both sides' variants, even against a constant.
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        match *other {
            Self::SynSent => matches!(self, Self::SynSent),
            Self::SynReceived => matches!(self, Self::SynReceived),
            Self::Established => matches!(self, Self::Established),
            Self::FinSent => matches!(self, Self::FinSent),
            Self::FinAcked => matches!(self, Self::FinAcked),
            Self::Closed => matches!(self, Self::Closed),
            Self::Failed(failure) => matches!(*self, Self::Failed(own) if own == failure),
        }
    }
}

impl State {
    #[inline]
    pub fn is_opening(self) -> bool {
        matches!(self, Self::SynSent | Self::SynReceived)
    }

    #[inline]
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Closed | Self::Failed(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// No answer to the SYN.
    Unanswered,
    /// A reset in answer to the SYN.
    Refused,
    /// A reset later on.
    Reset,
    /// The peer stopped answering.
    Silent,
    /// Data was still unacknowledged when the drain ended.
    DrainExpired,
    /// The peer's window stayed closed, in a run with no duration to end it.
    WindowClosed,
}

impl Failure {
    pub const ALL: [Self; 6] =
        [Self::Unanswered, Self::Refused, Self::Reset, Self::Silent, Self::DrainExpired, Self::WindowClosed];
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct TcbFlags: u8 {
        /// These four are offered until the peer's SYN has come, and agreed from then on.
        const TIMESTAMPS = 1;
        const SCALING = 1 << 1;
        const SACK = 1 << 2;
        const ECN = 1 << 3;
        const SYNCHRONIZED = 1 << 4;
        /// No more data will be offered.
        const CLOSING = 1 << 5;
        /// Our FIN has a sequence number, whether it has left or is owed.
        const FIN_SENT = 1 << 6;
        const PEER_FIN = 1 << 7;
    }
}

bitflags::bitflags! {
    /// What the peer has yet to be told. The first six are segments without payload, in order of sending.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Owed: u8 {
        const RESET = 1;
        const SYN = 1 << 1;
        const QUICK_START_REPORT = 1 << 2;
        const FIN = 1 << 3;
        const ACK = 1 << 4;
        /// An old sequence number, which the peer must answer.
        const PROBE = 1 << 5;
        /// On every segment, until the peer sends CWR (RFC 3168 §6.1.3).
        const ECN_ECHO = 1 << 6;
        /// Data has arrived since we last sent anything. Any segment settles this.
        const DELAYED_ACK = 1 << 7;
    }
}

/// What the connection's one timer stands for at the moment. A delayed ACK has its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timer {
    Idle,
    /// For a SYN, data or a FIN.
    Retransmit,
    LossProbe,
    Reorder,
    /// The peer's window is too small to send into, and no ACK is due.
    Persist,
    /// Waiting for the peer's FIN.
    Linger,
}

/// The state that every segment touches.
#[derive(Clone, Copy, Debug)]
pub struct Tcb {
    pub(crate) deadline: Instant,
    /// The sequence number of our stream's offset zero.
    pub(crate) base: Seq,
    /// RCV.NXT.
    pub(crate) expected: Seq,
    /// TS.Recent.
    pub(crate) recent_timestamp: u32,
    /// SND.WND.
    pub(crate) peer_window: u32,
    pub(crate) mss: u16,
    pub(crate) flags: TcbFlags,
    pub(crate) owed: Owed,
    pub(crate) state: State,
    pub(crate) timer: Timer,
    pub(crate) backoff: u8,
    pub(crate) peer_scale: u8,
}

/// The state that in-order data and ACKs never touch.
#[derive(Clone, Copy, Debug)]
pub struct ColdTcb {
    /// When the first SYN left; later, when the timer first expired without progress.
    pub(crate) stalled_since: Instant,
    pub(crate) reset_seq: Seq,
    /// MAX.SND.WND (RFC 5961 §5.2).
    pub(crate) largest_window: u32,
    /// The sending half's record of losses, once it has needed one.
    pub(crate) rare: Option<SlabId>,
    /// When an unacceptable segment was last answered, in milliseconds that wrap.
    challenged_at: u16,
    /// Timer expiries since the peer last sent anything.
    pub(crate) unanswered: u8,
}

const _: () = assert!(size_of::<Tcb>() == 32 && size_of::<ColdTcb>() == 24);

impl Tcb {
    #[inline]
    pub fn state(&self) -> State {
        self.state
    }

    /// When the retransmission timer, or one that stands in for it, is next due.
    #[inline]
    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    /// Payload bytes in a full segment.
    #[inline]
    pub fn mss(&self) -> u16 {
        self.mss
    }

    /// The length of a data segment's TCP header.
    #[inline]
    pub fn header_len(&self) -> u16 {
        20 + if self.has(TcbFlags::TIMESTAMPS) { TIMESTAMPS_LEN } else { 0 }
    }

    #[inline]
    pub fn peer_window(&self) -> Bytes {
        Bytes(self.peer_window.into())
    }

    #[inline]
    pub fn has_timestamps(&self) -> bool {
        self.has(TcbFlags::TIMESTAMPS)
    }

    /// The handshake completed, whatever has happened since.
    #[inline]
    pub fn was_established(&self) -> bool {
        self.has(TcbFlags::SYNCHRONIZED)
    }

    /// All of the peer's data has arrived, and its FIN.
    #[inline]
    pub fn peer_has_closed(&self) -> bool {
        self.has(TcbFlags::PEER_FIN)
    }

    /// `Connection::control_segment` has something to give.
    #[inline]
    pub fn owes_control(&self) -> bool {
        !self.owed_segments().is_empty()
    }

    #[inline(always)]
    pub(crate) fn owed_segments(&self) -> Owed {
        self.owed - Owed::ECN_ECHO - Owed::DELAYED_ACK
    }

    #[inline(always)]
    pub(crate) fn has(&self, flags: TcbFlags) -> bool {
        self.flags.contains(flags)
    }

    #[inline(always)]
    pub(crate) fn seq(&self, offset: u64) -> Seq {
        self.base + offset as u32
    }

    /// SND.NXT, when data has been sent up to `sent_to`.
    #[inline]
    pub(crate) fn next_seq(&self, sent_to: u64) -> Seq {
        self.seq(sent_to) + u32::from(self.has(TcbFlags::FIN_SENT))
    }

    /// The bytes that the peer means by a window field.
    #[inline(always)]
    pub(crate) fn scaled(&self, window: u16) -> u32 {
        u32::from(window) << self.peer_scale
    }

    /// RCV.WND.
    #[inline(always)]
    pub(crate) fn receive_window(&self, settings: &Settings) -> u32 {
        let window = settings.window;
        if self.has(TcbFlags::SCALING) {
            u32::from(window.scaled) << window.scale
        } else {
            window.unscaled.into()
        }
    }

    /// By how many ticks a timestamp is older than TS.Recent; not positive if it is as new.
    #[inline(always)]
    pub(crate) fn age_of(&self, timestamp: u32) -> i32 {
        self.recent_timestamp.wrapping_sub(timestamp) as i32
    }

    /// The segment's timestamps, if they were agreed on.
    #[inline(always)]
    pub(crate) fn timestamps_of(&self, segment: &Segment) -> Option<Timestamps> {
        segment.timestamps.filter(|_| self.has(TcbFlags::TIMESTAMPS))
    }

    /// The header of a segment that is about to leave, and so acknowledges all that has arrived.
    #[inline(always)]
    pub(crate) fn header(&mut self, settings: &Settings, now: Instant, seq: Seq) -> Burst {
        self.owed -= Owed::DELAYED_ACK;
        let timestamps = Timestamps { value: settings.timestamp(now), echo: self.recent_timestamp };
        Burst {
            seq,
            ack: self.expected,
            flags: if self.owed.contains(Owed::ECN_ECHO) { Flags::ACK | Flags::ECE } else { Flags::ACK },
            ecn: Ecn::NotEct,
            window: if self.has(TcbFlags::SCALING) {
                settings.window.scaled
            } else {
                settings.window.unscaled
            },
            timestamps: self.has(TcbFlags::TIMESTAMPS).then_some(timestamps),
            content: Content::Empty,
        }
    }

    /// All data has been sent and no more will come, so the FIN follows if it has not yet.
    #[inline(always)]
    pub(crate) fn follow_with_fin(&mut self, now: Instant, rto: Span, is_all_acked: bool) {
        if self.state != State::Established {
            return;
        }
        if !self.has(TcbFlags::FIN_SENT) {
            self.flags |= TcbFlags::FIN_SENT;
            self.owed |= Owed::FIN;
        }
        if is_all_acked {
            (self.state, self.backoff) = (State::FinSent, 0);
            self.arm(Timer::Retransmit, now + rto);
        }
    }

    #[inline(always)]
    pub(crate) fn arm(&mut self, timer: Timer, deadline: Instant) {
        (self.timer, self.deadline) = (timer, deadline);
    }

    #[inline(always)]
    pub(crate) fn disarm(&mut self) {
        self.arm(Timer::Idle, Instant::NEVER);
    }

    /// `rto`, doubled for each expiry (RFC 6298 §5.5).
    #[inline(always)]
    pub(crate) fn backed_off(&self, rto: Span) -> Span {
        if self.backoff == 0 {
            return rto;
        }
        (rto * (1 << self.backoff.min(16))).min(LONGEST_BACKOFF.max(rto))
    }
}

impl ColdTcb {
    #[inline]
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            stalled_since: now,
            reset_seq: Seq(0),
            largest_window: 0,
            rare: None,
            challenged_at: wrapping_millis(now).wrapping_sub(CHALLENGE_GAP_MILLIS),
            unanswered: 0,
        }
    }

    /// When the timer first expired with nothing acknowledged since.
    pub fn stalled_since(&self) -> Instant {
        self.stalled_since
    }

    /// Whether an unacceptable segment may be answered now. If so, it counts as answered.
    pub(crate) fn may_challenge(&mut self, now: Instant) -> bool {
        let allowed = wrapping_millis(now).wrapping_sub(self.challenged_at) >= CHALLENGE_GAP_MILLIS;
        if allowed {
            self.challenged_at = wrapping_millis(now);
        }
        allowed
    }

    /// The timer has expired. Fails if the connection has gone too long without progress.
    pub(crate) fn check_progress(
        &mut self,
        tcb: &Tcb,
        settings: &Settings,
        now: Instant,
        is_window_closed: bool,
    ) -> Result<(), Failure> {
        if tcb.backoff == 0 && !tcb.state.is_opening() {
            self.stalled_since = now;
        }
        self.stalled_since = self.stalled_since.min(now);
        let (limit, failure) = if tcb.state.is_opening() {
            (settings.user_timeout, Failure::Unanswered)
        } else if is_window_closed && self.unanswered < 2 {
            (settings.closed_window_timeout, Failure::WindowClosed)
        } else {
            (settings.user_timeout, Failure::Silent)
        };
        if now - self.stalled_since >= limit { Err(failure) } else { Ok(()) }
    }

    /// Counts an expiry, which doubles the next timeout.
    pub(crate) fn back_off(&mut self, tcb: &mut Tcb) {
        tcb.backoff = tcb.backoff.saturating_add(1);
        self.unanswered = self.unanswered.saturating_add(1);
    }

    /// One backed-off `rto` from now, but no later than the moment to give up.
    pub(crate) fn next_expiry(&self, tcb: &Tcb, settings: &Settings, now: Instant, rto: Span) -> Instant {
        let (expiry, give_up) = (now + tcb.backed_off(rto), self.stalled_since + settings.user_timeout);
        if tcb.backoff > 0 && give_up > now { expiry.min(give_up) } else { expiry }
    }
}

fn wrapping_millis(now: Instant) -> u16 {
    (now.0 / 1_000_000) as u16
}
