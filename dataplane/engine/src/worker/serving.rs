//! A worker that serves one test: a responder hands it the connections that the client has opened.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use ssgen_congestion::{Instant, Span};
use ssgen_tcp::{ColdTcb, Settings, State, Tcb};

use super::context::Context;
use super::turn::Worker;
use crate::request::Transfer;
use crate::stats::ReceivedCounters;

/// A connection whose handshake is done.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Accepted {
    pub local: SocketAddr,
    pub peer: SocketAddr,
    /// The handshake's, without any emulated delay.
    pub rtt: Option<Span>,
}

impl Worker {
    /// Makes this reading of the clock time zero. `listener` stamped the flows' handshakes by the same clock.
    pub(crate) fn begin_serving(&mut self, at: Instant) {
        self.schedule.begin_at(at);
        let settings = &mut self.flows.table.settings;
        let listener = Settings { timestamp_offset: 0, ..*settings };
        // One more for the rounding, since a timestamp must not go back.
        settings.timestamp_offset = listener.timestamp(self.schedule.origin()).wrapping_add(1);
    }

    /// Makes a flow of the connection that `lend` gives, unless the test has no use or no room for it.
    pub(crate) fn adopt(
        &mut self,
        polled: Instant,
        Accepted { local, peer, rtt }: Accepted,
        Transfer { group, size }: Transfer,
        lend: impl FnOnce() -> (Tcb, ColdTcb),
    ) -> bool {
        let Self { flows, transmit, accounts, schedule, base_rtts, .. } = self;
        let (table, lifecycle) = (&mut flows.table, &mut flows.lifecycle);
        let endpoint = lifecycle.endpoints.identify((local.ip(), local.port()), (peer.ip(), peer.port()));
        let (Some(endpoint), Some(slot)) = (endpoint, table.vacancy()) else { return false };
        if lifecycle.awaited == 0
            || lifecycle.endpoints.flow(endpoint).is_some()
            || !lifecycle.workload.admit(group)
        {
            return false;
        }
        let (now, origin) = (schedule.run_time(polled), schedule.origin());
        let cx = &mut Context { now, polled, origin, accounts, transmit };
        lifecycle.awaited -= u64::from(lifecycle.awaited != u64::MAX);
        lifecycle.endpoints.take_this(endpoint, slot);
        lifecycle.note_open(endpoint, now);
        lifecycle.shared.served_flows.fetch_add(1, Relaxed);
        let mut new = lifecycle.opener.flow_on(
            &lifecycle.workload.groups[usize::from(group)].plan,
            size,
            lend(),
            &mut table.cold_states,
        );
        new.flow.seen = State::SynReceived;
        lifecycle.insert(table, (slot, endpoint), group, new, cx);
        // The handshake did not cross the emulated path, and the data will.
        let rtt = rtt.map(|rtt| (rtt + base_rtts[usize::from(group)]).max(Span(1)));
        table.connection(slot).start_sending(now, rtt, lifecycle.saved_path(group, endpoint));
        rtt.inspect(|&rtt| cx.accounts.count_rtt(table[slot].variant, rtt));
        lifecycle.fit_to_path(table, slot, cx);
        flows.settle(slot, cx);
        true
    }

    /// Our address and the peer's, of a flow that has ended since the last call.
    #[inline]
    pub(crate) fn take_ended(&mut self) -> Option<(SocketAddr, SocketAddr)> {
        let lifecycle = &mut self.flows.lifecycle;
        lifecycle.ended.pop().map(|endpoint| lifecycle.endpoints.addresses(endpoint))
    }

    /// Counts what the client has sent on the test's other connections.
    #[inline]
    pub(crate) fn count_uploads(&mut self, polled: Instant, more: ReceivedCounters) {
        self.accounts.received.counters += more;
        if more.bytes_received > 0 {
            self.flows.lifecycle.last_transfer = self.schedule.run_time(polled);
        }
    }

    /// Brings the accounts up to `polled`, at the end of a test.
    pub(crate) fn end_serving(&mut self, polled: Instant) {
        self.flows.lifecycle.awaited = 0;
        self.keep_schedule(polled, true);
    }
}
