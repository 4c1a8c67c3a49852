//! Earliest-departure pacing: which flow may send next, and how much.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ssgen_congestion::float::{greater, truncate};
use ssgen_congestion::{Instant, Rate, Span};
use ssgen_tcp::sender::Quota;

use super::calendar::Calendar;
use super::fine_time::{FineTime, NanosPerByte};
use super::ready::ReadyQueue;
use super::shared::Shared;
use super::table::{Flow, Slot};

/// After a stall, a flow or the total may make up at most this much time at once.
const CATCH_UP: Span = Span::from_millis(2);

/// No turn takes longer than this unless something else had the core. `--strict` makes up no more.
const LONGEST_TURN: Span = Span::from_micros(30);

/// The total makes up stalls of our own by running at `PEAK` times its cap, unless they add up to more than
/// this: after so long a pause, staying under the cap matters more than reaching it on average.
const SLOW_CATCH_UP: Span = Span::from_millis(20);
const PEAK: f64 = 1.1;

/// A stall also costs time a round trip later, through the window, so it is remembered for this long.
const STALL_MEMORY: Span = Span::from_millis(200);

/// An automatic burst is this many nanoseconds long at the flow's rate, within the two bounds below. A flow's own cap may
/// lower it to one segment.
const BURST_TIME: f64 = 1e6;
const LEAST_BURST_SEGMENTS: u32 = 2;
const LARGEST_BURST_BYTES: u32 = 64 * 1024;

/// How one burst of one flow is to be paced.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    pub quota: Quota,
    /// Per payload byte.
    controller: NanosPerByte,
    /// The flow's own cap, per IP byte; `None` if no cap of any kind applies.
    flow_cap: Option<NanosPerByte>,
}

pub struct Pacer {
    waiting: Calendar,
    /// Flows whose time has come, served in turn.
    ready: ReadyQueue,
    /// The last run of flows began to load those that are next, so the next run need not.
    pub is_loading_next: bool,
    /// Flows whose time came while the access link was busy, where others need not cross that.
    parked: VecDeque<Slot>,
    burst: Option<u32>,
    total_cap: NanosPerByte,
    /// This worker's place in line under the total cap.
    turn_at: Instant,
    /// When it would be the worker's turn at `PEAK` times the cap.
    peak_turn_at: FineTime,
    /// The total cap has kept flows waiting since the queue was last empty.
    cap_binds: bool,
    /// The recent stalls' total, as of the last of them.
    stalled: (Span, Instant),
    catch_up: Span,
    /// The stalls that the total was allowed to make up.
    made_up: Span,
    shared: Arc<Shared>,
}

impl Pacer {
    pub fn new(
        (slots, are_many): (usize, bool),
        burst: Option<u32>,
        total_cap: Option<Rate>,
        strict: bool,
        shared: Arc<Shared>,
    ) -> Self {
        Self {
            waiting: Calendar::new(slots, are_many),
            ready: ReadyQueue::new(slots),
            is_loading_next: false,
            parked: VecDeque::with_capacity(slots),
            burst,
            total_cap: NanosPerByte::of(total_cap),
            turn_at: Instant::ZERO,
            peak_turn_at: FineTime::default(),
            cap_binds: false,
            stalled: Default::default(),
            catch_up: if strict { LONGEST_TURN } else { CATCH_UP },
            made_up: Span::ZERO,
            shared,
        }
    }

    pub fn warm_up(&mut self) {
        self.waiting.warm_up();
    }

    pub fn set_total_cap(&mut self, rate: Option<Rate>) {
        self.total_cap = NanosPerByte::of(rate);
    }

    /// The same at once, however long the old cap would have had the flows wait.
    pub fn replace_total_cap(&mut self, rate: Option<Rate>, now: Instant) {
        self.set_total_cap(rate);
        self.shared.total_cap.store(FineTime::of(now).0, Relaxed);
        (self.turn_at, self.peak_turn_at) = (now, FineTime::of(now));
    }

    /// A flow that had nothing it could send may have now. Its idle time earns it nothing.
    #[inline(always)]
    pub fn wake(&mut self, slot: Slot, flow: &mut Flow, now: Instant) {
        flow.departure = flow.departure.max(FineTime::of(now));
        self.enqueue(slot, flow, now);
    }

    #[inline(always)]
    pub fn enqueue(&mut self, slot: Slot, flow: &mut Flow, now: Instant) {
        flow.queued = true;
        if flow.departure.instant() <= now {
            self.ready.push_back(slot);
        } else {
            self.waiting.set(slot, flow.departure.instant());
        }
    }

    #[inline(never)]
    pub fn retry_at(&mut self, slot: Slot, flow: &mut Flow, at: Instant) {
        flow.departure = FineTime::of(at);
        self.enqueue(slot, flow, Instant::ZERO);
    }

    /// Takes a flow out, unless it is due already. It then stays, and will find nothing to send.
    pub fn forget(&mut self, slot: Slot, flow: &mut Flow) {
        flow.queued = flow.queued && !self.waiting.cancel(slot, flow.departure.instant());
    }

    /// Moves the flows whose time has come to the ready queue: all that share a tick, until there are `most`.
    #[inline]
    pub fn collect(&mut self, now: Instant, most: usize) {
        self.waiting.take_due(now, most, |slot| self.ready.push_back(slot));
    }

    /// The worker or its built-in receiver has just lost this much time.
    #[inline(always)]
    pub fn note_lost_time(&mut self, now: Instant, length: Span) {
        if length > LONGEST_TURN {
            self.stalled = ((self.recently_stalled(now) + length).min(STALL_MEMORY), now);
            if self.total_cap.0 > 0.0 && self.stalled.0 <= SLOW_CATCH_UP {
                self.made_up += length;
            }
        }
    }

    pub fn made_up(&self) -> Span {
        self.made_up
    }

    #[inline]
    fn recently_stalled(&self, now: Instant) -> Span {
        let (total, at) = self.stalled;
        total * (STALL_MEMORY - (now - at)).0 / STALL_MEMORY.0
    }

    /// Whether a flow may send now.
    #[inline(always)]
    pub fn has_ready(&mut self, now: Instant) -> bool {
        let may_send = !self.ready.is_empty() && now >= self.turn_at;
        if !may_send {
            self.cap_binds = !self.ready.is_empty();
        }
        may_send
    }

    /// Copies the next flows into `slots`, as many as are ready and fit. They stay until `take_out`.
    #[inline(always)]
    pub fn peek<'a>(&self, slots: &'a mut [Slot]) -> &'a [Slot] {
        self.ready.peek(slots)
    }

    /// Takes out the first of the flows that were peeked at.
    #[inline(always)]
    pub fn take_out(&mut self, flows: usize) {
        self.ready.drop_front(flows);
    }

    /// Sets the next flow aside.
    pub fn park_next(&mut self) {
        self.parked.extend(self.ready.front().inspect(|_| self.ready.drop_front(1)));
    }

    /// Makes the flow that was parked longest the next.
    #[inline]
    pub fn unpark(&mut self) {
        if let Some(slot) = self.parked.pop_front() {
            self.ready.push_front(slot);
        }
    }

    #[inline(always)]
    pub fn next(&self) -> Option<Slot> {
        self.ready.front()
    }

    /// When a flow may next send, given that none may before `not_before`, nor a parked one before `unpark_at`.
    #[inline]
    pub fn next_deadline(&self, not_before: Instant, unpark_at: Instant) -> Instant {
        let turn = |is_empty, at| if is_empty { Instant::NEVER } else { self.turn_at.max(at) };
        turn(self.ready.is_empty(), not_before)
            .min(turn(self.parked.is_empty(), unpark_at))
            .min(self.waiting.next_due())
    }

    /// `controller` is the pace that the flow's algorithm sets, and `asked` the burst that it wants. A full
    /// segment is `mss` of payload in `packet` IP bytes.
    #[inline(always)]
    pub fn pace(
        &self,
        (controller, asked): (NanosPerByte, Option<u16>),
        flow_cap: NanosPerByte,
        mss: u32,
        packet: u32,
    ) -> Pace {
        let controller_gap = controller.0 * f64::from(mss);
        let segments = match self.burst {
            Some(burst) if controller_gap > 0.0 && asked.is_none() => burst,
            _ => self.burst_for(controller_gap, asked, flow_cap, (mss, packet)),
        };
        let quota = Quota {
            segments: segments as u16,
            prefer_whole: controller_gap > 0.0,
            capped: flow_cap.0 * f64::from(packet) > controller_gap || self.cap_binds,
        };
        Pace { quota, controller, flow_cap: Some(flow_cap) }
    }

    /// The same where `is_uncapped`, the flow has no cap, and its algorithm sets a pace and asks for no burst.
    /// With `LONE`, `sends_lone_packets` holds too.
    #[inline(always)]
    pub fn uncapped_pace<const LONE: bool>(&self, controller: NanosPerByte, mss: u32) -> Pace {
        let segments =
            if LONE { 1 } else { self.burst.unwrap_or_else(|| burst_at(controller.0 * f64::from(mss), mss)) };
        Pace {
            quota: Quota { segments: segments as u16, prefer_whole: true, capped: false },
            controller,
            flow_cap: None,
        }
    }

    /// There is no cap on all flows together.
    #[inline]
    pub fn is_uncapped(&self) -> bool {
        self.total_cap.0 == 0.0 && !self.cap_binds
    }

    #[inline]
    pub fn sends_lone_packets(&self) -> bool {
        self.burst == Some(1)
    }

    #[inline(always)]
    fn burst_for(
        &self,
        controller_gap: f64,
        asked: Option<u16>,
        flow_cap: NanosPerByte,
        (mss, packet): (u32, u32),
    ) -> u32 {
        let flow_gap = flow_cap.0 * f64::from(packet);
        let cap_gap = greater(flow_gap, self.total_cap.0 * f64::from(packet));
        let gap = greater(controller_gap, cap_gap);
        let largest = || largest_burst(mss);
        let segments = match self.burst {
            // A cap keeps its own small bursts.
            _ if asked.is_some() && cap_gap == 0.0 => self.burst.unwrap_or_else(largest),
            _ if gap == 0.0 => largest(),
            Some(burst) => burst,
            None if flow_gap > BURST_TIME => 1,
            None => burst_at(gap, mss),
        };
        segments.min(asked.unwrap_or(u16::MAX).into())
    }

    /// Moves the flow's next departure, and the worker's turn under the cap on all flows. Returns how late the
    /// burst was, if its own pace set its time.
    #[inline(always)]
    pub fn charge(&mut self, flow: &mut Flow, pace: &Pace, sent: Sent) -> Option<Span> {
        let (lateness, nanos) =
            (sent.at - flow.departure.instant(), pace.controller.0 * f64::from(sent.payload));
        let Some(flow_cap) = pace.flow_cap else {
            flow.departure = flow.departure.after(sent.at - self.catch_up, nanos);
            return Some(lateness);
        };
        // Time spent waiting for the total cap is no stall, and is not made up.
        let earliest = if self.cap_binds { sent.at } else { sent.at - self.catch_up };
        flow.departure =
            flow.departure.after(earliest, greater(nanos, flow_cap.0 * f64::from(sent.ip_bytes)));
        if self.total_cap.0 > 0.0 {
            self.charge_total(sent);
        }
        ((pace.controller.0 > 0.0 || flow_cap.0 > 0.0) && !self.cap_binds).then_some(lateness)
    }

    #[inline(never)]
    fn charge_total(&mut self, sent: Sent) {
        let is_too_long = self.stalled.0 > SLOW_CATCH_UP;
        let stalled = if is_too_long { Span::ZERO } else { self.recently_stalled(sent.at) };
        let owed = stalled.max(if self.cap_binds { self.catch_up } else { Span::ZERO });
        let earliest = |bound| sent.at - owed.min(bound);
        let nanos = self.total_cap.0 * f64::from(sent.ip_bytes);
        let after = |free| FineTime(free).after(earliest(SLOW_CATCH_UP), nanos);
        let (Ok(free) | Err(free)) =
            self.shared.total_cap.fetch_update(Relaxed, Relaxed, |free| Some(after(free).0));
        self.peak_turn_at = self.peak_turn_at.after(earliest(CATCH_UP), nanos / PEAK);
        self.turn_at = after(free).max(self.peak_turn_at).instant();
    }
}

/// The automatic burst of a flow whose segments are `gap` nanoseconds apart.
#[inline(always)]
fn burst_at(gap: f64, mss: u32) -> u32 {
    if gap > BURST_TIME / f64::from(LEAST_BURST_SEGMENTS) {
        LEAST_BURST_SEGMENTS
    } else {
        truncate(BURST_TIME / gap).min(largest_burst(mss).into()) as u32
    }
}

#[inline(always)]
fn largest_burst(mss: u32) -> u32 {
    (LARGEST_BURST_BYTES / mss).max(LEAST_BURST_SEGMENTS)
}

#[derive(Clone, Copy, Debug)]
pub struct Sent {
    pub at: Instant,
    pub payload: u32,
    pub ip_bytes: u32,
}
