//! BBR version 3, after draft-ietf-ccwg-bbr, whose names it keeps. This file takes TCP's events and sets
//! the window and the pacing rate. Volumes are bytes and rates bytes per nanosecond.

mod cycle;
mod loss;

use cycle::{AckPhase, Probe, State};
use loss::{Bounds, LossRound};

use super::filters::{ExtraAcked, MinRtt, Plateau, TwoPeriodMax};
use super::sampler::{Sample, Sampler, nanos, volume};
use super::{MIN_PIPE_SEGMENTS, PACING_MARGIN, bits_per_second, probe_rtt_warning};
use crate::float::{greater, lesser};
use crate::parameter::Values;
use crate::{
    About, Ack, Algorithm, Bytes, Flight, Handshake, Instant, NextBurst, Parameter, Send, SendStamp, Span,
    Window,
};

const STARTUP_GAIN: Parameter =
    Parameter::number("startup-gain", 2.77, [1.25, 10.0], "The pacing gain in Startup");
const CWND_GAIN: Parameter =
    Parameter::number("cwnd-gain", 2.0, [1.0, 10.0], "The window, in estimated BDPs");
const LOSS_THRESHOLD: Parameter = Parameter::number(
    "loss-threshold",
    0.02,
    [0.0001, 0.5],
    "The share of a round's data that a probe may lose",
);
const BETA: Parameter = Parameter::number(
    "beta",
    0.7,
    [0.1, 0.95],
    "The share of the rate and window kept after a round with loss",
);
const HEADROOM: Parameter = Parameter::number(
    "headroom",
    0.15,
    [0.0, 0.9],
    "The share of the safe flight left to others while cruising",
);
const PROBE_RTT_INTERVAL: Parameter = Parameter::millis(
    "probe-rtt-interval",
    5000.0,
    [100.0, 3_600_000.0],
    "The time between probes of the least RTT",
);
const PROBE_RTT_DURATION: Parameter =
    Parameter::millis("probe-rtt-duration", 200.0, [1.0, 4000.0], "How long such a probe halves the flight");

pub const ALGORITHM: Algorithm = Algorithm {
    about: About {
        name: "bbr",
        summary: "Paces at the measured bandwidth throughout: Startup, Drain, ProbeBW and ProbeRTT",
        source: "draft-ietf-ccwg-bbr (version 3)",
        parameters: &[
            STARTUP_GAIN,
            CWND_GAIN,
            LOSS_THRESHOLD,
            BETA,
            HEADROOM,
            PROBE_RTT_INTERVAL,
            PROBE_RTT_DURATION,
        ],
    },
    aliases: &[],
    avoidance: None,
    paced: true,
};

const QUANTUM_NANOS: f32 = 1e6;
const MAX_QUANTUM: f32 = 65_536.0;

#[derive(Clone, Copy, Debug)]
struct Settings {
    startup_gain: f32,
    cwnd_gain: f32,
    loss_threshold: f32,
    beta: f32,
    headroom: f32,
    probe_rtt_nanos: f32,
    probe_rtt_interval: Span,
}

/// In this order, so that a burst touches only the first cache line.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
pub struct Bbr {
    sampler: Sampler,
    pacing_rate: f32,
    cwnd: f32,
    mss: f32,
    next_round_delivered: u32,
    /// Over this ProbeBW cycle and the last.
    max_bw: TwoPeriodMax,
    state: State,
    ack_phase: AckPhase,
    full_bw_reached: bool,
    idle_restart: bool,
    recovering: bool,
    pub without_sack: bool,
    undo_state: Option<State>,
    min_rtt: MinRtt,
    bounds: Bounds,
    loss_round: LossRound,
    extra_acked: ExtraAcked,
    settings: Settings,
    probe: Probe,
    plateau: Plateau,
    prior_cwnd: f32,
    undo_bounds: Bounds,
}

impl Bbr {
    pub fn new(values: &Values) -> Self {
        let number = |parameter| values.number(parameter) as f32;
        Self {
            sampler: Sampler::default(),
            max_bw: TwoPeriodMax::default(),
            min_rtt: MinRtt::new(None, Instant::ZERO),
            bounds: Bounds::NONE,
            loss_round: LossRound::default(),
            cwnd: 0.0,
            mss: 1.0,
            pacing_rate: 0.0,
            next_round_delivered: 0,
            state: State::Startup,
            ack_phase: AckPhase::Idle,
            full_bw_reached: false,
            idle_restart: false,
            recovering: false,
            without_sack: false,
            undo_state: None,
            extra_acked: ExtraAcked::default(),
            settings: Settings {
                startup_gain: number(&STARTUP_GAIN),
                cwnd_gain: number(&CWND_GAIN),
                loss_threshold: number(&LOSS_THRESHOLD),
                beta: number(&BETA),
                headroom: number(&HEADROOM),
                probe_rtt_nanos: nanos(values.span(&PROBE_RTT_DURATION)),
                probe_rtt_interval: values.span(&PROBE_RTT_INTERVAL),
            },
            plateau: Plateau::default(),
            probe: Probe::default(),
            prior_cwnd: 0.0,
            undo_bounds: Bounds::NONE,
        }
    }

    pub fn path_warning(&self, rtt: Span) -> Option<String> {
        probe_rtt_warning(self.settings.probe_rtt_interval, rtt)
    }

    pub fn on_established(&mut self, window: &mut Window, handshake: &Handshake) {
        let flight = &handshake.flight;
        let rtt = flight.measured_min_rtt();
        self.mss = flight.mss.max(1) as f32;
        self.min_rtt = MinRtt::new(rtt, flight.now);
        self.extra_acked.interval.start = flight.now;
        self.cwnd = if handshake.syn_lost { self.mss } else { window.cwnd as f32 * self.mss };
        self.pacing_rate = self.settings.startup_gain * self.cwnd / rtt.map_or(QUANTUM_NANOS, nanos);
        self.publish(window);
    }

    #[inline(always)]
    pub fn on_send(&mut self, window: &mut Window, send: &Send) -> SendStamp {
        if send.flight.in_flight == Bytes::ZERO && send.flight.app_limited {
            self.restart_from_idle(send.flight.now);
            self.publish(window);
        }
        self.sampler.on_send(send)
    }

    #[inline(always)]
    pub fn on_ack(&mut self, window: &mut Window, ack: &Ack) {
        self.mss = ack.flight.mss.max(1) as f32;
        if let Some(sample) = self.sampler.on_ack(ack) {
            self.update_model(window, ack, &sample);
        }
        self.set_pacing_rate(self.pacing_gain());
        self.set_cwnd(volume(ack.delivered));
        self.publish(window);
    }

    #[inline(always)]
    fn update_model(&mut self, window: &mut Window, ack: &Ack, sample: &Sample) {
        let round_start = sample.is_after(self.next_round_delivered);
        if sample.counts_against(self.max_bw.get()) {
            self.max_bw.update(sample.rate);
        }
        let loss_round_start = self.loss_round.on_sample(sample);
        if round_start {
            self.on_round(window, sample);
        }
        if loss_round_start {
            self.end_loss_round(window, sample);
        }
        self.extra_acked.update(ack.delivered.0, ack.flight.now, self.bandwidth(), self.cwnd);
        if self.full_bw_reached {
            self.advance_cycle(ack, sample, round_start);
        }
        let expired = self.min_rtt.update(ack.rtt, ack.flight.now, self.settings.probe_rtt_interval);
        if expired || self.state == State::ProbeRtt {
            self.probe_rtt(&ack.flight);
        }
        self.idle_restart = false;
    }

    #[inline(always)]
    fn bandwidth(&self) -> f32 {
        lesser(self.max_bw.get(), self.bounds.bw_shortterm)
    }

    /// With no RTT yet, the window stands in for it.
    #[inline(always)]
    fn bdp(&self, bandwidth: f32) -> f32 {
        if self.min_rtt.least.nanos < f32::INFINITY {
            bandwidth * self.min_rtt.least.nanos
        } else {
            self.cwnd
        }
    }

    /// Raises a flight to what bursts and delayed ACKs need to keep the path full.
    #[inline(always)]
    fn with_quantization(&self, inflight: f32) -> f32 {
        let quantum = greater(lesser(self.pacing_rate * QUANTUM_NANOS, MAX_QUANTUM), 2.0 * self.mss);
        greater(inflight, 3.0 * quantum) + if self.state == State::Up { 2.0 * self.mss } else { 0.0 }
    }

    #[inline(always)]
    fn min_pipe(&self) -> f32 {
        MIN_PIPE_SEGMENTS * self.mss
    }

    #[inline(always)]
    fn inflight_with_headroom(&self) -> f32 {
        let longterm = self.bounds.inflight_longterm;
        greater(lesser(longterm - self.mss, longterm * (1.0 - self.settings.headroom)), self.min_pipe())
    }

    fn probe_rtt_cwnd(&self) -> f32 {
        greater(0.5 * self.bdp(self.bandwidth()), self.min_pipe())
    }

    #[inline(always)]
    fn pacing_gain(&self) -> f32 {
        match self.state {
            State::Startup => self.settings.startup_gain,
            State::Drain => 0.5,
            State::Down => 0.9,
            State::Cruise | State::Refill | State::ProbeRtt => 1.0,
            State::Up => 1.25,
        }
    }

    #[inline(always)]
    fn set_pacing_rate(&mut self, gain: f32) {
        let rate = gain * self.bandwidth() * PACING_MARGIN;
        if rate > self.pacing_rate || (self.full_bw_reached && rate > 0.0) {
            self.pacing_rate = rate;
        }
    }

    #[inline(always)]
    fn set_cwnd(&mut self, acked: f32) {
        let gain = self.settings.cwnd_gain + if self.state == State::Up { 0.25 } else { 0.0 };
        let max_inflight = self.with_quantization(gain * self.bdp(self.bandwidth()) + self.extra_acked.get());
        if self.full_bw_reached {
            self.cwnd = lesser(self.cwnd + acked, max_inflight);
        } else if self.cwnd < max_inflight || self.probe.rounds <= 1 {
            self.cwnd += acked;
        }
        let cap = match self.state {
            State::Startup | State::Drain => f32::INFINITY,
            State::Down | State::Refill | State::Up => self.bounds.inflight_longterm,
            State::Cruise => self.inflight_with_headroom(),
            State::ProbeRtt => lesser(self.inflight_with_headroom(), self.probe_rtt_cwnd()),
        };
        self.cwnd = greater(lesser(self.cwnd, lesser(cap, self.bounds.inflight_shortterm)), self.min_pipe());
    }

    #[inline(always)]
    fn publish(&self, window: &mut Window) {
        window.cwnd = f64::from(self.cwnd / self.mss);
    }

    fn save_cwnd(&mut self) {
        let lowered = self.recovering || self.state == State::ProbeRtt;
        self.prior_cwnd = if lowered { greater(self.prior_cwnd, self.cwnd) } else { self.cwnd };
    }

    fn restore_cwnd(&mut self) {
        self.cwnd = greater(self.cwnd, self.prior_cwnd);
    }

    #[inline]
    pub fn next_burst(&self, _: &Window, _: &Flight) -> NextBurst {
        NextBurst::paced(Some(bits_per_second(self.pacing_rate)))
    }

    pub fn proven_window(&self, _: &Window, _: &Flight) -> (f64, f64) {
        let bdp = f64::from(self.bdp(self.max_bw.get()) / self.mss);
        (bdp, bdp)
    }
}
