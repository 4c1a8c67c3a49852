//! The workers' histograms, with HdrHistogram's buckets.
//!
//! That library writes all of a histogram's memory when it makes or clears one, which for hundreds of groups is
//! gigabytes. These touch only the range that is used, and record in a few instructions.

/// Tells values apart by `BITS` bits after their leading one, and by no less than 2^`UNIT`.
#[derive(Debug)]
pub struct Histogram<const BITS: u32, const UNIT: u32> {
    counts: Vec<u64>,
    least: u64,
    most: u64,
}

impl<const BITS: u32, const UNIT: u32> Histogram<BITS, UNIT> {
    /// Values of more than `width` bits count in the last bucket.
    pub fn new(width: u32) -> Self {
        Self { counts: vec![0; Self::index(1 << width)], least: u64::MAX, most: 0 }
    }

    #[inline(always)]
    fn index(value: u64) -> usize {
        if value < 1 << (BITS + UNIT) {
            return (value >> UNIT) as usize;
        }
        // A float's exponent and the first bits of its fraction count buckets in just this way.
        let bucket = |value: u64| (value as i64 as f64).to_bits() >> (f64::MANTISSA_DIGITS - 1 - BITS);
        (bucket(value) - bucket(1 << (BITS + UNIT)) + (1 << BITS)) as usize
    }

    #[inline(always)]
    fn place(&self, value: u64) -> usize {
        Self::index(value).min(self.counts.len().saturating_sub(1))
    }

    fn middle(index: usize) -> u64 {
        let octave = (index >> BITS).saturating_sub(1);
        let shift = octave as u32 + UNIT;
        (((index - (octave << BITS)) as u64) << shift) + (1 << shift) / 2
    }

    #[inline(always)]
    pub fn record(&mut self, value: u64) {
        self.record_many(value, 1);
    }

    #[inline(always)]
    pub fn record_many(&mut self, value: u64, times: u64) {
        match self.counts.get_mut(Self::index(value)) {
            Some(count) => *count += times,
            None => self.count_beyond(times),
        }
        // Rarely true, which makes it cheaper than two stores.
        if value < self.least {
            self.widen(value, value);
        } else if value > self.most {
            self.most = value;
        }
    }

    #[cold]
    fn count_beyond(&mut self, times: u64) {
        self.counts.last_mut().into_iter().for_each(|count| *count += times);
    }

    #[cold]
    fn widen(&mut self, least: u64, most: u64) {
        (self.least, self.most) = (self.least.min(least), self.most.max(most));
    }

    /// Adds the samples of a histogram whose buckets are no wider.
    pub fn add<const FINER: u32>(&mut self, other: &Histogram<FINER, UNIT>) {
        for (value, times) in other.buckets() {
            let place = self.place(value);
            self.counts[place] += times;
        }
        other.range().into_iter().for_each(|(least, most)| self.widen(least, most));
    }

    /// The exact extremes.
    pub fn range(&self) -> Option<(u64, u64)> {
        (self.least <= self.most).then_some((self.least, self.most))
    }

    fn used(&self) -> std::ops::Range<usize> {
        self.range().map_or(0..0, |(least, most)| self.place(least)..self.place(most) + 1)
    }

    /// The middle of each bucket that has samples, and their number, in rising order.
    pub fn buckets(&self) -> impl Iterator<Item = (u64, u64)> {
        self.used().map(|index| (Self::middle(index), self.counts[index])).filter(|&(_, count)| count > 0)
    }

    pub fn clear(&mut self) {
        let used = self.used();
        self.counts[used].iter_mut().filter(|count| **count > 0).for_each(|count| *count = 0);
        (self.least, self.most) = (u64::MAX, 0);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn assert_as_library<const BITS: u32, const UNIT: u32>(digits: u8, values: &[u64]) {
        let mut theirs = hdrhistogram::Histogram::<u64>::new_with_bounds(1 << UNIT, 1 << 40, digits).unwrap();
        let mut ours = Histogram::<BITS, UNIT>::new(40);
        for &value in values {
            theirs.record(value).unwrap();
            ours.record(value);
        }
        let buckets = theirs
            .iter_recorded()
            .map(|it| (theirs.median_equivalent(it.value_iterated_to()), it.count_at_value()));
        assert_eq!(ours.buckets().collect::<Vec<_>>(), buckets.collect::<Vec<_>>());
        let mut rough = Histogram::<4, UNIT>::new(40);
        rough.add(&ours);
        assert_eq!(
            (rough.buckets().map(|it| it.1).sum::<u64>(), rough.range()),
            (theirs.len(), ours.range())
        );
        assert_eq!(ours.range(), values.iter().copied().min().zip(values.iter().copied().max()));
        ours.clear();
        assert!(ours.range().is_none() && ours.counts.iter().all(|&count| count == 0));
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]
        #[test]
        fn the_buckets_are_hdrhistograms(values in prop::collection::vec((any::<u64>(), 24..64), 1..300)) {
            let values: Vec<_> = values.into_iter().map(|(bits, shift)| bits >> shift).collect();
            assert_as_library::<10, 4>(3, &values);
            assert_as_library::<10, 0>(3, &values);
            assert_as_library::<7, 4>(2, &values);
        }
    }

    #[test]
    fn a_value_beyond_the_range_counts_as_the_highest() {
        let mut histogram = Histogram::<7, 0>::new(8);
        histogram.record(u64::MAX);
        assert_eq!(histogram.buckets().collect::<Vec<_>>(), [(255, 1)]);
    }
}
