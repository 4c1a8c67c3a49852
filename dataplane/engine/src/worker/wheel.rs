//! A hierarchical timing wheel of flow slots, each in it at most once. Nothing fires early.

use ssgen_congestion::Instant;

use super::table::Slot;

/// A tick is 256 ns: finer than a poll, so the wheel adds no jitter of its own.
const TICK_BITS: u32 = 8;
const DIGIT_BITS: u32 = 12;
const BUCKETS_PER_LEVEL: usize = 1 << DIGIT_BITS;
/// Four levels reach two years.
const LEVELS: usize = 4;
const TICK_MASK: u64 = (1 << (DIGIT_BITS * LEVELS as u32)) - 1;
const BUCKET_SHIFT: u32 = DIGIT_BITS * LEVELS as u32;

/// The most entries that one call moves down a level, so that a crowded bucket stalls no turn.
const MOVES_PER_CALL: usize = 64;

/// Entries are in circular lists. Links hold the slot plus one, so that untouched memory means "none".
pub struct Wheel {
    /// Per slot: next, previous.
    links: Vec<[u32; 2]>,
    /// Per slot: the bucket plus one above the tick; zero if absent.
    places: Vec<u64>,
    heads: Vec<u32>,
    occupied: Vec<u64>,
    /// Per level, which words of `occupied` are not zero.
    summary: [u64; LEVELS],
    /// The tick that the levels are relative to.
    elapsed: u64,
    /// The bucket that is being emptied; `elapsed` waits for it.
    open: usize,
    next_due: Instant,
}

impl Wheel {
    pub fn new(slots: usize) -> Self {
        Self {
            links: vec![[0; 2]; slots],
            places: vec![0; slots],
            heads: vec![0; LEVELS * BUCKETS_PER_LEVEL],
            occupied: vec![0; LEVELS * BUCKETS_PER_LEVEL / 64],
            summary: [0; LEVELS],
            elapsed: 0,
            open: 0,
            next_due: Instant::NEVER,
        }
    }

    /// No entry is due before this.
    #[inline]
    pub fn next_due(&self) -> Instant {
        self.next_due
    }

    /// Adds or moves `slot`.
    #[inline(never)]
    pub fn set(&mut self, slot: Slot, deadline: Instant) {
        self.cancel(slot);
        self.link(slot, deadline.0.div_ceil(1 << TICK_BITS).clamp(self.elapsed, TICK_MASK));
    }

    /// Says whether `slot` was in the wheel.
    #[inline]
    pub fn cancel(&mut self, slot: Slot) -> bool {
        let place = self.places[slot.index()];
        if place != 0 {
            self.unlink(slot, (place >> BUCKET_SHIFT) as usize - 1);
        }
        place != 0
    }

    /// A slot that is due. After `None`, more may be due if `next_due` says so.
    #[inline]
    pub fn pop(&mut self, now: Instant) -> Option<Slot> {
        if now < self.next_due { None } else { self.advance(now.0 >> TICK_BITS) }
    }

    fn advance(&mut self, now: u64) -> Option<Slot> {
        for _ in 0..MOVES_PER_CALL {
            if self.heads[self.open] == 0 && !self.open_earliest(now) {
                break;
            }
            let slot = Slot(self.heads[self.open] - 1);
            let tick = self.places[slot.index()] & TICK_MASK;
            self.unlink(slot, self.open);
            if tick <= now {
                return Some(slot);
            }
            self.link(slot, tick);
        }
        None
    }

    fn open_earliest(&mut self, now: u64) -> bool {
        let Some(level) = self.summary.iter().position(|&words| words != 0) else {
            self.next_due = Instant::NEVER;
            return false;
        };
        let word = level * 64 + self.summary[level].trailing_zeros() as usize;
        let bucket = word * 64 + self.occupied[word].trailing_zeros() as usize;
        let shift = level as u32 * DIGIT_BITS;
        let above = self.elapsed >> (shift + DIGIT_BITS) << DIGIT_BITS;
        let start = (above | (bucket % BUCKETS_PER_LEVEL) as u64) << shift;
        self.next_due = Instant(start << TICK_BITS);
        if start <= now {
            (self.elapsed, self.open) = (start, bucket);
        }
        start <= now
    }

    #[inline]
    fn link(&mut self, slot: Slot, tick: u64) {
        let level = ((tick ^ self.elapsed) | 1).ilog2() / DIGIT_BITS;
        let digits = tick >> (level * DIGIT_BITS);
        let bucket = level as usize * BUCKETS_PER_LEVEL + digits as usize % BUCKETS_PER_LEVEL;
        self.places[slot.index()] = (bucket as u64 + 1) << BUCKET_SHIFT | tick;
        self.next_due = self.next_due.min(Instant(digits << (level * DIGIT_BITS + TICK_BITS)));
        let (new, first) = (slot.0 + 1, self.heads[bucket]);
        if first == 0 {
            self.heads[bucket] = new;
            self.links[slot.index()] = [new; 2];
            self.occupied[bucket / 64] |= 1 << (bucket % 64);
            self.summary[level as usize] |= 1 << (bucket / 64 % 64);
        } else {
            let last = std::mem::replace(&mut self.links[first as usize - 1][1], new);
            self.links[last as usize - 1][0] = new;
            self.links[slot.index()] = [first, last];
        }
    }

    #[inline]
    fn unlink(&mut self, slot: Slot, bucket: usize) {
        self.places[slot.index()] = 0;
        let (old, [next, previous]) = (slot.0 + 1, self.links[slot.index()]);
        if next == old {
            self.heads[bucket] = 0;
            self.occupied[bucket / 64] &= !(1 << (bucket % 64));
            if self.occupied[bucket / 64] == 0 {
                self.summary[bucket / BUCKETS_PER_LEVEL] &= !(1 << (bucket / 64 % 64));
            }
            return;
        }
        self.links[next as usize - 1][1] = previous;
        self.links[previous as usize - 1][0] = next;
        if self.heads[bucket] == old {
            self.heads[bucket] = next;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use ssgen_congestion::Span;

    use super::*;

    /// From nanoseconds to days, evenly by order of magnitude.
    fn span() -> impl Strategy<Value = Span> {
        (0..48u32, any::<u64>()).prop_map(|(bits, random)| Span(random & ((1 << bits) - 1)))
    }

    proptest! {
        #[test]
        fn entries_fire_once_never_early_and_within_a_tick(
            steps in prop::collection::vec((0..100u32, prop::option::weighted(0.9, span()), span()), 1..300),
        ) {
            let (mut wheel, mut deadlines, mut now) = (Wheel::new(100), [None; 100], Instant::ZERO);
            for (slot, delay, pause) in steps {
                deadlines[slot as usize] = delay.map(|delay| now + delay);
                match delay {
                    Some(delay) => wheel.set(Slot(slot), now + delay),
                    None => _ = wheel.cancel(Slot(slot)),
                }
                now += pause / 64;
                while wheel.next_due() <= now {
                    if let Some(slot) = wheel.pop(now) {
                        prop_assert!(deadlines[slot.index()].take().is_some_and(|deadline| deadline <= now));
                    }
                }
                for &deadline in deadlines.iter().flatten() {
                    prop_assert!(deadline + Span(1 << TICK_BITS) > wheel.next_due());
                }
            }
        }
    }
}
