//! Loading an item ahead of its use.

use prefetch_index::prefetch_index;

pub const CACHE_LINE: usize = 64;

/// Starts loading every cache line of an item, which need not exist.
#[inline(always)]
pub fn prefetch_item<T>(items: &[T], index: usize) {
    // `prefetch_index` takes any index, so an empty slice of bytes reaches every address.
    let origin: &[u8] = &[];
    let start = items.as_ptr().wrapping_add(index).addr().wrapping_sub(origin.as_ptr().addr());
    for offset in (0..size_of::<T>()).step_by(CACHE_LINE) {
        prefetch_index(origin, start.wrapping_add(offset));
    }
    if align_of::<T>() < size_of::<T>().min(CACHE_LINE) {
        prefetch_index(origin, start.wrapping_add(size_of::<T>() - 1));
    }
}
