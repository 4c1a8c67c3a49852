//! The undelivered ranges below the frontier: ordered by offset, and each queued by what it waits for.

use std::ops::Range;

use ssgen_arena::{RangeArena, RangeId, RangeSet};
use ssgen_congestion::{Instant, SendStamp};

/// The queue that a hole is in. Each is in order of joining, so its front is all that an ACK looks at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Standing {
    /// In flight, with later data delivered.
    #[default]
    Suspect,
    /// Sent again and in flight.
    Resent,
    Lost,
    /// Lost after being sent again. These go first, since they hold up the cumulative ACK.
    LostAgain,
}

impl Standing {
    #[inline]
    pub fn is_lost(self) -> bool {
        matches!(self, Self::Lost | Self::LostAgain)
    }
}

/// The last transmission of a range.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sent {
    pub at: Instant,
    pub stamp: SendStamp,
    pub repeated: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Hole {
    pub sent: Sent,
    pub standing: Standing,
    before: Option<RangeId>,
    after: Option<RangeId>,
}

pub type HoleArena = RangeArena<Hole>;

#[derive(Clone, Copy, Debug, Default)]
struct Queue {
    front: Option<RangeId>,
    back: Option<RangeId>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Holes {
    pub set: RangeSet,
    queues: [Queue; 4],
    suspect_bytes: u32,
}

impl Holes {
    #[inline]
    pub fn front(&self, standing: Standing) -> Option<RangeId> {
        self.queues[standing as usize].front
    }

    #[inline]
    pub fn back(&self, standing: Standing) -> Option<RangeId> {
        self.queues[standing as usize].back
    }

    #[inline]
    pub fn prefetch_ends(&self, arena: &HoleArena) {
        let (lost, resent) = (self.queues[Standing::Lost as usize], self.queues[Standing::Resent as usize]);
        for id in [self.set.first(), self.set.last(), lost.front, resent.front, resent.back] {
            id.inspect(|&id| arena.prefetch(id));
        }
    }

    pub fn suspect_bytes(&self) -> u32 {
        self.suspect_bytes
    }

    /// Adds a suspect above all other holes.
    pub fn append(&mut self, arena: &mut HoleArena, range: Range<u64>, sent: Sent) -> Option<RangeId> {
        let id = arena.insert_before(&mut self.set, None, range, Hole { sent, ..Hole::default() })?;
        self.enqueue(arena, id, Standing::Suspect);
        Some(id)
    }

    /// Makes the part of `id` below `at` a hole of its own, just ahead of it in its queue.
    pub fn split(&mut self, arena: &mut HoleArena, id: RangeId, at: u64) -> Option<RangeId> {
        let whole = arena[id];
        let hole = Hole { after: Some(id), ..whole.value };
        let front = arena.insert_before(&mut self.set, Some(id), whole.start..at, hole)?;
        arena[id].start = at;
        arena[id].value.before = Some(front);
        match hole.before {
            Some(before) => arena[before].value.after = Some(front),
            None => self.queues[hole.standing as usize].front = Some(front),
        }
        Some(front)
    }

    /// Keeps only `rest` of a hole, and removes it if that is empty.
    pub fn shrink(&mut self, arena: &mut HoleArena, id: RangeId, rest: Range<u64>) {
        if rest.is_empty() {
            self.dequeue(arena, id);
            return arena.remove(&mut self.set, id);
        }
        let hole = &mut arena[id];
        if hole.value.standing == Standing::Suspect {
            self.suspect_bytes -= ((hole.end - hole.start) - (rest.end - rest.start)) as u32;
        }
        (hole.start, hole.end) = (rest.start, rest.end);
    }

    /// Moves a hole to the back of a queue.
    #[inline]
    pub fn requeue(&mut self, arena: &mut HoleArena, id: RangeId, standing: Standing) {
        self.dequeue(arena, id);
        self.enqueue(arena, id, standing);
    }

    pub fn clear(&mut self, arena: &mut HoleArena) {
        arena.clear(&mut self.set);
        *self = Self::default();
    }

    #[inline]
    fn enqueue(&mut self, arena: &mut HoleArena, id: RangeId, standing: Standing) {
        let queue = &mut self.queues[standing as usize];
        let before = queue.back.replace(id);
        match before {
            Some(before) => arena[before].value.after = Some(id),
            None => queue.front = Some(id),
        }
        let hole = &mut arena[id];
        hole.value = Hole { sent: hole.value.sent, standing, before, after: None };
        if standing == Standing::Suspect {
            self.suspect_bytes += (hole.end - hole.start) as u32;
        }
    }

    #[inline]
    fn dequeue(&mut self, arena: &mut HoleArena, id: RangeId) {
        let Hole { standing, before, after, .. } = arena[id].value;
        let queue = &mut self.queues[standing as usize];
        match before {
            Some(before) => arena[before].value.after = after,
            None => queue.front = after,
        }
        match after {
            Some(after) => arena[after].value.before = before,
            None => queue.back = before,
        }
        if standing == Standing::Suspect {
            self.suspect_bytes -= (arena[id].end - arena[id].start) as u32;
        }
    }
}
