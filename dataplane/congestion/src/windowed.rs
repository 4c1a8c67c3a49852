//! Joins any slow start to any avoidance, with the reductions and undo that they share.

use ssgen_arena::{Slab, SlabId};

use crate::avoidance::Avoidance;
use crate::carried::Carried;
use crate::ere::EligibleRate;
use crate::float::{greater, lesser, truncate};
use crate::prr::{Prr, window_allowing};
use crate::slow_start::{AnySlowStart, Response, SlowStart, Step};
use crate::window::{LEAST_SSTHRESH, Phase};
use crate::{
    Ack, Bytes, Choice, ExitReason, Flight, Handshake, Loss, NextBurst, Pacing, Send, SendStamp, Signal,
    Window,
};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Windowed {
    pub slow_start: AnySlowStart,
    pub extras: Option<SlabId>,
    carried: Carried,
    /// The largest value is no limit in practice.
    abc_limit: u16,
    /// Bytes SACKed in slow start, which earn growth once the cumulative ACK moves.
    sacked: u32,
    paced_slow_start: bool,
    /// Between a reduction or timeout and the end of its recovery.
    recovering: bool,
}

/// What a flow has only once it has lost data, or if its avoidance measures a rate.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Extras {
    /// For an avoidance that reduces to the measured rate.
    estimator: Option<EligibleRate>,
    before_loss: Option<Undo>,
}

#[derive(Clone, Copy, Debug)]
struct Undo {
    cwnd: f32,
    ssthresh: f32,
    avoidance: Avoidance,
    phase: Phase,
    had_exited: bool,
}

impl Windowed {
    pub fn new(slow_start: AnySlowStart, choice: &Choice, paced: bool) -> Self {
        Self {
            slow_start,
            extras: None,
            carried: Carried::default(),
            abc_limit: choice.abc_limit.and_then(|limit| limit.try_into().ok()).unwrap_or(u16::MAX),
            sacked: 0,
            paced_slow_start: paced || choice.pacing == Pacing::On,
            recovering: false,
        }
    }

    #[cold]
    pub fn add_estimator(&mut self, extras: &mut Slab<Extras>, estimator: &EligibleRate) {
        extras.get_or_take(&mut self.extras).estimator = Some(*estimator);
    }

    #[inline]
    pub fn on_established(&mut self, window: &mut Window, handshake: &Handshake) {
        if handshake.syn_lost {
            window.cwnd = 1.0;
        }
        self.slow_start.on_established(window, handshake);
    }

    #[inline]
    pub fn on_send(&mut self, window: &mut Window, send: &Send) -> SendStamp {
        match window.phase {
            Phase::SlowStart => return self.slow_start.on_send(window, send),
            Phase::Reduction => window.prr.on_send(send.bytes),
            Phase::Avoidance => {}
        }
        SendStamp::default()
    }

    #[inline(never)]
    pub fn on_ack(&mut self, extras: &mut Slab<Extras>, window: &mut Window, ack: &Ack) {
        if window.watched
            && let Some(estimator) = &mut extras.get_or_take(&mut self.extras).estimator
        {
            estimator.on_ack(window.cwnd, ack);
        }
        match window.phase {
            Phase::SlowStart => self.grow_in_slow_start(window, ack),
            Phase::Reduction => {
                window.avoidance.watch_reduction(ack);
                window.cwnd = window.prr.on_ack(window.ssthresh, ack);
            }
            Phase::Avoidance => window.cwnd = window.avoidance.grow_any(window.cwnd, ack),
        }
    }

    #[inline(always)]
    fn grow_in_slow_start(&mut self, window: &mut Window, ack: &Ack) {
        window.avoidance.watch_slow_start(window.cwnd, ack);
        // Behind a hole, the cumulative ACK does not keep step with deliveries.
        if ack.round_start && !self.recovering {
            self.carried.start_round(ack);
        }
        let mut acked = self.segments_earned(window.cwnd, ack);
        if self.recovering && window.without_sack {
            // The ACK may cover data that left the network long ago (RFC 3465 §2.3).
            acked = acked.min(1.0);
        }
        let reason = match self.slow_start.on_ack(window, ack, acked) {
            Step::Stay => return,
            Step::Leave(reason) => reason,
            Step::Grow(segments) => {
                window.cwnd = lesser(window.cwnd + segments, greater(window.ssthresh, window.cwnd));
                if window.cwnd < window.ssthresh {
                    return;
                }
                ExitReason::Threshold
            }
        };
        window.note_exit(reason);
        window.ssthresh = window.ssthresh.min(window.cwnd).max(LEAST_SSTHRESH);
        begin_avoidance(window, &ack.flight);
    }

    #[inline]
    fn segments_earned(&mut self, cwnd: f64, ack: &Ack) -> f64 {
        let allowed = truncate(cwnd * f64::from(ack.flight.mss));
        // A flight larger than the window was sent under an earlier one, and proves nothing about this one.
        if ack.flight.in_flight.0 <= allowed {
            self.sacked = self.sacked.saturating_add(ack.delivered.0 as u32);
        }
        if ack.advanced == Bytes::ZERO {
            return 0.0;
        }
        let bytes = Bytes(std::mem::take(&mut self.sacked).into());
        // A paced flow seldom fills a window that doubles, so Linux lets it run to twice its flight.
        if ack.window_limited || allowed / 2 < ack.peak_in_flight.0 {
            lesser(ack.flight.segments(bytes), self.abc_limit.into())
        } else {
            0.0
        }
    }

    pub fn on_loss(&mut self, window: &mut Window, loss: &Loss) {
        if window.phase == Phase::SlowStart {
            self.slow_start.on_loss(loss);
        } else if window.phase == Phase::Reduction
            && let Some(ssthresh) = window.avoidance.reduce_further(window.cwnd)
        {
            window.ssthresh = ssthresh.max(LEAST_SSTHRESH);
        }
    }

    pub fn on_congestion(
        &mut self,
        extras: &mut Slab<Extras>,
        window: &mut Window,
        signal: Signal,
        flight: &Flight,
    ) {
        let extras = extras.get_or_take(&mut self.extras);
        self.on_recovered(window, flight);
        extras.before_loss = (signal == Signal::Loss).then(|| Undo::of(window));
        window.note_exit(if signal == Signal::Loss { ExitReason::Loss } else { ExitReason::Ecn });
        self.recovering = true;
        self.sacked = 0;
        if window.phase == Phase::SlowStart && self.slow_start.on_congestion(window, flight) == Response::Own
        {
            return;
        }
        extras.lower_ssthresh(window, signal, flight);
        // A measured rate can ask for more than the window, which a loss must not raise.
        window.ssthresh = window.ssthresh.min(window.cwnd.max(LEAST_SSTHRESH));
        window.prr = Prr::begin(window.cwnd, flight);
        window.cwnd = window_allowing(flight.mss.into(), flight);
        window.phase = Phase::Reduction;
    }

    pub fn on_recovered(&mut self, window: &mut Window, flight: &Flight) {
        self.recovering = false;
        if window.phase == Phase::Reduction {
            window.cwnd = window.ssthresh;
            begin_avoidance(window, flight);
        }
    }

    pub fn on_timeout(
        &mut self,
        extras: &mut Slab<Extras>,
        window: &mut Window,
        flight: &Flight,
        repeated: bool,
    ) {
        let extras = extras.get_or_take(&mut self.extras);
        // One reduction per window of data, and none for a repeated timeout (RFC 5681 §3.1).
        if !repeated && window.phase != Phase::Reduction {
            if !self.recovering {
                extras.before_loss = Some(Undo::of(window));
            }
            extras.lower_ssthresh(window, Signal::Loss, flight);
        }
        window.note_exit(ExitReason::Timeout);
        self.recovering = true;
        self.sacked = 0;
        window.avoidance.on_timeout();
        window.cwnd = 1.0;
        window.phase = Phase::SlowStart;
        self.slow_start.on_timeout();
    }

    pub fn undo(&mut self, extras: &mut Slab<Extras>, window: &mut Window) {
        let Some(before) = self.extras.and_then(|id| extras[id].before_loss.take()) else { return };
        let regained = if window.phase == Phase::Reduction { 0.0 } else { window.cwnd };
        window.cwnd = regained.max(before.cwnd.into());
        // As in Linux, a window that has outgrown its threshold takes that along.
        window.ssthresh = before.ssthresh.max((0.75 * before.cwnd).floor()).into();
        window.avoidance.undo(&before.avoidance, window.cwnd);
        window.phase = before.phase;
        self.recovering = false;
        if !before.had_exited {
            window.withdraw_exit();
        }
        if window.phase == Phase::SlowStart {
            self.slow_start.on_undo();
        }
    }

    #[inline(never)]
    pub fn next_burst(&self, window: &Window, flight: &Flight) -> NextBurst {
        if window.phase != Phase::SlowStart {
            return NextBurst::paced(Some(window.usual_pace(flight)));
        }
        let own = self.slow_start.next_burst(window, flight);
        own.unwrap_or_else(|| NextBurst::paced(self.paced_slow_start.then(|| window.usual_pace(flight))))
    }

    /// The window to resume from, and the part of it that the path has been seen to carry.
    #[inline]
    pub fn proven_window(&self, window: &Window, flight: &Flight) -> (f64, f64) {
        let cwnd = match window.phase {
            Phase::SlowStart => window.cwnd / 2.0,
            Phase::Reduction => window.ssthresh,
            Phase::Avoidance => window.cwnd,
        };
        // More than one doubling beyond that is an overshoot, or was never used.
        let carried = self.carried.segments(flight);
        (cwnd.min(2.0 * carried), cwnd.min(carried))
    }
}

impl Extras {
    fn lower_ssthresh(&self, window: &mut Window, signal: Signal, flight: &Flight) {
        let reduced = window.avoidance.reduce(window.cwnd, signal, flight);
        let measured = self.estimator.as_ref().and_then(|estimator| estimator.window(flight));
        window.ssthresh = measured.unwrap_or(reduced).max(LEAST_SSTHRESH);
    }
}

impl Undo {
    fn of(window: &Window) -> Self {
        let Window { cwnd, ssthresh, avoidance, phase, .. } = *window;
        Self {
            cwnd: cwnd as f32,
            ssthresh: ssthresh as f32,
            avoidance,
            phase,
            had_exited: window.has_exited(),
        }
    }
}

fn begin_avoidance(window: &mut Window, flight: &Flight) {
    window.phase = Phase::Avoidance;
    window.avoidance.begin(window.cwnd, flight);
}
