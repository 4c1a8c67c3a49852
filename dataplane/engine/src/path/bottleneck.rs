//! One direction's bottleneck, as one worker sees it.
//!
//! A FIFO knows when a packet will leave as soon as it arrives, so it stores nothing, and workers can share it.
//! Any other discipline needs a [`Queue`].

use std::sync::Arc;

use rand::Rng;
use ssgen_config::PathPlan;
use ssgen_congestion::float::truncate;
use ssgen_congestion::{Bytes, Instant, Span};
use ssgen_tcp::{Content, Ecn};

use super::exit::Exit;
use super::queue::{Item, Queue};
use super::quick_start;
use super::shared::Link;
use super::stage::Passage;
use super::train::{Train, delay_leading};
use super::wire::Taken;
use crate::channel::Captured;
use crate::departure::Endpoint;

pub const FORWARD: usize = 0;

pub struct Bottleneck {
    side: usize,
    link: Arc<Link>,
    queue: Option<Box<Queue>>,
    /// No cross traffic arrives before this.
    next_cross: Instant,
    /// Buffer lent after a stall, and until when.
    lent: (Bytes, Instant),
    /// Packets that only the lent buffer had room for.
    pub drops_averted: u64,
    ecn_threshold: Bytes,
    quick_start_ceiling: u8,
}

impl Bottleneck {
    pub fn new(side: usize, link: Arc<Link>, path: &PathPlan, queue: Option<Queue>) -> Self {
        Self {
            side,
            next_cross: if link.cross.is_empty() { Instant::NEVER } else { Instant::ZERO },
            link,
            queue: queue.map(Box::new),
            lent: Default::default(),
            drops_averted: 0,
            ecn_threshold: path.ecn_threshold.unwrap_or(Bytes(u64::MAX)),
            quick_start_ceiling: quick_start::ceiling(path.quick_start),
        }
    }

    /// It is a FIFO of one rate that carries only our packets, and marks none.
    pub fn is_plain(&self) -> bool {
        !self.needs_time() && self.link.is_plain() && self.ecn_threshold == Bytes(u64::MAX)
    }

    /// For a plain one: as [`delay_leading`], for the trains whose packets all find room.
    #[inline(never)]
    pub fn pass_leading(
        &self,
        trains: &mut [Train],
        group: u16,
        delay: Span,
        ip_header_len: u32,
        passage: &mut Passage,
    ) -> (usize, u32) {
        let (wire, buffer) = (self.link.wire.constant(), self.link.buffer);
        let (mut peak, mut waits) = (passage.stats.peak_queue, passage.queues[usize::from(group)]);
        let passed = delay_leading(
            trains,
            group,
            delay,
            #[inline(always)]
            |train| {
                let packets = train.packets();
                let Some(whole) =
                    wire.offer_whole(train.at, ip_header_len + train.tcp_len(), packets, buffer)
                else {
                    return false;
                };
                peak = peak.max(whole.queue);
                let waited = whole.first_leaves - train.at.0 as i64 as f64 - whole.spacing;
                train.at = Instant(truncate(whole.first_leaves + 0.5));
                waits.count_waits(packets, waited, whole.spacing);
                if packets > 1 {
                    train.space_by(whole.spacing);
                }
                true
            },
        );
        (passage.stats.peak_queue, passage.queues[usize::from(group)]) = (peak, waits);
        passed
    }

    #[inline(always)]
    pub fn pass(&mut self, train: Train, passage: &mut Passage, exit: &mut Exit) {
        self.cross_until(train.at, passage, exit);
        if self.queue.is_some() {
            return self.enqueue(train, passage, exit);
        }
        let taken = self.offer(train.at, train.packets(), passage);
        if taken.packets < train.packets() {
            passage.queues[usize::from(train.group)].drops += u64::from(train.packets() - taken.packets);
            passage.drop(train.at, train.packets() - taken.packets, |counts| &mut counts.queue_drops);
        }
        let Some(mut train) = train.front(taken.packets) else { return };
        answer_quick_start(&mut train, Some(&self.link), self.quick_start_ceiling, passage);
        let Some(spacing) = self.link.wire.spacing(&taken) else {
            return self.leave_one_by_one(train, &taken, passage, exit);
        };
        let leaves = self.link.wire.departure(&taken, 0);
        let waited = (leaves - train.at).0 as i64 as f64 - spacing;
        passage.queues[usize::from(train.group)].count_waits(taken.packets, waited, spacing);
        train.at = leaves;
        train.space_by(spacing);
        if train.burst.ecn != Ecn::NotEct {
            return self.mark(train, taken.queue, passage, exit);
        }
        exit.data(self.side, train, passage);
    }

    /// The link's rate changes among these packets.
    #[inline(never)]
    fn leave_one_by_one(&self, train: Train, taken: &Taken, passage: &mut Passage, exit: &mut Exit) {
        let (wire, size) = (&self.link.wire, u64::from(passage.size));
        let mut starts = wire.start(taken);
        train.one_by_one(|mut packet, index| {
            passage.queues[usize::from(train.group)].count_waits(1, (starts - train.at).0 as f64, 0.0);
            packet.at = wire.departure(taken, index);
            starts = packet.at;
            self.mark(packet, taken.queue + Bytes(size * u64::from(index)), passage, exit);
        });
    }

    /// RFC 3168 §5: only ECN-capable packets are marked.
    #[inline(never)]
    fn mark(&self, mut train: Train, queue: Bytes, passage: &mut Passage, exit: &mut Exit) {
        let (headroom, size) = ((self.ecn_threshold - queue).0, u64::from(passage.size));
        if train.burst.ecn != Ecn::NotEct && headroom <= size * u64::from(train.packets() - 1) {
            if headroom > 0 {
                exit.data(self.side, train.split_front(headroom.div_ceil(size) as u32), passage);
            }
            train.burst.ecn = Ecn::Ce;
            passage.stats.counters.ecn_marks += u64::from(train.packets());
            passage.queues[usize::from(train.group)].marks += u64::from(train.packets());
        }
        exit.data(self.side, train, passage);
    }

    #[inline(never)]
    fn enqueue(&mut self, mut train: Train, passage: &mut Passage, exit: &mut Exit) {
        answer_quick_start(&mut train, Some(&self.link), self.quick_start_ceiling, passage);
        let (Some(queue), size) = (&mut self.queue, passage.size) else { return };
        train.one_by_one(|packet, _| queue.enqueue(packet.at, size, Item::Data(packet), passage, exit));
    }

    pub fn pass_ack(&mut self, endpoint: Endpoint, ack: Captured, passage: &mut Passage, exit: &mut Exit) {
        self.cross_until(ack.at, passage, exit);
        if let Some(queue) = &mut self.queue {
            return queue.enqueue_ack(endpoint, ack, passage, exit);
        }
        let taken = self.offer(ack.at, 1, passage);
        if taken.packets == 0 {
            return passage.stats.counters.ack_drops += 1;
        }
        exit.ack(self.side, Captured { at: self.link.wire.departure(&taken, 0), ..ack }, passage);
    }

    #[inline(always)]
    fn offer(&mut self, at: Instant, packets: u32, passage: &mut Passage) -> Taken {
        let ((lent, until), size) = (self.lent, u64::from(passage.size));
        let buffer = if at < until { self.link.buffer + lent } else { self.link.buffer };
        let taken = self.link.offer(at, passage.size, packets, buffer);
        let queue = taken.queue + Bytes(size * u64::from(taken.packets));
        if at < until {
            self.drops_averted += (queue - self.link.buffer).0.div_ceil(size).min(taken.packets.into());
        }
        if self.side == FORWARD {
            passage.stats.peak_queue = passage.stats.peak_queue.max(queue);
        }
        taken
    }

    #[inline(always)]
    fn cross_until(&mut self, now: Instant, passage: &mut Passage, exit: &mut Exit) {
        if now >= self.next_cross {
            self.take_cross_traffic(now, passage, exit);
        }
    }

    #[inline(never)]
    fn take_cross_traffic(&mut self, now: Instant, passage: &mut Passage, exit: &mut Exit) {
        let (link, size) = (&self.link, self.link.cross.size);
        self.next_cross = link.cross.until(now, |at, source, packets| {
            if let Some(queue) = &mut self.queue {
                return (0..packets)
                    .for_each(|_| queue.enqueue(at, size, Item::Cross(source as u32), passage, exit));
            }
            let taken = link.offer(at, size, packets, link.buffer);
            passage.stats.counters.cross_traffic_drops += u64::from(packets - taken.packets);
            if self.side == FORWARD && taken.packets > 0 {
                let queue = taken.queue + Bytes(u64::from(size) * u64::from(taken.packets));
                passage.stats.peak_queue = passage.stats.peak_queue.max(queue);
            }
        });
    }

    /// Something happens here without any packet of ours arriving.
    pub fn needs_time(&self) -> bool {
        self.queue.is_some() || !self.link.cross.is_empty()
    }

    pub fn advance(&mut self, now: Instant, passage: &mut Passage, exit: &mut Exit) {
        self.cross_until(now, passage, exit);
        if let Some(queue) = &mut self.queue {
            queue.advance(now, passage, exit);
        }
    }

    pub fn next_cross(&self) -> Instant {
        self.next_cross
    }

    /// The earliest that a packet of ours which is still in the queue can begin to leave.
    #[inline]
    pub fn next_departure(&self) -> Instant {
        self.queue.as_ref().map_or(Instant::NEVER, |queue| queue.next_departure())
    }

    /// What flows could not send during a stall of `lag` comes all at once after it. If the link ran dry
    /// meanwhile, that would overflow a buffer which the same traffic, on time, would have passed.
    pub fn lend_buffer(&mut self, now: Instant, lag: Span, round_trip: Span) {
        let wire = &self.link.wire;
        let missed = wire.rate(now).bytes_in(lag.min(now - wire.idle_from()));
        if missed > self.lent.0 || now >= self.lent.1 {
            self.lent = (missed, now + round_trip + lag);
        }
    }

    /// What it holds, with the packet that is being sent.
    pub fn backlog(&self, now: Instant) -> Bytes {
        self.link.wire.queue(now) + self.queue.as_ref().map_or(Bytes::ZERO, |queue| queue.backlog())
    }
}

/// As a Quick-Start router does (RFC 4782 §3.3). Without a `link`, only the policy limits the rate.
#[inline(always)]
pub fn answer_quick_start(train: &mut Train, link: Option<&Link>, ceiling: u8, passage: &mut Passage) {
    if let Content::Syn { quick_start: request, .. } = &mut train.burst.content
        && request.rate > 0
    {
        let allowed = request.rate.min(ceiling);
        let granted = link.map_or(allowed, |link| link.reserve(train.at, allowed));
        *request = quick_start::lowered(*request, granted, passage.rng.random());
    }
}
