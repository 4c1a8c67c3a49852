//! Borrowed views of the table, from which a flow's TCP is put together for one event.

use ssgen_arena::{Prefetcher, prefetch_item};
use ssgen_congestion::{ColdStates, Controller};
use ssgen_tcp::sender::{Arenas, PlainAck, Sending, SendingHalf};
use ssgen_tcp::{ColdTcb, Connection, Settings};

use super::{Flow, FlowStats, Slot};

/// All of the table but its [`Flow`]s.
pub struct Parts<'a> {
    pub(super) flows: Prefetcher<Flow>,
    pub(super) stats: &'a mut [FlowStats],
    pub(super) cold_tcbs: &'a mut [ColdTcb],
    pub(super) cold_states: &'a mut ColdStates,
    pub(super) arenas: &'a mut Arenas,
    pub(super) settings: &'a Settings,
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
    pub(super) cold_tcb: &'a mut ColdTcb,
    pub(super) cold: &'a mut ColdStates,
    pub(super) arenas: &'a mut Arenas,
    pub(super) settings: &'a Settings,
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
pub(super) fn connection<'a>(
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
pub(super) fn sending<'a>(
    Flow { tcb, sender, window, .. }: &'a mut Flow,
    cold_tcb: &'a mut ColdTcb,
    cold: &'a mut ColdStates,
    arenas: &'a mut Arenas,
    settings: &'a Settings,
) -> Sending<'a> {
    let congestion = Controller { window, cold, filter: None };
    Sending::new(tcb, cold_tcb, settings, SendingHalf { sender, congestion, arenas })
}
