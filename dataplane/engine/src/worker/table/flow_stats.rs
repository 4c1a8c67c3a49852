//! The part of a flow that only its accounts and its record need.

use ssgen_congestion::{Bytes, ExitReason, Instant, Signal, Span};
use ssgen_tcp::sender::Sender;

use super::Flow;
use crate::worker::compensation::AckClock;

/// What is kept about a flow for its accounts and its record.
#[derive(Clone, Copy, Debug, Default)]
pub struct FlowStats {
    pub id: u64,
    pub started: Instant,
    pub segments_retransmitted: u64,
    /// If it `has_completed`, the nanoseconds that it took; else the bits of its goodput when it was stopped or failed.
    pub(super) outcome: u64,
    has_completed: bool,
    /// These three describe the first exit from slow start, if there is an `exit_reason`.
    pub exit_after: Span,
    pub exit_cwnd: f64,
    pub rounds: u32,
    pub exit_reason: Option<ExitReason>,
    pub exit_standing: ExitStanding,
    pub course: Course,
    /// Its time is counted up to here, which is usually the start of the round.
    pub accounted_to: Instant,
    /// The low bits of the bytes acknowledged when the round began.
    acked_before_round: u32,
    /// What last reduced its window.
    pub last_signal: Option<Signal>,
    /// It has been repairing losses in this round.
    pub repaired: bool,
    /// Nothing has been delivered since its last timeout.
    pub timed_out: bool,
    pub ack_clock: AckClock,
}

impl FlowStats {
    #[inline(always)]
    pub fn new(id: u64, started: Instant) -> Self {
        Self { id, started, accounted_to: started, ..Self::default() }
    }

    #[inline(always)]
    pub fn note_goodput(&mut self, bits_per_second: f64) {
        self.outcome = bits_per_second.to_bits();
    }

    #[inline(always)]
    pub fn note_completion(&mut self, completion: Span) {
        (self.outcome, self.has_completed) = (completion.0, true);
    }

    /// From its start to the ACK of its last byte, if it sent all that it was to.
    #[inline(always)]
    pub(super) fn completion(&self) -> Option<Span> {
        self.has_completed.then_some(Span(self.outcome))
    }

    #[inline]
    pub fn begin_round(&mut self, flow: &mut Flow) {
        self.acked_before_round = flow.sender.bytes_acked().0 as u32;
        self.repaired = flow.sender.is_repairing();
        if flow.window.is_steady() {
            (self.ack_clock, flow.clock_is_off) = (AckClock::default(), false);
        }
    }

    pub fn acked_this_round(&self, sender: &Sender) -> Bytes {
        Bytes((sender.bytes_acked().0 as u32).wrapping_sub(self.acked_before_round).into())
    }
}

/// An exit by loss or timeout counts only once it is too late to undo it, since counters never go back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ExitStanding {
    #[default]
    None,
    Recovering,
    /// D-SACKs may yet come, for the rest of this round and for the next.
    Recovered,
    Waning,
    Counted,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Course {
    /// Connecting, or offering data.
    #[default]
    Sending,
    /// Told to stop while it had more to send.
    CutShort,
    /// The same, before any of its data could have been acknowledged, so it has no goodput to compare.
    TooYoung,
    /// It has sent all that it was to, or failed.
    Finished,
}
