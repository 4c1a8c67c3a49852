//! The flow table: parallel arrays, split by how often each part is touched.

use std::mem::offset_of;
use std::ops::{Index, IndexMut};

use ssgen_arena::{Prefetcher, prefetch_item};
use ssgen_congestion::{Bytes, ColdStates, Controller, ExitReason, Flight, Instant, Signal, Span, Window};
use ssgen_tcp::sender::{Arenas, PlainAck, Sender, Sending, SendingHalf};
use ssgen_tcp::{ColdTcb, Connection, QuickStart, Settings, State, Tcb};

use super::compensation::AckClock;
use super::fine_time::FineTime;
use crate::departure::Endpoint;
use crate::stats::{FlowRecord, FlowState, SlowStartExit, VariantId};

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

/// All that an in-order ACK and the burst that it releases touch, once the flow's window is steady.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub struct Flow {
    pub tcb: Tcb,
    pub sender: Sender,
    pub window: Window,
    pub departure: FineTime,
    /// Its time among the timers, which may be earlier than TCP's deadline but never later.
    pub armed: Instant,
    pub endpoint: Endpoint,
    pub variant: VariantId,
    pub group: u16,
    pub tracer: Option<std::num::NonZeroU16>,
    /// TCP's state when the worker last took account of it.
    pub seen: State,
    pub stage: FlowState,
    /// In the pacer's calendar or its ready queue.
    pub queued: bool,
    /// A rate cap set the pace of its last burst.
    pub capped: bool,
    /// Its exit from slow start is recorded and not yet counted.
    pub exit_is_open: bool,
    /// What `AckClock::is_off` says of its clock, which lies in another array.
    pub clock_is_off: bool,
}

/// What is kept about a flow for its accounts and its record.
#[derive(Clone, Copy, Debug, Default)]
pub struct FlowStats {
    pub id: u64,
    pub started: Instant,
    pub segments_retransmitted: u64,
    /// If it `has_completed`, the nanoseconds that it took; else the bits of its goodput when it was stopped or failed.
    outcome: u64,
    has_completed: bool,
    /// These three describe the first exit from slow start, if there is an `exit_reason`.
    pub exit_after: Span,
    pub exit_cwnd: f64,
    pub rounds: u32,
    pub exit_reason: Option<ExitReason>,
    pub exit_standing: ExitStanding,
    pub course: Course,
    /// Its time is counted up to here, which is usually the start of the round.
    pub accounted_to: Instant,
    /// The low bits of the bytes acknowledged when the round began.
    acked_before_round: u32,
    /// What last reduced its window.
    pub last_signal: Option<Signal>,
    /// It has been repairing losses in this round.
    pub repaired: bool,
    /// Nothing has been delivered since its last timeout.
    pub timed_out: bool,
    pub ack_clock: AckClock,
}

impl FlowStats {
    #[inline(always)]
    pub fn new(id: u64, started: Instant) -> Self {
        Self { id, started, accounted_to: started, ..Self::default() }
    }

    #[inline(always)]
    pub fn note_goodput(&mut self, bits_per_second: f64) {
        self.outcome = bits_per_second.to_bits();
    }

    #[inline(always)]
    pub fn note_completion(&mut self, completion: Span) {
        (self.outcome, self.has_completed) = (completion.0, true);
    }

    /// From its start to the ACK of its last byte, if it sent all that it was to.
    #[inline(always)]
    fn completion(&self) -> Option<Span> {
        self.has_completed.then_some(Span(self.outcome))
    }

    #[inline]
    pub fn begin_round(&mut self, flow: &mut Flow) {
        self.acked_before_round = flow.sender.bytes_acked().0 as u32;
        self.repaired = flow.sender.is_repairing();
        if flow.window.is_steady() {
            (self.ack_clock, flow.clock_is_off) = (AckClock::default(), false);
        }
    }

    pub fn acked_this_round(&self, sender: &Sender) -> Bytes {
        Bytes((sender.bytes_acked().0 as u32).wrapping_sub(self.acked_before_round).into())
    }
}

/// The parts of a flow that is not yet in the table.
#[derive(Clone, Copy, Debug)]
pub struct NewFlow {
    pub flow: Flow,
    pub cold_tcb: ColdTcb,
    pub quick_start: Option<QuickStart>,
}

/// An exit by loss or timeout counts only once it is too late to undo it, since counters never go back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ExitStanding {
    #[default]
    None,
    Recovering,
    /// D-SACKs may yet come, for the rest of this round and for the next.
    Recovered,
    Waning,
    Counted,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Course {
    /// Connecting, or offering data.
    #[default]
    Sending,
    /// Told to stop while it had more to send.
    CutShort,
    /// The same, before any of its data could have been acknowledged, so it has no goodput to compare.
    TooYoung,
    /// It has sent all that it was to, or failed.
    Finished,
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

/// All of the table but its [`Flow`]s.
pub struct Parts<'a> {
    flows: Prefetcher<Flow>,
    stats: &'a mut [FlowStats],
    cold_tcbs: &'a mut [ColdTcb],
    cold_states: &'a mut ColdStates,
    arenas: &'a mut Arenas,
    settings: &'a Settings,
}

impl Parts<'_> {
    #[inline(always)]
    pub fn entry<'a>(&'a mut self, flow: &'a mut Flow, slot: Slot) -> Entry<'a> {
        self.entry_and_stats(flow, slot).0
    }

    #[inline(always)]
    pub fn entry_and_stats<'a>(
        &'a mut self,
        flow: &'a mut Flow,
        slot: Slot,
    ) -> (Entry<'a>, &'a mut [FlowStats]) {
        let Self { stats, cold_tcbs, cold_states: cold, arenas, settings, .. } = self;
        (Entry { flow, cold_tcb: &mut cold_tcbs[slot.index()], cold, arenas, settings }, stats)
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        self.flows.prefetch(slot.index());
    }

    /// Starts loading what a burst needs beyond a flow's own lines, once those have come.
    #[inline(always)]
    pub fn prefetch_for_burst(&self, flow: &Flow, is_steady: bool) {
        self.arenas.prefetch_to_send(&flow.sender, !is_steady);
        if !is_steady {
            self.cold_states.prefetch_for_burst(&flow.window);
        }
    }

    /// The same for a plain ACK.
    #[inline(always)]
    pub fn prefetch_for_ack(
        &self,
        flow: &Flow,
        slot: Slot,
        ack: &PlainAck,
        is_steady: bool,
        is_catching_up: bool,
    ) {
        self.arenas.prefetch_for_ack(&flow.sender, !is_steady);
        if !is_steady {
            self.cold_states.prefetch_for_ack(&flow.window);
        }
        if flow.sender.begins_round(ack) || !is_steady && (flow.clock_is_off || is_catching_up) {
            prefetch_item(self.stats, slot.index());
        }
    }

    /// What an ACK of several bursts may need, once that has come in turn.
    #[inline(always)]
    pub fn prefetch_further(&self, flow: &Flow, is_steady: bool) {
        self.arenas.prefetch_further(&flow.sender, !is_steady);
    }
}

/// One flow's parts, looked up once.
pub struct Entry<'a> {
    pub flow: &'a mut Flow,
    cold_tcb: &'a mut ColdTcb,
    cold: &'a mut ColdStates,
    arenas: &'a mut Arenas,
    settings: &'a Settings,
}

impl Entry<'_> {
    #[inline(always)]
    pub fn sending(&mut self) -> Sending<'_> {
        sending(self.flow, self.cold_tcb, self.cold, self.arenas, self.settings)
    }

    #[inline(always)]
    pub fn connection(&mut self) -> Connection<'_> {
        connection(self.flow, self.cold_tcb, self.cold, self.arenas, self.settings)
    }
}

#[inline(always)]
fn connection<'a>(
    Flow { tcb, sender, window, .. }: &'a mut Flow,
    cold_tcb: &'a mut ColdTcb,
    cold: &'a mut ColdStates,
    arenas: &'a mut Arenas,
    settings: &'a Settings,
) -> Connection<'a> {
    let congestion = Controller { window, cold, filter: None };
    let sending = Some(SendingHalf { sender, congestion, arenas });
    Connection { tcb, cold: cold_tcb, settings, sending, receiving: None }
}

#[inline(always)]
fn sending<'a>(
    Flow { tcb, sender, window, .. }: &'a mut Flow,
    cold_tcb: &'a mut ColdTcb,
    cold: &'a mut ColdStates,
    arenas: &'a mut Arenas,
    settings: &'a Settings,
) -> Sending<'a> {
    let congestion = Controller { window, cold, filter: None };
    Sending::new(tcb, cold_tcb, settings, SendingHalf { sender, congestion, arenas })
}

impl Flow {
    #[inline(always)]
    pub fn new(tcb: Tcb, sender: Sender, window: Window) -> Self {
        Self {
            tcb,
            sender,
            window,
            departure: FineTime::default(),
            armed: Instant::NEVER,
            endpoint: Endpoint::default(),
            variant: 0,
            group: 0,
            tracer: None,
            seen: tcb.state(),
            stage: FlowState::Connecting,
            queued: false,
            capped: false,
            exit_is_open: false,
            clock_is_off: false,
        }
    }

    #[inline(always)]
    pub fn flight(&self, now: Instant) -> Flight {
        self.sender.flight(&self.tcb, now)
    }

    /// Whether it may take a loop that is compiled for `STEADY` flows, for those of `BBR`, or else for the rest.
    #[inline(always)]
    pub fn fits_loop<const STEADY: bool, const BBR: bool>(&self) -> bool {
        self.tracer.is_none()
            && if BBR { self.window.is_paced_bbr() } else { self.window.is_steady() == STEADY }
    }

    /// There is data to send or to send again, whatever the windows allow.
    #[inline(always)]
    pub fn has_data(&self) -> bool {
        self.sender.has_data(&self.tcb)
    }

    /// Its TCP has left slow start, owes a segment, or is in another state than the worker last saw.
    #[inline(always)]
    pub fn has_changed(&self) -> bool {
        let is_same_state = match self.seen {
            State::Established => self.tcb.state() == State::Established,
            seen => self.tcb.state() == seen,
        };
        self.window.has_exit_to_take() || self.tcb.owes_control() || !is_same_state
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        !matches!(self.stage, FlowState::Closed | FlowState::Failed(_))
    }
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
