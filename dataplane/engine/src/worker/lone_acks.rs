//! The loop of nearly every ACK of paced packets: one plain ACK to a flow, and nothing to tell anyone of.

use ssgen_congestion::{AckFilter, Instant};
use ssgen_tcp::Events;
use ssgen_tcp::sender::PlainAck;

use super::accounts::{Accounts, Progress};
use super::classify::{Kind, Stretch};
use super::compensation::Compensation;
use super::follow::follow;
use super::pacer::Pacer;
use super::table::{Flow, Parts, Slot};
use super::timers::Timers;
use crate::port::BATCH;

/// How many stretches ahead to start loading what their flows point to. What that points to follows halfway.
pub const LOOKAHEAD: usize = 10;

/// What a flow's ACK reaches, besides the table and the accounts.
pub struct Followers<'a> {
    pub pacer: &'a mut Pacer,
    pub timers: &'a mut Timers,
    pub compensation: &'a mut Compensation,
    pub now: Instant,
    pub horizon: Instant,
}

/// How far [`take`] got.
pub struct Taken {
    pub stretches: usize,
    /// The last of those has yet to be settled.
    pub unsettled: Option<(Slot, Events)>,
}

/// The flow of the first of `stretches`, if that is one plain ACK.
#[inline(always)]
pub fn lone(stretches: &[Stretch]) -> Option<Slot> {
    match *stretches {
        [Stretch { kind: Kind::PlainAcks(slot), start }, next, ..] if start + 1 == next.start => Some(slot),
        _ => None,
    }
}

/// Starts loading what a stretch of plain ACKs needs beyond its flow's own lines.
#[inline(always)]
pub fn prefetch(
    stretch: &Stretch,
    acks: &[PlainAck; BATCH],
    flows: &[Flow],
    parts: &Parts,
    is_catching_up: bool,
) {
    if let Kind::PlainAcks(slot) = stretch.kind {
        let (flow, ack) = (&flows[slot.index()], &acks[usize::from(stretch.start) % BATCH]);
        parts.prefetch_for_ack(flow, slot, ack, flow.window.is_steady(), is_catching_up);
    }
}

/// Takes the leading `stretches` that are [`lone`] and whose flows are untroubled and fit this loop.
///
/// The arguments come one by one so that the compiler knows that they do not overlap.
#[inline(never)]
pub fn take<const STEADY: bool, const BBR: bool>(
    flows: &mut [Flow],
    mut parts: Parts,
    mut stretches: &[Stretch],
    acks: &[PlainAck; BATCH],
    accounts: &mut Accounts,
    Followers { pacer, timers, compensation, now, horizon }: Followers,
) -> Taken {
    let all = stretches.len();
    while let Some(slot) = lone(stretches) {
        if let Some(stretch) = stretches.get(LOOKAHEAD) {
            prefetch(stretch, acks, flows, &parts, !STEADY && compensation.is_catching_up());
        }
        if let Some(&Stretch { kind: Kind::PlainAcks(slot), .. }) = stretches.get(LOOKAHEAD / 2) {
            flows.get(slot.index()).inspect(|flow| parts.prefetch_further(flow, STEADY));
        }
        let (flow, ack) = (&mut flows[slot.index()], &acks[usize::from(stretches[0].start) % BATCH]);
        if !flow.fits_loop::<STEADY, BBR>() {
            break;
        }
        let (before, variant) = (Progress::in_order(flow), flow.variant);
        let (mut entry, stats) = parts.entry_and_stats(flow, slot);
        let acks = std::slice::from_ref(ack);
        let (taken, outcome) = if STEADY {
            entry.sending().on_plain_acks::<true>(
                acks,
                #[inline(always)]
                |rtt, _| accounts.count_rtt(variant, rtt),
                |arrival| compensation.withholds_rtt(arrival, now),
            )
        } else {
            let stats = &mut stats[slot.index()];
            let mut filter = compensation.filter_for(entry.flow, stats, now);
            let mut tcp = entry.sending();
            tcp.congestion.filter = filter.as_mut().map(|filter| filter as &mut dyn AckFilter);
            let taken = tcp.on_plain_acks::<false>(
                acks,
                #[inline(always)]
                |rtt, _| accounts.count_rtt(variant, rtt),
                |_| false,
            );
            if filter.is_some() {
                flow.clock_is_off = stats.ack_clock.is_off();
            }
            taken
        };
        if taken == 0 {
            break;
        }
        accounts.count_progress(flow, before, Progress::in_order(flow));
        stretches = &stretches[1..];
        if !outcome.events.is_empty() || flow.has_changed() {
            return Taken { stretches: all - stretches.len(), unsettled: Some((slot, outcome.events)) };
        }
        follow(slot, flow, pacer, timers, horizon);
    }
    Taken { stretches: all - stretches.len(), unsettled: None }
}
