//! The state that every ACK touches.

use ssgen_arena::SlabId;

use crate::avoidance::Avoidance;
use crate::cold::Model;
use crate::float::{greater, truncate};
use crate::prr::Prr;
use crate::{Ack, Exit, ExitReason, Flight, Pacing, Rate};

/// The least window after a reduction (RFC 5681 §3.1).
pub(crate) const LEAST_SSTHRESH: f64 = 2.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Also BBR's only phase: the window is set from [`crate::ColdStates`].
    SlowStart,
    /// Proportional rate reduction sets the window.
    Reduction,
    Avoidance,
}

/// A flow's congestion window, in segments.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub(crate) cwnd: f64,
    /// Infinite until something sets it.
    pub(crate) ssthresh: f64,
    pub(crate) avoidance: Avoidance,
    pub(crate) prr: Prr,
    /// Where the rest of its state is.
    pub(crate) model: Model,
    pub(crate) cold: SlabId,
    pub(crate) phase: Phase,
    pub(crate) pacing: Pacing,
    /// Something in [`crate::ColdStates`] must see every event, in any phase.
    pub(crate) watched: bool,
    pub(crate) without_sack: bool,
    exited: bool,
    unreported_exit: Option<ExitReason>,
    exit_cwnd: f64,
}

impl Window {
    pub(crate) fn new(cwnd: f64, pacing: Pacing) -> Self {
        Self {
            cwnd,
            ssthresh: f64::INFINITY,
            avoidance: Avoidance::NewReno,
            prr: Prr::default(),
            model: Model::Windowed,
            cold: SlabId::UNSET,
            phase: Phase::SlowStart,
            pacing,
            watched: false,
            without_sack: false,
            exited: false,
            unreported_exit: None,
            exit_cwnd: 0.0,
        }
    }

    #[inline(always)]
    pub fn cwnd(&self) -> f64 {
        self.cwnd
    }

    #[inline]
    pub fn ssthresh(&self) -> Option<f64> {
        self.ssthresh.is_finite().then_some(self.ssthresh)
    }

    /// The algorithm counts marks, so all of the flow's packets are ECN-capable.
    #[inline(always)]
    pub fn needs_ecn(&self) -> bool {
        matches!(self.avoidance, Avoidance::Dctcp(_))
    }

    /// Whether the first slow start has ended.
    #[inline(always)]
    pub fn has_exited(&self) -> bool {
        self.exited
    }

    #[inline(always)]
    pub fn has_exit_to_take(&self) -> bool {
        self.unreported_exit.is_some()
    }

    /// The first exit from slow start, once; and again if that one was undone.
    #[inline(always)]
    pub fn take_exit(&mut self) -> Option<Exit> {
        let reason = self.unreported_exit?;
        self.unreported_exit = None;
        Some(Exit { reason, cwnd: self.exit_cwnd })
    }

    pub(crate) fn note_exit(&mut self, reason: ExitReason) {
        if !self.exited {
            self.exited = true;
            self.unreported_exit = Some(reason);
            self.exit_cwnd = self.cwnd;
        }
    }

    /// What ended the first slow start was spurious, and it goes on.
    pub(crate) fn withdraw_exit(&mut self) {
        (self.exited, self.unreported_exit) = (false, None);
    }

    /// Whether this struct alone can handle an event.
    #[inline(always)]
    pub fn is_steady(&self) -> bool {
        self.phase == Phase::Avoidance && !self.watched
    }

    /// A loop that has asked this is compiled without the other models.
    #[inline(always)]
    pub fn is_paced_bbr(&self) -> bool {
        self.model == Model::Bbr && self.phase == Phase::SlowStart && self.pacing != Pacing::Off
    }

    /// Linux's `tcp_update_pacing_rate`.
    #[inline(always)]
    pub(crate) fn usual_pace(&self, flight: &Flight) -> Rate {
        Rate(truncate(8e9 * self.paced_bytes(flight) / flight.smoothed_rtt.0.max(1) as i64 as f64))
    }

    /// The nanoseconds for each byte of a flow in steady avoidance, or zero if it is not paced.
    #[inline(always)]
    pub fn steady_gap(&self, flight: &Flight) -> f64 {
        if self.pacing == Pacing::Off {
            0.0
        } else {
            flight.smoothed_rtt.0 as i64 as f64 / self.paced_bytes(flight)
        }
    }

    /// What is paced out in a round trip. Counting all that is outstanding keeps the rate up in a recovery,
    /// where cwnd only says how much may leave next.
    #[inline(always)]
    fn paced_bytes(&self, flight: &Flight) -> f64 {
        let gain = if self.cwnd < self.ssthresh * 0.5 { 2.0 } else { 1.2 };
        gain * greater(self.cwnd * f64::from(flight.mss), flight.outstanding().0 as i64 as f64)
    }

    /// All that an ACK does in steady avoidance.
    #[inline(always)]
    pub fn grow(&mut self, ack: impl Fn() -> Ack) {
        self.cwnd = self.avoidance.grow(self.cwnd, ack);
    }
}
