//! Each variant's traffic and RTTs in each of the report's intervals.

use crossbeam_queue::ArrayQueue;
use ssgen_congestion::{Instant, Span};

use crate::channel::{Figure, IntervalFigure};
use crate::stats::{FineNanos, MAX_VARIANTS, RecentRtts, Traffic, VariantId, VariantStats};

pub struct Breakdown {
    interval: Option<Span>,
    /// Of the interval that is being counted.
    end: Instant,
    /// For each variant, its recent RTTs, and its traffic before the interval.
    variants: Vec<(RecentRtts, Traffic)>,
}

impl Breakdown {
    pub fn new(interval: Option<Span>, count: usize) -> Self {
        let mut variants = Vec::with_capacity(MAX_VARIANTS);
        variants.resize_with(count, Default::default);
        Self { interval, end: interval.map_or(Instant::NEVER, |it| Instant(it.0)), variants }
    }

    pub fn add_variant(&mut self, rtts: RecentRtts) {
        self.variants.push((rtts, Traffic::default()));
    }

    #[inline(always)]
    pub fn latest_rtts(&mut self, variant: usize) -> &mut FineNanos {
        &mut self.variants[variant].0.latest
    }

    /// Brings the variants' histograms up to date.
    pub fn pass_rtts_on(&mut self, stats: &mut [VariantStats]) {
        for ((rtts, _), stats) in self.variants.iter_mut().zip(stats) {
            stats.histograms.rtt_nanos.add(&rtts.latest);
            rtts.of_interval.add(&rtts.latest);
            rtts.latest.clear();
        }
    }

    /// Ends the interval if it is over `at` this mark, or if the mark is the last. Its figures go to `queue`, or
    /// none of them if that has too little room.
    pub fn on_mark(
        &mut self,
        at: Instant,
        is_last: bool,
        stats: &mut [VariantStats],
        queue: &ArrayQueue<IntervalFigure>,
    ) {
        let Some(interval) = self.interval.filter(|_| is_last || at >= self.end) else { return };
        self.pass_rtts_on(stats);
        let stats = &*stats;
        // A stalled worker counted nothing in the later intervals that it missed.
        let end = std::mem::replace(&mut self.end, Instant(at.0 - at.0 % interval.0) + interval).min(at);
        let figures = || {
            self.variants.iter().zip(stats).zip(0..).flat_map(
                |(((rtts, before), stats), variant): (_, VariantId)| {
                    let Traffic { bytes_delivered, segments_sent, segments_retransmitted, .. } =
                        stats.counters.traffic - *before;
                    let traffic = (bytes_delivered + segments_sent > 0).then_some(Figure::Traffic {
                        bytes_delivered,
                        segments_sent,
                        segments_retransmitted,
                    });
                    let range =
                        rtts.of_interval.range().map(|(least, most)| Figure::RttRange { least, most });
                    let buckets =
                        rtts.of_interval.buckets().map(|(nanos, count)| Figure::Rtts { nanos, count });
                    traffic.into_iter().chain(range).chain(buckets).map(move |figure| IntervalFigure {
                        end,
                        variant,
                        figure,
                    })
                },
            )
        };
        if figures().count() <= queue.capacity() - queue.len() {
            figures().for_each(|figure| _ = queue.push(figure));
        }
        for ((rtts, before), stats) in self.variants.iter_mut().zip(stats) {
            rtts.of_interval.clear();
            *before = stats.counters.traffic;
        }
    }
}
