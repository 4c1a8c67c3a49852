//! A worker's parts, and the turn that runs them in order. A turn never allocates, locks, logs or waits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ssgen_congestion::{Instant, Span};

use super::accounts::Accounts;
use super::commands::Commands;
use super::context::Context;
use super::control_connections::ControlConnections;
use super::flows::Flows;
use super::receive::{Receive, Received};
use super::schedule::{Output, Schedule};
use super::send::{self, Sending};
use super::shared::Shared;
use super::transmit::{Outgoing, Transmit};
use crate::path::Hold;
use crate::port::{Clock, Port};
use crate::stats::Snapshot;

pub struct Worker {
    pub(super) receive: Receive,
    pub(super) flows: Flows,
    pub(super) transmit: Transmit,
    pub(super) accounts: Accounts,
    pub(super) schedule: Schedule,
    pub(super) commands: Commands,
    pub(super) control: Option<ControlConnections>,
    /// For each group, what the emulated path adds to its RTT.
    pub(super) base_rtts: Vec<Span>,
    /// Of the workers of a built-in far end, whose flows must close before the run may end.
    pub(super) far_end: Option<Arc<Shared>>,
}

/// The frames that a worker holds from one turn to the next. Dropping it returns them to their pools.
pub struct Buffers<F> {
    received: Received<F>,
    outgoing: Outgoing<F>,
}

impl<F> Default for Buffers<F> {
    fn default() -> Self {
        Self { received: Received::default(), outgoing: Outgoing::default() }
    }
}

impl<F> Buffers<F> {
    /// Nothing is waiting for the port.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.outgoing.is_empty()
    }

    /// Adds a frame for [`Worker::act`]. No more than a batch may wait.
    #[inline]
    pub(crate) fn push(&mut self, frame: F) {
        self.received.frames.push(frame);
    }

    pub(crate) fn clear<P: Port<Frame = F>>(&mut self, port: &mut P) {
        port.release(&mut self.received.frames);
        port.release(&mut self.outgoing.frames);
        self.outgoing = Outgoing::default();
    }
}

impl Worker {
    /// Says whether there was anything to do.
    #[inline(never)]
    pub fn turn<P: Port>(
        &mut self,
        port: &mut P,
        buffers: &mut Buffers<P::Frame>,
        clock: &impl Clock,
    ) -> bool {
        port.receive(&mut buffers.received.frames);
        self.act(port, buffers, clock.now())
    }

    /// The rest of a turn, once frames have been taken from the port and the clock has been read.
    #[inline(never)]
    pub(crate) fn act<P: Port>(
        &mut self,
        port: &mut P,
        buffers: &mut Buffers<P::Frame>,
        polled: Instant,
    ) -> bool {
        let (now, origin) = (self.schedule.run_time(polled), self.schedule.origin());
        let pause = self.accounts.meter.begin_turn(polled);
        if self.schedule.is_due(polled, &self.flows) {
            self.keep_schedule(polled, buffers.is_empty());
        }
        self.transmit.path.begin_turn(now);
        self.flows.watch_for_stalls(now, pause, self.transmit.path.lag(now), port.lateness());

        let Self { receive, flows, transmit, accounts, .. } = self;
        let cx = &mut Context { now, polled, origin, accounts, transmit };
        let mut worked = receive.deliver(port, &mut buffers.received, &mut buffers.outgoing, flows, cx);
        if let Some(control) = &mut self.control {
            control.turn(port, &mut buffers.outgoing, cx.transmit, polled);
        }
        let mut sending = Sending::default();
        if polled >= self.schedule.origin() {
            worked |= flows.fire_timers(cx);
            worked |= flows.start_and_stop(cx);
            if let Some(downloads) = &mut flows.downloads {
                worked |= downloads.turn(port, &mut flows.lifecycle, cx);
            }
            sending = send::ready_flows(flows, cx);
        }
        worked |= transmit.flush(port, &mut buffers.outgoing, now, origin, &mut accounts.meter);

        accounts.meter.end_turn(worked | sending.sent, sending.behind);
        worked | sending.sent
    }

    /// When a turn will next have something to do if no frame arrives. Not after `now` if it has already.
    pub fn next_deadline(&self, now: Instant) -> Instant {
        let (path, lifecycle) = (&self.transmit.path, &self.flows.lifecycle);
        if self.receive.has_strays() || lifecycle.is_sweeping() || self.schedule.has_news(&self.flows) {
            return now;
        }
        let hold = path.hold(now);
        let may_send = match hold {
            None => Instant::ZERO,
            Some(Hold::Access(until)) => until,
            Some(Hold::Behind) => Instant::NEVER,
        };
        let some_may_send =
            if hold != Some(Hold::Behind) && path.has_bypass() { Instant::ZERO } else { may_send };
        let sends = path.next_deadline().min(self.flows.pacer.next_deadline(some_may_send, may_send));
        let flows = lifecycle.next_start().max(may_send).min(lifecycle.next_stop());
        (sends - self.transmit.launch_lead)
            .min(flows)
            .min(
                self.flows
                    .downloads
                    .as_ref()
                    .map_or(Instant::NEVER, |it| it.next_deadline(lifecycle, may_send)),
            )
            .min(self.flows.next_timer())
            .min(self.schedule.next_due())
    }

    /// Touches the memory that the run will need, so that page faults do not stall its first seconds.
    pub fn warm_up(&mut self) {
        self.flows.warm_up();
        self.transmit.path.warm_up();
    }

    /// Every worker of the run has closed its flows and sent its last frame.
    #[inline]
    pub fn is_finished(&self) -> bool {
        self.schedule.is_finished()
    }

    /// The sending time is over, and no worker of the run has data unacknowledged.
    pub(crate) fn is_drained(&self) -> bool {
        self.schedule.is_drained()
    }

    /// Carries out the commands that wait. A turn calls this by itself, every so often.
    pub fn obey_commands(&mut self, polled: Instant) {
        let Self { flows, transmit, accounts, schedule, commands, control, .. } = self;
        commands.obey(polled, flows, transmit, accounts, schedule, control.as_mut());
    }

    /// The final snapshot, or what there is if the run was cut short.
    pub fn finish(mut self) -> Snapshot {
        debug_assert!(self.flows.table.open_count() > 0 || self.flows.table.is_whole());
        let mut snapshot = Snapshot::new(self.accounts.variants.len());
        self.flows.fill(&mut snapshot, self.schedule.last_kept(), &mut self.accounts, &self.transmit.path);
        snapshot
    }

    /// `flushed` is whether the port has taken every frame built.
    #[inline(never)]
    pub(super) fn keep_schedule(&mut self, polled: Instant, flushed: bool) {
        self.schedule.note_poll(polled);
        self.obey_commands(polled);
        let output = Output {
            is_flushed: flushed && self.transmit.path.is_empty(),
            waits_for_peer: self.control.as_ref().is_some_and(|control| !control.are_over())
                || self.far_end.as_ref().is_some_and(|far| far.served_flows.load(Relaxed) > 0),
        };
        self.schedule.keep(polled, &mut self.flows, &mut self.accounts, output);
    }
}
