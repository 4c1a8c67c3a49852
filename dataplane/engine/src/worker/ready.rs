//! The flows whose departure time has come, in the order in which they are served.

use super::table::Slot;

/// A ring whose length is a power of two, so that a step costs a mask where a `VecDeque` compares and subtracts.
pub struct ReadyQueue {
    slots: Box<[u32]>,
    mask: usize,
    front: usize,
    back: usize,
}

impl ReadyQueue {
    /// Each of `slots` may be in it once. One that was peeked at may come back before it is dropped.
    pub fn new(slots: usize) -> Self {
        let len = slots.next_power_of_two();
        Self { slots: vec![0; len].into(), mask: len - 1, front: 0, back: 0 }
    }

    #[inline(always)]
    fn place(&self, count: usize) -> usize {
        count & self.mask
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.front == self.back
    }

    #[inline(always)]
    pub fn front(&self) -> Option<Slot> {
        (!self.is_empty()).then(|| Slot(self.slots[self.place(self.front)]))
    }

    /// Copies the first flows into `into`: at least one, if there is any and it fits.
    #[inline(always)]
    pub fn peek<'a>(&self, into: &'a mut [Slot]) -> &'a [Slot] {
        let unwrapped = &self.slots[self.place(self.front)..];
        let len = self.back.wrapping_sub(self.front).min(unwrapped.len()).min(into.len());
        into.iter_mut().zip(&unwrapped[..len]).for_each(|(copy, &slot)| *copy = Slot(slot));
        &into[..len]
    }

    /// It must have that many.
    #[inline(always)]
    pub fn drop_front(&mut self, count: usize) {
        self.front = self.front.wrapping_add(count);
    }

    #[inline(always)]
    pub fn push_back(&mut self, slot: Slot) {
        self.slots[self.place(self.back)] = slot.0;
        self.back = self.back.wrapping_add(1);
    }

    pub fn push_front(&mut self, slot: Slot) {
        self.front = self.front.wrapping_sub(1);
        self.slots[self.place(self.front)] = slot.0;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_keeps_the_order_of_a_deque(steps in prop::collection::vec(0..3, 0..100)) {
            let (mut queue, mut model) = (ReadyQueue::new(4), VecDeque::new());
            for (slot, step) in (0..).map(Slot).zip(steps) {
                if step == 0 || model.len() == 4 {
                    model.pop_front().inspect(|_| queue.drop_front(1));
                } else if step == 1 {
                    queue.push_back(slot);
                    model.push_back(slot);
                } else {
                    queue.push_front(slot);
                    model.push_front(slot);
                }
                prop_assert_eq!(queue.is_empty(), model.is_empty());
                prop_assert_eq!(queue.front(), model.front().copied());
                let mut room = [Slot(0); 3];
                let peeked = queue.peek(&mut room);
                prop_assert!(peeked.is_empty() == model.is_empty() && peeked.iter().eq(model.iter().take(peeked.len())));
            }
        }
    }
}
