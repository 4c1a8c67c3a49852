//! Carrying out the control plane's commands.

use std::sync::Arc;

use ssgen_congestion::Instant;

use super::accounts::Accounts;
use super::control_connections::ControlConnections;
use super::flows::Flows;
use super::schedule::Schedule;
use super::table::Slot;
use super::transmit::Transmit;
use crate::channel::{Command, ControlChannel, Reply};
use crate::stats::{FlowRecord, MAX_VARIANTS};

/// The most slots that one visit looks at for a page of flows, so that a deep page stalls no turn.
const SLOTS_PER_VISIT: usize = 512;

pub struct Commands {
    channel: Arc<ControlChannel>,
    paging: Option<Paging>,
}

/// A page of flows that is being filled. Later commands wait for it, so replies keep their order.
struct Paging {
    skip: usize,
    next_slot: usize,
    page: Vec<FlowRecord>,
}

impl Commands {
    pub fn new(channel: Arc<ControlChannel>) -> Self {
        Self { channel, paging: None }
    }

    pub fn obey(
        &mut self,
        polled: Instant,
        flows: &mut Flows,
        transmit: &mut Transmit,
        accounts: &mut Accounts,
        schedule: &mut Schedule,
        mut control: Option<&mut ControlConnections>,
    ) {
        while let Some(command) = self.next(polled, flows, schedule) {
            let (now, lifecycle) = (schedule.run_time(polled), &mut flows.lifecycle);
            let groups = &mut lifecycle.workload.groups;
            let exists = |group: u16| usize::from(group) < groups.len();
            match command {
                Command::Snapshot(mut snapshot) => {
                    flows.fill(&mut snapshot, now, accounts, &transmit.path);
                    let _ = self.channel.replies.push(Reply::Snapshot(snapshot));
                }
                Command::Flows { offset, page } => {
                    self.paging = Some(Paging { skip: offset, next_slot: 0, page })
                }
                Command::AddVariant(histograms, interval_rtts) if accounts.variants.len() < MAX_VARIANTS => {
                    accounts.add_variant(histograms, interval_rtts)
                }
                Command::SetAlgorithm { group, variant, profile }
                    if exists(group) && usize::from(variant) < accounts.variants.len() =>
                {
                    let group = &mut groups[usize::from(group)];
                    (group.variant, group.plan.profile) = (variant, profile);
                    accounts.set_direction(variant.into(), group.plan.reverse);
                }
                Command::SetFlows { group, flows } if exists(group) => {
                    lifecycle.workload.set_flows(group, flows, now);
                    lifecycle.begin_sweep();
                    schedule.on_resized(lifecycle.ending.end);
                }
                Command::SetFlowRate { group, rate } if exists(group) => {
                    lifecycle.workload.set_flow_cap(group, rate)
                }
                Command::SetRate(rate) => {
                    schedule.end_ramp();
                    flows.pacer.replace_total_cap(rate, now);
                }
                Command::Restart { group } if exists(group) => lifecycle.restart(group),
                Command::Stop { drain } => {
                    schedule.begin_at(polled);
                    lifecycle.interrupt(schedule.run_time(polled), drain);
                }
                Command::Connection { target, order } => {
                    control.iter_mut().for_each(|control| control.obey(target.into(), &order, polled));
                }
                Command::Preamble(preamble) => transmit.preambles.add(preamble),
                Command::Source(source) => {
                    flows.downloads.iter_mut().for_each(|downloads| downloads.add_source(source))
                }
                Command::NoMoreFlows => (lifecycle.awaited, lifecycle.has_news) = (0, true),
                Command::Release { at } => schedule.begin_at(at),
                _ => {}
            }
        }
    }

    /// A reply that found no room would have to be freed here, so no command is begun without room.
    fn next(&mut self, polled: Instant, flows: &mut Flows, schedule: &mut Schedule) -> Option<Command> {
        if !self.channel.replies.is_full() && !self.continue_paging(schedule.run_time(polled), flows) {
            schedule.poll_again();
            return None;
        }
        // An empty queue is cheaper to look at than to pop.
        (!self.channel.replies.is_full() && !self.channel.commands.is_empty())
            .then(|| self.channel.commands.pop())?
    }

    /// Says whether no page is left to fill.
    fn continue_paging(&mut self, now: Instant, Flows { table, lifecycle, .. }: &mut Flows) -> bool {
        let Some(mut paging) = self.paging.take() else { return true };
        let end = table.slots_used().min(paging.next_slot + SLOTS_PER_VISIT);
        while paging.next_slot < end && paging.page.len() < paging.page.capacity() {
            let slot = Slot(paging.next_slot as u32);
            paging.next_slot += 1;
            if table[slot].is_open() && paging.skip > 0 {
                paging.skip -= 1;
            } else if table[slot].is_open() {
                let target = lifecycle.endpoints.target_of(table[slot].endpoint);
                paging.page.push(table.record(slot, target, now));
            }
        }
        if paging.next_slot < table.slots_used() && paging.page.len() < paging.page.capacity() {
            self.paging = Some(paging);
            return false;
        }
        let _ = self.channel.replies.push(Reply::Flows(paging.page));
        true
    }
}
