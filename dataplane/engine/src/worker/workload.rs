//! When this worker's flows start and stop, and how much each sends.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use ssgen_config::{Arrivals, GroupPlan};
use ssgen_congestion::{Bytes, Instant, Profile, Rate, Span};

use super::fine_time::NanosPerByte;
use super::table::MANY_FLOWS;
use crate::stats::VariantId;

/// Sets the arrivals' random numbers apart from others drawn from the same seed.
const ARRIVAL_SALT: u64 = 0x6172 << 48;

/// This worker's part of one group. Sources are dealt to the workers in turn.
pub struct Group {
    pub plan: GroupPlan,
    pub variant: VariantId,
    flow_cap: NanosPerByte,
    pub tracers_left: u32,
    /// The time that its sources have spent between transfers, and that is not yet in the accounts.
    pub paused_micros: u64,
    /// The number within the group of this worker's first source.
    first_source: u32,
    /// The sources that it should have.
    wanted: u32,
    /// The sources that have begun and not been removed, whether sending, pausing or done.
    begun: u32,
    /// Sources that are to start a flow at once.
    due: u32,
    /// Flows that are offering data or connecting.
    active: u32,
    /// Flows with a lower id are to stop, and be replaced unless the group has ended.
    retire_below: u64,
    transfers_left: u64,
    next_arrival: Instant,
    /// With several workers, each draws all of the group's arrivals alike, and takes those of its own sources.
    arrivals: Option<Xoshiro256PlusPlus>,
    next_source: u32,
    ended: bool,
}

pub struct Workload {
    pub groups: Vec<Group>,
    /// Some group has a cap for each flow.
    has_flow_caps: bool,
    workers: u32,
    /// When each pausing source resumes, its group, and when it paused.
    pauses: BinaryHeap<Reverse<(Instant, u16, Instant)>>,
    /// Groups take turns, so that none has a head start.
    cursor: usize,
    next_due: Instant,
    next_stop: Instant,
    random: Xoshiro256PlusPlus,
}

/// What the workload asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Start {
        group: u16,
        size: Option<Bytes>,
    },
    /// A Poisson arrival found every flow of the group busy.
    Missed {
        group: u16,
    },
}

/// How many of `total` things, dealt in turn to `workers`, go to the one whose first is number `first`.
pub fn share(total: u64, first: u32, workers: u32) -> u64 {
    total.saturating_sub(first.into()).div_ceil(workers.into())
}

impl Group {
    fn is_capped(&self) -> bool {
        self.flow_cap.0 > 0.0
    }

    fn can_start(&self) -> bool {
        !self.ended && self.transfers_left > 0
    }

    fn count_pause(&mut self, length: Span) {
        self.paused_micros += if self.can_start() { length.0 / 1000 } else { 0 };
    }

    fn next_source_at(&self, workers: u32) -> Instant {
        let number = u64::from(self.begun) * u64::from(workers) + u64::from(self.first_source);
        self.plan.start + self.plan.stagger * number
    }

    fn next_start(&self, workers: u32) -> Instant {
        match self.plan.arrivals {
            _ if !self.can_start() => Instant::NEVER,
            _ if self.due > 0 => Instant::ZERO,
            Arrivals::Poisson { .. } => self.next_arrival,
            _ if self.begun < self.wanted => self.next_source_at(workers),
            _ => Instant::NEVER,
        }
    }

    fn draw_arrival(&mut self, after: Instant, workers: u32, random: &mut Xoshiro256PlusPlus) {
        let (Arrivals::Poisson { per_second }, 1..) = (&self.plan.arrivals, self.wanted) else {
            return self.next_arrival = Instant::NEVER;
        };
        let random = self.arrivals.as_mut().unwrap_or(random);
        self.next_arrival = after;
        loop {
            self.next_arrival += Span::from_secs_f64(random.sample::<f64, _>(rand_distr::Exp1) / per_second);
            let source = self.next_source % self.plan.flows;
            self.next_source = source + 1;
            if source % workers == self.first_source {
                return;
            }
        }
    }
}

impl Workload {
    pub fn new(
        plan: &ssgen_config::Plan,
        worker: u32,
        workers: u32,
        slots: usize,
        mut random: Xoshiro256PlusPlus,
    ) -> Self {
        let mut dealt = 0;
        let mut groups = Vec::new();
        for (index, group) in plan.groups.iter().enumerate() {
            let first_source = (worker + workers - dealt % workers) % workers;
            dealt += group.flows;
            let staffed = workers.min(group.flows).max(1);
            let mut group = Group {
                variant: index as VariantId,
                flow_cap: NanosPerByte::of(group.flow_rate),
                tracers_left: share(plan.recording.trace_flows.into(), first_source, staffed) as u32,
                paused_micros: 0,
                first_source,
                wanted: share(group.flows.into(), first_source, workers) as u32,
                begun: 0,
                due: 0,
                active: 0,
                retire_below: 0,
                transfers_left: group.transfers.map_or(u64::MAX, |total| {
                    let sources = u64::from(group.flows.max(1));
                    total / sources * share(sources, first_source, workers)
                        + share(total % sources, first_source, workers)
                }),
                next_arrival: Instant::NEVER,
                arrivals: (workers > 1).then(|| {
                    Xoshiro256PlusPlus::seed_from_u64(plan.seed ^ ARRIVAL_SALT ^ (index as u64) << 32)
                }),
                next_source: 0,
                ended: false,
                plan: group.clone(),
            };
            group.draw_arrival(group.plan.start, workers, &mut random);
            groups.push(group);
        }
        Self {
            has_flow_caps: groups.iter().any(Group::is_capped),
            groups,
            workers,
            pauses: BinaryHeap::with_capacity(slots),
            cursor: 0,
            next_due: Instant::ZERO,
            next_stop: Instant::ZERO,
            random,
        }
    }

    /// A workload that starts nothing, since a client opens the flows.
    pub fn passive(mut self) -> Self {
        for group in &mut self.groups {
            (group.plan.arrivals, group.wanted, group.transfers_left) = (Arrivals::Once, u32::MAX, 0);
        }
        self
    }

    /// Counts in a flow that a client has opened, unless there is no such group or it has ended.
    pub fn admit(&mut self, index: u16) -> bool {
        let group = self.groups.get_mut(usize::from(index)).filter(|group| !group.ended);
        group.map(|group| group.active += 1).is_some()
    }

    pub fn has_many_flows(&self) -> bool {
        self.planned_flows().map(|(_, flows)| flows).sum::<usize>() > MANY_FLOWS
    }

    /// Each group's algorithm, and the flows that it opens at once, at most.
    pub fn planned_flows(&self) -> impl Iterator<Item = (&Profile, usize)> {
        self.groups.iter().map(|group| (&group.plan.profile, group.wanted as usize))
    }

    #[inline(always)]
    pub fn flow_cap(&self, group: u16) -> NanosPerByte {
        self.groups[usize::from(group)].flow_cap
    }

    #[inline]
    pub fn has_flow_caps(&self) -> bool {
        self.has_flow_caps
    }

    pub fn set_flow_cap(&mut self, group: u16, rate: Option<Rate>) {
        self.groups[usize::from(group)].flow_cap = NanosPerByte::of(rate);
        self.has_flow_caps = self.groups.iter().any(Group::is_capped);
    }

    #[inline]
    pub fn next_due(&self) -> Instant {
        self.next_due
    }

    #[inline]
    pub fn next_stop(&self) -> Instant {
        self.next_stop
    }

    /// Ends the groups whose stop time has come, and says whether there were any.
    pub fn stop_groups(&mut self, now: Instant) -> bool {
        let mut any = false;
        self.next_stop = Instant::NEVER;
        for group in self.groups.iter_mut().filter(|group| !group.ended) {
            match group.plan.stop {
                Some(stop) if stop <= now => (group.ended, group.retire_below, any) = (true, u64::MAX, true),
                stop => self.next_stop = self.next_stop.min(stop.unwrap_or(Instant::NEVER)),
            }
        }
        any
    }

    /// No flow will start unless a command asks for one.
    pub fn is_spent(&self) -> bool {
        self.groups.iter().all(|group| group.next_start(self.workers) == Instant::NEVER)
            && !self.pauses.iter().any(|&Reverse((_, group, _))| self.groups[usize::from(group)].can_start())
    }

    /// The next thing that is due. A `Start` must be carried out.
    pub fn step(&mut self, now: Instant) -> Option<Step> {
        while let Some(&Reverse((at, group, since))) = self.pauses.peek()
            && at <= now
        {
            self.pauses.pop();
            self.groups[usize::from(group)].count_pause(at - since);
            self.resume(group);
        }
        let mut next_due = self.pauses.peek().map_or(Instant::NEVER, |pause| pause.0.0);
        for _ in 0..self.groups.len() {
            let index = self.cursor;
            self.cursor = if index + 1 == self.groups.len() { 0 } else { index + 1 };
            let group = &mut self.groups[index];
            let start = group.next_start(self.workers);
            if start <= now {
                return Some(self.start(index as u16));
            }
            next_due = next_due.min(start);
        }
        self.next_due = next_due;
        None
    }

    fn start(&mut self, index: u16) -> Step {
        let group = &mut self.groups[usize::from(index)];
        if group.due > 0 {
            group.due -= 1;
        } else if let Arrivals::Poisson { .. } = group.plan.arrivals {
            group.draw_arrival(group.next_arrival, self.workers, &mut self.random);
            if group.active >= group.wanted {
                return Step::Missed { group: index };
            }
        } else {
            group.begun += 1;
        }
        group.active += 1;
        group.transfers_left -= 1;
        let size = group.plan.size.as_ref().map(|size| Bytes(size.sample(&mut self.random).max(1)));
        Step::Start { group: index, size }
    }

    fn resume(&mut self, index: u16) {
        let group = &mut self.groups[usize::from(index)];
        if group.begun > group.wanted {
            group.begun -= 1;
        } else {
            group.due += 1;
        }
        self.next_due = Instant::ZERO;
    }

    /// A flow has sent all that it will, or failed.
    pub fn on_transfer_end(&mut self, index: u16, now: Instant) {
        let group = &mut self.groups[usize::from(index)];
        group.active -= 1;
        if let Arrivals::Repeat { pause } = &group.plan.arrivals {
            let until = now + Span(pause.sample(&mut self.random));
            if until > now && self.pauses.len() < self.pauses.capacity() {
                self.pauses.push(Reverse((until, index, now)));
                self.next_due = self.next_due.min(until);
            } else {
                self.resume(index);
            }
        }
    }

    /// Says whether an active flow must stop now, and if so counts it out.
    pub fn retires(&mut self, index: u16, id: u64) -> bool {
        let group = &mut self.groups[usize::from(index)];
        let surplus = group.active > group.wanted;
        if !surplus && id >= group.retire_below {
            return false;
        }
        group.active -= 1;
        if surplus {
            group.begun = group.begun.saturating_sub(1);
        } else if !group.ended {
            group.due += 1;
            group.transfers_left = group.transfers_left.saturating_add(1);
            self.next_due = Instant::ZERO;
        }
        true
    }

    pub fn set_flows(&mut self, index: u16, flows: u32, now: Instant) {
        let group = &mut self.groups[usize::from(index)];
        if matches!(group.plan.arrivals, Arrivals::Once) {
            // Sources that are done no longer count towards the number asked for.
            group.begun = group.active + group.due;
        }
        group.plan.flows = flows;
        group.wanted = share(flows.into(), group.first_source, self.workers) as u32;
        let cancelled = group.due.min(group.begun.saturating_sub(group.wanted));
        (group.due, group.begun) = (group.due - cancelled, group.begun - cancelled);
        group.draw_arrival(now.max(group.plan.start), self.workers, &mut self.random);
        self.next_due = Instant::ZERO;
    }

    /// The group's flows with ids below `next_id` are to be replaced.
    pub fn restart(&mut self, index: u16, next_id: u64) {
        let group = &mut self.groups[usize::from(index)];
        group.retire_below = group.retire_below.max(next_id);
    }

    pub fn end(&mut self, at: Instant) {
        for Reverse((_, group, since)) in self.pauses.drain() {
            self.groups[usize::from(group)].count_pause(at - since);
        }
        for group in &mut self.groups {
            (group.ended, group.retire_below) = (true, u64::MAX);
        }
        self.next_due = Instant::NEVER;
    }
}
