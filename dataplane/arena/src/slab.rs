//! Records that only some connections need, and only at times.

use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

use prefetch_index::prefetch_index;

use crate::prefetch_item;

/// A record's place in its slab, valid until it is given back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlabId(NonZeroU32);

impl SlabId {
    /// Stands in until a record is taken. No slab has it.
    pub const UNSET: Self = Self(NonZeroU32::MAX);

    #[inline(always)]
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// Has room for one record for each connection, so taking one never fails.
#[derive(Debug)]
pub struct Slab<T> {
    records: Vec<T>,
    /// Last in, first out, so that brief needs reuse warm memory.
    free: Vec<SlabId>,
}

impl<T> Slab<T> {
    pub fn new(connections: usize) -> Self {
        Self { records: Vec::with_capacity(connections), free: Vec::with_capacity(connections) }
    }

    /// Touches the first `records`, so that their first use takes no page fault. Does nothing once in use.
    pub fn warm_up(&mut self, records: usize, unused: T)
    where
        T: Clone,
    {
        if self.records.is_empty() {
            self.records.resize(records.min(self.records.capacity()), unused);
            std::hint::black_box(&mut self.records).clear();
        }
    }

    pub fn in_use(&self) -> usize {
        self.records.len() - self.free.len()
    }

    /// The record that `id` names, or else a fresh one, which it then names.
    #[inline]
    pub fn get_or_take(&mut self, id: &mut Option<SlabId>) -> &mut T
    where
        T: Default,
    {
        let id = *id.get_or_insert_with(|| self.insert_default());
        &mut self[id]
    }

    #[inline(never)]
    fn insert_default(&mut self) -> SlabId
    where
        T: Default,
    {
        self.insert(T::default())
    }

    #[inline(always)]
    pub fn insert(&mut self, record: T) -> SlabId {
        if let Some(id) = self.free.pop() {
            self[id] = record;
            return id;
        }
        debug_assert!(self.records.len() < self.records.capacity());
        let id = SlabId(NonZeroU32::MIN.saturating_add(self.records.len() as u32));
        self.records.push(record);
        id
    }

    #[inline]
    pub fn give_back(&mut self, id: SlabId) {
        self.free.push(id);
    }

    #[inline(always)]
    pub fn prefetch(&self, id: SlabId) {
        prefetch_item(&self.records, id.index());
    }

    /// Starts loading the record's first cache line alone.
    #[inline(always)]
    pub fn prefetch_start(&self, id: SlabId) {
        prefetch_index(&self.records, id.index());
    }
}

impl<T> Index<SlabId> for Slab<T> {
    type Output = T;
    #[inline(always)]
    fn index(&self, id: SlabId) -> &T {
        &self.records[id.index()]
    }
}

impl<T> IndexMut<SlabId> for Slab<T> {
    #[inline(always)]
    fn index_mut(&mut self, id: SlabId) -> &mut T {
        &mut self.records[id.index()]
    }
}
