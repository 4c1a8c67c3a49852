//! Bounded containers that many flows share, so that memory follows bursts and holes, not flows.
//!
//! An arena reserves its address space once and touches it only as it fills.
//!
//! Internal to ssgen; nothing here is a stable interface.
#![forbid(unsafe_code)]

mod fifo;
mod prefetch;
mod ranges;
mod slab;

pub use fifo::{Fifo, FifoArena};
pub use prefetch::{CACHE_LINE, Prefetcher, prefetch_item};
pub use ranges::{Range, RangeArena, RangeId, RangeSet};
pub use slab::{Slab, SlabId};

/// The index that links to nothing.
const NONE: u32 = u32::MAX;
