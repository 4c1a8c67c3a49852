//! The one place that makes up for ssgen's own stalls and load, for every algorithm alike.
//!
//! After a stall, ACKs come late and all at once. A controller would take their RTTs for a queue and the
//! gap before them for the end of an ACK train. So it is shown no RTT from them, and their times are
//! spread over the gap. TCP's own estimator and the report keep the real times.

use ssgen_congestion::float::truncate;
use ssgen_congestion::{Ack, AckFilter, Bytes, Instant, Span};

use super::table::{Flow, FlowStats};
use crate::lateness::{Lateness, NOTICEABLE};
use crate::stats::Compensations;

pub struct Compensation {
    /// `--strict`: stalls are counted, and not made up for.
    strict: bool,
    may_merge: bool,
    /// By how much the emulated path or the built-in receiver is late with frames.
    frames: Lateness,
    /// The same, or the worker's own pause if that was longer.
    worker: Lateness,
    stall: Stall,
    receiver_was_late: Span,
    pub counts: Compensations,
}

/// The stall that is being caught up with. Its spans are zero nearly always.
#[derive(Clone, Copy, Debug, Default)]
struct Stall {
    number: u16,
    length: Span,
    /// How late an ACK may be even though the port stamped it.
    stamped_lateness: Span,
}

/// How one flow's controller sees time, where that differs from the clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct AckClock {
    /// In nanoseconds, as the next two: how far the controller's time is behind, until the round ends.
    behind: u32,
    /// The stalls of this round. Nothing was sent during them, so the next round has gaps as long.
    stalled: u32,
    /// What is left of the last round's stalls, to close those gaps with.
    excused: u32,
    last_stall: u16,
    /// The flow's first slow start is counted as compensated.
    counted: bool,
}

/// The round in which a flow is, as far as it has got.
#[derive(Clone, Copy, Debug)]
pub struct RoundSoFar {
    pub last_arrival: Instant,
    pub began: Instant,
    pub acked: Bytes,
}

impl Compensation {
    pub fn new(strict: bool, may_merge: bool) -> Self {
        Self {
            strict,
            may_merge: may_merge && !strict,
            frames: Lateness::default(),
            worker: Lateness::default(),
            stall: Stall::default(),
            receiver_was_late: Span::ZERO,
            counts: Compensations::default(),
        }
    }

    /// Takes the pause since the last turn, and how late the path and the built-in receiver are. Returns
    /// the time newly lost that the pacer may make up.
    #[inline(always)]
    pub fn begin_turn(&mut self, now: Instant, pause: Span, path_lag: Span, receiver: Span) -> Span {
        if pause.max(path_lag).max(receiver).max(self.stall.length) > NOTICEABLE {
            return self.follow_stall(now, pause, path_lag, receiver);
        }
        if self.strict { Span::ZERO } else { pause }
    }

    /// A stamp shows that an ACK waited this long to be polled. Its flow sent nothing meanwhile, as in a pause.
    #[inline(always)]
    pub fn note_wait(&mut self, now: Instant, wait: Span) {
        if wait > NOTICEABLE {
            self.follow_stall(now, wait, Span::ZERO, self.receiver_was_late);
        }
    }

    #[inline(never)]
    fn follow_stall(&mut self, now: Instant, pause: Span, path_lag: Span, receiver: Span) -> Span {
        let before = std::mem::replace(&mut self.receiver_was_late, receiver);
        self.counts.receiver_stalls += u64::from(before == Span::ZERO && receiver > before);
        self.counts.receiver_stalled_nanos += (receiver - before).0;
        let stamped_lateness = self.frames.observe(now, path_lag.max(receiver));
        let length = self.worker.observe(now, path_lag.max(receiver).max(pause));
        let lost = pause.max(stamped_lateness - self.stall.stamped_lateness);
        let number = self.stall.number.wrapping_add((length > self.stall.length).into());
        self.stall = Stall { number, length, stamped_lateness };
        if self.strict { Span::ZERO } else { lost }
    }

    /// Whether a flow's consecutive ACKs may reach its controller as one. A slow start or a rate estimator
    /// reads much into each ACK, so theirs are merged only when the worker cannot keep up otherwise.
    #[inline(always)]
    pub fn merges(&self, is_steady: bool, overloaded: bool) -> bool {
        self.may_merge && (is_steady || overloaded)
    }

    /// The same for the partial ACKs of a fast recovery, where each retransmission draws one. A worker that took them
    /// one by one while it is late would fall further behind. PRR counts bytes, so little depends on their number.
    #[inline(always)]
    pub fn merges_partial_acks(&self, overloaded: bool) -> bool {
        self.merges(false, overloaded || self.is_catching_up())
    }

    /// `acks` ACKs reached a controller as one. `slow_start` is the flow's clock during its first slow start.
    #[inline(always)]
    pub fn note_merged(&mut self, acks: usize, slow_start: Option<&mut AckClock>) {
        self.counts.acks_merged += acks as u64 - 1;
        slow_start.into_iter().for_each(|clock| self.count_slow_start(clock));
    }

    fn count_slow_start(&mut self, clock: &mut AckClock) {
        self.counts.slow_starts_compensated += u64::from(!std::mem::replace(&mut clock.counted, true));
    }

    #[inline(always)]
    pub fn is_catching_up(&self) -> bool {
        self.stall.length > Span::ZERO && !self.strict
    }

    /// Whether the controller is to see no RTT from an ACK of this `arrival`. For a flow in steady avoidance,
    /// this is all that the filter would do.
    #[inline(always)]
    pub fn withholds_rtt(&mut self, arrival: Instant, polled: Instant) -> bool {
        let withholds = self.is_catching_up() && self.lateness(arrival, polled) > Span::ZERO;
        if withholds {
            self.counts.rtt_samples_withheld += 1;
        }
        withholds
    }

    /// A port's stamp is right however long the worker took to poll.
    #[inline(always)]
    fn lateness(&self, arrival: Instant, polled: Instant) -> Span {
        if arrival < polled { self.stall.stamped_lateness } else { self.stall.length }
    }

    /// The stage to put before a flow's controller, if a stall calls for one.
    #[inline(always)]
    pub fn filter_for<'a>(
        &'a mut self,
        flow: &Flow,
        stats: &'a mut FlowStats,
        now: Instant,
    ) -> Option<Filter<'a>> {
        let is_steady = flow.window.is_steady();
        (self.is_catching_up() || !is_steady && flow.clock_is_off).then(|| {
            let (last_arrival, acked) = (flow.sender.last_event(), stats.acked_this_round(&flow.sender));
            let round = RoundSoFar { last_arrival, began: stats.accounted_to, acked };
            self.filter(now, (!is_steady).then_some((&mut stats.ack_clock, round)), !flow.window.has_exited())
        })
    }

    /// What a flow's ACKs pass through. A flow in steady avoidance reads nothing from their spacing, and
    /// gives no `timing`.
    pub fn filter<'a>(
        &'a mut self,
        polled: Instant,
        timing: Option<(&'a mut AckClock, RoundSoFar)>,
        in_slow_start: bool,
    ) -> Filter<'a> {
        Filter { compensation: self, polled, timing, in_slow_start }
    }
}

impl AckClock {
    /// A past stall still affects what the controller is shown.
    #[inline(always)]
    pub fn is_off(&self) -> bool {
        self.behind | self.stalled | self.excused != 0
    }

    /// Returns when the controller is to see `ack` arrive, and whether that closed a gap.
    fn show(&mut self, ack: &Ack, round: RoundSoFar, stall: Stall, lateness: Span) -> (Instant, bool) {
        let (arrival, behind) = (ack.flight.now, Span(self.behind.into()));
        let (mut shown, mut closed) = (arrival, false);
        let is_new_stall = stall.length > Span::ZERO
            && std::mem::replace(&mut self.last_stall, stall.number) != stall.number;
        if ack.round_start {
            self.excused = std::mem::take(&mut self.stalled);
        } else {
            let last = round.last_arrival - behind;
            // Signed numbers convert in one instruction.
            let share = ack.delivered.0 as i64 as f64 / round.acked.0.max(1) as i64 as f64;
            let usual_gap = Span(truncate((last - round.began).0 as i64 as f64 * share));
            let excess = arrival - round.last_arrival - usual_gap;
            closed = excess > NOTICEABLE;
            shown = if lateness > Span::ZERO {
                // A stall adds to the gaps that were closed earlier in the round.
                let most_behind = if is_new_stall { behind + lateness } else { behind.max(lateness) };
                (last + usual_gap).max(arrival - most_behind).min(arrival)
            } else if closed && excess <= Span(self.excused.into()) + NOTICEABLE {
                self.excused = self.excused.saturating_sub(nanos(excess));
                last + usual_gap
            } else {
                closed = false;
                arrival - behind
            };
        }
        if is_new_stall {
            self.stalled = self.stalled.saturating_add(nanos(stall.length));
        }
        self.behind = nanos(arrival - shown);
        (shown, closed)
    }
}

fn nanos(span: Span) -> u32 {
    span.0.try_into().unwrap_or(u32::MAX)
}

pub struct Filter<'a> {
    compensation: &'a mut Compensation,
    polled: Instant,
    timing: Option<(&'a mut AckClock, RoundSoFar)>,
    in_slow_start: bool,
}

impl AckFilter for Filter<'_> {
    fn filter(&mut self, ack: &mut Ack) {
        let lateness = self.compensation.lateness(ack.flight.now, self.polled);
        let Compensation { stall, counts, .. } = &mut *self.compensation;
        let withheld = lateness > Span::ZERO && ack.rtt.take().is_some();
        counts.rtt_samples_withheld += u64::from(withheld);
        let Some((clock, round)) = &mut self.timing else { return };
        let closed;
        (ack.flight.now, closed) = clock.show(ack, *round, *stall, lateness);
        counts.ack_gaps_closed += u64::from(closed);
        if self.in_slow_start && (withheld || closed) {
            self.compensation.count_slow_start(clock);
        }
    }
}
