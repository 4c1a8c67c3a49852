//! The flow table: parallel arrays, split by how often each part is touched.

mod flow;
mod flow_stats;
mod parts;

use std::mem::offset_of;
use std::ops::{Index, IndexMut};

use ssgen_arena::{Prefetcher, prefetch_item};
use ssgen_congestion::{ColdStates, Instant, Span};
use ssgen_tcp::sender::{Arenas, Sending};
use ssgen_tcp::{ColdTcb, Connection, Settings};

pub use self::flow::{Flow, NewFlow};
pub use self::flow_stats::{Course, ExitStanding, FlowStats};
pub use self::parts::{Entry, Parts};
use self::parts::{connection, sending};
use crate::stats::{FlowRecord, SlowStartExit};

/// More flows than this do not stay in a core's cache.
pub const MANY_FLOWS: usize = 8192;

/// A flow's index in its worker's arrays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(pub u32);

impl Slot {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

pub struct FlowTable {
    hot: Vec<Flow>,
    pub stats: Vec<FlowStats>,
    cold_tcbs: Vec<ColdTcb>,
    pub cold_states: ColdStates,
    /// The last slot to be freed, so that short flows reuse warm memory. Each one's `outcome` names the one before.
    last_freed: Slot,
    free_count: usize,
    capacity: usize,
    /// How many bursts are likely to be in flight at once.
    likely_bursts: usize,
    pub arenas: Arenas,
    pub settings: Settings,
}

impl FlowTable {
    #[inline(always)]
    pub fn new(capacity: usize, likely_bursts: usize, arenas: Arenas, settings: Settings) -> Self {
        Self {
            hot: Vec::with_capacity(capacity),
            stats: Vec::with_capacity(capacity),
            cold_tcbs: Vec::with_capacity(capacity),
            cold_states: ColdStates::new(capacity),
            last_freed: Slot(0),
            free_count: 0,
            capacity,
            likely_bursts,
            arenas,
            settings,
        }
    }

    /// Touches the first `count` slots of an empty table.
    pub fn warm_up(&mut self, count: usize, NewFlow { flow, cold_tcb, .. }: NewFlow) {
        fn touch<T: Copy>(items: &mut Vec<T>, count: usize, item: T) {
            items.resize(count, item);
            std::hint::black_box(&mut *items).clear();
        }
        let count = count.min(self.capacity);
        touch(&mut self.hot, count, flow);
        touch(&mut self.stats, count, FlowStats::default());
        touch(&mut self.cold_tcbs, count, cold_tcb);
        self.arenas.warm_up(self.likely_bursts, self.likely_bursts / 8);
    }

    /// No flow holds any of the shared memory.
    pub fn is_whole(&self) -> bool {
        self.arenas.is_whole() && self.cold_states.is_whole()
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Every flow is in a slot below this.
    pub fn slots_used(&self) -> usize {
        self.hot.len()
    }

    #[inline]
    pub fn open_count(&self) -> usize {
        self.hot.len() - self.free_count
    }

    /// The slot that `insert` will fill next.
    #[inline(always)]
    pub fn vacancy(&self) -> Option<Slot> {
        let unused = (self.hot.len() < self.capacity).then_some(Slot(self.hot.len() as u32));
        (self.free_count > 0).then_some(self.last_freed).or(unused)
    }

    #[inline(always)]
    pub fn insert(&mut self, NewFlow { mut flow, cold_tcb, .. }: NewFlow, stats: FlowStats) {
        if self.free_count > 0 {
            let index = self.last_freed.index();
            (self.last_freed, self.free_count) =
                (Slot(self.stats[index].outcome as u32), self.free_count - 1);
            // The slot's last flow may have left it in the pacer, where it now stands for this one.
            flow.queued = self.hot[index].queued;
            (self.hot[index], self.stats[index]) = (flow, stats);
            self.cold_tcbs[index] = cold_tcb;
        } else {
            self.hot.push(flow);
            self.stats.push(stats);
            self.cold_tcbs.push(cold_tcb);
        }
    }

    #[inline(always)]
    pub fn remove(&mut self, slot: Slot) {
        self.cold_states.remove(&self.hot[slot.index()].window);
        self.stats[slot.index()].outcome = std::mem::replace(&mut self.last_freed, slot).0.into();
        self.free_count += 1;
    }

    #[inline(always)]
    pub fn connection(&mut self, slot: Slot) -> Connection<'_> {
        let Entry { flow, cold_tcb, cold, arenas, settings, .. } = self.entry(slot);
        connection(flow, cold_tcb, cold, arenas, settings)
    }

    #[inline(always)]
    pub fn sending(&mut self, slot: Slot) -> Sending<'_> {
        let Entry { flow, cold_tcb, cold, arenas, settings, .. } = self.entry(slot);
        sending(flow, cold_tcb, cold, arenas, settings)
    }

    #[inline(always)]
    pub fn entry(&mut self, slot: Slot) -> Entry<'_> {
        self.entry_and_stats(slot).0
    }

    /// With all flows' `stats`, which are looked up only when they are needed.
    #[inline(always)]
    pub fn entry_and_stats(&mut self, slot: Slot) -> (Entry<'_>, &mut [FlowStats]) {
        let (flows, Parts { stats, cold_tcbs, cold_states: cold, arenas, settings, .. }) = self.split();
        (
            Entry {
                flow: &mut flows[slot.index()],
                cold_tcb: &mut cold_tcbs[slot.index()],
                cold,
                arenas,
                settings,
            },
            stats,
        )
    }

    #[inline(always)]
    pub fn flow_and_stats(&mut self, slot: Slot) -> (&mut Flow, &mut FlowStats) {
        (&mut self.hot[slot.index()], &mut self.stats[slot.index()])
    }

    /// The flows apart from all else. A function that takes them as an argument of its own lets the compiler see
    /// that nothing else writes to them, so that it reads and tests each field once.
    #[inline(always)]
    pub fn split(&mut self) -> (&mut [Flow], Parts<'_>) {
        let Self { hot, stats, cold_tcbs, cold_states, arenas, settings, .. } = self;
        let flows = Prefetcher::of(hot);
        (hot, Parts { flows, stats, cold_tcbs, cold_states, arenas, settings })
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        prefetch_item(&self.hot, slot.index());
    }

    /// The same for a segment that is no plain ACK.
    #[inline(always)]
    pub fn prefetch_with_cold(&self, slot: Slot) {
        self.prefetch(slot);
        prefetch_item(&self.cold_tcbs, slot.index());
    }

    /// Starts loading a flow's deadlines alone.
    #[inline(always)]
    pub fn prefetch_deadlines(&self, slot: Slot) {
        for offset in [offset_of!(Flow, tcb), offset_of!(Flow, armed)] {
            Prefetcher::of(&self.hot).prefetch_at(slot.index(), offset);
        }
    }

    /// Goes on from `prefetch_with_cold` to what repairs need. Each step covers all `slots`, so that the misses overlap.
    #[inline(never)]
    pub fn prefetch_for_repairs(&self, slots: impl Iterator<Item = Slot> + Clone) {
        for slot in slots.clone() {
            let flow = &self.hot[slot.index()];
            self.arenas.prefetch_for_ack(&flow.sender, false);
            self.cold_states.prefetch_for_ack(&flow.window);
            self.arenas.prefetch_rare(&self.cold_tcbs[slot.index()]);
            prefetch_item(&self.stats, slot.index());
        }
        slots.for_each(|slot| self.arenas.prefetch_holes(&self.cold_tcbs[slot.index()]));
    }

    /// Payload delivered over the time since the first SYN.
    pub fn goodput_so_far(&mut self, slot: Slot, now: Instant) -> f64 {
        let seconds = (now - self.stats[slot.index()].started).max(Span(1)).as_secs_f64();
        self.sending(slot).bytes_delivered().0 as f64 * 8.0 / seconds
    }

    /// Up to the ACK of its last byte, or to when it was stopped or failed. Not for `Course::Sending`.
    pub fn final_goodput(&mut self, slot: Slot) -> f64 {
        let stats = &self.stats[slot.index()];
        match stats.completion() {
            Some(completion) => self.goodput_so_far(slot, stats.started + completion),
            None => f64::from_bits(stats.outcome),
        }
    }

    pub fn record(&mut self, slot: Slot, target: usize, now: Instant) -> FlowRecord {
        let stats = self.stats[slot.index()];
        let goodput_bps = if stats.course == Course::Sending {
            self.goodput_so_far(slot, now)
        } else {
            self.final_goodput(slot)
        };
        let flow = &self.hot[slot.index()];
        let min_rtt = flow.sender.min_rtt();
        FlowRecord {
            id: stats.id,
            variant: flow.variant,
            state: flow.stage,
            source_port: flow.endpoint.port,
            target: target as u16,
            started: stats.started,
            bytes_acked: flow.sender.bytes_acked(),
            segments_retransmitted: stats.segments_retransmitted,
            goodput_bps,
            min_rtt,
            smoothed_rtt: min_rtt.map(|_| flow.flight(now).smoothed_rtt),
            cwnd: flow.window.cwnd(),
            mss: flow.tcb.mss(),
            completion: stats.completion().filter(|&completion| completion > Span::ZERO),
            slow_start: stats.exit_reason.map(|reason| SlowStartExit {
                reason,
                cwnd: stats.exit_cwnd,
                after: stats.exit_after,
                rounds: stats.rounds,
            }),
        }
    }
}

impl Index<Slot> for FlowTable {
    type Output = Flow;

    #[inline(always)]
    fn index(&self, slot: Slot) -> &Flow {
        &self.hot[slot.index()]
    }
}

impl IndexMut<Slot> for FlowTable {
    #[inline(always)]
    fn index_mut(&mut self, slot: Slot) -> &mut Flow {
        &mut self.hot[slot.index()]
    }
}

#[cfg(test)]
mod tests {
    use ssgen_arena::CACHE_LINE;

    use super::*;

    #[test]
    fn an_ack_touches_four_cache_lines_of_a_flow() {
        assert_eq!(size_of::<Flow>(), 4 * CACHE_LINE);
    }

    #[test]
    fn the_table_takes_368_bytes_of_a_flow() {
        assert!(size_of::<Flow>() + size_of::<FlowStats>() + size_of::<ColdTcb>() <= 368);
    }
}
