//! Loading an item ahead of its use.

use std::marker::PhantomData;

use prefetch_index::prefetch_index;

pub const CACHE_LINE: usize = 64;

/// Where an array lies. It borrows nothing, so the compiler still knows who alone may write to the array.
#[derive(Debug)]
pub struct Prefetcher<T> {
    address: usize,
    items: PhantomData<T>,
}

impl<T> Prefetcher<T> {
    #[inline(always)]
    pub fn of(items: &[T]) -> Self {
        Self { address: items.as_ptr().addr(), items: PhantomData }
    }

    /// Starts loading every cache line of an item, which need not exist.
    #[inline(always)]
    pub fn prefetch(&self, index: usize) {
        for offset in (0..size_of::<T>()).step_by(CACHE_LINE) {
            self.prefetch_at(index, offset);
        }
        if align_of::<T>() < size_of::<T>().min(CACHE_LINE) {
            self.prefetch_at(index, size_of::<T>() - 1);
        }
    }

    /// The same for the one line that is `offset` bytes into it.
    #[inline(always)]
    pub fn prefetch_at(&self, index: usize, offset: usize) {
        // `prefetch_index` takes any index, so an empty slice of bytes reaches every address.
        let origin: &[u8] = &[];
        let item = self.address.wrapping_add(index.wrapping_mul(size_of::<T>()));
        prefetch_index(origin, item.wrapping_sub(origin.as_ptr().addr()).wrapping_add(offset));
    }
}

#[inline(always)]
pub fn prefetch_item<T>(items: &[T], index: usize) {
    Prefetcher::of(items).prefetch(index);
}
