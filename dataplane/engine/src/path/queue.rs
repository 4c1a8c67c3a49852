//! A real queue in front of the forward link, in which a discipline decides each packet's fate.
//!
//! It runs lazily, on the packets' own times: each call first sends what the link would have sent by then.

use std::sync::Arc;

use ssgen_arena::{Slab, SlabId};
use ssgen_config::{PathPlan, Plan};
use ssgen_congestion::{Bytes, Instant};
use ssgen_queue::{Buffer, Discipline, DropCause, Packet, PacketId};
use ssgen_tcp::Ecn;

use super::exit::Exit;
use super::shared::Link;
use super::stage::Passage;
use super::train::Train;
use crate::channel::Captured;
use crate::departure::Endpoint;

/// The side of the only link that has a queue.
const SIDE: usize = 0;
const SMALLEST_PACKET: u64 = 40;
/// A gibibyte of descriptors. A packet beyond these is dropped as if the buffer were full.
const MOST_PACKETS: u64 = 1 << 24;

#[derive(Clone, Copy, Debug)]
pub enum Item {
    /// One packet.
    Data(Train),
    /// Of a reverse group.
    Ack(Endpoint, SlabId),
    /// With the number of its source.
    Cross(u32),
}

pub struct Queue {
    link: Arc<Link>,
    discipline: Box<dyn Discipline>,
    buffer: Buffer,
    /// By the index of their `PacketId`.
    items: Vec<Item>,
    acks: Slab<Captured>,
    /// The items that are not cross traffic.
    ours: u32,
    /// The latest time given to the discipline.
    now: Instant,
    /// When the packet on the link will have left; never, while the link is idle.
    sent_at: Instant,
    ecn_threshold: Bytes,
}

impl Queue {
    /// `None` if the plan has a FIFO.
    pub fn new(plan: &Plan, path: &PathPlan, link: &Arc<Link>) -> Option<Self> {
        let discipline = path.queue.as_ref()?.build(path, plan.mtu, plan.seed).ok()?;
        // The buffer includes the packet being sent.
        let limit = (link.buffer - Bytes(plan.mtu.into())).max(Bytes(plan.mtu.into()));
        let packets = (limit.0 / SMALLEST_PACKET + 2).min(MOST_PACKETS) as usize;
        let has_reverse = plan.groups.iter().any(|group| group.reverse);
        Some(Self {
            link: link.clone(),
            discipline,
            buffer: Buffer::new(packets, limit),
            items: Vec::with_capacity(packets),
            acks: Slab::new(if has_reverse { packets + 1 } else { 0 }),
            ours: 0,
            now: Instant::ZERO,
            sent_at: Instant::NEVER,
            ecn_threshold: path.ecn_threshold.unwrap_or(Bytes(u64::MAX)),
        })
    }

    pub fn backlog(&self) -> Bytes {
        self.buffer.backlog()
    }

    #[inline]
    pub fn next_departure(&self) -> Instant {
        if self.ours > 0 { self.sent_at } else { Instant::NEVER }
    }

    pub fn enqueue_ack(&mut self, endpoint: Endpoint, ack: Captured, passage: &mut Passage, exit: &mut Exit) {
        let mut id = None;
        *self.acks.get_or_take(&mut id) = ack;
        if let Some(id) = id {
            self.enqueue(ack.at, passage.size, Item::Ack(endpoint, id), passage, exit);
        }
    }

    pub fn enqueue(&mut self, at: Instant, size: u32, item: Item, passage: &mut Passage, exit: &mut Exit) {
        self.advance(at, passage, exit);
        let of = |endpoint: Endpoint| u32::from(endpoint.route) << 16 | u32::from(endpoint.port);
        let (flow, ecn_capable) = match item {
            Item::Data(packet) => (of(packet.endpoint), packet.burst.ecn != Ecn::NotEct),
            Item::Ack(endpoint, _) => (of(endpoint), false),
            Item::Cross(source) => (!source, false),
        };
        let on_link =
            if self.sent_at == Instant::NEVER { Bytes::ZERO } else { self.link.wire.queue(self.now) };
        let marked = ecn_capable && self.backlog() + on_link >= self.ecn_threshold;
        self.ours += u32::from(!matches!(item, Item::Cross(_)));
        let Some(id) = self.buffer.store(Packet { arrived: self.now, size, flow, ecn_capable, marked })
        else {
            return self.count_drop(item, DropCause::Overflow, passage);
        };
        match self.items.get_mut(id.index()) {
            Some(place) => *place = item,
            None => self.items.push(item),
        }
        self.discipline.enqueue(id, &mut self.buffer, self.now);
        while let Some((id, cause)) = self.buffer.next_dropped() {
            passage.dropped += u32::from(self.buffer[&id].flow == flow);
            self.discard(id, cause, passage);
        }
        passage.stats.peak_queue = passage.stats.peak_queue.max(self.backlog() + on_link);
        if self.sent_at == Instant::NEVER {
            self.send_next(passage, exit);
        }
    }

    #[inline]
    pub fn advance(&mut self, to: Instant, passage: &mut Passage, exit: &mut Exit) {
        while self.sent_at <= to {
            self.now = self.now.max(self.sent_at);
            self.send_next(passage, exit);
        }
        self.now = self.now.max(to);
    }

    /// The link has fallen free.
    fn send_next(&mut self, passage: &mut Passage, exit: &mut Exit) {
        let next = self.discipline.dequeue(&mut self.buffer, self.now);
        while let Some((id, cause)) = self.buffer.next_dropped() {
            self.discard(id, cause, passage);
        }
        let Some(id) = next else { return self.sent_at = Instant::NEVER };
        let (item, packet) = (self.items[id.index()], self.buffer.remove(id));
        // By its arrival, so that it follows the last packet with no gap from rounding.
        let taken = self.link.offer(packet.arrived, packet.size, 1, Bytes(u64::MAX));
        self.sent_at = self.link.wire.departure(&taken, 0);
        match item {
            Item::Data(mut train) => {
                let stats = &mut passage.queues[usize::from(train.group)];
                stats.count_waits(1, (self.now - packet.arrived).0 as f64, 0.0);
                if packet.marked {
                    train.burst.ecn = Ecn::Ce;
                    stats.marks += 1;
                    passage.stats.counters.ecn_marks += 1;
                }
                train.at = self.sent_at;
                exit.data(SIDE, train, passage);
            }
            Item::Ack(_, id) => {
                exit.ack(SIDE, Captured { at: self.sent_at, ..self.acks[id] }, passage);
                self.acks.give_back(id);
            }
            Item::Cross(_) => return,
        }
        self.ours -= 1;
    }

    fn discard(&mut self, id: PacketId, cause: DropCause, passage: &mut Passage) {
        let item = self.items[id.index()];
        self.buffer.remove(id);
        self.count_drop(item, cause, passage);
    }

    fn count_drop(&mut self, item: Item, cause: DropCause, passage: &mut Passage) {
        match item {
            Item::Data(train) => {
                passage.queues[usize::from(train.group)].drops += 1;
                passage.stats.count_drops(self.now, 1, |counts| &mut counts.queue_drops);
                passage.stats.counters.early_drops += u64::from(cause == DropCause::Early);
            }
            Item::Ack(_, id) => {
                self.acks.give_back(id);
                passage.stats.counters.ack_drops += 1;
            }
            Item::Cross(_) => return passage.stats.counters.cross_traffic_drops += 1,
        }
        self.ours -= 1;
    }
}
