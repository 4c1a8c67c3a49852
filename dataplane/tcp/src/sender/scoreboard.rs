//! What has arrived of the data below the log's frontier, and when the rest was last sent.
//!
//! A SACK or a loss moves the frontier up, and what it passes undelivered becomes holes. Each burst and hole
//! is visited a fixed number of times, so no ACK walks the window.

use std::ops::Range;

use ssgen_arena::RangeId;
use ssgen_congestion::{Instant, SendStamp};

use super::holes::{Hole, HoleArena, Holes, Sent, Standing};
use super::log::{Outstanding, Piece};
use super::log_arena::{BURSTS_PER_CHUNK, LogArena};

/// Holes kept back for each flow, so that after a timeout it can always resend its first segment.
const RESERVED_HOLES: usize = 3;

/// One worker's memory for bursts in flight and for holes.
#[derive(Debug)]
pub struct Storage {
    pub log: LogArena,
    pub holes: HoleArena,
    reserved_holes: usize,
}

impl Storage {
    pub fn new(flows: usize, bursts: usize, holes: usize) -> Self {
        let reserved_holes = flows * RESERVED_HOLES;
        let log = LogArena::new(flows + bursts.div_ceil(BURSTS_PER_CHUNK));
        Self { log, holes: HoleArena::new(holes + reserved_holes), reserved_holes }
    }

    pub fn warm_up(&mut self, bursts: usize, holes: usize) {
        self.log.warm_up(bursts / BURSTS_PER_CHUNK);
        self.holes.warm_up(holes, Hole::default());
    }

    pub fn is_whole(&self) -> bool {
        self.log.is_whole() && self.holes.in_use() == 0
    }

    #[inline(always)]
    pub fn has_spare_hole(&self) -> bool {
        self.holes.room() > self.reserved_holes
    }
}

/// The arena had no room, and the operation stopped short with the scoreboard still consistent.
#[derive(Clone, Copy, Debug)]
pub struct Full;

pub struct Scoreboard<'a> {
    pub out: &'a mut Outstanding,
    pub holes: &'a mut Holes,
    pub storage: &'a mut Storage,
}

impl Scoreboard<'_> {
    /// When the oldest burst above the frontier was sent.
    #[inline]
    pub fn oldest_logged(&self) -> Option<Instant> {
        self.out.oldest_logged(&self.storage.log)
    }

    #[inline(always)]
    fn unlog(&mut self, most: u32) -> Option<Piece> {
        self.out.unlog(&mut self.storage.log, most)
    }

    /// Turns up to `most` bytes of the oldest burst into a suspect.
    pub fn suspect_oldest(&mut self, most: u32) -> Result<RangeId, Full> {
        if !self.storage.has_spare_hole() {
            return Err(Full);
        }
        let piece = self.unlog(most).ok_or(Full)?;
        self.out.hole_bytes += piece.len;
        let range = piece.end - u64::from(piece.len)..piece.end;
        self.holes.append(&mut self.storage.holes, range, piece.sent).ok_or(Full)
    }

    /// Records that `range`, which lies within what is outstanding, has arrived; `each` gets what is news.
    #[inline(always)]
    pub fn deliver(&mut self, range: Range<u64>, mut each: impl FnMut(Piece)) -> Result<(), Full> {
        if range.start < self.out.frontier() {
            self.fill_holes(&range, &mut each)?;
        }
        while self.out.frontier() < range.start {
            self.suspect_oldest((range.start - self.out.frontier()) as u32)?;
        }
        while self.out.frontier() < range.end {
            each(self.unlog((range.end - self.out.frontier()) as u32).ok_or(Full)?);
        }
        Ok(())
    }

    #[inline(always)]
    fn fill_holes(&mut self, range: &Range<u64>, each: &mut impl FnMut(Piece)) -> Result<(), Full> {
        let mut found = self.storage.holes.first_ending_after(&self.holes.set, range.start);
        while let Some(id) = found.filter(|&id| self.storage.holes[id].start < range.end) {
            let hole = self.storage.holes[id];
            let filled = hole.start.max(range.start)..hole.end.min(range.end);
            found = if hole.end < range.end { self.storage.holes.next(id) } else { None };
            let rest = if filled.end == hole.end {
                hole.start..filled.start
            } else {
                if filled.start > hole.start {
                    self.split(id, filled.start, false)?;
                }
                filled.end..hole.end
            };
            self.holes.shrink(&mut self.storage.holes, id, rest);
            let len = (filled.end - filled.start) as u32;
            self.out.hole_bytes -= len;
            if hole.value.standing.is_lost() {
                self.out.lost -= len;
            }
            each(Piece { end: filled.end, len, sent: hole.value.sent });
        }
        Ok(())
    }

    /// The hole at the front of a queue.
    #[inline]
    pub fn front(&self, standing: Standing) -> Option<(RangeId, Piece)> {
        self.holes.front(standing).map(|id| (id, self.piece(id)))
    }

    /// The hole at the back of a queue.
    #[inline(always)]
    pub fn back(&self, standing: Standing) -> Option<Piece> {
        self.holes.back(standing).map(|id| self.piece(id))
    }

    /// The hole with the lowest offset.
    #[inline(always)]
    pub fn lowest_hole(&self) -> Option<Piece> {
        self.holes.set.first().map(|id| self.piece(id))
    }

    #[inline(always)]
    fn piece(&self, id: RangeId) -> Piece {
        let hole = &self.storage.holes[id];
        Piece { end: hole.end, len: (hole.end - hole.start) as u32, sent: hole.value.sent }
    }

    /// Moves a hole to the back of a queue, keeping the count of lost bytes.
    pub fn requeue(&mut self, id: RangeId, standing: Standing) -> Piece {
        let piece = self.piece(id);
        if self.storage.holes[id].value.standing.is_lost() {
            self.out.lost -= piece.len;
        }
        if standing.is_lost() {
            self.out.lost += piece.len;
        }
        self.holes.requeue(&mut self.storage.holes, id, standing);
        piece
    }

    /// Moves to one queue, in order of offset, the holes that `is_chosen` picks by their start and state.
    pub fn requeue_where(&mut self, standing: Standing, is_chosen: impl Fn(u64, &Hole) -> bool) {
        let mut next = self.holes.set.first();
        while let Some(id) = next {
            if is_chosen(self.storage.holes[id].start, &self.storage.holes[id].value) {
                self.requeue(id, standing);
            }
            next = self.storage.holes.next(id);
        }
    }

    /// The first `most` bytes outstanding as a hole of their own, unless they are lost or resent already.
    pub fn first_unrepaired(&mut self, most: u32) -> Result<Option<RangeId>, Full> {
        let Some(first) = self.holes.set.first() else {
            return if self.out.logged == 0 { Ok(None) } else { self.suspect_oldest(most).map(Some) };
        };
        if self.storage.holes[first].value.standing != Standing::Suspect {
            return Ok(None);
        }
        self.leading_part(first, most).map(Some)
    }

    /// The first `most` bytes of a hole, as a hole of their own.
    pub fn leading_part(&mut self, id: RangeId, most: u32) -> Result<RangeId, Full> {
        let (start, end) = (self.storage.holes[id].start, self.storage.holes[id].end);
        if end - start <= u64::from(most) {
            return Ok(id);
        }
        self.split(id, start + u64::from(most), start == self.out.acked_to)
    }

    pub fn resend(&mut self, id: RangeId, at: Instant, stamp: SendStamp) {
        self.storage.holes[id].value.sent = Sent { at, stamp, repeated: true };
        self.requeue(id, Standing::Resent);
    }

    /// Deems lost the first range outstanding, and all that was last sent by `cutoff`. Returns the SACKed
    /// bytes that it had to forget: all of them if the peer has reneged (RFC 2018 §8) or the arena is full.
    pub fn lose_sent_by(&mut self, cutoff: Instant) -> u32 {
        self.out.duplicated = 0;
        while self.oldest_logged().is_some_and(|sent| sent <= cutoff || self.out.hole_bytes == 0)
            && self.suspect_oldest(u32::MAX).is_ok()
        {}
        let starts_with_hole =
            self.holes.set.first().is_some_and(|first| self.storage.holes[first].start == self.out.acked_to);
        let mut forgotten = 0;
        // With a full arena, one hole for everything leaves the reserve free for resending the first segment.
        if self.out.len() > 0 && !(starts_with_hole && self.storage.has_spare_hole()) {
            forgotten = self.out.sacked();
            self.out.release_log(&mut self.storage.log);
            self.holes.clear(&mut self.storage.holes);
            let unknown = Sent { repeated: true, ..Sent::default() };
            self.holes.append(&mut self.storage.holes, self.out.acked_to..self.out.sent_to(), unknown);
            (self.out.logged, self.out.hole_bytes, self.out.lost) = (0, self.out.len(), 0);
        }
        let acked_to = self.out.acked_to;
        self.requeue_where(Standing::Lost, |start, hole| {
            start == acked_to || hole.standing.is_lost() || hole.sent.at <= cutoff
        });
        forgotten
    }

    fn split(&mut self, id: RangeId, at: u64, use_reserve: bool) -> Result<RangeId, Full> {
        if !use_reserve && !self.storage.has_spare_hole() {
            return Err(Full);
        }
        self.holes.split(&mut self.storage.holes, id, at).ok_or(Full)
    }
}
