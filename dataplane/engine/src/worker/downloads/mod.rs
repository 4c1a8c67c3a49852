//! Flows on which the far end sends. Each connects, asks for a transfer, and receives it.
//!
//! The emulated path acts at the sender, so only a SYN crosses this end's. That gives the handshake its round trip.

mod input;
mod table;
mod time_wait;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ssgen_config::Plan;
use ssgen_congestion::{Bytes, Instant};
use ssgen_tcp::receiver::{self, Receiver};
use ssgen_tcp::{Burst, Flags, ReceiveWindow, Settings, State, Tcb};

use self::table::{Download, Stage, Table};
use self::time_wait::TimeWait;
use super::context::Context;
use super::lifecycle::Lifecycle;
use super::opener::Opener;
use super::shared::Shared;
use super::table::Slot;
use super::wheel::Wheel;
use super::workload::{Step, Workload};
use crate::byte_stream::next_data;
use crate::channel::Source;
use crate::departure::{Departure, Endpoint};
use crate::outbox::Outbox;
use crate::port::{Batch, Port};
use crate::request::{Encoded, Request, Transfer};
use crate::sink::{MAX_RANGES, ack_policy};
use crate::stats::Failure;

/// The most timers, starts, stops and requests of one turn, each.
const STEPS_PER_TURN: usize = 16;

pub struct Downloads {
    table: Table,
    workload: Workload,
    opener: Opener,
    timers: Wheel,
    time_wait: TimeWait,
    outbox: Box<Outbox>,
    /// Those whose request is to be sent, or sent again.
    asking: VecDeque<Slot>,
    /// By target, once each has agreed.
    sources: Vec<Source>,
    verify: bool,
    next_id: u64,
    workers: u64,
    /// No slot or source port is free.
    blocked: bool,
    /// The next slot to look at for downloads that are to stop.
    sweep: Option<u32>,
    /// Whether the sending time is over, the run interrupted and the drain over, when last looked at.
    ending: [bool; 3],
    shared: Arc<Shared>,
}

fn ending_at(now: Instant, Lifecycle { ending, .. }: &Lifecycle) -> [bool; 3] {
    [now >= ending.end, ending.interrupted, ending.drain_expired]
}

impl Downloads {
    pub fn new(
        plan: &Plan,
        (worker, workers): (usize, usize),
        slots: usize,
        (workload, opener): (Workload, Opener),
        settings: Settings,
        shared: Arc<Shared>,
    ) -> Self {
        let receivers = receiver::Shared::new(ack_policy(&plan.receiver), plan.mtu, slots, MAX_RANGES);
        let settings = Settings { window: ReceiveWindow::of(plan.receiver.window), ..settings };
        let mut sources = Vec::with_capacity(plan.network.targets.len());
        if !plan.has_control_connections() {
            sources.resize(plan.network.targets.len(), Source::BUILT_IN);
        }
        Self {
            table: Table::new(slots, receivers, plan.receiver.timestamps, settings),
            workload,
            opener,
            timers: Wheel::new(slots),
            time_wait: TimeWait::new(),
            outbox: Outbox::new(),
            asking: VecDeque::with_capacity(slots),
            sources,
            verify: plan.verify,
            next_id: worker as u64,
            workers: workers as u64,
            blocked: false,
            sweep: None,
            ending: [false; 3],
            shared,
        }
    }

    pub fn add_source(&mut self, source: Source) {
        if self.sources.len() < self.sources.capacity() {
            self.sources.push(source);
        }
    }

    /// `may_send` is when the path next takes a SYN.
    pub fn next_deadline(&self, lifecycle: &Lifecycle, may_send: Instant) -> Instant {
        let end = if self.ending[0] { Instant::ZERO } else { lifecycle.ending.end };
        let is_busy = self.sweep.is_some() || !self.asking.is_empty() || !self.outbox.is_empty();
        if is_busy || ending_at(end, lifecycle)[1..] != self.ending[1..] {
            return Instant::ZERO;
        }
        let next = self.timers.next_due().min(self.workload.next_stop()).min(self.next_start().max(may_send));
        if self.ending[0] { next } else { next.min(end) }
    }

    fn next_start(&self) -> Instant {
        if self.blocked { Instant::NEVER } else { self.workload.next_due() }
    }

    /// Says whether there was anything to do.
    #[inline(never)]
    pub fn turn<P: Port>(&mut self, port: &mut P, lifecycle: &mut Lifecycle, cx: &mut Context) -> bool {
        // A batch of frames may have filled the outbox.
        let mut worked = !self.outbox.is_empty() && self.outbox.flush(port);
        for _ in 0..STEPS_PER_TURN {
            let Some(slot) = self.timers.pop(cx.now) else { break };
            self.on_timer(slot, lifecycle, cx);
            worked = true;
        }
        worked |= self.stop_some(lifecycle, cx) | self.start_some(lifecycle, cx);
        if !self.outbox.is_empty() {
            cx.accounts.meter.counters.reply_drops += std::mem::take(&mut self.outbox.drops);
            worked |= self.outbox.flush(port);
        }
        if !self.asking.is_empty() {
            self.send_requests(port, lifecycle, cx);
            worked = true;
        }
        worked
    }

    fn start_some(&mut self, lifecycle: &mut Lifecycle, cx: &mut Context) -> bool {
        if cx.now < self.next_start() {
            return false;
        }
        if self.sources.iter().any(|it| !it.takes_transfers)
            && self.shared.uploads_to_connect.load(Relaxed) > 0
        {
            return false;
        }
        for _ in 0..STEPS_PER_TURN {
            if cx.now < self.next_start() || cx.transmit.path.hold(cx.now).is_some() {
                break;
            }
            let target = (self.next_id % lifecycle.targets.len() as u64) as usize;
            let Some(slot) = self.table.vacancy().filter(|_| lifecycle.endpoints.free(target) > 0) else {
                // Only a download's end is seen here, so without any the next turn looks again.
                self.blocked = lifecycle.open_downloads > 0;
                cx.accounts.meter.counters.ports_exhausted += 1;
                break;
            };
            match self.workload.step(cx.now) {
                Some(Step::Start { group, size }) => {
                    self.open((slot, target), Transfer { group, size }, lifecycle, cx)
                }
                Some(Step::Missed { .. }) => cx.accounts.received.counters.arrivals_missed += 1,
                None => self.note_whether_spent(lifecycle),
            }
        }
        true
    }

    fn note_whether_spent(&self, lifecycle: &mut Lifecycle) {
        (lifecycle.awaited, lifecycle.has_news) = ((!self.workload.is_spent()).into(), true);
    }

    fn open(
        &mut self,
        (slot, target): (Slot, usize),
        transfer: Transfer,
        lifecycle: &mut Lifecycle,
        cx: &mut Context,
    ) {
        let Some(endpoint) = lifecycle.endpoints.take_for_download(target, slot) else { return };
        let (now, group) = (cx.now, &self.workload.groups[usize::from(transfer.group)].plan);
        let mut opening = self.opener.draw_for(group, lifecycle.note_open(endpoint, now));
        opening.timestamps = self.table.has_timestamps;
        let (tcb, cold_tcb) = Tcb::connect(now, &opening);
        let download = Download {
            tcb,
            receiver: Receiver::for_sender(group.profile.needs_ecn(), &self.table.shared),
            endpoint,
            group: transfer.group,
            stage: Stage::Connecting,
            is_asking: true,
            armed: Instant::NEVER,
            heard: now,
            size: transfer.size,
            cold_tcb,
            id: self.next_id,
            started: now,
            stop_at: group.flow_duration.map_or(Instant::NEVER, |duration| now + duration),
        };
        self.table.insert(download, Bytes(self.request(&download, lifecycle).len() as u64));
        self.next_id += self.workers;
        lifecycle.open_downloads += 1;
        cx.accounts.received.counters.flows_started += 1;
        self.settle(slot, lifecycle, cx);
    }

    fn request(&self, &Download { endpoint, group, size, .. }: &Download, lifecycle: &Lifecycle) -> Encoded {
        let source = self.sources.get(lifecycle.endpoints.target_of(endpoint)).unwrap_or(&Source::BUILT_IN);
        Request { token: source.token, transfer: source.takes_transfers.then_some(Transfer { group, size }) }
            .encode()
    }

    fn send_requests<P: Port>(&mut self, port: &mut P, lifecycle: &Lifecycle, cx: &mut Context) {
        let mut frames = Batch::new();
        while frames.len() < STEPS_PER_TURN
            && let Some(&slot) = self.asking.front()
            && let Some(mut frame) = port.allocate_scratch()
        {
            let Some((burst, payload)) = next_data(&mut self.table.connection(slot), cx.now) else {
                port.release(&mut [frame].into_iter().collect());
                self.asking.pop_front();
                continue;
            };
            let download = &self.table.all[slot.index()];
            let departure = Departure { at: cx.now, endpoint: routed(download, cx), burst };
            cx.transmit.framer.write_with(
                &departure,
                &self.request(download, lifecycle)[payload],
                &mut frame,
            );
            frames.push(frame);
            self.arm(slot);
        }
        port.transmit(&mut frames);
        // TCP sends again what the port had no room for.
        cx.accounts.meter.counters.reply_drops += frames.len() as u64;
        port.release(&mut frames);
    }

    fn stop_some(&mut self, lifecycle: &mut Lifecycle, cx: &mut Context) -> bool {
        let ending = ending_at(cx.now, lifecycle);
        let has_ended = std::mem::replace(&mut self.ending, ending) != ending;
        if has_ended {
            self.workload.end(lifecycle.ending.end);
        }
        if has_ended || cx.now >= self.workload.next_stop() && self.workload.stop_groups(cx.now) {
            self.sweep = Some(0);
            self.note_whether_spent(lifecycle);
        }
        let Some(first) = self.sweep else { return false };
        let end = (first + STEPS_PER_TURN as u32).min(self.table.all.len() as u32);
        self.sweep = Some(end).filter(|&end| (end as usize) < self.table.all.len());
        for slot in (first..end).map(Slot) {
            let Download { stage, group, id, tcb, .. } = self.table.all[slot.index()];
            if stage < Stage::Closing && self.workload.retires(group, id) {
                self.close(slot, lifecycle, cx);
            }
            let ending = &lifecycle.ending;
            if stage != Stage::Ended {
                if ending.drain_expired || ending.interrupted && tcb.state().is_opening() {
                    self.table.connection(slot).abort(Failure::DrainExpired);
                }
                self.settle(slot, lifecycle, cx);
            }
        }
        true
    }

    /// Tells the sender to stop. The workload has already counted the download out.
    fn close(&mut self, slot: Slot, lifecycle: &mut Lifecycle, cx: &Context) {
        self.table.all[slot.index()].stage = Stage::Closing;
        self.table.connection(slot).stop(cx.now);
        lifecycle.note_finished(cx.now);
    }

    /// A download has all that it will get, or has failed.
    fn finish(&mut self, slot: Slot, lifecycle: &mut Lifecycle, cx: &mut Context) {
        let download = &self.table.all[slot.index()];
        if download.has_all() {
            cx.accounts.download_micros.record(((cx.now - download.started).0 + 500) / 1000);
        }
        self.workload.on_transfer_end(download.group, cx.now);
        self.close(slot, lifecycle, cx);
        if lifecycle.unfinished == 0 || lifecycle.awaited == 0 {
            self.note_whether_spent(lifecycle);
        }
    }

    fn on_timer(&mut self, slot: Slot, lifecycle: &mut Lifecycle, cx: &mut Context) {
        let download = &mut self.table.all[slot.index()];
        download.armed = Instant::NEVER;
        let is_silent =
            download.stage == Stage::Receiving && cx.now >= download.heard + self.table.settings.user_timeout;
        if download.stage < Stage::Closing && cx.now >= download.stop_at {
            self.finish(slot, lifecycle, cx);
        } else if is_silent {
            self.table.connection(slot).abort(Failure::Silent);
        }
        self.table.connection(slot).on_deadline(cx.now);
        self.settle(slot, lifecycle, cx);
    }

    /// Brings the worker into step with a download's TCP after any event.
    fn settle(&mut self, slot: Slot, lifecycle: &mut Lifecycle, cx: &mut Context) {
        let download = &self.table.all[slot.index()];
        let is_over =
            download.has_all() || download.tcb.peer_has_closed() || download.tcb.state().has_ended();
        if download.stage < Stage::Closing && is_over {
            self.finish(slot, lifecycle, cx);
        }
        let download = self.table.all[slot.index()];
        let mut connection = self.table.connection(slot);
        while let Some(segment) = connection.control_segment(cx.now) {
            if segment.flags.contains(Flags::SYN) {
                let burst = Burst::of_control(&segment);
                cx.depart(download.group, Departure { at: cx.horizon(), endpoint: download.endpoint, burst });
            } else {
                let (template, ports) = cx.transmit.framer.template(routed(&download, cx));
                self.outbox.push(template, ports, &segment);
            }
        }
        let is_asking = !connection.retire_sender();
        if connection.sending().is_some_and(|it| it.has_data()) && self.asking.len() < self.asking.capacity()
        {
            self.asking.push_back(slot);
        }
        self.table.all[slot.index()].is_asking = is_asking;
        match download.tcb.state() {
            State::Closed => {
                let mut connection = self.table.connection(slot);
                connection.update_window();
                connection
                    .control_segment(cx.now)
                    .inspect(|ack| self.time_wait.remember(download.endpoint, ack));
                self.remove(slot, None, lifecycle, cx);
            }
            State::Failed(failure) => self.remove(slot, Some(failure), lifecycle, cx),
            _ => self.arm(slot),
        }
    }

    /// A deadline that moves later is left in the wheel: the early wake-up costs less than moving it each segment.
    #[inline(always)]
    fn arm(&mut self, slot: Slot) {
        let (deadline, timeout) = (self.table.connection(slot).deadline(), self.table.settings.user_timeout);
        let download = &mut self.table.all[slot.index()];
        let deadline = deadline.min(match download.stage {
            Stage::Connecting => download.stop_at,
            Stage::Receiving => download.stop_at.min(download.heard + timeout),
            Stage::Closing | Stage::Ended => Instant::NEVER,
        });
        if deadline < download.armed {
            download.armed = deadline;
            self.timers.set(slot, deadline);
        }
    }

    fn remove(&mut self, slot: Slot, failure: Option<Failure>, lifecycle: &mut Lifecycle, cx: &mut Context) {
        let Download { endpoint, tcb, .. } = self.table.all[slot.index()];
        let abandoned = !tcb.was_established() && failure == Some(Failure::DrainExpired);
        let counters = &mut cx.accounts.received.counters;
        counters.flows_closed += u64::from(failure.is_none());
        counters.flows_failed += u64::from(failure.is_some() && !abandoned);
        self.timers.cancel(slot);
        self.table.remove(slot);
        self.blocked = false;
        lifecycle.note_end(endpoint, failure, abandoned, cx.now);
        lifecycle.open_downloads -= 1;
        lifecycle.has_news |= lifecycle.open_downloads == 0;
    }
}

/// The download's endpoint, with the route of its group's DSCP.
#[inline(always)]
fn routed(&Download { endpoint, group, .. }: &Download, cx: &Context) -> Endpoint {
    Endpoint { route: endpoint.route + cx.transmit.first_routes[usize::from(group)], ..endpoint }
}
