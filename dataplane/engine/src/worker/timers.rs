//! TCP's timers, which are set far ahead, move later with each ACK, and seldom expire.
//!
//! Among many flows, each pass of such a timer through a [`Wheel`] costs a dozen cache misses. So distant ones lie in
//! a plain array, which is read through once in each period. Those that are near, and have not moved, enter the wheel.

use arrayvec::ArrayVec;
use ssgen_congestion::Instant;

use super::table::Slot;
use super::wheel::Wheel;

/// A period is 17 ms. A timer is near if it falls in this one or the next, so a scan has a whole period to find it.
const PERIOD_BITS: u32 = 24;
const NEAR_PERIODS: u32 = 2;

/// One step of a scan reads so many slots, and ends early once it has found nearly `FOUND`.
const SLOTS_PER_STEP: usize = 4096;
const GROUP: usize = 16;
const FOUND: usize = 2 * GROUP;

/// In place of a period. `NO_TIMER` is what untouched memory holds.
const NO_TIMER: u32 = 0;
const IN_WHEEL: u32 = u32::MAX;

pub struct Timers {
    near: Wheel,
    /// For each slot, the period in which its timer falls. Empty for few flows, which use the wheel alone.
    periods: Vec<u32>,
    /// No slot from here on has had a timer.
    used: usize,
    /// The first period that is not near.
    far: u32,
    /// The next slot of the scan, and when to go on with it.
    cursor: usize,
    scan_at: Instant,
}

fn period_of(time: Instant) -> u32 {
    (time.0 >> PERIOD_BITS).min((IN_WHEEL - 1).into()) as u32
}

impl Timers {
    pub fn new(slots: usize, are_many: bool) -> Self {
        let periods = vec![NO_TIMER; if are_many { slots.next_multiple_of(GROUP) } else { 0 }];
        Self {
            near: Wheel::new(slots),
            periods,
            used: 0,
            far: NEAR_PERIODS,
            cursor: 0,
            scan_at: Instant::NEVER,
        }
    }

    /// Neither `pop` nor `scan` has anything to do before this.
    #[inline]
    pub fn next_due(&self) -> Instant {
        self.near.next_due().min(self.scan_at)
    }

    /// Adds or moves `slot`.
    #[inline(never)]
    pub fn set(&mut self, slot: Slot, deadline: Instant) {
        let Some(place) = self.periods.get_mut(slot.index()) else { return self.near.set(slot, deadline) };
        if period_of(deadline) < self.far {
            *place = IN_WHEEL;
            return self.near.set(slot, deadline);
        }
        if std::mem::replace(place, period_of(deadline)) == IN_WHEEL {
            self.near.cancel(slot);
        }
        self.used = self.used.max(slot.index() + 1);
        self.scan_at = self.scan_at.min(self.next_scan());
    }

    #[inline]
    pub fn cancel(&mut self, slot: Slot) {
        if self
            .periods
            .get_mut(slot.index())
            .is_none_or(|place| std::mem::replace(place, NO_TIMER) == IN_WHEEL)
        {
            self.near.cancel(slot);
        }
    }

    /// A slot that is due. After `None`, more may be due if `next_due` says so.
    #[inline]
    pub fn pop(&mut self, now: Instant) -> Option<Slot> {
        self.near.pop(now)
    }

    #[inline]
    pub fn is_time_to_scan(&self, now: Instant) -> bool {
        now >= self.scan_at
    }

    /// Takes out some of the timers that have come near. The caller sets each again, to the time that it has by now.
    pub fn scan(&mut self, now: Instant) -> ArrayVec<Slot, FOUND> {
        if self.cursor == 0 {
            self.far = self.far.max(period_of(now).saturating_add(NEAR_PERIODS));
        }
        let (mut found, last_near) = (ArrayVec::new(), self.far - 1);
        let is_near = |period: u32| period.wrapping_sub(1) < last_near;
        let end = self.used.next_multiple_of(GROUP).min(self.cursor + SLOTS_PER_STEP);
        for group in self.periods[self.cursor..end].as_chunks_mut::<GROUP>().0 {
            // With no early exit, this is a few vector instructions.
            if group.iter().fold(false, |any, &period| any | is_near(period)) {
                for (index, period) in (self.cursor..).zip(group).filter(|(_, period)| is_near(**period)) {
                    *period = NO_TIMER;
                    found.push(Slot(index as u32));
                }
            }
            self.cursor += GROUP;
            if found.remaining_capacity() < GROUP {
                break;
            }
        }
        if self.cursor >= self.used {
            (self.cursor, self.scan_at) = (0, self.next_scan());
        }
        found
    }

    /// When `far` becomes near.
    fn next_scan(&self) -> Instant {
        Instant(u64::from(self.far - NEAR_PERIODS + 1) << PERIOD_BITS)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use ssgen_congestion::Span;

    use super::*;

    /// From nanoseconds to seconds, evenly by order of magnitude.
    fn span() -> impl Strategy<Value = Span> {
        (0..32u32, any::<u64>()).prop_map(|(bits, random)| Span(random & ((1 << bits) - 1)))
    }

    proptest! {
        #[test]
        fn timers_fire_once_never_early_and_within_a_tick(
            apart in prop::sample::select(vec![1, 3, 160]),
            are_many: bool,
            steps in prop::collection::vec((0..100u32, prop::option::weighted(0.9, span()), span()), 1..300),
        ) {
            let mut timers = Timers::new(16_001, are_many);
            let (mut deadlines, mut now) = ([None; 100], Instant::ZERO);
            let index = |slot: Slot| (slot.0 / apart) as usize;
            for (number, delay, pause) in steps {
                let slot = Slot(number * apart);
                deadlines[index(slot)] = delay.map(|delay| now + delay);
                match delay {
                    Some(delay) => timers.set(slot, now + delay),
                    None => timers.cancel(slot),
                }
                let end = now + pause / 16;
                while timers.next_due() <= end {
                    now = now.max(timers.next_due());
                    if timers.is_time_to_scan(now) {
                        for slot in timers.scan(now) {
                            timers.set(slot, deadlines[index(slot)].expect("it was set"));
                        }
                    }
                    if let Some(slot) = timers.pop(now) {
                        let deadline = deadlines[index(slot)].take().expect("it was set");
                        prop_assert!(deadline <= now && now - deadline <= Span(256));
                    }
                }
                now = end;
                prop_assert!(deadlines.iter().flatten().all(|&deadline| deadline + Span(256) > now));
            }
        }
    }
}
