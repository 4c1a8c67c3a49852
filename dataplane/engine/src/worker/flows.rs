//! A worker's flows: each event goes to a flow's TCP, and the timers, the pacer and the accounts follow it.

use ssgen_congestion::{AckFilter, Instant, Span};
use ssgen_tcp::sender::PlainAck;
use ssgen_tcp::{Burst, Events, Segment, Seq, State};

use super::accounts::{Accounts, Progress};
use super::classify::Stretch;
use super::compensation::Compensation;
use super::context::Context;
use super::downloads::Downloads;
use super::follow::{arm_timer, follow};
use super::lifecycle::Lifecycle;
use super::lone_acks::{self, Followers};
use super::pacer::Pacer;
use super::table::{Course, Flow, FlowTable, Slot};
use super::timers::Timers;
use crate::channel::TraceEvent;
use crate::departure::Departure;
use crate::path::{Hold, Path};
use crate::port::BATCH;
use crate::stats::{Failure, FlowState, Snapshot};

/// The most timers that one turn fires, flows that it opens, and flows that it looks at when some are to stop.
const TIMERS_PER_TURN: usize = 32;
const STARTS_PER_TURN: usize = 16;
const STOPS_PER_TURN: usize = 32;

/// FINs are not paced, so flows that are to stop wait while the port is this far behind. None sends meanwhile.
const LONGEST_FIN_BACKLOG: Span = Span::from_millis(5);

const TRACED: [(Events, TraceEvent); 5] = [
    (Events::RECOVERED, TraceEvent::Recovered),
    (Events::UNDO, TraceEvent::Undo),
    (Events::RECOVERY, TraceEvent::Recovery),
    (Events::TIMEOUT, TraceEvent::Timeout),
    (Events::ECN, TraceEvent::Ecn),
];

pub struct Flows {
    pub table: FlowTable,
    pub pacer: Pacer,
    pub lifecycle: Lifecycle,
    /// TCP's timers.
    timers: Timers,
    pub compensation: Compensation,
    pub downloads: Option<Box<Downloads>>,
    /// The flow that is taking in consecutive segments, and how far it had got before them.
    receiving: Option<(Slot, Progress)>,
}

impl Flows {
    pub fn new(
        table: FlowTable,
        pacer: Pacer,
        lifecycle: Lifecycle,
        compensation: Compensation,
        downloads: Option<Box<Downloads>>,
    ) -> Self {
        let timers = Timers::new(table.capacity(), lifecycle.workload.has_many_flows());
        Self { timers, table, pacer, lifecycle, compensation, downloads, receiving: None }
    }

    pub fn warm_up(&mut self) {
        let planned = || self.lifecycle.workload.planned_flows();
        self.table.warm_up(planned().map(|(_, flows)| flows).sum(), self.lifecycle.template_flow());
        self.table.cold_states.warm_up(planned());
        self.pacer.warm_up();
    }

    #[inline(always)]
    pub fn watch_for_stalls(&mut self, now: Instant, pause: Span, path_lag: Span, receiver: Span) {
        self.pacer.note_lost_time(now, self.compensation.begin_turn(now, pause, path_lag, receiver));
    }

    /// Takes leading `stretches` that are one plain ACK each, and returns how many.
    #[inline(always)]
    pub fn on_lone_acks(
        &mut self,
        stretches: &[Stretch],
        acks: &[PlainAck; BATCH],
        cx: &mut Context,
    ) -> usize {
        let Some(slot) = lone_acks::lone(stretches) else { return 0 };
        if self.receiving.is_some() {
            self.end_input(cx);
        }
        let take = match &self.table[slot].window {
            window if window.is_steady() => lone_acks::take::<true, false>,
            window if window.is_paced_bbr() => lone_acks::take::<false, true>,
            _ => lone_acks::take::<false, false>,
        };
        let Self { table, pacer, timers, compensation, .. } = self;
        let followers = Followers { pacer, timers, compensation, now: cx.now, horizon: cx.horizon() };
        let (flows, parts) = table.split();
        let taken = take(flows, parts, stretches, acks, cx.accounts, followers);
        taken.unsettled.inspect(|&(slot, events)| self.on_events_and_settle(slot, events, cx));
        taken.stretches
    }

    /// Returns how many of `acks` the flow took. The next one, if any, must go to `on_segment`.
    #[inline(always)]
    pub fn on_plain_acks(&mut self, slot: Slot, acks: &[PlainAck], cx: &mut Context) -> usize {
        if self.receiving.is_some() {
            self.end_input(cx);
        }
        let flow = &self.table[slot];
        let is_steady = flow.window.is_steady();
        let merges = acks.len() > 1 && self.compensation.merges(is_steady, cx.accounts.meter.overloaded);
        let acks = if merges { acks } else { &acks[..1] };
        if flow.tracer.is_some() || !is_steady && (flow.clock_is_off || self.compensation.is_catching_up()) {
            self.on_watched_acks(slot, acks, cx)
        } else {
            self.take_plain_acks::<false>(slot, acks, cx)
        }
    }

    /// The same for a flow that is traced, or whose controller is to be spared a stall.
    #[inline(never)]
    fn on_watched_acks(&mut self, slot: Slot, acks: &[PlainAck], cx: &mut Context) -> usize {
        self.take_plain_acks::<true>(slot, acks, cx)
    }

    #[inline(always)]
    fn take_plain_acks<const WATCHED: bool>(
        &mut self,
        slot: Slot,
        acks: &[PlainAck],
        cx: &mut Context,
    ) -> usize {
        let Self { table, compensation, pacer, timers, .. } = self;
        let (mut entry, stats) = table.entry_and_stats(slot);
        let (before, variant, had_exited) =
            (Progress::in_order(entry.flow), entry.flow.variant, entry.flow.window.has_exited());
        let rtts = cx.accounts.rtts_of(variant);
        let (taken, outcome) = if WATCHED {
            let mut filter = compensation.filter_for(entry.flow, &mut stats[slot.index()], cx.now);
            let mut tcp = entry.sending();
            tcp.congestion.filter = filter.as_mut().map(|filter| filter as &mut dyn AckFilter);
            let taken =
                tcp.on_plain_acks::<false>(acks, |rtt, times| rtts.record_many(rtt.0, times), |_| false);
            entry.flow.clock_is_off = stats[slot.index()].ack_clock.is_off();
            taken
        } else {
            entry.sending().on_plain_acks::<false>(
                acks,
                #[inline(always)]
                |rtt, times| rtts.record_many(rtt.0, times),
                |arrival| compensation.withholds_rtt(arrival, cx.now),
            )
        };
        if taken == 0 {
            return 0;
        } else if taken > 1 {
            compensation.note_merged(taken, (!had_exited).then(|| &mut stats[slot.index()].ack_clock));
        }
        let flow = entry.flow;
        cx.accounts.count_progress(flow, before, Progress::in_order(flow));
        if WATCHED && flow.tracer.is_some() {
            cx.accounts.recorder.trace_ack(table, slot, cx.now, &cx.transmit.path, outcome.rtt);
        } else if outcome.events.is_empty() && !flow.has_changed() {
            follow(slot, flow, pacer, timers, cx.horizon());
            return taken;
        }
        self.on_events_and_settle(slot, outcome.events, cx);
        taken
    }

    #[inline(never)]
    fn on_events_and_settle(&mut self, slot: Slot, events: Events, cx: &mut Context) {
        if !events.is_empty() {
            self.on_events(slot, events, cx);
        }
        self.settle(slot, cx);
    }

    /// How many of a flow's leading `segments` to pass over, since the one after them stands for them all.
    #[inline(always)]
    pub fn merge_partial_acks(&mut self, slot: Slot, segments: &[Segment], cx: &Context) -> usize {
        let merges = segments.len() > 1
            && self.table[slot].sender.is_in_fast_recovery()
            && self.compensation.merges_partial_acks(cx.accounts.meter.overloaded);
        if !merges {
            return 0;
        }
        let merged = segments.windows(2).take_while(|pair| pair[0].is_superseded_by(&pair[1])).count();
        self.compensation.note_merged(merged + 1, None);
        merged
    }

    #[inline(never)]
    pub fn on_segment(&mut self, slot: Slot, arrival: Instant, segment: &Segment, cx: &mut Context) {
        self.begin_input(slot, cx);
        let (mut entry, stats) = self.table.entry_and_stats(slot);
        let (Flow { group, endpoint, .. }, stats) = (*entry.flow, &mut stats[slot.index()]);
        let mut filter = self.compensation.filter_for(entry.flow, stats, cx.now);
        let mut tcp = entry.connection();
        if let (Some(half), Some(filter)) = (&mut tcp.sending, &mut filter) {
            half.congestion.filter = Some(filter);
        }
        let outcome = tcp.on_segment(arrival, segment, || self.lifecycle.saved_path(group, endpoint));
        entry.flow.clock_is_off = stats.ack_clock.is_off();
        if let Some(rtt) = outcome.rtt {
            cx.accounts.count_rtt(self.table[slot].variant, rtt);
        }
        if self.table.stats[slot.index()].timed_out
            && self.receiving.is_some_and(|(_, before)| before != Progress::of(&mut self.table, slot))
        {
            cx.accounts.end_timeout(&mut self.table, slot, cx.now);
        }
        if self.table[slot].tracer.is_some() {
            cx.accounts.recorder.trace_ack(&self.table, slot, cx.now, &cx.transmit.path, outcome.rtt);
        }
        if !(outcome.events - Events::ESTABLISHED).is_empty() {
            self.on_events(slot, outcome.events, cx);
        }
    }

    #[inline(always)]
    fn begin_input(&mut self, slot: Slot, cx: &mut Context) {
        if self.receiving.is_none_or(|(current, _)| current != slot) {
            self.end_input(cx);
            self.receiving = Some((slot, Progress::of(&mut self.table, slot)));
        }
    }

    #[inline(always)]
    pub fn has_input(&self) -> bool {
        self.receiving.is_some()
    }

    /// Must follow the last segment of a turn. Says whether any flow had input since the last call.
    #[inline(never)]
    pub fn end_input(&mut self, cx: &mut Context) -> bool {
        let Some((slot, before)) = self.receiving.take() else { return false };
        let after = Progress::of(&mut self.table, slot);
        cx.accounts.count_progress(&self.table[slot], before, after);
        self.settle(slot, cx);
        true
    }

    /// An ICMP message says that the segment at `seq` was larger than `mtu` (RFC 1191, RFC 8201).
    pub fn on_too_big(&mut self, slot: Slot, seq: Seq, mtu: u16, cx: &mut Context) {
        let flow = &self.table[slot];
        if flow.sender.is_outstanding(&flow.tcb, seq) {
            self.lifecycle.target_mut(flow.endpoint).lower_mtu(mtu);
            self.lifecycle.fit_to_path(&mut self.table, slot, cx);
            self.settle(slot, cx);
        }
    }

    #[inline(never)]
    fn on_events(&mut self, slot: Slot, events: Events, cx: &mut Context) {
        cx.accounts.count_events(&mut self.table, slot, events, cx.now);
        if events.contains(Events::ROUND) {
            self.lifecycle.target_mut(self.table[slot].endpoint).on_progress(cx.now);
        }
        if (events - Events::ROUND - Events::ESTABLISHED).is_empty() {
            return;
        }
        for (_, traced) in TRACED.into_iter().filter(|(event, _)| events.contains(*event)) {
            cx.trace(&self.table, slot, traced);
        }
        if events.contains(Events::BLACK_HOLE) {
            self.lifecycle.suspect_black_hole(&mut self.table, slot, cx.now);
        }
        // Routers limit their ICMP messages, so a flow in trouble takes what another has learned.
        if events.intersects(Events::TIMEOUT | Events::LOSS_PROBE | Events::RECOVERY) {
            self.lifecycle.fit_to_path(&mut self.table, slot, cx);
        }
    }

    #[inline]
    pub fn next_timer(&self) -> Instant {
        self.timers.next_due()
    }

    /// Says whether any was due.
    #[inline]
    pub fn fire_timers(&mut self, cx: &mut Context) -> bool {
        if self.timers.is_time_to_scan(cx.now) {
            self.renew_timers(cx.now);
        }
        let mut fired = 0;
        while fired < TIMERS_PER_TURN
            && let Some(slot) = self.timers.pop(cx.now)
        {
            fired += 1;
            self.table[slot].armed = Instant::NEVER;
            let outcome = self.table.connection(slot).on_deadline(cx.now);
            self.on_events_and_settle(slot, outcome.events, cx);
        }
        fired > 0
    }

    /// Most timers that have come near were moved later meanwhile.
    #[inline(never)]
    fn renew_timers(&mut self, now: Instant) {
        let near = self.timers.scan(now);
        near.iter().for_each(|&slot| self.table.prefetch_deadlines(slot));
        for slot in near {
            self.table[slot].armed = Instant::NEVER;
            self.arm_timer(slot);
        }
    }

    /// Stops and opens the flows that the workload says to. Says whether there was anything to do.
    #[inline]
    pub fn start_and_stop(&mut self, cx: &mut Context) -> bool {
        let lifecycle = &self.lifecycle;
        let due = cx.now >= lifecycle.next_start().min(lifecycle.next_stop()) || lifecycle.is_sweeping();
        if due {
            self.stop_flows(cx);
            self.start_flows(cx);
        }
        due
    }

    fn start_flows(&mut self, cx: &mut Context) {
        for _ in 0..STARTS_PER_TURN {
            if cx.now < self.lifecycle.next_start() || cx.transmit.path.hold(cx.now).is_some() {
                return;
            }
            if let Some(slot) = self.lifecycle.start_next(&mut self.table, cx) {
                self.settle(slot, cx);
            }
        }
    }

    fn stop_flows(&mut self, cx: &mut Context) {
        self.lifecycle.stop_groups(cx.now);
        for _ in 0..STOPS_PER_TURN {
            let Some(slot) = self.lifecycle.stop_next_expired(&mut self.table, cx) else { break };
            self.settle(slot, cx);
        }
        let (path, ending) = (&cx.transmit.path, &self.lifecycle.ending);
        let is_backed_up = path.lag(cx.now) > LONGEST_FIN_BACKLOG && path.hold(cx.now) == Some(Hold::Behind);
        if is_backed_up && !ending.drain_expired && !ending.interrupted {
            return;
        }
        for _ in 0..STOPS_PER_TURN {
            let Some(slot) = self.lifecycle.next_to_sweep(&self.table) else { break };
            let stage = self.table[slot].stage;
            if self.lifecycle.stop_if_retired(&mut self.table, slot, cx) {
                self.settle(slot, cx);
            }
            if self.table[slot].is_open() && self.lifecycle.ending.cuts_short(stage) {
                self.table.connection(slot).abort(Failure::DrainExpired);
                self.settle(slot, cx);
            }
        }
    }

    /// Brings the worker into step with a flow's TCP after any event.
    #[inline(always)]
    pub fn settle(&mut self, slot: Slot, cx: &mut Context) {
        if self.table[slot].has_changed() {
            self.settle_changes(slot, cx);
        }
        follow(slot, &mut self.table[slot], &mut self.pacer, &mut self.timers, cx.horizon());
    }

    #[inline(always)]
    pub fn arm_timer(&mut self, slot: Slot) {
        arm_timer(slot, &mut self.table[slot], &mut self.timers);
    }

    /// Sends the segments without payload that the flow owes.
    #[inline(never)]
    pub fn send_control(&mut self, slot: Slot, at: Instant, cx: &mut Context) {
        let Flow { endpoint, group, .. } = self.table[slot];
        while self.table[slot].tcb.owes_control()
            && let Some(segment) = self.table.connection(slot).control_segment(cx.now)
        {
            cx.depart(group, Departure { at, endpoint, burst: Burst::of_control(&segment) });
        }
    }

    #[inline(never)]
    fn settle_changes(&mut self, slot: Slot, cx: &mut Context) {
        if self.lifecycle.serving.is_some_and(|serving| serving.stops_on_fin) {
            self.stop_on_fin(slot, cx);
        }
        let exit = self.table[slot].window.take_exit();
        let seen = self.table[slot].seen;
        self.send_control(slot, cx.horizon(), cx);
        let flow = &mut self.table[slot];
        let state = flow.tcb.state();
        flow.seen = state;
        if seen.is_opening() && flow.tcb.was_established() {
            self.lifecycle.on_established(&mut self.table, slot, cx);
        }
        if let Some(exit) = exit {
            cx.accounts.note_exit(&mut self.table, slot, cx.now, exit);
            cx.trace(&self.table, slot, TraceEvent::SlowStartExit(exit.reason));
        }
        let is_sending = |state: State| state.is_opening() || state == State::Established;
        if is_sending(seen) && !is_sending(state) {
            self.lifecycle.end_transfer(&mut self.table, slot, cx);
        }
        match state {
            State::SynSent | State::SynReceived | State::Established => {}
            _ if state == seen => {}
            State::FinSent | State::FinAcked => {
                cx.accounts.move_to(&mut self.table[slot], FlowState::Closing)
            }
            State::Closed => self.remove(slot, None, cx),
            State::Failed(failure) => self.remove(slot, Some(failure), cx),
        }
    }

    /// A client closes its side when it wants no more.
    #[inline(never)]
    fn stop_on_fin(&mut self, slot: Slot, cx: &mut Context) {
        let flow = &self.table[slot];
        let is_sending = flow.has_data() && self.table.stats[slot.index()].course == Course::Sending;
        if is_sending && flow.tcb.peer_has_closed() {
            self.lifecycle.stop_early(&mut self.table, slot, cx);
        }
    }

    fn remove(&mut self, slot: Slot, failure: Option<Failure>, cx: &mut Context) {
        self.timers.cancel(slot);
        self.pacer.forget(slot, &mut self.table[slot]);
        self.lifecycle.remove(&mut self.table, slot, failure, cx);
    }

    /// Gives `snapshot` the worker's state as of `now`.
    pub fn fill(&mut self, snapshot: &mut Snapshot, now: Instant, accounts: &mut Accounts, path: &Path) {
        self.lifecycle.count_pauses(accounts);
        accounts.fill(snapshot);
        snapshot.at = now;
        snapshot.error = self.lifecycle.ending.error;
        snapshot.compensations = self.compensation.counts;
        snapshot.compensations.rate_made_up_nanos = self.pacer.made_up().0;
        snapshot.path = path.stats(now);
        snapshot.compensations.drops_averted = path.drops_averted();
        for (variant, &queue) in snapshot.variants.iter_mut().zip(path.queue_stats()) {
            variant.counters.queue = queue;
        }
        let (segments, acks) = path.refused();
        snapshot.worker.arena_exhausted += segments;
        snapshot.worker.return_path_drops = acks;
    }
}
