//! Which bytes of a stream have arrived, and the SACK blocks that say so.

use std::ops::Range;

use ssgen_arena::{RangeArena, RangeId, RangeSet};

pub(super) type Arena = RangeArena<()>;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reassembly {
    /// What has arrived beyond a gap. No two ranges touch.
    ranges: RangeSet,
    /// The ranges last added to, newest first (RFC 2018 §4).
    recent: [Option<RangeId>; 4],
}

/// The arena has no room for another range.
#[derive(Debug)]
pub(super) struct Full;

impl Reassembly {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    /// The end of the highest range that has arrived.
    pub fn highest(&self, arena: &Arena) -> Option<u64> {
        self.ranges.last().map(|last| arena[last].end)
    }

    #[inline]
    pub fn sack_blocks<'a>(&'a self, arena: &'a Arena) -> impl Iterator<Item = Range<u64>> + 'a {
        self.recent.iter().flatten().map(|&id| arena[id].start..arena[id].end)
    }

    #[inline]
    pub fn newest_two(&self) -> [Option<RangeId>; 2] {
        [self.recent[0], self.recent[1]]
    }

    /// Notes `bytes`, and moves `next`, the first offset that has not arrived. Returns the first stretch of
    /// them that had arrived before (RFC 2883 §4).
    #[inline]
    pub fn add(
        &mut self,
        arena: &mut Arena,
        next: &mut u64,
        bytes: Range<u64>,
    ) -> Result<Option<Range<u64>>, Full> {
        if bytes.start > *next {
            return self.add_beyond_gap(arena, bytes);
        }
        let mut duplicate = overlap(&bytes, 0..*next);
        *next = (*next).max(bytes.end);
        while let Some(first) = self.ranges.first().filter(|&first| arena[first].start <= *next) {
            duplicate = duplicate.or(overlap(&bytes, arena[first].start..arena[first].end));
            *next = (*next).max(arena[first].end);
            self.remove(arena, first);
        }
        Ok(duplicate)
    }

    #[inline]
    fn add_beyond_gap(&mut self, arena: &mut Arena, bytes: Range<u64>) -> Result<Option<Range<u64>>, Full> {
        let successor = match self.ranges.last() {
            // New data after a loss, by far the commonest case, needs no search.
            Some(last) if arena[last].start <= bytes.start => {
                Some(last).filter(|_| arena[last].end >= bytes.start)
            }
            _ => arena.first_ending_after(&self.ranges, bytes.start - 1),
        };
        let Some(touched) = successor.filter(|&id| arena[id].start <= bytes.end) else {
            let added = arena.insert_before(&mut self.ranges, successor, bytes, ()).ok_or(Full)?;
            self.report_first(added);
            return Ok(None);
        };
        let mut duplicate = overlap(&bytes, arena[touched].start..arena[touched].end);
        let mut end = arena[touched].end.max(bytes.end);
        while Some(touched) != self.ranges.last()
            && let Some(next) = arena.next(touched).filter(|&next| arena[next].start <= end)
        {
            duplicate = duplicate.or(overlap(&bytes, arena[next].start..arena[next].end));
            end = end.max(arena[next].end);
            self.remove(arena, next);
        }
        let range = &mut arena[touched];
        (range.start, range.end) = (range.start.min(bytes.start), end);
        self.report_first(touched);
        Ok(duplicate)
    }

    #[inline]
    fn report_first(&mut self, id: RangeId) {
        let mut moving = Some(id);
        for place in &mut self.recent {
            moving = std::mem::replace(place, moving);
            if moving.is_none_or(|displaced| displaced == id) {
                break;
            }
        }
    }

    fn remove(&mut self, arena: &mut Arena, id: RangeId) {
        arena.remove(&mut self.ranges, id);
        if let Some(place) = self.recent.iter().position(|&recent| recent == Some(id)) {
            self.recent[place] = None;
            self.recent[place..].rotate_left(1);
        }
    }

    pub fn clear(&mut self, arena: &mut Arena) {
        arena.clear(&mut self.ranges);
        self.recent = [None; 4];
    }
}

#[inline]
fn overlap(a: &Range<u64>, b: Range<u64>) -> Option<Range<u64>> {
    Some(a.start.max(b.start)..a.end.min(b.end)).filter(|common| !common.is_empty())
}
