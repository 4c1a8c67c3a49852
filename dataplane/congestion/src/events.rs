//! What TCP tells a controller, and what a controller reports back.

use crate::{Bytes, Instant, Rate, Span};

/// The connection as it stands when an event is reported.
#[derive(Clone, Copy, Debug, Default)]
pub struct Flight {
    /// For an ACK, its own arrival time. Never decreases from one ACK to the next.
    pub now: Instant,
    /// Payload bytes in a full segment.
    pub mss: u32,
    /// Sent, and neither acknowledged, SACKed nor deemed lost (RFC 6675 "pipe").
    pub in_flight: Bytes,
    /// The stream offset of the cumulative ACK (SND.UNA).
    pub acked_to: Bytes,
    /// The stream offset of the next new byte (SND.NXT).
    pub sent_to: Bytes,
    pub smoothed_rtt: Span,
    pub min_rtt: Span,
    /// The sender last stopped for want of data, of the peer's window, or under a rate cap.
    pub app_limited: bool,
}

impl Flight {
    #[inline]
    pub(crate) fn segments(&self, bytes: Bytes) -> f64 {
        // Through i64, which the processor converts in one instruction.
        bytes.0 as i64 as f64 / f64::from(self.mss.max(1))
    }

    /// `None` until an RTT has been measured.
    #[inline]
    pub(crate) fn measured_min_rtt(&self) -> Option<Span> {
        (Span::ZERO < self.min_rtt && self.min_rtt < Span::MAX).then_some(self.min_rtt)
    }

    /// Sent and not cumulatively acknowledged (RFC 5681 "FlightSize").
    #[inline]
    pub(crate) fn outstanding(&self) -> Bytes {
        Bytes(self.sent_to.0.wrapping_sub(self.acked_to.0))
    }

    /// The rate that sends `segments` in `span`.
    #[inline]
    pub(crate) fn rate_of(&self, segments: f64, span: Span) -> Rate {
        Rate((segments * f64::from(self.mss) * 8e9 / span.0.max(1) as f64) as u64)
    }
}

/// The handshake has completed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Handshake {
    pub flight: Flight,
    /// A SYN had to be sent again, so the first window is one segment (RFC 5681 §3.1).
    pub syn_lost: bool,
    /// The validated Quick-Start rate field, 1 to 15 (RFC 4782 §3.1).
    pub quick_start: Option<u8>,
    /// What the last flow to this destination left.
    pub saved: Option<SavedPath>,
}

/// An acceptable ACK, after the scoreboard has taken it in and marked losses.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ack {
    pub flight: Flight,
    /// Newly acknowledged or SACKed, each byte once. Without SACK, a duplicate ACK counts as a segment.
    pub delivered: Bytes,
    /// How far the cumulative ACK moved.
    pub advanced: Bytes,
    /// Newly deemed lost.
    pub lost: Bytes,
    /// From the latest-sent data that this ACK delivered; `None` if that is ambiguous.
    pub rtt: Option<Span>,
    /// When that data was sent, and what `on_send` returned for it. Steady avoidance is not told.
    pub sent: Option<(Instant, SendStamp)>,
    /// This ACK delivers data sent after the current round began, and so begins the next.
    pub round_start: bool,
    /// The congestion window, rather than anything else, has held the sender back within the last round.
    pub window_limited: bool,
    /// The most that was in flight within the last round.
    pub peak_in_flight: Bytes,
    /// It carries an ECN echo.
    pub ecn_echo: bool,
    /// Data has been seen to arrive out of order. Set only on ACKs that SACK.
    pub path_reorders: bool,
}

impl Ack {
    /// Whether it delivers data sent later than `time`.
    #[inline]
    pub(crate) fn delivers_sent_after(&self, time: Instant) -> bool {
        self.sent.is_some_and(|(sent, _)| sent > time)
    }
}

/// A burst is leaving. `flight` is as it was before the burst.
#[derive(Clone, Copy, Debug, Default)]
pub struct Send {
    pub flight: Flight,
    pub bytes: Bytes,
}

/// A range has been deemed lost. Reported before the ACK or timer that caused it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Loss {
    pub flight: Flight,
    pub bytes: Bytes,
    pub stamp: SendStamp,
}

/// Why a window reduction begins; at most one per window of data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Loss,
    Ecn,
}

/// An algorithm's own note on a burst, which TCP keeps and hands back when the burst is delivered or lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SendStamp(pub [u32; 5]);

/// What a flow has learned of its path, for later flows to start from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SavedPath {
    pub cwnd: f64,
    /// The segments that the path delivered in one `rtt`.
    pub capacity: f64,
    pub ssthresh: Option<f64>,
    pub rtt: Span,
    pub saved_at: Instant,
}

/// A flow's first exit from slow start.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Exit {
    pub reason: ExitReason,
    /// In segments, before any reduction.
    pub cwnd: f64,
}

/// Why a flow left slow start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ExitReason {
    AckTrain,
    Delay,
    Threshold,
    Loss,
    Timeout,
    Ecn,
    /// The delivery rate stopped growing, or reached what the algorithm had measured.
    Plateau,
    /// SEARCH: deliveries fell behind what was sent a round trip earlier.
    DeliveryLag,
}

impl ExitReason {
    /// Every reason, in the order of `reason as usize`.
    pub const ALL: [Self; 8] = [
        Self::AckTrain,
        Self::Delay,
        Self::Threshold,
        Self::Loss,
        Self::Timeout,
        Self::Ecn,
        Self::Plateau,
        Self::DeliveryLag,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::AckTrain => "ack-train",
            Self::Delay => "delay",
            Self::Threshold => "threshold",
            Self::Loss => "loss",
            Self::Timeout => "timeout",
            Self::Ecn => "ecn",
            Self::Plateau => "plateau",
            Self::DeliveryLag => "delivery-lag",
        }
    }
}
