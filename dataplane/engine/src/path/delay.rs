//! What follows the path's stages: the round trip's delay, and the lines in which packets wait it out.

use std::sync::Arc;

use ssgen_config::{PathPlan, Plan, Steps};
use ssgen_congestion::{Instant, Span};
use ssgen_tcp::{Burst, Content};

use super::line::{Line, Timed};
use super::pushback::Pushback;
use super::sizing::Sizing;
use super::train::Train;
use crate::channel::Captured;

/// The way that one group's packets take.
#[derive(Clone, Copy, Debug)]
pub struct Route {
    /// All of it, or what the group adds to an RTT that changes.
    pub delay: Span,
    /// Reordered packets take the next lane.
    pub lane: u32,
    /// 0 for a forward group and 1 for a reverse one: the bottleneck that its data crosses.
    pub side: u8,
}

pub struct Delay {
    pub routes: Vec<Route>,
    pub data: Line<Train>,
    /// One lane for each side.
    pub acks: Line<Captured>,
    pub pushback: Pushback,
    pub sizing: Sizing,
    /// Packets in `data`.
    pub waiting: u64,
    /// Segments and ACKs that found their line full. They are our drops, not the path's.
    pub data_refused: u64,
    pub acks_refused: u64,
    pub shortest: Span,
    pub longest: Span,
    changing_rtt: Option<Arc<Steps<Span>>>,
    reorder_delay: Span,
}

impl Delay {
    pub fn new(plan: &Plan, path: &PathPlan) -> Self {
        let routes = routes(plan, path);
        let lanes = routes.iter().map(|route| route.lane as usize + 2).max().unwrap_or(0);
        let delays = || routes.iter().map(|route| route.delay);
        let rtts = || path.changing_rtt.iter().flat_map(|steps| steps.values());
        let longest = delays().max().unwrap_or_default() + rtts().max().unwrap_or_default();
        let sizing = Sizing::new(plan, path, longest);
        Self {
            data: Line::new(lanes, sizing.bursts + sizing.reserve),
            acks: Line::new(2, sizing.acks),
            pushback: Pushback::new(longest),
            sizing,
            waiting: 0,
            data_refused: 0,
            acks_refused: 0,
            shortest: delays().min().unwrap_or_default() + rtts().min().unwrap_or_default(),
            longest,
            changing_rtt: path.changing_rtt.clone(),
            reorder_delay: path.reorder_delay,
            routes,
        }
    }

    #[inline(always)]
    pub fn add_data(&mut self, train: Train, is_late: bool) {
        if is_late || self.changing_rtt.is_some() {
            self.add_unusual(train, is_late)
        } else {
            self.add_usual(train)
        }
    }

    /// For packets that are not late, on a path whose RTT is constant.
    #[inline(always)]
    fn add_usual(&mut self, mut train: Train) {
        let Route { delay, lane, .. } = self.routes[usize::from(train.group)];
        train.at += delay;
        self.push(lane, train);
    }

    /// For trains of `packets` in all that have their route's delay already. The line must have room.
    #[inline(always)]
    pub fn add_delayed(&mut self, lane: u32, trains: &[Train], packets: u32) {
        self.data.extend(lane, trains);
        self.waiting += u64::from(packets);
        self.pushback.admitted(packets);
    }

    /// When the RTT falls, packets bunch up behind the last slow one, and none overtakes it.
    #[inline(never)]
    fn add_unusual(&mut self, mut train: Train, is_late: bool) {
        let Route { delay, lane, .. } = self.routes[usize::from(train.group)];
        let (lane, delay) = if is_late { (lane + 1, delay + self.reorder_delay) } else { (lane, delay) };
        if self.changing_rtt.is_none() {
            train.at += delay;
            return self.push(lane, train);
        }
        train.one_by_one(|mut packet, _| {
            let rtt = self.changing_rtt.as_ref().map_or(Span::ZERO, |steps| steps.at(packet.at));
            packet.at = self.data.in_order(lane, packet.at + rtt + delay);
            self.push(lane, packet);
        });
    }

    #[inline(always)]
    fn push(&mut self, lane: u32, train: Train) {
        if self.data.push(lane, train) {
            self.waiting += u64::from(train.packets());
            self.pushback.admitted(train.packets());
        } else {
            self.data_refused += u64::from(train.packets());
        }
    }

    /// `side` is that of the bottleneck which the ACK has crossed.
    pub fn add_ack(&mut self, side: usize, ack: Captured) {
        let at = self.acks.in_order(side as u32, ack.at);
        self.acks_refused += u64::from(!self.acks.push(side as u32, Captured { at, ..ack }));
    }

    #[inline(always)]
    pub fn take_whole(
        &mut self,
        now: Instant,
        mut fits: impl FnMut(&Burst) -> bool,
        taken: impl FnMut(&[Train]),
    ) {
        let mut packets = 0;
        self.data.take_while(
            now,
            #[inline(always)]
            |train| {
                let is_due = train.packets() == 1 || train.due_by(now) == train.packets();
                (is_due && fits(&train.burst)).then(|| packets += train.packets()).is_some()
            },
            taken,
        );
        self.note_taken(packets);
    }

    /// The same for up to `most` bursts of one data packet each. Returns how many it took.
    #[inline(always)]
    pub fn take_singles(&mut self, now: Instant, most: u32, taken: impl FnMut(&[Train])) -> u32 {
        let mut packets = 0;
        self.data.take_while(
            now,
            #[inline(always)]
            |train| {
                let is_single = matches!(train.burst.content, Content::Data { count: 1, .. });
                (is_single && packets < most).then(|| packets += 1).is_some()
            },
            taken,
        );
        self.note_taken(packets);
        packets
    }

    #[inline(always)]
    fn note_taken(&mut self, packets: u32) {
        if packets > 0 {
            self.waiting -= u64::from(packets);
            self.pushback.released(packets);
        }
    }

    /// The oldest packets that are due, at most `most` of them.
    #[inline(always)]
    pub fn take_data(&mut self, now: Instant, most: u32) -> Option<Train> {
        let train = self.data.take(now, |train| {
            let due = train.due_by(now).min(most);
            (due < train.packets()).then(|| train.split_front(due))
        })?;
        self.waiting -= u64::from(train.packets());
        self.pushback.released(train.packets());
        Some(train)
    }
}

/// Groups with the same delay and direction share their lanes.
fn routes(plan: &Plan, path: &PathPlan) -> Vec<Route> {
    let rtt = if path.changing_rtt.is_some() { Span::ZERO } else { path.rtt };
    let mut routes: Vec<Route> = Vec::new();
    let mut lanes = (0..).step_by(2);
    for group in &plan.groups {
        // To a sender, a fixed delay on the way back is the same as one on the way out.
        let delay = rtt + group.extra_rtt + if group.reverse { Span::ZERO } else { path.ack_delay };
        let side = u8::from(group.reverse);
        let alike = routes.iter().find(|route| (route.delay, route.side) == (delay, side));
        let lane = alike.map(|route| route.lane).or_else(|| lanes.next()).unwrap_or_default();
        routes.push(Route { delay, lane, side });
    }
    routes
}

impl Timed for Captured {
    #[inline]
    fn due(&self) -> Instant {
        self.at
    }
}
