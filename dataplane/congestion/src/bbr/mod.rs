//! BBR's two versions, and the delivery rate sampler and filters that they share.
//! Volumes are bytes and rates bytes per nanosecond, unless a name says otherwise.

mod filters;
mod sampler;
pub mod v1;
pub mod v3;

use crate::float::truncate;
use crate::{Rate, Span};

const MIN_PIPE_SEGMENTS: f32 = 4.0;
/// Pacing 1% under the estimate keeps the queue from creeping up.
const PACING_MARGIN: f32 = 0.99;

#[inline(always)]
fn bits_per_second(rate: f32) -> Rate {
    Rate(truncate((rate * 8e9).into()))
}

/// Warns of a path so long that the least RTT expires within two round trips: ProbeRTT, which takes one
/// to drain and one to measure, then leaves the flow little time at its full window.
fn probe_rtt_warning(interval: Span, rtt: Span) -> Option<String> {
    (rtt * 2 > interval).then(|| {
        format!(
            "cuts its flight every {:.1} s to probe the RTT, as its draft says, and with an RTT of {:.1} s it \
             does little else: raise --cc-param probe-rtt-interval to ten round trips or more",
            interval.as_secs_f64(),
            rtt.as_secs_f64()
        )
    })
}

/// A linear congruential generator: it only has to keep flows out of step.
#[derive(Clone, Copy, Debug, Default)]
struct Random(u32);

impl Random {
    fn new(seed: u64) -> Self {
        Self((seed.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32)
    }

    /// Uniform in [0, 1).
    fn draw(&mut self) -> f64 {
        self.0 = self.0.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        f64::from(self.0) / (1u64 << 32) as f64
    }
}
