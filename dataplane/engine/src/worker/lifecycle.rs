//! A flow's life in the worker: opened when the workload says, connected, stopped and removed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ssgen_config::{Plan, Serving};
use ssgen_congestion::{Bytes, ColdStates, Instant, SavedPath, Span};
use ssgen_tcp::State;

use super::accounts::Accounts;
use super::context::Context;
use super::endpoints::Endpoints;
use super::opener::Opener;
use super::shared::Shared;
use super::table::{Course, Flow, FlowStats, FlowTable, NewFlow, Slot};
use super::targets::Target;
use super::wheel::Wheel;
use super::workload::{Step, Workload};
use crate::channel::TraceEvent;
use crate::departure::Endpoint;
use crate::stats::{Failure, FlowState, RunError};

/// A flow's first data is acknowledged after two round trips; one with none after this many is starved.
const YOUNG_ROUNDS: u64 = 3;
const FIRST_SYN_TIMEOUT: Span = Span::from_secs(1);

/// Its multiples spread evenly over the unit interval, however many there are.
const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;

pub struct Lifecycle {
    pub workload: Workload,
    pub endpoints: Endpoints,
    pub opener: Opener,
    pub targets: Vec<Target>,
    pub ending: Ending,
    /// Flows that are connecting or have data unsent or unacknowledged.
    pub unfinished: usize,
    /// How many more flows may begin that the workload knows nothing of: a client's, or downloads.
    pub awaited: u64,
    pub open_downloads: usize,
    /// In a test that is being served, the flows that have ended and that the responder has yet to forget.
    pub ended: Vec<Endpoint>,
    pub serving: Option<Serving>,
    /// When `unfinished` last fell to zero.
    pub last_transfer: Instant,
    /// Something has happened that may move the run to its next stage.
    pub has_news: bool,
    /// Ids go up by the number of workers, so each is unique.
    next_id: u64,
    workers: u64,
    /// When flows with a duration of their own stop.
    lifetimes: Wheel,
    /// No slot or source port is free, so nothing can start until a flow ends.
    blocked: bool,
    /// The next slot to look at for flows that are to stop.
    sweep: Option<u32>,
    ip_header_len: u16,
    pub shared: Arc<Shared>,
}

/// When the run's flows must stop.
pub struct Ending {
    /// Of the sending time.
    pub end: Instant,
    pub drain_end: Instant,
    pub drain_expired: bool,
    /// The run was told to stop, so flows that are still connecting are given up at once.
    pub interrupted: bool,
    pub error: Option<RunError>,
}

impl Ending {
    /// Whether a flow at `stage` has run out of time.
    pub fn cuts_short(&self, stage: FlowState) -> bool {
        self.drain_expired || (self.interrupted && stage == FlowState::Connecting)
    }
}

impl Lifecycle {
    pub fn new(
        plan: &Plan,
        (worker, workers): (usize, usize),
        slots: usize,
        workload: Workload,
        endpoints: Endpoints,
        opener: Opener,
        shared: Arc<Shared>,
    ) -> Self {
        let end = plan.duration.map_or(Instant::NEVER, |duration| Instant::ZERO + duration);
        Self {
            workload,
            endpoints,
            opener,
            targets: plan.network.targets.iter().map(|&target| Target::new(target, plan.mtu)).collect(),
            ending: Ending {
                end,
                drain_end: Instant::NEVER,
                drain_expired: false,
                interrupted: false,
                error: None,
            },
            unfinished: 0,
            awaited: plan.serving.map_or((!plan.downloads.is_empty()).into(), |serving| serving.flows),
            open_downloads: 0,
            ended: Vec::with_capacity(if plan.serving.is_some() { slots } else { 0 }),
            serving: plan.serving,
            last_transfer: Instant::ZERO,
            has_news: false,
            next_id: worker as u64,
            workers: workers as u64,
            lifetimes: Wheel::new(slots),
            blocked: false,
            sweep: None,
            ip_header_len: plan.network.ip_header_len(),
            shared,
        }
    }

    /// A flow's state to fill memory with; it draws on no generator that the run uses.
    pub fn template_flow(&self) -> NewFlow {
        self.opener.clone().flow(
            &self.workload.groups[0].plan,
            None,
            u16::MAX,
            Instant::ZERO,
            &mut ColdStates::new(1),
        )
    }

    #[inline]
    pub fn next_start(&self) -> Instant {
        if self.blocked { Instant::NEVER } else { self.workload.next_due() }
    }

    #[inline]
    pub fn next_stop(&self) -> Instant {
        self.workload.next_stop().min(self.lifetimes.next_due())
    }

    #[inline]
    pub fn target_mut(&mut self, endpoint: Endpoint) -> &mut Target {
        &mut self.targets[self.endpoints.target_of(endpoint)]
    }

    /// Takes the workload's next step, and returns the flow that it opened, if any.
    pub fn start_next(&mut self, table: &mut FlowTable, cx: &mut Context) -> Option<Slot> {
        let target = (self.next_id % self.targets.len() as u64) as usize;
        let Some(slot) = table.vacancy().filter(|_| self.endpoints.free(target) > 0) else {
            self.blocked = true;
            cx.accounts.meter.counters.ports_exhausted += u64::from(!self.workload.is_spent());
            return None;
        };
        match self.workload.step(cx.now) {
            Some(Step::Start { group, size }) => return self.open(table, (slot, target), group, size, cx),
            Some(Step::Missed { group }) => {
                let variant = self.workload.groups[usize::from(group)].variant;
                cx.accounts.variants[usize::from(variant)].counters.lifecycle.arrivals_missed += 1;
            }
            None => self.has_news = true,
        }
        None
    }

    fn open(
        &mut self,
        table: &mut FlowTable,
        (slot, target): (Slot, usize),
        index: u16,
        size: Option<Bytes>,
        cx: &mut Context,
    ) -> Option<Slot> {
        let (endpoint, now) = (self.endpoints.take(target, slot)?, cx.now);
        let path_mss = self.note_open(endpoint, now);
        let new = self.opener.flow(
            &self.workload.groups[usize::from(index)].plan,
            size,
            path_mss,
            now,
            &mut table.cold_states,
        );
        self.insert(table, (slot, endpoint), index, new, cx);
        Some(slot)
    }

    /// Counts in a flow or a download, and returns the largest MSS that its path is known to take.
    #[inline(always)]
    pub fn note_open(&mut self, endpoint: Endpoint, now: Instant) -> u16 {
        let peer = &mut self.targets[self.endpoints.target_of(endpoint)];
        self.has_news |= peer.first_tried == Instant::NEVER;
        peer.on_open(now);
        self.unfinished += 1;
        peer.path_mtu - self.ip_header_len - 20
    }

    #[inline(always)]
    pub fn insert(
        &mut self,
        table: &mut FlowTable,
        (slot, endpoint): (Slot, Endpoint),
        index: u16,
        mut new: NewFlow,
        cx: &mut Context,
    ) {
        let (group, now) = (&mut self.workload.groups[usize::from(index)], cx.now);
        (new.flow.endpoint, new.flow.variant, new.flow.group) = (endpoint, group.variant, index);
        if group.tracers_left > 0 {
            group.tracers_left -= 1;
            new.flow.tracer = cx.accounts.recorder.add_tracer();
        }
        if let Some(duration) = group.plan.flow_duration {
            self.lifetimes.set(slot, now + duration);
        }
        cx.accounts.count_start(&new.flow);
        table.insert(new, FlowStats::new(self.next_id, now));
        if let Some(request) = new.quick_start {
            table.sending(slot).request_quick_start(request);
        }
        table.connection(slot).close(now);
        self.next_id += self.workers;
    }

    /// What an earlier flow to the same target left, for a handshake to start from.
    pub fn saved_path(&mut self, group: u16, endpoint: Endpoint) -> Option<SavedPath> {
        let consumes = self.workload.groups[usize::from(group)].plan.profile.consumes_saved_path();
        let saved = &mut self.target_mut(endpoint).saved;
        if consumes { saved.take() } else { *saved }
    }

    #[inline(always)]
    pub fn note_reached(&self, endpoint: Endpoint) {
        let reached = &self.shared.targets[self.endpoints.target_of(endpoint)].reached;
        // Reading first keeps the line shared between the workers.
        if !reached.load(Relaxed) {
            reached.store(true, Relaxed);
        }
    }

    pub fn on_established(&mut self, table: &mut FlowTable, slot: Slot, cx: &mut Context) {
        self.note_reached(table[slot].endpoint);
        if self.shared.uploads_to_connect.load(Relaxed) > 0 {
            let _ = self.shared.uploads_to_connect.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1));
        }
        // Capped flows that begin together would send each packet together, and all be ahead of their caps.
        let (flow, stats) = table.flow_and_stats(slot);
        let packet = f64::from(flow.tcb.mss() + flow.tcb.header_len() + self.ip_header_len);
        let gap = self.workload.flow_cap(flow.group).0 * packet;
        flow.departure = flow.departure.after(cx.now, gap * (stats.id as f64 * GOLDEN_RATIO).fract());
        cx.accounts.count_established(table, slot, cx.now);
        cx.trace(table, slot, TraceEvent::Established);
    }

    /// Congestion also lets small segments through where full ones fail, but not for every flow at once.
    pub fn suspect_black_hole(&mut self, table: &mut FlowTable, slot: Slot, now: Instant) {
        let stalled_since = table.connection(slot).cold.stalled_since();
        let flow = &table[slot];
        let packet = flow.tcb.mss() + flow.tcb.header_len() + self.ip_header_len;
        let quiet_for = flow.flight(now).smoothed_rtt * 4 + Span::from_millis(500);
        let target = self.target_mut(flow.endpoint);
        if packet <= target.path_mtu && target.last_progress < stalled_since.min(now - quiet_for) {
            target.fall_back(packet);
        }
    }

    /// Lowers the flow's segment size to what its target's path is known to take.
    pub fn fit_to_path(&mut self, table: &mut FlowTable, slot: Slot, cx: &mut Context) {
        let flow = &table[slot];
        let mss = self.target_mut(flow.endpoint).path_mtu - self.ip_header_len - flow.tcb.header_len();
        if table.sending(slot).lower_mss(cx.now, mss) {
            cx.accounts.count_lower_mss(&table[slot], mss);
        }
    }

    /// Has the next turns look at every flow, for those that are to stop.
    pub fn begin_sweep(&mut self) {
        self.sweep = Some(0);
    }

    #[inline]
    pub fn is_sweeping(&self) -> bool {
        self.sweep.is_some()
    }

    pub fn next_to_sweep(&mut self, table: &FlowTable) -> Option<Slot> {
        let slot = self.sweep.filter(|&slot| (slot as usize) < table.slots_used());
        self.sweep = slot.map(|slot| slot + 1);
        slot.map(Slot)
    }

    pub fn stop_groups(&mut self, now: Instant) {
        if now >= self.workload.next_stop() && self.workload.stop_groups(now) {
            self.begin_sweep();
            self.has_news = true;
        }
    }

    /// The group's open flows are to be replaced.
    pub fn restart(&mut self, group: u16) {
        self.workload.restart(group, self.next_id);
        self.begin_sweep();
    }

    /// Stops and returns a flow whose own duration is over.
    pub fn stop_next_expired(&mut self, table: &mut FlowTable, cx: &mut Context) -> Option<Slot> {
        let slot = self.lifetimes.pop(cx.now)?;
        self.stop_early(table, slot, cx);
        Some(slot)
    }

    /// Stops a flow that is sending, and whose group goes on.
    pub fn stop_early(&mut self, table: &mut FlowTable, slot: Slot, cx: &mut Context) {
        self.workload.on_transfer_end(table[slot].group, cx.now);
        self.stop(table, slot, cx);
    }

    /// Stops a flow that its group no longer wants, and says whether it did.
    pub fn stop_if_retired(&mut self, table: &mut FlowTable, slot: Slot, cx: &mut Context) -> bool {
        let (flow, stats) = (&table[slot], &table.stats[slot.index()]);
        let retired =
            flow.is_open() && stats.course == Course::Sending && self.workload.retires(flow.group, stats.id);
        if retired {
            self.stop(table, slot, cx);
        }
        retired
    }

    /// Has a flow offer no more. The workload has already counted it out.
    fn stop(&mut self, table: &mut FlowTable, slot: Slot, cx: &mut Context) {
        cx.accounts.count_time(table, slot, cx.now);
        let goodput_bps = table.goodput_so_far(slot, cx.now);
        let sender = &table[slot].sender;
        let youth = sender.min_rtt().map_or(FIRST_SYN_TIMEOUT, |rtt| rtt * YOUNG_ROUNDS);
        let has_unsent = sender.has_unsent();
        let stats = &mut table.stats[slot.index()];
        stats.note_goodput(goodput_bps);
        stats.course = if !has_unsent {
            Course::Finished
        } else if goodput_bps == 0.0 && cx.now - stats.started < youth {
            Course::TooYoung
        } else {
            Course::CutShort
        };
        self.lifetimes.cancel(slot);
        table.connection(slot).stop(cx.now);
    }

    #[inline(always)]
    pub fn note_finished(&mut self, now: Instant) {
        self.unfinished -= 1;
        if self.unfinished == 0 {
            (self.last_transfer, self.has_news) = (now, true);
        }
    }

    /// All of the flow's data is acknowledged, or it has failed.
    pub fn end_transfer(&mut self, table: &mut FlowTable, slot: Slot, cx: &mut Context) {
        let now = cx.now;
        cx.accounts.count_time(table, slot, now);
        self.note_finished(now);
        let Flow { group, endpoint, seen, .. } = table[slot];
        let failed = matches!(seen, State::Failed(_));
        if !failed {
            let tcp = table.sending(slot);
            let target = self.target_mut(endpoint);
            target.saved = tcp.congestion.saved_path(&tcp.flight(now)).or(target.saved);
        }
        if table.stats[slot.index()].course == Course::Sending {
            if failed {
                let goodput_bps = table.goodput_so_far(slot, now);
                table.stats[slot.index()].note_goodput(goodput_bps);
            }
            table.stats[slot.index()].course = Course::Finished;
            self.lifetimes.cancel(slot);
            self.workload.on_transfer_end(group, now);
        }
        let stats = &mut table.stats[slot.index()];
        if !failed && stats.course == Course::Finished {
            let completion = now - stats.started;
            stats.note_completion(completion);
            cx.accounts.count_completion(&table[slot], completion);
        }
    }

    pub fn remove(&mut self, table: &mut FlowTable, slot: Slot, failure: Option<Failure>, cx: &mut Context) {
        let Flow { endpoint, stage, .. } = table[slot];
        let target = self.endpoints.target_of(endpoint);
        let abandoned = stage == FlowState::Connecting && failure == Some(Failure::DrainExpired);
        self.note_end(endpoint, failure, abandoned, cx.now);
        cx.accounts.count_end(table, slot, failure, abandoned);
        cx.trace(table, slot, TraceEvent::Ended);
        cx.accounts.recorder.keep_record(|| table.record(slot, target, cx.now));
        table.remove(slot);
        self.has_news |= table.open_count() == 0;
        if self.serving.is_some() {
            self.ended.push(endpoint);
            self.shared.served_flows.fetch_sub(1, Relaxed);
        }
    }

    /// Counts a flow or a download out, and gives the run up if its target is past hope.
    #[inline(always)]
    pub fn note_end(&mut self, endpoint: Endpoint, failure: Option<Failure>, abandoned: bool, now: Instant) {
        let target = self.endpoints.target_of(endpoint);
        let (news, peer) = (&self.shared.targets[target], &mut self.targets[target]);
        if failure.is_none() && !news.any_closed.load(Relaxed) {
            news.any_closed.store(true, Relaxed);
        }
        let peers_failure = failure.filter(|_| !abandoned);
        peer.on_end(peers_failure);
        if let Some(failure) = peers_failure.filter(|_| !news.reached.load(Relaxed) || peer.is_hopeless()) {
            let error = peer.error(failure);
            self.give_up(error, now);
        }
        self.endpoints.give_back(endpoint);
        self.blocked = false;
    }

    /// Ends the sending time now if it has not ended, and the drain within `drain`.
    pub fn interrupt(&mut self, now: Instant, drain: Span) {
        let ending = &mut self.ending;
        (ending.end, ending.drain_end) = (ending.end.min(now), ending.drain_end.min(now + drain));
        (ending.interrupted, self.has_news) = (true, true);
        self.begin_sweep();
    }

    /// Fails the run, on every worker.
    pub fn give_up(&mut self, error: RunError, now: Instant) {
        if !self.ending.interrupted {
            self.ending.error = Some(error);
            self.shared.given_up.store(true, Relaxed);
            self.interrupt(now, Span::ZERO);
        }
    }

    /// Adds the time that sources have spent between transfers to their groups' accounts.
    pub fn count_pauses(&mut self, accounts: &mut Accounts) {
        for group in &mut self.workload.groups {
            let limits = &mut accounts.variants[usize::from(group.variant)].counters.limits;
            limits.application += std::mem::take(&mut group.paused_micros);
        }
    }
}
