//! The round-trip estimator of RFC 6298, with Linux's treatment of the variance.

use ssgen_congestion::Span;
use ssgen_congestion::float::{greater, truncate};

/// The least that the variance adds to the timeout. As in Linux, this replaces §2.4's one-second floor,
/// and covers a delayed ACK.
const LEAST_MARGIN_MILLIS: u16 = 200;

/// §5.7, for data after a SYN has timed out without giving a sample.
const RTO_AFTER_LOST_SYN: Span = Span::from_secs(3);

#[derive(Clone, Copy, Debug)]
#[repr(Rust, packed(4))]
pub struct RttEstimator {
    min: Span,
    /// Nanoseconds, as `variance`. A float keeps seven digits of any RTT in half the space.
    smoothed: f32,
    variance: f32,
    /// What the timeout adds to `smoothed`: 4 × RTTVAR. Thousands of samples a round would collapse the
    /// variance, so this rises with it at once, and falls only once a round.
    margin_millis: u16,
    /// The highest 4 × RTTVAR of this round.
    round_margin_millis: u16,
}

impl RttEstimator {
    /// An estimator that answers with `guess` until the first sample.
    pub fn guessing(guess: Span) -> Self {
        Self {
            min: Span::MAX,
            smoothed: guess.0 as f32,
            variance: 0.0,
            margin_millis: LEAST_MARGIN_MILLIS,
            round_margin_millis: LEAST_MARGIN_MILLIS,
        }
    }

    #[inline(always)]
    pub fn is_measured(&self) -> bool {
        ({ self.min }) != Span::MAX
    }

    #[inline(always)]
    pub fn sample(&mut self, rtt: Span) {
        self.sample_roughly(rtt);
        self.min = self.min.min(rtt);
    }

    /// Takes a sample that is too coarse to count as the least.
    #[inline(always)]
    pub fn sample_roughly(&mut self, rtt: Span) {
        let nanos = rtt.0 as i64 as f32;
        if self.is_measured() {
            let error = nanos - self.smoothed;
            // A sharp fall in the RTT is no reason to wait longer, so it counts an eighth as much.
            let gain = if error < -self.variance { 1.0 / 32.0 } else { 1.0 / 4.0 };
            // Below a nanosecond the variance would decay into subnormal floats, which are slow.
            self.variance = greater(self.variance + (error.abs() - self.variance) * gain, 1.0);
            self.smoothed += error / 8.0;
        } else {
            (self.smoothed, self.variance) = (nanos, nanos / 2.0);
        }
        if self.variance > f32::from(LEAST_MARGIN_MILLIS) * 1e6 / 4.0 {
            self.round_margin_millis = self.round_margin_millis.max((self.variance * 4e-6).round() as u16);
            self.margin_millis = self.margin_millis.max(self.round_margin_millis);
        }
    }

    #[inline(always)]
    pub fn end_round(&mut self) {
        self.margin_millis -= (self.margin_millis - self.round_margin_millis).div_ceil(4);
        self.round_margin_millis = LEAST_MARGIN_MILLIS;
    }

    #[inline(always)]
    pub fn smoothed(&self) -> Span {
        Span(truncate(self.smoothed.into()))
    }

    #[inline(always)]
    pub fn min(&self) -> Span {
        if self.is_measured() { self.min } else { self.smoothed() }
    }

    #[inline(always)]
    pub fn timeout(&self) -> Span {
        if !self.is_measured() {
            return RTO_AFTER_LOST_SYN.max(self.smoothed() * 2);
        }
        self.measured_timeout()
    }

    /// The same once there has been a sample.
    #[inline(always)]
    pub fn measured_timeout(&self) -> Span {
        Span(self.smoothed().0 + Span::from_millis(self.margin_millis.into()).0)
    }

    /// Two smoothed RTTs and a `margin`. An RTT is far too short for this, or the timeout, to overflow.
    #[inline(always)]
    pub fn twice_and(&self, margin: Span) -> Span {
        Span(2 * self.smoothed().0 + margin.0)
    }
}
