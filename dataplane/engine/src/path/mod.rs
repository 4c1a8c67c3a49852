//! The emulated network between the flows and the port. The whole round trip is added on the way out,
//! before any frame is built, so the delay line holds one small descriptor per burst.
//!
//! ```text
//! data: port's line, access link, small hop, faults, policer -> bottleneck -> jitter, reordering -> delay -> port
//! ACKs: loss                                                 -> bottleneck -> aggregation                 -> flows
//! ```

mod bottleneck;
mod chance;
mod cross;
mod delay;
mod exit;
mod line;
mod port_line;
mod pushback;
mod queue;
mod quick_start;
mod shared;
mod sizing;
mod stage;
mod stages;
mod stats;
#[cfg(test)]
mod tests;
mod train;
mod wire;

use std::sync::Arc;

use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;
use ssgen_config::{GroupPlan, PathPlan, Plan};
use ssgen_congestion::{Bytes, Instant, Rate, Span};
use ssgen_tcp::Burst;

use self::bottleneck::{Bottleneck, FORWARD, answer_quick_start};
use self::delay::Delay;
use self::exit::Exit;
use self::port_line::PortLine;
use self::pushback::SLACK;
use self::queue::Queue;
pub use self::shared::SharedPath;
use self::stage::Passage;
use self::stages::Stages;
pub use self::stats::{PathCounters, PathStats, QueueStats};
pub use self::train::Train;
use self::train::delay_leading;
use crate::channel::Captured;
use crate::departure::{Departure, Endpoint};

/// The access link queues this much, which keeps it busy from one turn to the next.
const ACCESS_BACKLOG: Span = Span::from_micros(20);
/// The most packets that wait for the port when there is no path.
const TRANSMIT_QUEUE: u64 = 1024;
/// The most cross traffic that is left for one turn, so that no turn is long even in virtual time.
const LONGEST_CROSS_BACKLOG: Span = Span::from_millis(20);
/// Sets the path's random numbers apart from others drawn from the same seed.
const SEED_SALT: u64 = 0x7061_7468 << 32;

/// Why no burst may enter the path now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// The worker or its port lags, or the delay line is full.
    Behind,
    /// The sender's own link is busy until then.
    Access(Instant),
}

/// One worker's end of the path.
pub struct Path {
    port_line: Option<PortLine>,
    entry: Stages,
    bottlenecks: [Option<Bottleneck>; 2],
    exit: Exit,
    passage: Passage,
    shared: Arc<SharedPath>,
    /// A bottleneck has cross traffic or a real queue.
    needs_time: bool,
    shapes_acks: bool,
    /// All groups are forward ones, and meet nothing but a constant delay and perhaps a plain FIFO.
    is_direct: bool,
    /// `--strict`: no buffer is lent after a stall.
    strict: bool,
    most_waiting: u64,
    quick_start_ceiling: u8,
    ip_header_len: u32,
    link_header_len: u32,
    /// The segments in `ACCESS_BACKLOG`, if there is an access link and a reverse group too.
    access_quota: Option<u16>,
}

impl Path {
    pub fn new(plan: &Plan, shared: Arc<SharedPath>, worker: usize) -> Self {
        let no_path = PathPlan::default();
        let path = plan.path.as_ref().unwrap_or(&no_path);
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(plan.seed ^ SEED_SALT);
        (0..worker).for_each(|_| rng.jump());
        let delay = Delay::new(plan, path);
        let [entry, stages] = stages::chains(plan, path, &shared, &delay.routes, &mut rng);
        let bottlenecks = [0, 1].map(|side| {
            let link = shared.links[side].clone()?;
            let queue = Queue::new(plan, path, &link).filter(|_| side == FORWARD);
            Some(Bottleneck::new(side, link, path, queue))
        });
        let is_bare = delay.longest == Span::ZERO
            && bottlenecks[FORWARD].is_none()
            && shared.port_line.is_none()
            && entry.data[FORWARD].is_empty()
            && stages.data[FORWARD].is_empty();
        let has_reverse = plan.groups.iter().any(|group| group.reverse);
        let quota = |rate: Rate| rate.bytes_in(ACCESS_BACKLOG).0 / u64::from(plan.mtu);
        Self {
            needs_time: bottlenecks.iter().flatten().any(Bottleneck::needs_time),
            shapes_acks: bottlenecks[1].is_some() || !entry.acks[0].is_empty() || !stages.acks[0].is_empty(),
            is_direct: !has_reverse
                && path.changing_rtt.is_none()
                && entry.data[FORWARD].is_empty()
                && stages.data[FORWARD].is_empty()
                && bottlenecks[FORWARD].as_ref().is_none_or(Bottleneck::is_plain),
            strict: plan.strict,
            most_waiting: if is_bare { TRANSMIT_QUEUE } else { u64::MAX },
            quick_start_ceiling: quick_start::ceiling(path.quick_start),
            ip_header_len: plan.network.ip_header_len().into(),
            link_header_len: if plan.network.vlan.is_some() { 18 } else { 14 },
            access_quota: (path.access_rate.filter(|_| has_reverse))
                .map(|rate| quota(rate).clamp(1, u16::MAX.into()) as u16),
            passage: Passage {
                size: 0,
                is_late: false,
                dropped: 0,
                access_done: Instant::ZERO,
                stats: PathStats::default(),
                queues: vec![QueueStats::default(); plan.groups.len()],
                rng,
            },
            port_line: shared.port_line.clone().map(|line| PortLine::new(line, plan.mtu)),
            entry,
            bottlenecks,
            exit: Exit { stages, delay },
            shared,
        }
    }

    /// Touches the memory that a full path is likely to use.
    pub fn warm_up(&mut self) {
        self.exit.delay.data.warm_up(self.exit.delay.sizing.likely);
    }

    #[inline]
    pub fn begin_turn(&mut self, now: Instant) {
        if self.needs_time {
            self.bottlenecks
                .iter_mut()
                .flatten()
                .for_each(|it| it.advance(now, &mut self.passage, &mut self.exit));
        }
        let lag = self.lag(now);
        self.exit.delay.pushback.begin_turn(now, lag);
        if lag > SLACK && !self.strict {
            self.bottlenecks
                .iter_mut()
                .flatten()
                .for_each(|it| it.lend_buffer(now, lag, self.exit.delay.longest));
        }
    }

    #[inline]
    pub fn hold(&self, now: Instant) -> Option<Hold> {
        let delay = &self.exit.delay;
        if delay.pushback.holds() && delay.waiting > 0
            || delay.waiting >= self.most_waiting
            || delay.data.room() < delay.sizing.reserve
        {
            return Some(Hold::Behind);
        }
        let done = self.passage.access_done;
        (done > now + ACCESS_BACKLOG).then(|| Hold::Access(done - ACCESS_BACKLOG / 2))
    }

    /// Some groups cross the access link, and some do not.
    #[inline]
    pub fn has_bypass(&self) -> bool {
        self.access_quota.is_some()
    }

    /// With a bypass, the longest burst of a group that crosses the access link. A packet takes its place at
    /// the bottleneck on entering that link, so a long burst would go ahead of the reverse groups' ACKs.
    pub fn access_quota(&self, group: u16) -> Option<u16> {
        self.access_quota.filter(|_| self.side_of(group) == FORWARD)
    }

    #[inline(always)]
    fn side_of(&self, group: u16) -> usize {
        usize::from(self.exit.delay.routes[usize::from(group)].side & 1)
    }

    /// Given no hold: until this many segments have been admitted, none can begin.
    #[inline]
    pub fn allowance(&self) -> u32 {
        if self.shared.access.is_some() {
            return 1;
        }
        let delay = &self.exit.delay;
        let room = delay.data.sure_room(delay.sizing.reserve) as u64;
        let segments = room.min(self.most_waiting.saturating_sub(delay.waiting)).min(delay.pushback.credit());
        segments.clamp(1, self.port_line.as_ref().map_or(u32::MAX, PortLine::allowance).into()) as u32
    }

    /// Returns how many of the flow's segments were dropped at once.
    #[inline(always)]
    pub fn admit(&mut self, group: u16, departure: Departure) -> u32 {
        self.admit_all(&mut [Train::new(group, departure)])
    }

    /// The same for several bursts, in order. It leaves them changed.
    #[inline(always)]
    pub fn admit_all(&mut self, mut trains: &mut [Train]) -> u32 {
        if self.port_line.is_some() {
            self.load_port_line(trains);
        }
        let mut dropped = 0;
        while let Some(first) = trains.first() {
            let taken = if self.is_direct { self.admit_direct(first.group, trains) } else { 0 };
            if taken == 0 {
                dropped += self.admit_any(trains[0]);
            }
            trains = &mut trains[taken.max(1)..];
        }
        dropped
    }

    #[inline(never)]
    fn load_port_line(&mut self, trains: &[Train]) {
        let Some(line) = &mut self.port_line else { return };
        for train in trains.iter().filter(|it| self.exit.delay.routes[usize::from(it.group)].side == 0) {
            let bytes = (self.ip_header_len + train.tcp_len()) * train.packets();
            line.carry(train.at, bytes, train.packets()).inspect(|&done| self.passage.access_done = done);
        }
    }

    /// With no stage in the way, bursts that all fit in a FIFO go straight on to the delay line. Takes the leading
    /// ones of `group` that do, and returns how many that is.
    #[inline(always)]
    fn admit_direct(&mut self, group: u16, trains: &mut [Train]) -> usize {
        let Self { bottlenecks, exit: Exit { delay, .. }, passage, ip_header_len, .. } = self;
        if delay.data.room() < trains.len() {
            return 0;
        }
        let route = delay.routes[usize::from(group)];
        let (taken, packets) = match &mut bottlenecks[FORWARD] {
            None => delay_leading(trains, group, route.delay, |_| true),
            Some(bottleneck) => bottleneck.pass_leading(trains, group, route.delay, *ip_header_len, passage),
        };
        delay.add_delayed(route.lane, &trains[..taken], packets);
        taken
    }

    #[inline(never)]
    fn admit_any(&mut self, mut train: Train) -> u32 {
        // From here on the link measures its load.
        self.is_direct &= !train.asks_for_quick_start();
        self.passage.dropped = 0;
        let refused = self.exit.delay.data_refused;
        // The stages take packets of one size, so a short last segment goes by itself.
        if train.has_short_tail() {
            self.enter(train.split_front(train.packets() - 1));
        }
        self.enter(train);
        self.passage.dropped + (self.exit.delay.data_refused - refused) as u32
    }

    #[inline]
    fn enter(&mut self, train: Train) {
        let side = self.side_of(train.group);
        let Self { entry, bottlenecks, exit, passage, .. } = self;
        passage.size = self.ip_header_len + train.tcp_len();
        entry.data[side].run(train, passage, |mut train, passage| match &mut bottlenecks[side] {
            Some(bottleneck) => bottleneck.pass(train, passage, exit),
            None => {
                answer_quick_start(&mut train, None, self.quick_start_ceiling, passage);
                exit.data(side, train, passage);
            }
        });
    }

    /// The oldest packets that are due, at most `max_segments` of them.
    #[inline(always)]
    pub fn release(&mut self, now: Instant, max_segments: u32) -> Option<Train> {
        if max_segments == 0 {
            return None;
        }
        self.exit.delay.take_data(now, max_segments)
    }

    /// As `release`, for the bursts that are wholly due, for as long as each `fits`. It may stop sooner.
    #[inline(always)]
    pub fn release_whole(
        &mut self,
        now: Instant,
        fits: impl FnMut(&Burst) -> bool,
        taken: impl FnMut(&[Train]),
    ) {
        self.exit.delay.take_whole(now, fits, taken);
    }

    /// The same for up to `most` bursts of one data packet each. Returns how many it took.
    #[inline(always)]
    pub fn release_singles(&mut self, now: Instant, most: u32, taken: impl FnMut(&[Train])) -> u32 {
        self.exit.delay.take_singles(now, most, taken)
    }

    /// What the path adds to a group's round trip at the start of the run, without queues.
    pub fn base_rtt(plan: &Plan, group: &GroupPlan) -> Span {
        group.extra_rtt + plan.path.as_ref().map_or(Span::ZERO, |path| path.rtt + path.ack_delay)
    }

    /// Whether ACKs must go through `admit_ack`.
    #[inline]
    pub fn shapes_acks(&self) -> bool {
        self.shapes_acks
    }

    /// Takes a segment without payload on its way back.
    pub fn admit_ack(&mut self, group: u16, endpoint: Endpoint, mut ack: Captured) {
        let side = 1 - self.side_of(group);
        let Self { entry, bottlenecks, exit, passage, .. } = self;
        passage.size = ack.frame_len.saturating_sub(self.link_header_len).max(1);
        if side == FORWARD && bottlenecks[side].is_some() {
            ack.at = self.shared.after_access(ack.at);
        }
        entry.acks[1 - side].run(ack, passage, |ack, passage| match &mut bottlenecks[side] {
            Some(bottleneck) => bottleneck.pass_ack(endpoint, ack, passage, exit),
            None => exit.ack(side, ack, passage),
        });
    }

    /// The oldest ACK that has reached the sender, with the time at which it did.
    #[inline]
    pub fn release_ack(&mut self, now: Instant) -> Option<Captured> {
        self.exit.delay.acks.take(now, |_| None)
    }

    #[inline]
    pub fn next_deadline(&self) -> Instant {
        let delay = &self.exit.delay;
        let due = delay.data.next_due().min(delay.acks.next_due());
        if !self.needs_time {
            return due;
        }
        // What leaves a queue is not due until it has been delayed too, unless it is an ACK.
        let respite = if self.shapes_acks { Span::ZERO } else { delay.shortest };
        let next =
            |it: &Bottleneck| (it.next_departure() + respite).min(it.next_cross() + LONGEST_CROSS_BACKLOG);
        self.bottlenecks.iter().flatten().map(next).fold(due, Instant::min)
    }

    /// Whether nothing waits to leave.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.exit.delay.waiting == 0
            && self.bottlenecks.iter().flatten().all(|it| it.next_departure() == Instant::NEVER)
    }

    /// How late the oldest packet is.
    #[inline]
    pub fn lag(&self, now: Instant) -> Span {
        now - self.exit.delay.data.next_due()
    }

    /// What the forward bottleneck holds.
    pub fn queue(&self, now: Instant) -> Bytes {
        self.bottlenecks[FORWARD].as_ref().map_or(Bytes::ZERO, |it| it.backlog(self.shared.after_access(now)))
    }

    pub fn stats(&self, now: Instant) -> PathStats {
        PathStats { queue: self.queue(now), ..self.passage.stats }
    }

    /// By group.
    pub fn queue_stats(&self) -> &[QueueStats] {
        &self.passage.queues
    }

    /// Segments and ACKs that found a delay line full. They are our drops, not the path's.
    pub fn refused(&self) -> (u64, u64) {
        (self.exit.delay.data_refused, self.exit.delay.acks_refused)
    }

    /// Packets that only buffer lent after a stall had room for.
    pub fn drops_averted(&self) -> u64 {
        self.bottlenecks.iter().flatten().map(|bottleneck| bottleneck.drops_averted).sum()
    }
}
