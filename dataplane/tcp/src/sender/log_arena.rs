//! Where the logs of bursts are kept: queues of chunks, each of which is one cache line with its link.
//!
//! An entry is read a round trip after it was written, and so from memory. Few flows have stamps, so those lie
//! apart, and the others move a third as many lines.

use prefetch_index::prefetch_index;
use ssgen_arena::{CACHE_LINE, prefetch_item};
use ssgen_congestion::{Instant, SendStamp};

pub const BURSTS_PER_CHUNK: usize = 5;

/// A position is a chunk's number above this many bits, and a place in the chunk.
const PLACE_BITS: u32 = 3;
const LAST_PLACE: u32 = BURSTS_PER_CHUNK as u32 - 1;
const NONE: u32 = u32::MAX;

/// In a time of sending, which is far below it: the burst has a stamp.
const HAS_STAMP: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(64))]
struct Chunk {
    times: [u64; BURSTS_PER_CHUNK],
    ends: [u32; BURSTS_PER_CHUNK],
    /// The next chunk of its queue or of the free list.
    next: u32,
}

const _: () = assert!(size_of::<Chunk>() == CACHE_LINE);

/// One flow's log, as the positions of its first and last bursts.
#[derive(Clone, Copy, Debug)]
pub struct Log {
    front: u32,
    back: u32,
}

impl Default for Log {
    fn default() -> Self {
        Self { front: NONE, back: NONE }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Logged {
    time: u64,
    /// The low bits of the offset after its last byte.
    pub end: u32,
}

impl Logged {
    #[inline(always)]
    pub fn at(self) -> Instant {
        Instant(self.time & !HAS_STAMP)
    }
}

#[derive(Debug)]
pub struct LogArena {
    chunks: Vec<Chunk>,
    /// For each chunk. Zeroed, so that it takes memory only where it is written.
    stamps: Vec<[[u32; 5]; BURSTS_PER_CHUNK]>,
    free: u32,
    free_chunks: usize,
}

#[inline(always)]
fn split(position: u32) -> (usize, usize) {
    ((position >> PLACE_BITS) as usize, (position % (1 << PLACE_BITS)) as usize)
}

impl LogArena {
    pub fn new(chunks: usize) -> Self {
        let chunks = chunks.min(split(NONE).0);
        let stamps = vec![Default::default(); chunks];
        Self { chunks: Vec::with_capacity(chunks), stamps, free: NONE, free_chunks: chunks }
    }

    /// Touches the first `chunks` of an unused arena, so that their first use takes no page fault.
    pub fn warm_up(&mut self, chunks: usize) {
        let chunks = chunks.min(self.stamps.len());
        self.chunks.resize(chunks, Chunk::default());
        std::hint::black_box(&mut self.chunks).clear();
        std::hint::black_box(&mut self.stamps[..chunks]).fill(Default::default());
    }

    pub fn is_whole(&self) -> bool {
        self.free_chunks == self.stamps.len()
    }

    #[inline(always)]
    pub fn has_free_chunk(&self) -> bool {
        self.free_chunks > 0
    }

    /// There must be a free chunk.
    #[inline(always)]
    pub fn push(&mut self, log: &mut Log, at: Instant, end: u32, stamp: SendStamp) {
        // An empty log's `back` is all ones, so it also looks full.
        if split(log.back).1 < LAST_PLACE as usize {
            log.back += 1;
        } else {
            let chunk = self.take_chunk();
            match self.chunks.get_mut(split(log.back).0) {
                Some(last) => last.next = chunk,
                None => log.front = chunk << PLACE_BITS,
            }
            log.back = chunk << PLACE_BITS;
        }
        let ((number, place), has_stamp) =
            (split(log.back), stamp.0.iter().fold(0, |all, bits| all | bits) != 0);
        let chunk = &mut self.chunks[number];
        (chunk.times[place], chunk.ends[place]) = (if has_stamp { at.0 | HAS_STAMP } else { at.0 }, end);
        if has_stamp {
            self.stamps[number][place] = stamp.0;
        }
    }

    #[inline(always)]
    fn get(&self, position: u32) -> Option<Logged> {
        let (number, place) = split(position);
        let chunk = self.chunks.get(number)?;
        Some(Logged { time: *chunk.times.get(place)?, end: chunk.ends[place] })
    }

    #[inline(always)]
    pub fn front(&self, log: &Log) -> Option<Logged> {
        self.get(log.front)
    }

    #[inline(always)]
    pub fn back(&self, log: &Log) -> Option<Logged> {
        self.get(log.back)
    }

    /// That of the first burst, which is `front`.
    #[inline(always)]
    pub fn front_stamp(&self, log: &Log, front: Logged) -> SendStamp {
        let (number, place) = split(log.front);
        let stamp =
            self.stamps.get(number).filter(|_| front.time >= HAS_STAMP).and_then(|stamps| stamps.get(place));
        stamp.map_or_else(SendStamp::default, |&stamp| SendStamp(stamp))
    }

    /// The log must not be empty.
    #[inline(always)]
    pub fn drop_front(&mut self, log: &mut Log) {
        let (number, place) = split(log.front);
        if log.front == log.back {
            *log = Log::default();
            self.give_back(number);
        } else if place == LAST_PLACE as usize {
            log.front = self.give_back(number) << PLACE_BITS;
        } else {
            log.front += 1;
        }
    }

    pub fn clear(&mut self, log: &mut Log) {
        while log.front != NONE {
            self.drop_front(log);
        }
    }

    #[inline(always)]
    pub fn prefetch_front(&self, log: &Log) {
        prefetch_index(&self.chunks, split(log.front).0);
    }

    /// Starts loading the chunk after the first, once that has come, and perhaps its first `stamps`.
    #[inline(always)]
    pub fn prefetch_second_chunk(&self, log: &Log, stamps: bool) {
        let Some(first) = self.chunks.get(split(log.front).0) else { return };
        prefetch_index(&self.chunks, first.next as usize);
        if stamps {
            prefetch_item(self.stamps.as_flattened(), first.next as usize * BURSTS_PER_CHUNK);
        }
    }

    /// Starts loading the stamps of the first two bursts, if they share a chunk.
    #[inline(always)]
    pub fn prefetch_front_stamps(&self, log: &Log) {
        let (number, place) = split(log.front);
        let first = number * BURSTS_PER_CHUNK + place;
        prefetch_index(self.stamps.as_flattened(), first);
        prefetch_index(self.stamps.as_flattened(), first + 2);
    }

    #[inline(always)]
    pub fn prefetch_back(&self, log: &Log) {
        prefetch_index(&self.chunks, split(log.back).0);
    }

    #[inline(always)]
    pub fn prefetch_back_stamp(&self, log: &Log) {
        let (number, place) = split(log.back);
        prefetch_item(self.stamps.as_flattened(), number * BURSTS_PER_CHUNK + place + 1);
    }

    #[inline(always)]
    fn take_chunk(&mut self) -> u32 {
        self.free_chunks -= 1;
        match self.chunks.get(self.free as usize) {
            Some(chunk) => {
                prefetch_index(&self.chunks, chunk.next as usize);
                std::mem::replace(&mut self.free, chunk.next)
            }
            None => self.grow(),
        }
    }

    #[cold]
    fn grow(&mut self) -> u32 {
        self.chunks.push(Chunk::default());
        self.chunks.len() as u32 - 1
    }

    /// Returns the chunk that followed it.
    #[inline(always)]
    fn give_back(&mut self, chunk: usize) -> u32 {
        self.free_chunks += 1;
        std::mem::replace(&mut self.chunks[chunk].next, std::mem::replace(&mut self.free, chunk as u32))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn logs_sharing_an_arena_keep_their_bursts_and_stamps(
            steps in prop::collection::vec((0..3usize, prop::bool::weighted(0.6), 0..3u32), 0..400),
            warm in 0..10usize,
        ) {
            let mut arena = LogArena::new(8);
            arena.warm_up(warm);
            let mut logs = [Log::default(); 3];
            let mut models: [VecDeque<_>; 3] = Default::default();
            for (number, (which, push, stamp)) in (0..).zip(steps) {
                let (log, model) = (&mut logs[which], &mut models[which]);
                if push && arena.has_free_chunk() {
                    let burst = (Instant(u64::from(number) << 40), number, SendStamp([0, 0, 0, 0, stamp * number]));
                    arena.push(log, burst.0, burst.1, burst.2);
                    model.push_back(burst);
                } else if model.pop_front().is_some() {
                    arena.drop_front(log);
                }
                let front = arena.front(log).map(|it| (it.at(), it.end, arena.front_stamp(log, it)));
                prop_assert_eq!(front.as_ref(), model.front());
                prop_assert_eq!(arena.back(log).map(|it| it.end), model.back().map(|it| it.1));
            }
            logs.iter_mut().for_each(|log| arena.clear(log));
            prop_assert!(arena.is_whole());
        }
    }
}
