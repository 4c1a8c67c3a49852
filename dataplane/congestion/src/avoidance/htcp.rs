//! H-TCP (Leith and Shorten, 2004), with the bandwidth switch, RTT scaling and rounding that Linux's has.

use super::{counted, whole};
use crate::{About, Ack, Instant, Span};

pub const ABOUT: About = About {
    name: "htcp",
    summary: "Grows faster the longer it has gone without loss; backs off enough to empty the queue",
    source: "Leith and Shorten, as in Linux 6",
    parameters: &[],
};

const LEAST_BETA: f32 = 0.5;
const MOST_BETA: f32 = 0.8;
/// On a shorter path the RTTs say too little about the queue, and beta stays at its least.
const SHORT_PATH: Span = Span::from_millis(10);
/// A sample this far above the greatest RTT so far is taken for a delayed ACK, not for a queue.
const RTT_SPIKE: f32 = 0.02;
/// Growth is scaled to that of a flow with this RTT.
const REFERENCE_RTT: f64 = 0.1;
/// A throughput that differs by more than this share from the last epoch's means that the load has changed.
const LOAD_CHANGE: f32 = 0.2;
/// The first rounds after a back-off restart the throughput's average.
const SETTLING_ROUNDS: u64 = 3;

/// Times are in seconds, and throughputs in segments a second.
#[derive(Clone, Copy, Debug)]
pub struct Htcp {
    /// When the last congestion ended. `NEVER` until the next ACK that may grow the window.
    epoch_start: Instant,
    sample_start: Instant,
    sample_segments: f32,
    throughput: f32,
    peak_throughput: f32,
    last_peak_throughput: f32,
    max_rtt: f32,
    /// Segments added in a round.
    alpha: f32,
    beta: f32,
    /// The last epoch began with a steady load, so its RTTs can be trusted to set beta.
    adapts: bool,
}

impl Htcp {
    pub fn new() -> Self {
        Self {
            epoch_start: Instant::NEVER,
            sample_start: Instant::ZERO,
            sample_segments: 0.0,
            throughput: 0.0,
            peak_throughput: 0.0,
            last_peak_throughput: 0.0,
            max_rtt: 0.0,
            alpha: 1.0,
            beta: LEAST_BETA,
            adapts: false,
        }
    }

    /// Any ACK outside a reduction.
    #[inline]
    pub fn measure(&mut self, cwnd: f64, ack: &Ack) {
        let (now, min_rtt) = (ack.flight.now, ack.flight.min_rtt);
        if self.epoch_start == Instant::NEVER {
            (self.epoch_start, self.sample_start, self.sample_segments) = (now, now, 0.0);
        }
        if let Some(rtt) = ack.rtt.map(seconds) {
            self.max_rtt = self.max_rtt.max(seconds(min_rtt));
            if rtt <= self.max_rtt + RTT_SPIKE {
                self.max_rtt = self.max_rtt.max(rtt);
            }
        }
        self.sample_segments += ack.flight.segments(ack.advanced) as f32;
        let elapsed = now - self.sample_start;
        if self.sample_segments < cwnd as f32 - self.alpha.max(1.0) || elapsed < min_rtt.max(Span(1)) {
            return;
        }
        let sample = self.sample_segments / seconds(elapsed);
        if now - self.epoch_start < min_rtt * (SETTLING_ROUNDS + 1) {
            (self.throughput, self.peak_throughput) = (sample, sample);
        } else {
            self.throughput += (sample - self.throughput) / 4.0;
            self.peak_throughput = self.peak_throughput.max(self.throughput);
        }
        (self.sample_start, self.sample_segments) = (now, 0.0);
    }

    #[inline(never)]
    pub fn grow(&mut self, cwnd: f64, ack: &Ack) -> f64 {
        self.measure(cwnd, ack);
        // Linux does not count the ACK that brings a segment towards the next one.
        let cost = (whole(cwnd) / f64::from(self.alpha)).ceil() + 1.0;
        let grown = cwnd + counted(cwnd, ack) / cost;
        if whole(grown) > cwnd {
            self.update_alpha(ack.flight.now - self.epoch_start, ack.flight.min_rtt);
        }
        grown
    }

    fn update_alpha(&mut self, since_congestion: Span, min_rtt: Span) {
        // For its first second an epoch grows as Reno's does.
        let late = (since_congestion - Span::from_secs(1)).as_secs_f64();
        let factor = whole(1.0 + 10.0 * late + late * late / 4.0);
        let eighths = whole((8.0 * REFERENCE_RTT / min_rtt.as_secs_f64()).clamp(4.0, 80.0));
        self.alpha = 2.0 * whole(factor * 8.0 / eighths).max(1.0) as f32 * (1.0 - self.beta);
    }

    /// The ssthresh after congestion.
    pub fn reduce(&mut self, cwnd: f64, min_rtt: Span) -> f64 {
        let last_peak = std::mem::replace(&mut self.last_peak_throughput, self.peak_throughput);
        let is_steady = (self.peak_throughput - last_peak).abs() <= LOAD_CHANGE * last_peak;
        let least = seconds(min_rtt).min(self.max_rtt);
        self.beta = if is_steady && self.adapts && min_rtt > SHORT_PATH && self.max_rtt > 0.0 {
            (least / self.max_rtt).clamp(LEAST_BETA, MOST_BETA)
        } else {
            LEAST_BETA
        };
        self.adapts = is_steady;
        self.update_alpha(Span::ZERO, min_rtt);
        // The greatest RTT fades, in case the route has changed.
        self.max_rtt -= (self.max_rtt - least) * 0.05;
        self.epoch_start = Instant::NEVER;
        whole(whole(cwnd) * self.beta())
    }

    pub fn beta(&self) -> f64 {
        self.beta.into()
    }
}

fn seconds(span: Span) -> f32 {
    span.as_secs_f64() as f32
}
