//! Times and rates that are fine enough to pace single packets at 100 Gbit/s.

use ssgen_congestion::float::truncate;
use ssgen_congestion::{Instant, Rate};

const FRACTION_BITS: u32 = 8;
const FINE_PER_NANO: f64 = (1 << FRACTION_BITS) as f64;

/// An instant in 256ths of a nanosecond, so that rounding a 30 ns gap skews no rate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FineTime(pub u64);

impl FineTime {
    #[inline]
    pub fn of(instant: Instant) -> Self {
        Self(instant.0 << FRACTION_BITS)
    }

    #[inline]
    pub fn instant(self) -> Instant {
        Instant(self.0 >> FRACTION_BITS)
    }

    /// `nanos` after this, or after `earliest` if that is later.
    #[inline]
    pub fn after(self, earliest: Instant, nanos: f64) -> Self {
        Self(self.max(Self::of(earliest)).0.saturating_add(truncate(nanos * FINE_PER_NANO + 0.5)))
    }
}

/// A rate as the time that a byte takes; zero is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct NanosPerByte(pub f64);

impl NanosPerByte {
    #[inline]
    pub fn of(rate: Option<Rate>) -> Self {
        Self(rate.map_or(0.0, |rate| 8e9 / rate.0.clamp(1, i64::MAX as u64) as i64 as f64))
    }
}
