//! BBR's windowed estimates of the path. Volumes are bytes and rates bytes per nanosecond.

use super::sampler::{Sample, nanos};
use crate::float::{greater, lesser};
use crate::{Instant, Span};

/// The highest value of this period and the last.
#[derive(Clone, Copy, Debug, Default)]
pub struct TwoPeriodMax {
    previous: f32,
    current: f32,
}

impl TwoPeriodMax {
    #[inline(always)]
    pub fn get(&self) -> f32 {
        greater(self.previous, self.current)
    }

    #[inline(always)]
    pub fn update(&mut self, value: f32) {
        self.current = greater(self.current, value);
    }

    /// A period without a value does not count.
    pub fn advance(&mut self) {
        if self.current > 0.0 {
            self.previous = std::mem::take(&mut self.current);
        }
    }
}

/// The highest value of the last ten rounds, by Kathleen Nichols' method: beside the best it keeps two
/// successors, from a quarter and from half of the window later.
#[derive(Clone, Copy, Debug, Default)]
pub struct TenRoundMax {
    values: [f32; 3],
    /// In rounds.
    ages: [u8; 3],
}

impl TenRoundMax {
    const ROUNDS: u8 = 10;

    #[inline(always)]
    pub fn get(&self) -> f32 {
        self.values[0]
    }

    /// Nothing expires until the next value comes.
    pub fn start_round(&mut self) {
        self.ages = self.ages.map(|age| age.saturating_add(1));
    }

    #[inline(always)]
    pub fn update(&mut self, value: f32) {
        if self.ages[2] > Self::ROUNDS {
            return self.replace_from(0, value);
        }
        if let Some(rank) = self.values.iter().position(|&kept| value >= kept) {
            self.replace_from(rank, value);
        }
        let [best, second, third] = self.ages;
        if best > Self::ROUNDS {
            while self.ages[0] > Self::ROUNDS {
                self.values.rotate_left(1);
                self.ages.rotate_left(1);
                self.replace_from(2, value);
            }
        } else if second == best && best > Self::ROUNDS / 4 {
            self.replace_from(1, value);
        } else if third == second && best > Self::ROUNDS / 2 {
            self.replace_from(2, value);
        }
    }

    #[inline(always)]
    fn replace_from(&mut self, rank: usize, value: f32) {
        self.values[rank..].fill(value);
        self.ages[rank..].fill(0);
    }
}

/// The least RTT, until it grows too old.
#[derive(Clone, Copy, Debug)]
#[repr(Rust, packed(4))]
pub struct RecentMinRtt {
    /// Infinite until measured.
    pub nanos: f32,
    pub at: Instant,
}

impl RecentMinRtt {
    pub fn new(first: Option<Span>, now: Instant) -> Self {
        Self { nanos: first.map_or(f32::INFINITY, nanos), at: now }
    }

    /// True if no lower RTT had been seen for `lifetime`.
    #[inline(always)]
    pub fn update(&mut self, rtt: Option<Span>, now: Instant, lifetime: Span) -> bool {
        let expired = now - self.at > lifetime;
        if let Some(nanos) = rtt.map(nanos).filter(|&rtt| rtt < self.nanos || expired) {
            *self = Self { nanos, at: now };
        }
        expired
    }
}

/// The least RTT of the last ten seconds, and of the shorter time that schedules ProbeRTT.
#[derive(Clone, Copy, Debug)]
pub struct MinRtt {
    pub least: RecentMinRtt,
    pub recent: RecentMinRtt,
}

impl MinRtt {
    const FILTER_LENGTH: Span = Span::from_secs(10);

    pub fn new(first: Option<Span>, now: Instant) -> Self {
        let least = RecentMinRtt::new(first, now);
        Self { least, recent: least }
    }

    /// True if no lower RTT has been seen for `probe_interval`.
    #[inline(always)]
    pub fn update(&mut self, rtt: Option<Span>, now: Instant, probe_interval: Span) -> bool {
        let expired = self.recent.update(rtt, now, probe_interval);
        if self.recent.nanos < self.least.nanos || now - self.least.at > Self::FILTER_LENGTH {
            self.least = self.recent;
        }
        expired
    }
}

/// A stretch of time in which ACKs have run ahead of the bandwidth, as they do when aggregated.
#[derive(Clone, Copy, Debug, Default)]
#[repr(Rust, packed(4))]
pub struct AckInterval {
    pub start: Instant,
    pub delivered: u64,
}

impl AckInterval {
    /// Returns by how much they are ahead.
    #[inline(always)]
    pub fn on_ack(&mut self, acked: u64, now: Instant, bandwidth: f32) -> f32 {
        let mut expected = bandwidth * nanos(now - self.start);
        if self.delivered as i64 as f32 <= expected {
            (self.delivered, self.start, expected) = (0, now, 0.0);
        }
        self.delivered += acked;
        self.delivered as i64 as f32 - expected
    }
}

/// The most that ACKs have run ahead in ten rounds: the allowance for aggregation.
#[derive(Clone, Copy, Debug, Default)]
pub struct ExtraAcked {
    pub interval: AckInterval,
    current: f32,
    /// The maximum of `rounds`, or of as many as count.
    earlier: f32,
    /// Newest first. Each is the upper half of an `f32`, which keeps it within 1%.
    rounds: [u16; 9],
}

impl ExtraAcked {
    #[inline(always)]
    pub fn get(&self) -> f32 {
        greater(self.current, self.earlier)
    }

    /// Startup remembers a single round.
    pub fn start_round(&mut self, filled_pipe: bool) {
        self.rounds.copy_within(..8, 1);
        self.rounds[0] = (std::mem::take(&mut self.current).to_bits() >> 16) as u16;
        let counted = &self.rounds[..if filled_pipe { self.rounds.len() } else { 1 }];
        self.earlier = f32::from_bits(u32::from(counted.iter().copied().fold(0, u16::max)) << 16);
    }

    #[inline(always)]
    pub fn update(&mut self, acked: u64, now: Instant, bandwidth: f32, cwnd: f32) {
        self.current = greater(self.current, lesser(self.interval.on_ack(acked, now, bandwidth), cwnd));
    }
}

/// Finds where the delivery rate stops growing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Plateau {
    baseline: f32,
    flat_rounds: u8,
}

impl Plateau {
    const GROWTH: f32 = 1.25;
    const ROUNDS: u8 = 3;

    pub fn from(baseline: f32) -> Self {
        Self { baseline, flat_rounds: 0 }
    }

    #[inline(always)]
    pub fn is_reached(&self) -> bool {
        self.flat_rounds >= Self::ROUNDS
    }

    /// `sample` begins a round, and `rate` is the estimate to judge.
    pub fn on_round(&mut self, sample: &Sample, rate: f32) {
        if self.is_reached() || sample.app_limited {
            return;
        }
        if rate >= self.baseline * Self::GROWTH {
            *self = Self::from(rate);
        } else {
            self.flat_rounds += 1;
        }
    }
}
