//! Where flows wait for their departure times. Nothing leaves early.
//!
//! Most wait for microseconds and are never cancelled, so a ring of singly linked buckets serves them, at a third
//! of a [`Wheel`]'s cost. Those beyond the ring's reach wait in one.

use arrayvec::ArrayVec;
use ssgen_arena::prefetch_item;
use ssgen_congestion::Instant;

use super::table::Slot;
use super::wheel::Wheel;

/// A tick is 256 ns, and the ring reaches 33 ms.
const TICK_BITS: u32 = 8;
const BUCKETS: usize = 1 << 17;
const WORDS: usize = BUCKETS / 64;
const GROUPS: usize = WORDS / 64;

/// How many entries may wait for their buckets to be loaded.
const PENDING: usize = 64;

/// Links hold the slot plus one, so that untouched memory means "none".
pub struct Calendar {
    heads: Box<[u32; BUCKETS]>,
    next: Vec<u32>,
    /// Which buckets have an entry, and which words of that are not zero.
    occupied: Box<[u64; WORDS]>,
    summary: [u64; GROUPS],
    /// All entries of the ring lie in the `BUCKETS` ticks from this one on.
    start: u64,
    /// The tick of the earliest; `u64::MAX` if there is none.
    earliest: u64,
    /// Entries with their buckets, which are not linked yet.
    pending: ArrayVec<(Slot, u32), PENDING>,
    distant: Wheel,
}

fn zeros<T: Copy + Default + std::fmt::Debug, const N: usize>() -> Box<[T; N]> {
    vec![T::default(); N].try_into().expect("the length is N")
}

impl Calendar {
    pub fn new(slots: usize) -> Self {
        let (next, distant) = (vec![0; slots], Wheel::new(slots));
        Self {
            heads: zeros(),
            next,
            occupied: zeros(),
            summary: [0; GROUPS],
            start: 0,
            earliest: u64::MAX,
            pending: ArrayVec::new(),
            distant,
        }
    }

    /// Touches the ring, so that its first lap takes no page fault.
    pub fn warm_up(&mut self) {
        std::hint::black_box(&mut self.heads).fill(0);
    }

    #[inline]
    pub fn next_due(&self) -> Instant {
        Instant(self.earliest.saturating_mul(1 << TICK_BITS)).min(self.distant.next_due())
    }

    /// `slot` must not be waiting already.
    #[inline(always)]
    pub fn set(&mut self, slot: Slot, deadline: Instant) {
        let tick = deadline.0.wrapping_add((1 << TICK_BITS) - 1) >> TICK_BITS;
        if tick.wrapping_sub(self.start) >= BUCKETS as u64 {
            return self.set_distant(slot, deadline);
        }
        let bucket = tick as usize % BUCKETS;
        if self.pending.is_full() {
            self.link_pending();
        }
        prefetch_item(&self.heads[..], bucket);
        prefetch_item(&self.next, slot.index());
        self.pending.push((slot, bucket as u32));
        self.earliest = self.earliest.min(tick);
    }

    #[inline(never)]
    fn link_pending(&mut self) {
        for &(slot, bucket) in &self.pending {
            let bucket = bucket as usize % BUCKETS;
            self.next[slot.index()] = std::mem::replace(&mut self.heads[bucket], slot.0 + 1);
            self.occupied[bucket / 64] |= 1 << (bucket % 64);
            self.summary[bucket / 4096] |= 1 << (bucket / 64 % 64);
        }
        self.pending.clear();
    }

    #[inline(never)]
    fn set_distant(&mut self, slot: Slot, deadline: Instant) {
        self.distant.set(slot, deadline);
    }

    /// Says whether `slot` was beyond the ring, and so could be taken out.
    pub fn cancel_distant(&mut self, slot: Slot) -> bool {
        self.distant.cancel(slot)
    }

    /// Hands over what is due, tick by tick, until that is at least `enough`.
    #[inline(always)]
    pub fn take_due(&mut self, now: Instant, enough: usize, mut each: impl FnMut(Slot)) {
        let (tick, mut taken) = (now.0 >> TICK_BITS, 0);
        if self.earliest <= tick {
            self.link_pending();
        }
        while self.earliest <= tick && taken < enough {
            let bucket = self.earliest as usize % BUCKETS;
            let mut link = std::mem::take(&mut self.heads[bucket]);
            while let Some(index) = link.checked_sub(1) {
                each(Slot(index));
                (link, taken) = (self.next[index as usize], taken + 1);
            }
            self.occupied[bucket / 64] &= !(1 << (bucket % 64));
            self.earliest = match self.occupied[bucket / 64] >> (bucket % 64) {
                0 => self.earliest_after_word(bucket / 64),
                later => self.earliest + u64::from(later.trailing_zeros()),
            };
        }
        self.start = self.start.max(self.earliest.min(tick));
        while taken < enough
            && let Some(slot) = self.distant.pop(now)
        {
            each(slot);
            taken += 1;
        }
    }

    /// Goes once round the ring, which ends with what `word` has of the next lap.
    #[inline(never)]
    fn earliest_after_word(&mut self, word: usize) -> u64 {
        if self.occupied[word] == 0 {
            self.summary[word / 64] &= !(1 << (word % 64));
        }
        for step in 0..=GROUPS {
            let group = (word / 64 + step) % GROUPS;
            let words = self.summary[group] & if step == 0 { !1 << (word % 64) } else { !0 };
            if words != 0 {
                let word = group * 64 + words.trailing_zeros() as usize;
                let bucket = word as u64 * 64 + u64::from(self.occupied[word].trailing_zeros());
                return self.earliest + bucket.wrapping_sub(self.earliest) % BUCKETS as u64;
            }
        }
        u64::MAX
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use ssgen_congestion::Span;

    use super::*;

    /// From nanoseconds to many laps, evenly by order of magnitude.
    fn span() -> impl Strategy<Value = Span> {
        (0..30u32, any::<u64>()).prop_map(|(bits, random)| Span(random & ((1 << bits) - 1)))
    }

    proptest! {
        #[test]
        fn entries_leave_once_never_early_and_within_a_tick(
            steps in prop::collection::vec((0..100usize, span(), span(), 1..5usize), 1..400),
        ) {
            let (mut calendar, mut deadlines, mut now) = (Calendar::new(100), [None; 100], Instant::ZERO);
            for (index, delay, pause, enough) in steps {
                if deadlines[index].is_none() {
                    deadlines[index] = Some(now + delay);
                    calendar.set(Slot(index as u32), now + delay);
                }
                now += pause / 8;
                let mut due = Vec::new();
                calendar.take_due(now, enough, |slot| due.push(slot));
                while calendar.next_due() <= now {
                    calendar.take_due(now, enough, |slot| due.push(slot));
                }
                for slot in due {
                    prop_assert!(deadlines[slot.index()].take().is_some_and(|deadline| deadline <= now));
                }
                for &deadline in deadlines.iter().flatten() {
                    prop_assert!(deadline + Span(1 << TICK_BITS) > calendar.next_due());
                }
            }
        }
    }
}
