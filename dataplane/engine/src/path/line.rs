//! The delay line: FIFO lanes that share one bounded arena and are served oldest first.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use ssgen_arena::{Fifo, FifoArena};
use ssgen_congestion::{Instant, Span};

const CHUNK: usize = 64;
/// Items wait for a whole round trip, so they have left the cache by the time they are due.
const PREFETCH_AHEAD: usize = 6;

pub trait Timed: Copy + Default {
    fn due(&self) -> Instant;
}

#[derive(Clone, Copy, Debug, Default)]
struct Lane {
    items: Fifo,
    last_due: Instant,
}

#[derive(Debug)]
pub struct Line<T> {
    arena: FifoArena<T, CHUNK>,
    lanes: Vec<Lane>,
    /// The first item of each lane that has one.
    heads: BinaryHeap<Reverse<(Instant, u32)>>,
}

impl<T: Timed> Line<T> {
    pub fn new(lanes: usize, items: usize) -> Self {
        Self {
            arena: FifoArena::new(items.div_ceil(CHUNK) + 2 * lanes),
            lanes: vec![Lane::default(); lanes],
            heads: BinaryHeap::with_capacity(lanes),
        }
    }

    pub fn warm_up(&mut self, items: usize) {
        self.arena.warm_up(items / CHUNK);
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.arena.free_chunks() * CHUNK
    }

    /// How many items leave `room` at `reserve` or more, whichever lanes they go to.
    #[inline]
    pub fn sure_room(&self, reserve: usize) -> usize {
        self.room().saturating_sub(reserve) / CHUNK
    }

    /// The earliest time from `wanted` on that overtakes nothing in `lane`.
    #[inline]
    pub fn in_order(&mut self, lane: u32, wanted: Instant) -> Instant {
        let last = &mut self.lanes[lane as usize].last_due;
        *last = wanted.max(*last);
        *last
    }

    /// Returns false if there was no room.
    #[inline(always)]
    #[must_use]
    pub fn push(&mut self, lane: u32, item: T) -> bool {
        let items = &mut self.lanes[lane as usize].items;
        let was_empty = items.is_empty();
        let pushed = self.arena.push(items, item);
        self.arena.prefetch_after_end(items, PREFETCH_AHEAD);
        if was_empty && pushed {
            self.add_head(item.due(), lane);
        }
        pushed
    }

    /// There must be `room` for them.
    #[inline(always)]
    pub fn extend(&mut self, lane: u32, new: &[T]) {
        let items = &mut self.lanes[lane as usize].items;
        let was_empty = items.is_empty();
        let pushed = self.arena.extend(items, new);
        debug_assert_eq!(pushed, new.len());
        if let (true, Some(first)) = (was_empty, new.first()) {
            self.add_head(first.due(), lane);
        }
    }

    #[inline(never)]
    fn add_head(&mut self, due: Instant, lane: u32) {
        self.heads.push(Reverse((due, lane)));
    }

    /// Takes the oldest lane's items while they are due, are older than any other lane's, and `take` says so.
    /// They go to `taken`.
    #[inline(always)]
    pub fn take_while(&mut self, now: Instant, mut take: impl FnMut(&T) -> bool, taken: impl FnMut(&[T])) {
        // The second oldest is one of the first's two children in the heap.
        let until = self
            .heads
            .as_slice()
            .iter()
            .skip(1)
            .take(2)
            .fold(now, |until, head| until.min(head.0.0 - Span(1)));
        let Some(mut head) = self.heads.peek_mut().filter(|head| head.0.0 <= until) else { return };
        let items = &mut self.lanes[head.0.1 as usize].items;
        self.arena.pop_while(
            items,
            #[inline(always)]
            |item| item.due() <= until && take(item),
            taken,
        );
        match self.arena.front(items) {
            Some(next) => head.0.0 = next.due(),
            None => drop(PeekMut::pop(head)),
        }
    }

    #[inline]
    pub fn next_due(&self) -> Instant {
        self.heads.peek().map_or(Instant::NEVER, |head| head.0.0)
    }

    /// Offers the oldest item that is due to `split`, and returns the part split off, or else all of it.
    #[inline(always)]
    pub fn take(&mut self, now: Instant, split: impl FnOnce(&mut T) -> Option<T>) -> Option<T> {
        let mut head = self.heads.peek_mut().filter(|head| head.0.0 <= now)?;
        let items = &mut self.lanes[head.0.1 as usize].items;
        let mut taken = split(self.arena.front_mut(items)?);
        if taken.is_none() {
            self.arena.prefetch(items, PREFETCH_AHEAD);
            taken = self.arena.pop(items);
        }
        match self.arena.front(items) {
            Some(next) => head.0.0 = next.due(),
            None => drop(PeekMut::pop(head)),
        }
        taken
    }
}
