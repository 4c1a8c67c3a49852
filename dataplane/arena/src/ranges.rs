//! Ordered sets of disjoint ranges, as treaps.
//!
//! Finding a range costs O(log n). Adding one beside a known neighbour, removing one and stepping to the
//! next cost O(1) on average, which is all that most ACKs need.

use std::ops::{Index, IndexMut};

use super::{NONE, prefetch_item};

const LEFT: usize = 0;
const RIGHT: usize = 1;

/// A range's place in its arena, valid until it is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RangeId(std::num::NonZeroU32);

impl RangeId {
    #[inline]
    fn new(index: u32) -> Option<Self> {
        std::num::NonZeroU32::new(index.wrapping_add(1)).map(Self)
    }

    #[inline]
    fn index(self) -> u32 {
        self.0.get() - 1
    }
}

/// `start..end` and what its owner knows of it. The bounds may be moved as long as the order holds.
#[derive(Clone, Copy, Debug)]
pub struct Range<T> {
    pub start: u64,
    pub end: u64,
    pub value: T,
    parent: u32,
    children: [u32; 2],
}

/// One set in a [`RangeArena`].
#[derive(Clone, Copy, Debug)]
pub struct RangeSet {
    root: u32,
    /// The first and the last.
    ends: [u32; 2],
}

impl Default for RangeSet {
    fn default() -> Self {
        Self { root: NONE, ends: [NONE; 2] }
    }
}

impl RangeSet {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.root == NONE
    }

    #[inline]
    pub fn first(&self) -> Option<RangeId> {
        RangeId::new(self.ends[LEFT])
    }

    #[inline]
    pub fn last(&self) -> Option<RangeId> {
        RangeId::new(self.ends[RIGHT])
    }
}

#[derive(Debug)]
pub struct RangeArena<T> {
    nodes: Vec<Range<T>>,
    /// Linked through `parent`.
    free: u32,
    capacity: usize,
    in_use: usize,
}

/// The heap order of the treap: a hash, so that it needs no storage and no generator.
#[inline]
fn priority(index: u32) -> u32 {
    let mixed = index.wrapping_mul(0x9E37_79B1);
    (mixed ^ (mixed >> 15)).wrapping_mul(0x85EB_CA6B)
}

impl<T: Copy> RangeArena<T> {
    pub fn new(capacity: usize) -> Self {
        let capacity = capacity.min(NONE as usize);
        Self { nodes: Vec::with_capacity(capacity), free: NONE, capacity, in_use: 0 }
    }

    /// Touches the first `ranges` now, so that their first use takes no page fault.
    pub fn warm_up(&mut self, ranges: usize, value: T) {
        let (first, end) = (self.nodes.len(), ranges.min(self.capacity));
        for index in first..end {
            let parent = if index + 1 < end { index as u32 + 1 } else { self.free };
            self.nodes.push(Range { start: 0, end: 0, value, parent, children: [NONE; 2] });
        }
        if first < end {
            self.free = first as u32;
        }
    }

    #[inline]
    pub fn in_use(&self) -> usize {
        self.in_use
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.capacity - self.in_use
    }

    #[inline]
    pub fn prefetch(&self, id: RangeId) {
        prefetch_item(&self.nodes, id.index() as usize);
    }

    /// The first range that ends after `offset`.
    pub fn first_ending_after(&self, set: &RangeSet, offset: u64) -> Option<RangeId> {
        if self[set.last()?].end <= offset {
            return None;
        }
        if self[set.first()?].end > offset {
            return set.first();
        }
        let (mut at, mut found) = (set.root, NONE);
        while at != NONE {
            let node = self.node(at);
            if node.end > offset {
                found = at;
            }
            at = node.children[usize::from(node.end <= offset)];
        }
        RangeId::new(found)
    }

    pub fn next(&self, id: RangeId) -> Option<RangeId> {
        RangeId::new(self.neighbour(id.index(), RIGHT))
    }

    pub fn previous(&self, id: RangeId) -> Option<RangeId> {
        RangeId::new(self.neighbour(id.index(), LEFT))
    }

    /// Adds `range` just before `successor`, or last if that is `None`. Returns `None` if the arena is full.
    pub fn insert_before(
        &mut self,
        set: &mut RangeSet,
        successor: Option<RangeId>,
        range: std::ops::Range<u64>,
        value: T,
    ) -> Option<RangeId> {
        let (parent, side) = match successor.map(RangeId::index) {
            None => (set.ends[RIGHT], RIGHT),
            Some(after) => match self.node(after).children[LEFT] {
                NONE => (after, LEFT),
                left => (self.outermost(left, RIGHT), RIGHT),
            },
        };
        let node = Range { start: range.start, end: range.end, value, parent, children: [NONE; 2] };
        let new = self.store(node)?;
        if parent == NONE {
            *set = RangeSet { root: new, ends: [new; 2] };
            return RangeId::new(new);
        }
        self.node_mut(parent).children[side] = new;
        if set.ends[side] == parent {
            set.ends[side] = new;
        }
        while self.node(new).parent != NONE && priority(new) > priority(self.node(new).parent) {
            self.rotate_up(set, new);
        }
        RangeId::new(new)
    }

    pub fn remove(&mut self, set: &mut RangeSet, id: RangeId) {
        let old = id.index();
        for side in [LEFT, RIGHT] {
            if set.ends[side] == old {
                set.ends[side] = self.neighbour(old, 1 - side);
            }
        }
        let only_child = loop {
            match self.node(old).children {
                [NONE, child] | [child, NONE] => break child,
                [left, right] => {
                    self.rotate_up(set, if priority(left) > priority(right) { left } else { right })
                }
            }
        };
        self.replace(set, old, only_child);
        self.node_mut(old).parent = std::mem::replace(&mut self.free, old);
        self.in_use -= 1;
    }

    pub fn clear(&mut self, set: &mut RangeSet) {
        while let Some(first) = set.first() {
            self.remove(set, first);
        }
    }

    #[inline]
    fn node(&self, index: u32) -> &Range<T> {
        &self.nodes[index as usize]
    }

    #[inline]
    fn node_mut(&mut self, index: u32) -> &mut Range<T> {
        &mut self.nodes[index as usize]
    }

    fn store(&mut self, node: Range<T>) -> Option<u32> {
        let index = if self.free != NONE {
            let index = self.free;
            self.free = std::mem::replace(self.node_mut(index), node).parent;
            index
        } else if self.nodes.len() < self.capacity {
            self.nodes.push(node);
            self.nodes.len() as u32 - 1
        } else {
            return None;
        };
        self.in_use += 1;
        Some(index)
    }

    fn outermost(&self, mut at: u32, side: usize) -> u32 {
        while self.node(at).children[side] != NONE {
            at = self.node(at).children[side];
        }
        at
    }

    fn neighbour(&self, mut at: u32, side: usize) -> u32 {
        let child = self.node(at).children[side];
        if child != NONE {
            return self.outermost(child, 1 - side);
        }
        loop {
            let parent = self.node(at).parent;
            if parent == NONE || self.node(parent).children[side] != at {
                return parent;
            }
            at = parent;
        }
    }

    /// Hangs `new`, which may be nothing, where `old` hangs.
    fn replace(&mut self, set: &mut RangeSet, old: u32, new: u32) {
        let parent = self.node(old).parent;
        if parent == NONE {
            set.root = new;
        } else {
            let children = &mut self.node_mut(parent).children;
            children[usize::from(children[RIGHT] == old)] = new;
        }
        if new != NONE {
            self.node_mut(new).parent = parent;
        }
    }

    fn rotate_up(&mut self, set: &mut RangeSet, child: u32) {
        let parent = self.node(child).parent;
        let side = usize::from(self.node(parent).children[RIGHT] == child);
        self.replace(set, parent, child);
        let inner = std::mem::replace(&mut self.node_mut(child).children[1 - side], parent);
        self.node_mut(parent).children[side] = inner;
        self.node_mut(parent).parent = child;
        if inner != NONE {
            self.node_mut(inner).parent = parent;
        }
    }
}

impl<T> Index<RangeId> for RangeArena<T> {
    type Output = Range<T>;
    #[inline]
    fn index(&self, id: RangeId) -> &Range<T> {
        &self.nodes[id.index() as usize]
    }
}

impl<T> IndexMut<RangeId> for RangeArena<T> {
    #[inline]
    fn index_mut(&mut self, id: RangeId) -> &mut Range<T> {
        &mut self.nodes[id.index() as usize]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::iter::successors;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_set_stays_ordered_as_ranges_come_and_go(
            points in prop::collection::vec(0..60u64, 0..300),
            warm in 0..50usize,
        ) {
            let (mut arena, mut set, mut model) = (RangeArena::new(32), RangeSet::default(), BTreeSet::new());
            arena.warm_up(warm, ());
            for point in points {
                let found = arena.first_ending_after(&set, point);
                prop_assert_eq!(found.map(|id| arena[id].start), model.range(point..).next().copied());
                if model.remove(&point) {
                    arena.remove(&mut set, found.unwrap());
                } else if arena.insert_before(&mut set, found, point..point + 1, ()).is_some() {
                    model.insert(point);
                } else {
                    prop_assert_eq!(model.len(), 32);
                }
                let forward = successors(set.first(), |&id| arena.next(id)).map(|id| arena[id].start);
                prop_assert!(forward.eq(model.iter().copied()));
                let backward = successors(set.last(), |&id| arena.previous(id)).map(|id| arena[id].start);
                prop_assert!(backward.eq(model.iter().rev().copied()));
            }
            arena.clear(&mut set);
            prop_assert_eq!(arena.in_use(), 0);
        }
    }

    #[test]
    fn ranges_added_in_order_make_a_shallow_tree() {
        let (mut arena, mut set) = (RangeArena::new(100_000), RangeSet::default());
        for point in 0..100_000 {
            arena.insert_before(&mut set, None, point..point + 1, ()).unwrap();
        }
        let depth =
            |at| successors(Some(at), |&at| Some(arena.node(at).parent).filter(|&up| up != NONE)).count();
        assert!((0..100_000).map(depth).max().unwrap() < 60);
    }
}
