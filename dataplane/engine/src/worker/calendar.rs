//! Where flows wait for their departure times. Nothing leaves early.
//!
//! Most wait for microseconds and are never cancelled, so a ring of singly linked buckets serves them, at a third
//! of a [`Wheel`]'s cost. Those beyond the ring's reach wait in one.

use arrayvec::ArrayVec;
use ssgen_arena::prefetch_item;
use ssgen_congestion::Instant;

use super::table::Slot;
use super::wheel::Wheel;

/// A tick is 256 ns. The ring reaches 33 ms, or 134 ms for many flows, which each send less often.
const TICK_BITS: u32 = 8;
const BUCKETS: usize = 1 << 17;
const BUCKETS_FOR_MANY: usize = 1 << 19;

/// How many entries may wait for their buckets to be loaded.
const PENDING: usize = 64;

/// A link is the slot plus one, so that untouched memory means "none". With this bit, that slot has a `next`.
const HAS_NEXT: u32 = 1 << 31;

pub struct Calendar {
    heads: Vec<u32>,
    next: Vec<u32>,
    /// Which buckets may have an entry, and which words of that are not zero.
    occupied: Vec<u64>,
    summary: Vec<u64>,
    /// All entries of the ring lie within one lap from this tick on.
    start: u64,
    /// The tick of the earliest; `u64::MAX` if there is none.
    earliest: u64,
    /// Entries with their buckets, which are not linked yet.
    pending: ArrayVec<(Slot, u32), PENDING>,
    distant: Wheel,
}

#[inline(always)]
fn tick_of(deadline: Instant) -> u64 {
    deadline.0.wrapping_add((1 << TICK_BITS) - 1) >> TICK_BITS
}

impl Calendar {
    pub fn new(slots: usize, are_many: bool) -> Self {
        let buckets = if are_many { BUCKETS_FOR_MANY } else { BUCKETS };
        Self {
            heads: vec![0; buckets],
            next: vec![0; slots],
            occupied: vec![0; buckets / 64],
            summary: vec![0; buckets / 64 / 64],
            start: 0,
            earliest: u64::MAX,
            pending: ArrayVec::new(),
            distant: Wheel::new(slots),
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

    #[inline(always)]
    fn bucket_of(&self, tick: u64) -> usize {
        tick as usize & (self.heads.len() - 1)
    }

    /// `slot` must not be waiting already.
    #[inline(always)]
    pub fn set(&mut self, slot: Slot, deadline: Instant) {
        let tick = tick_of(deadline);
        if tick.wrapping_sub(self.start) >= self.heads.len() as u64 {
            return self.set_distant(slot, deadline);
        }
        let bucket = self.bucket_of(tick);
        if self.pending.is_full() {
            self.link_pending();
        }
        prefetch_item(&self.heads, bucket);
        self.pending.push((slot, bucket as u32));
        self.earliest = self.earliest.min(tick);
    }

    #[inline(never)]
    fn link_pending(&mut self) {
        for place in 0..self.pending.len() {
            let (slot, bucket) = (self.pending[place].0, self.pending[place].1 as usize);
            self.link(slot, bucket);
            self.occupied[bucket / 64] |= 1 << (bucket % 64);
            self.summary[bucket / 4096] |= 1 << (bucket / 64 % 64);
        }
        self.pending.clear();
    }

    #[inline(always)]
    fn link(&mut self, slot: Slot, bucket: usize) {
        let head = &mut self.heads[bucket];
        if *head == 0 {
            *head = slot.0 + 1;
        } else {
            self.next[slot.index()] = std::mem::replace(head, (slot.0 + 1) | HAS_NEXT);
        }
    }

    /// The slot that `link` leads to. It moves `link` on to the next.
    #[inline(always)]
    fn follow(&self, link: &mut u32) -> Option<Slot> {
        let slot = Slot((*link & !HAS_NEXT).checked_sub(1)?);
        *link = if *link & HAS_NEXT == 0 { 0 } else { self.next[slot.index()] };
        Some(slot)
    }

    #[inline(never)]
    fn set_distant(&mut self, slot: Slot, deadline: Instant) {
        self.distant.set(slot, deadline);
    }

    /// Says whether `slot` was waiting for `deadline`, and so could be taken out.
    pub fn cancel(&mut self, slot: Slot, deadline: Instant) -> bool {
        if self.distant.cancel(slot) {
            return true;
        }
        self.link_pending();
        let bucket = self.bucket_of(tick_of(deadline));
        let (mut link, mut found) = (std::mem::take(&mut self.heads[bucket]), false);
        while let Some(other) = self.follow(&mut link) {
            if other == slot {
                found = true;
            } else {
                self.link(other, bucket);
            }
        }
        found
    }

    /// Hands over what is due, tick by tick, until that is at least `enough`.
    #[inline(always)]
    pub fn take_due(&mut self, now: Instant, enough: usize, mut each: impl FnMut(Slot)) {
        let (tick, mut taken) = (now.0 >> TICK_BITS, 0);
        if self.earliest <= tick {
            self.link_pending();
        }
        while self.earliest <= tick && taken < enough {
            let bucket = self.bucket_of(self.earliest);
            let mut link = std::mem::take(&mut self.heads[bucket]);
            while let Some(slot) = self.follow(&mut link) {
                each(slot);
                taken += 1;
            }
            let word = &mut self.occupied[bucket / 64];
            *word &= !(1 << (bucket % 64));
            self.earliest = match *word >> (bucket % 64) {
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
        for step in 0..=self.summary.len() {
            let group = (word / 64 + step) & (self.summary.len() - 1);
            let words = self.summary[group] & if step == 0 { !1 << (word % 64) } else { !0 };
            if words != 0 {
                let word = group * 64 + words.trailing_zeros() as usize;
                let bucket = word as u64 * 64 + u64::from(self.occupied[word].trailing_zeros());
                return self.earliest + self.bucket_of(bucket.wrapping_sub(self.earliest)) as u64;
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
            are_many: bool,
        ) {
            let (mut calendar, mut deadlines, mut now) = (Calendar::new(100, are_many), [None; 100], Instant::ZERO);
            for (index, delay, pause, enough) in steps {
                if let Some(deadline) = deadlines[index].take_if(|_| enough == 1) {
                    prop_assert!(calendar.cancel(Slot(index as u32), deadline));
                    prop_assert!(!calendar.cancel(Slot(index as u32), deadline));
                } else if deadlines[index].is_none() {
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
