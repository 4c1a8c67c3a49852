//! Queues made of fixed-size chunks.

use prefetch_index::prefetch_index;

use super::NONE;

/// One queue in a [`FifoArena`], as the positions of its first and last items.
#[derive(Clone, Copy, Debug)]
pub struct Fifo {
    front: u32,
    back: u32,
}

impl Default for Fifo {
    fn default() -> Self {
        Self { front: NONE, back: NONE }
    }
}

impl Fifo {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.front == NONE
    }
}

/// Storage for queues of `T`, handed out `N` items at a time. `N` is best a power of two.
#[derive(Debug)]
pub struct FifoArena<T, const N: usize> {
    items: Vec<T>,
    /// Per chunk, the next of its queue or of the free list.
    next: Vec<u32>,
    free: u32,
    chunks: usize,
    free_chunks: usize,
}

impl<T: Copy + Default, const N: usize> FifoArena<T, N> {
    /// Room for `chunks` × `N` items.
    pub fn new(chunks: usize) -> Self {
        let chunks = chunks.min(NONE as usize / N);
        let (items, next) = (Vec::with_capacity(chunks * N), Vec::with_capacity(chunks));
        Self { items, next, free: NONE, chunks, free_chunks: chunks }
    }

    /// Touches the first `chunks` now, so that their first use takes no page fault.
    pub fn warm_up(&mut self, chunks: usize) {
        let first = self.next.len();
        while self.next.len() < chunks.min(self.chunks) {
            self.grow();
        }
        for chunk in (first..self.next.len()).rev() {
            self.next[chunk] = std::mem::replace(&mut self.free, chunk as u32);
        }
    }

    #[inline]
    pub fn free_chunks(&self) -> usize {
        self.free_chunks
    }

    /// Returns false, and changes nothing, if the arena is full.
    #[inline(always)]
    #[must_use]
    pub fn push(&mut self, queue: &mut Fifo, item: T) -> bool {
        // An empty queue's `back` is all ones, so it also looks like the end of a chunk.
        let mut position = queue.back.wrapping_add(1);
        if (position as usize).is_multiple_of(N) {
            let Some(chunk) = self.take_chunk() else { return false };
            position = chunk * N as u32;
            if queue.is_empty() {
                queue.front = position;
            } else {
                self.next[queue.back as usize / N] = chunk;
            }
        }
        queue.back = position;
        self.items[position as usize] = item;
        true
    }

    /// Pushes as many as there is room for, and returns how many that is.
    #[inline(always)]
    pub fn extend(&mut self, queue: &mut Fifo, items: &[T]) -> usize {
        let mut rest = items;
        while let Some((&first, others)) = rest.split_first()
            && self.push(queue, first)
        {
            let start = queue.back as usize + 1;
            let fitting;
            (fitting, rest) = others.split_at(others.len().min(start.wrapping_neg() % N));
            if !fitting.is_empty() {
                self.items[start..][..fitting.len()].copy_from_slice(fitting);
                queue.back += fitting.len() as u32;
            }
        }
        items.len() - rest.len()
    }

    #[inline]
    pub fn front(&self, queue: &Fifo) -> Option<&T> {
        self.items.get(queue.front as usize)
    }

    #[inline]
    pub fn front_mut(&mut self, queue: &Fifo) -> Option<&mut T> {
        self.items.get_mut(queue.front as usize)
    }

    #[inline(always)]
    pub fn pop(&mut self, queue: &mut Fifo) -> Option<T> {
        let item = *self.front(queue)?;
        self.drop_front(queue);
        Some(item)
    }

    /// The queue must not be empty.
    #[inline(always)]
    fn drop_front(&mut self, queue: &mut Fifo) {
        let chunk = queue.front as usize / N;
        if queue.front == queue.back {
            *queue = Fifo::default();
            self.give_back(chunk);
        } else if (queue.front as usize + 1).is_multiple_of(N) {
            queue.front = self.give_back(chunk) * N as u32;
        } else {
            queue.front += 1;
        }
    }

    /// Pops items for as long as `take` says so of each, and gives them to `taken` a run at a time.
    #[inline(always)]
    pub fn pop_while(
        &mut self,
        queue: &mut Fifo,
        mut take: impl FnMut(&T) -> bool,
        mut taken: impl FnMut(&[T]),
    ) {
        while !queue.is_empty() {
            let (front, chunk) = (queue.front as usize, queue.front as usize / N);
            let end =
                if queue.back as usize / N == chunk { queue.back as usize + 1 } else { (chunk + 1) * N };
            // Items that have waited long have left the cache.
            let ahead = (self.next[chunk] as usize).wrapping_sub(chunk).wrapping_mul(N).wrapping_add(front);
            let (run, mut count) = (&self.items[front..end], 0);
            while run.get(count).is_some_and(&mut take) {
                prefetch_index(&self.items, ahead.wrapping_add(count));
                count += 1;
            }
            taken(&run[..count]);
            if count < run.len() {
                return queue.front += count as u32;
            }
            queue.front = end as u32 - 1;
            self.drop_front(queue);
        }
    }

    /// Starts loading the item `ahead` places behind the front, if it is in the same chunk or the next.
    #[inline]
    pub fn prefetch(&self, queue: &Fifo, ahead: usize) {
        let (chunk, place) = (queue.front as usize / N, queue.front as usize % N + ahead);
        if place < N {
            prefetch_index(&self.items, chunk * N + place);
            prefetch_index(&self.next, chunk);
        } else if let Some(&next) = self.next.get(chunk) {
            prefetch_index(&self.items, next as usize * N + place - N);
        }
    }

    /// Starts loading the place of the push that is `ahead` pushes away, if no other queue takes a chunk first.
    #[inline(always)]
    pub fn prefetch_after_end(&self, queue: &Fifo, ahead: usize) {
        let place = queue.back as usize % N + ahead;
        let chunk = if place < N { queue.back as usize / N } else { self.free as usize };
        prefetch_index(&self.items, chunk.wrapping_mul(N).wrapping_add(place % N));
    }

    #[inline(always)]
    fn take_chunk(&mut self) -> Option<u32> {
        let chunk = if self.free != NONE {
            let chunk = self.free;
            self.free = self.next[chunk as usize];
            chunk
        } else if self.next.len() < self.chunks {
            self.grow()
        } else {
            return None;
        };
        self.free_chunks -= 1;
        Some(chunk)
    }

    #[cold]
    fn grow(&mut self) -> u32 {
        self.items.extend([T::default(); N]);
        self.next.push(NONE);
        self.next.len() as u32 - 1
    }

    /// Returns the chunk that followed it.
    #[inline(always)]
    fn give_back(&mut self, chunk: usize) -> u32 {
        self.free_chunks += 1;
        std::mem::replace(&mut self.next[chunk], std::mem::replace(&mut self.free, chunk as u32))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn queues_sharing_an_arena_keep_their_order(
            steps in prop::collection::vec((0..3usize, prop::bool::weighted(0.6)), 0..300),
            warm in 0..10usize,
        ) {
            let mut arena = FifoArena::<usize, 4>::new(8);
            arena.warm_up(warm);
            let mut queues = [Fifo::default(); 3];
            let mut models: [VecDeque<usize>; 3] = Default::default();
            for (item, (which, push)) in steps.into_iter().enumerate() {
                if !push {
                    prop_assert_eq!(arena.pop(&mut queues[which]), models[which].pop_front());
                } else if arena.push(&mut queues[which], item) {
                    models[which].push_back(item);
                } else {
                    prop_assert_eq!(arena.free_chunks(), 0);
                }
                prop_assert_eq!(arena.front(&queues[which]), models[which].front());
            }
            let more: Vec<_> = (300..311).collect();
            let fitted = arena.extend(&mut queues[1], &more);
            prop_assert!(fitted == more.len() || arena.free_chunks() == 0);
            models[1].extend(&more[..fitted]);
            prop_assert!(std::iter::from_fn(|| arena.pop(&mut queues[1])).eq(models[1].drain(..)));
            let mut popped = Vec::new();
            arena.pop_while(&mut queues[0], |&item| item < 280, |run| popped.extend_from_slice(run));
            prop_assert!(popped.iter().eq(models[0].iter().filter(|&&item| item < 280)));
            prop_assert_eq!(arena.front(&queues[0]), models[0].get(popped.len()));
            queues.iter_mut().for_each(|queue| arena.pop_while(queue, |_| true, |_| {}));
            prop_assert_eq!(arena.free_chunks(), 8);
        }
    }
}
