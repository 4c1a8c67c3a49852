//! What an event on a flow may reach besides the flow.

use ssgen_congestion::Instant;

use super::accounts::Accounts;
use super::table::{FlowTable, Slot};
use super::transmit::Transmit;
use crate::channel::TraceEvent;
use crate::departure::Departure;

pub struct Context<'a> {
    /// The time of this turn's poll, as a time of the run.
    pub now: Instant,
    /// The clock's readings at the poll, and at the run's time zero.
    pub polled: Instant,
    pub origin: Instant,
    pub accounts: &'a mut Accounts,
    pub transmit: &'a mut Transmit,
}

impl Context<'_> {
    /// The earliest departure time. It is ahead of `now` if the NIC sends on time itself.
    #[inline(always)]
    pub fn horizon(&self) -> Instant {
        self.now + self.transmit.launch_lead
    }

    /// Puts a burst into the path. Returns how many of its segments the path dropped.
    #[inline(always)]
    pub fn depart(&mut self, group: u16, departure: Departure) -> u32 {
        self.transmit.admit(group, departure, &mut self.accounts.recorder)
    }

    /// The same for the bursts that wait in `Transmit::departing`.
    #[inline(always)]
    pub fn depart_all(&mut self) -> u32 {
        self.transmit.admit_departing(&mut self.accounts.recorder)
    }

    /// Does nothing unless the flow is traced.
    #[inline]
    pub fn trace(&mut self, table: &FlowTable, slot: Slot, event: TraceEvent) {
        if table[slot].tracer.is_some() {
            self.accounts.recorder.trace_event(table, slot, self.now, &self.transmit.path, event);
        }
    }
}
