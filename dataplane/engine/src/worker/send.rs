//! From the pacer, through each flow's TCP, into the path.
//!
//! Flows are served in runs, as long as the path can promise to take. A run's bursts then enter the path together.

use ssgen_congestion::{Instant, Span};
use ssgen_tcp::Burst;
use ssgen_tcp::sender::{Blocked, PlainBurst, Transmission};

use super::accounts::Accounts;
use super::context::Context;
use super::fine_time::NanosPerByte;
use super::flows::Flows;
use super::pacer::{Pace, Pacer, Sent};
use super::table::{Entry, Flow, FlowTable, Parts, Slot};
use super::transmit::{FRAMES_PER_TURN, Transmit};
use crate::channel::TraceEvent;
use crate::departure::Departure;
use crate::path::{Hold, Train};
use crate::port::BATCH;

/// The most flows in one run, and under `--rate`, which usually ends it after the first.
const RUN: usize = 116;
const CAPPED_RUN: usize = 12;

/// How many flows ahead of the one being served to start loading. What a flow points to follows halfway.
const LOOKAHEAD: usize = 12;

/// For how many flows at a time to load what repairs need. A run of long bursts ends well short of its flows.
const REPAIRS_AHEAD: usize = 16;

/// How long a flow waits when the arena has no room for its burst.
const MEMORY_RETRY: Span = Span::from_millis(1);

#[derive(Clone, Copy, Debug, Default)]
pub struct Sending {
    pub sent: bool,
    /// Flows were ready that the worker, its port or its memory could not take.
    pub behind: bool,
}

/// What is left for a run of flows. Its last burst may exceed it.
#[derive(Clone, Copy)]
struct Budget {
    frames: isize,
    segments: i64,
    /// The most segments in one burst.
    burst: u16,
}

/// A flow's turn, as the pacer has set it.
#[derive(Clone, Copy)]
struct Turn {
    slot: Slot,
    at: Instant,
    pace: Pace,
}

/// Gives one burst to each flow whose departure time has come, in turn.
#[inline(always)]
pub fn ready_flows(flows: &mut Flows, cx: &mut Context) -> Sending {
    let is_due = flows.pacer.next_deadline(Instant::ZERO, Instant::ZERO) <= cx.horizon();
    if is_due { serve_all(flows, cx) } else { Sending::default() }
}

#[inline(never)]
fn serve_all(flows: &mut Flows, cx: &mut Context) -> Sending {
    let horizon = cx.horizon();
    flows.pacer.collect(horizon, BATCH);
    let mut room = [Slot(0); RUN + LOOKAHEAD];
    // Reverse groups do not cross the access link, so they go on while it holds the others back.
    let has_bypass = cx.transmit.path.has_bypass();
    let (mut sending, mut frames) = (Sending::default(), FRAMES_PER_TURN as isize);
    loop {
        let hold = cx.transmit.path.hold(cx.now);
        if has_bypass && hold.is_none() {
            flows.pacer.unpark();
        }
        if !flows.pacer.has_ready(horizon) || !has_bypass && matches!(hold, Some(Hold::Access(_))) {
            return sending;
        }
        if hold == Some(Hold::Behind) || frames <= 0 {
            cx.accounts.meter.counters.pushed_back += u64::from(hold == Some(Hold::Behind));
            return Sending { behind: true, ..sending };
        }
        let next = flows.pacer.next().filter(|_| has_bypass);
        let most = next.and_then(|slot| cx.transmit.path.access_quota(flows.table[slot].group));
        if hold.is_some() && most.is_some() {
            flows.pacer.park_next();
            continue;
        }
        // With a bypass, each flow is looked at here.
        let segments = if has_bypass { 0 } else { cx.transmit.path.allowance().into() };
        let mut budget = Budget { frames, segments, burst: most.unwrap_or(u16::MAX) };
        let longest = if flows.pacer.is_uncapped() { RUN } else { CAPPED_RUN };
        let run = (frames as usize).min(segments as usize).clamp(1, longest);
        let upcoming = flows.pacer.peek(&mut room[..run + LOOKAHEAD]);
        serve_run(flows, upcoming, &mut budget, cx);
        cx.depart_all();
        (frames, sending.sent) = (budget.frames, true);
    }
}

/// Serves the `upcoming` flows until the budget is spent.
#[inline(always)]
fn serve_run(flows: &mut Flows, mut upcoming: &[Slot], budget: &mut Budget, cx: &mut Context) {
    let is_uncapped =
        flows.pacer.is_uncapped() && !flows.lifecycle.workload.has_flow_caps() && budget.burst == u16::MAX;
    if upcoming.len() > 1 && !flows.pacer.is_loading_next {
        let (all, parts) = flows.table.split();
        upcoming.iter().take(LOOKAHEAD).for_each(|&slot| parts.prefetch(slot));
        upcoming.iter().take(LOOKAHEAD / 2).for_each(|slot| prefetch_for_burst(&all[slot.index()], &parts));
    }
    // How many of the leading flows have had their repairs loaded.
    let mut loaded = 0;
    while let Some(&slot) = upcoming.first() {
        let flow = &flows.table[slot];
        let mut served = 0;
        if is_uncapped && flow.sender.is_in_order() && flow.sender.has_outstanding() {
            let window = &flow.window;
            let serve = match (flows.pacer.sends_lone_packets(), window.is_steady(), window.is_paced_bbr()) {
                (true, true, _) => serve_alike::<true, true, false>,
                (true, _, true) => serve_alike::<true, false, true>,
                (true, ..) => serve_alike::<true, false, false>,
                (_, true, _) => serve_alike::<false, true, false>,
                (_, _, true) => serve_alike::<false, false, true>,
                _ => serve_alike::<false, false, false>,
            };
            let (all, parts) = flows.table.split();
            served = serve(all, parts, upcoming, &mut flows.pacer, budget, cx.accounts, cx.transmit, cx.now);
        }
        if served == 0 {
            let (all, parts) = flows.table.split();
            upcoming.get(LOOKAHEAD).inspect(|&&slot| parts.prefetch(slot));
            upcoming.get(LOOKAHEAD / 2).inspect(|slot| prefetch_for_burst(&all[slot.index()], &parts));
            if loaded == 0 && upcoming.len() > 1 && !all[slot.index()].sender.is_in_order() {
                loaded = upcoming.len().min(REPAIRS_AHEAD);
                prefetch_for_repairs(&flows.table, &upcoming[..loaded]);
            }
            serve_any(flows, slot, budget, cx);
            served = 1;
        }
        (upcoming, loaded) = (&upcoming[served..], loaded.saturating_sub(served));
        if budget.is_spent() {
            break;
        }
    }
    flows.pacer.is_loading_next = upcoming.len() >= LOOKAHEAD;
}

/// Where one flow is repairing losses, others are too.
#[inline(never)]
fn prefetch_for_repairs(table: &FlowTable, upcoming: &[Slot]) {
    upcoming.iter().for_each(|&slot| table.prefetch_with_cold(slot));
    table.prefetch_for_repairs(upcoming.iter().copied().filter(|&slot| !table[slot].sender.is_in_order()));
}

#[inline(always)]
fn prefetch_for_burst(flow: &Flow, parts: &Parts) {
    parts.prefetch_for_burst(flow, flow.window.is_steady());
}

/// Serves the leading flows that are paced, uncapped and untraced, and whose burst is of the common kind. Returns
/// how many that is.
///
/// This is the loop of nearly every packet. It is compiled apart for `--burst 1`, which is `LONE`, and for flows
/// that are `STEADY` or run `BBR`. It takes its arguments one by one so that the compiler knows that they do not
/// overlap.
#[inline(never)]
#[expect(clippy::too_many_arguments)]
fn serve_alike<const LONE: bool, const STEADY: bool, const BBR: bool>(
    flows: &mut [Flow],
    mut parts: Parts,
    upcoming: &[Slot],
    pacer: &mut Pacer,
    budget: &mut Budget,
    accounts: &mut Accounts,
    transmit: &mut Transmit,
    now: Instant,
) -> usize {
    let horizon = now + transmit.launch_lead;
    let (mut served, mut left) = (0, *budget);
    while let Some(&slot) = upcoming.get(served) {
        if let Some(&farther) = upcoming.get(served + LOOKAHEAD) {
            parts.prefetch(farther);
        }
        if let Some(flow) = upcoming.get(served + LOOKAHEAD / 2).and_then(|slot| flows.get(slot.index())) {
            parts.prefetch_for_burst(flow, STEADY);
        }
        let flow = &mut flows[slot.index()];
        if !flow.fits_loop::<STEADY, BBR>() || !STEADY && !flow.is_open() {
            break;
        }
        let at = flow.departure.instant().max(now).min(horizon);
        let mut entry = parts.entry(flow, slot);
        let Ok((gap @ NanosPerByte(f64::MIN_POSITIVE..), None)) = wanted_pace::<STEADY>(&mut entry, at)
        else {
            break;
        };
        let pace = pacer.uncapped_pace::<LONE>(gap, entry.flow.tcb.mss().into());
        match entry.sending().transmit_plain::<STEADY>(at, pace.quota) {
            PlainBurst::Sent { burst, has_more } => {
                depart(flow, Turn { slot, at, pace }, burst, pacer, &mut left, (accounts, transmit));
                flow.queued = has_more;
                if has_more {
                    pacer.enqueue(slot, flow, horizon);
                }
            }
            PlainBurst::Blocked => flow.queued = false,
            PlainBurst::Unusual => break,
        }
        (served, left.frames) = (served + 1, left.frames - 1);
        if left.is_spent() {
            break;
        }
    }
    pacer.take_out(served);
    *budget = left;
    served
}

/// The pace that a flow's algorithm sets, and the burst that it asks for; or else the time that it waits for.
#[inline(always)]
fn wanted_pace<const STEADY: bool>(
    entry: &mut Entry,
    at: Instant,
) -> Result<(NanosPerByte, Option<u16>), Instant> {
    let tcp = entry.sending();
    if STEADY || tcp.congestion.window.is_steady() {
        return Ok((NanosPerByte(tcp.congestion.window.steady_gap(&tcp.flight(at))), None));
    }
    let next = tcp.congestion.next_burst(&tcp.flight(at));
    if next.not_before > at { Err(next.not_before) } else { Ok((NanosPerByte::of(next.rate), next.segments)) }
}

/// Serves any one flow.
#[inline(never)]
fn serve_any(flows: &mut Flows, slot: Slot, budget: &mut Budget, cx: &mut Context) {
    flows.pacer.take_out(1);
    flows.table[slot].queued = false;
    budget.frames -= 1;
    // One that has ended while it waited has given its controller's state back.
    if flows.table[slot].is_open()
        && let Some(turn) = begin_turn(flows, slot, budget.burst, cx)
    {
        send_burst(flows, turn, budget, cx);
    }
    if !flows.pacer.has_ready(cx.horizon()) {
        budget.segments = 0;
    }
}

/// Sets the time and the pace of a burst of up to `most` segments, unless the flow's algorithm has it wait.
#[inline(always)]
fn begin_turn(
    Flows { table, pacer, lifecycle, .. }: &mut Flows,
    slot: Slot,
    most: u16,
    cx: &Context,
) -> Option<Turn> {
    let mut entry = table.entry(slot);
    let at = entry.flow.departure.instant().max(cx.now).min(cx.horizon());
    let wanted =
        wanted_pace::<false>(&mut entry, at).map_err(|later| pacer.retry_at(slot, entry.flow, later)).ok()?;
    let (flow, mss) = (&*entry.flow, u32::from(entry.flow.tcb.mss()));
    let packet = mss + u32::from(cx.accounts.ip_header_len + flow.tcb.header_len());
    let mut pace = pacer.pace(wanted, lifecycle.workload.flow_cap(flow.group), mss, packet);
    pace.quota.segments = pace.quota.segments.min(most);
    Some(Turn { slot, at, pace })
}

#[inline(always)]
fn send_burst(
    flows: &mut Flows,
    turn @ Turn { slot, at, pace }: Turn,
    budget: &mut Budget,
    cx: &mut Context,
) {
    let mut tcp = flows.table.sending(slot);
    let (result, has_more) = match tcp.transmit_plain::<false>(at, pace.quota) {
        PlainBurst::Sent { burst, has_more } => {
            (Ok(Transmission { burst, retransmission: false, loss_probe: false }), has_more)
        }
        PlainBurst::Blocked => return,
        PlainBurst::Unusual => {
            let result = tcp.transmit(at, pace.quota);
            let has_more = result.is_ok() && tcp.has_data() && tcp.window_room() > 0;
            flows.arm_timer(slot);
            (result, has_more)
        }
    };
    let Transmission { burst, retransmission, loss_probe } = match result {
        Ok(transmission) => transmission,
        Err(Blocked::Memory) => {
            cx.accounts.meter.counters.arena_exhausted += 1;
            return flows.pacer.retry_at(slot, &mut flows.table[slot], cx.now + MEMORY_RETRY);
        }
        Err(_) => return,
    };
    // A trace shows the queue as this burst finds it, and this burst's own drops.
    let is_traced = flows.table[slot].tracer.is_some();
    if is_traced {
        cx.depart_all();
    }
    if retransmission {
        cx.accounts.count_retransmitted(&mut flows.table, slot, burst.segments(), burst.payload_len());
    }
    if loss_probe {
        cx.accounts.variant_of(&flows.table[slot]).counters.lifecycle.loss_probes += 1;
        cx.trace(&flows.table, slot, TraceEvent::LossProbe);
    }
    let flow = &mut flows.table[slot];
    depart(flow, turn, burst, &mut flows.pacer, budget, (cx.accounts, cx.transmit));
    if has_more {
        flows.pacer.enqueue(slot, flow, cx.horizon());
    }
    if is_traced && cx.depart_all() > 0 {
        cx.trace(&flows.table, slot, TraceEvent::Drop);
    }
    if flows.table[slot].tcb.owes_control() {
        cx.depart_all();
        flows.send_control(slot, at, cx);
        budget.segments = 0;
    }
}

/// Adds a burst to those that are about to enter the path, and charges it. The flow's turn pays for one frame.
#[inline(always)]
fn depart(
    flow: &mut Flow,
    Turn { at, pace, .. }: Turn,
    burst: Burst,
    pacer: &mut Pacer,
    budget: &mut Budget,
    (accounts, transmit): (&mut Accounts, &mut Transmit),
) {
    transmit.departing.push(Train::new(flow.group, Departure { at, endpoint: flow.endpoint, burst }));
    let (segments, payload) = (burst.segments(), burst.payload_len());
    let ip_bytes = payload + segments * (u32::from(accounts.ip_header_len) + burst.header_len());
    budget.frames -= transmit.framer.frames_for(&burst) as isize - 1;
    budget.segments -= i64::from(segments);
    accounts.count_sent(flow, segments, payload, ip_bytes);
    flow.capped = pace.quota.capped;
    if let Some(lateness) = pacer.charge(flow, &pace, Sent { at, payload, ip_bytes }) {
        accounts.meter.pacing_lateness.record(lateness.0);
    }
}

impl Budget {
    #[inline(always)]
    fn is_spent(&self) -> bool {
        self.frames <= 0 || self.segments <= 0
    }
}
