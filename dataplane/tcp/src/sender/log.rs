//! The totals of what is outstanding, and the log of bursts that have had no news.
//!
//! ```text
//! acked_to            frontier                sent_to
//!    |--holes and SACKed--|--the log of bursts--|
//! ```
//! Data above the frontier was sent once and in order, so a queue of bursts describes it. While nothing is
//! lost or SACKed the frontier is the cumulative ACK, and this is all the state that an ACK needs.

use ssgen_congestion::{Instant, SendStamp};

use super::holes::Sent;
use super::log_arena::{Log, LogArena, Logged};

/// A range that has just been delivered or deemed lost.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub end: u64,
    pub len: u32,
    pub sent: Sent,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(Rust, packed(4))]
pub struct Outstanding {
    pub acked_to: u64,
    /// Sent and not cumulatively acknowledged.
    len: u32,
    log: Log,
    pub logged: u32,
    pub hole_bytes: u32,
    /// The part of `hole_bytes` that waits to be sent again.
    pub lost: u32,
    /// Without SACK, the bytes that duplicate ACKs show to have left the network.
    pub duplicated: u32,
}

impl Outstanding {
    #[inline(always)]
    pub fn len(&self) -> u32 {
        self.len
    }

    #[inline(always)]
    pub fn sent_to(&self) -> u64 {
        self.acked_to + u64::from(self.len)
    }

    #[inline]
    pub fn frontier(&self) -> u64 {
        self.acked_to + u64::from(self.len - self.logged)
    }

    #[inline]
    pub fn sacked(&self) -> u32 {
        self.len - self.logged - self.hole_bytes
    }

    /// Nothing is SACKed, lost or suspected.
    #[inline(always)]
    pub fn is_in_order(&self) -> bool {
        self.len == self.logged && self.duplicated == 0
    }

    #[inline(always)]
    pub fn in_flight(&self) -> u32 {
        (self.logged + self.hole_bytes - self.lost).saturating_sub(self.duplicated)
    }

    /// Moves the cumulative ACK over `bytes` that are neither logged nor in a hole.
    #[inline(always)]
    pub fn advance(&mut self, bytes: u32) {
        self.acked_to += u64::from(bytes);
        self.len -= bytes;
    }

    /// Logs `len` new bytes. The arena must have a free chunk.
    #[inline(always)]
    pub fn append(&mut self, arena: &mut LogArena, len: u32, at: Instant, stamp: SendStamp) {
        self.len += len;
        self.logged += len;
        let end = self.sent_to() as u32;
        arena.push(&mut self.log, at, end, stamp);
    }

    /// When the oldest burst above the frontier was sent.
    #[inline(always)]
    pub fn oldest_logged(&self, arena: &LogArena) -> Option<Instant> {
        arena.front(&self.log).map(Logged::at)
    }

    pub fn newest_logged(&self, arena: &LogArena) -> Option<Instant> {
        arena.back(&self.log).map(Logged::at)
    }

    /// Takes up to `most` bytes off the front of the log.
    #[inline(always)]
    pub fn unlog(&mut self, arena: &mut LogArena, most: u32) -> Option<Piece> {
        let burst = arena.front(&self.log)?;
        let sent = self.sent(arena, burst);
        let mut len = burst.end.wrapping_sub(self.frontier() as u32);
        if len <= most {
            arena.drop_front(&mut self.log);
        } else {
            len = most;
        }
        self.logged -= len;
        Some(Piece { end: self.frontier(), len, sent })
    }

    /// With nothing but the log outstanding: drops the bursts that end within the first `bytes` less one,
    /// and returns the one with the last of those bytes. `acknowledge_skipped` must follow.
    #[inline(always)]
    pub fn skip_to(&mut self, arena: &mut LogArena, bytes: u32) -> Option<Logged> {
        let (mut log, acked_to) = (self.log, self.acked_to as u32);
        let found = loop {
            match arena.front(&log) {
                Some(burst) if burst.end.wrapping_sub(acked_to) < bytes => arena.drop_front(&mut log),
                found => break found,
            }
        };
        self.log = log;
        found
    }

    /// Moves the cumulative ACK over the `bytes` last skipped to, which end in `burst`.
    #[inline(always)]
    pub fn acknowledge_skipped(&mut self, arena: &mut LogArena, bytes: u32, burst: Logged) -> Piece {
        let sent = self.sent(arena, burst);
        self.logged -= bytes;
        self.advance(bytes);
        if burst.end == self.acked_to as u32 {
            arena.drop_front(&mut self.log);
        }
        Piece { end: self.acked_to, len: bytes, sent }
    }

    /// Gives the log's memory back, and leaves the totals as they are.
    pub fn release_log(&mut self, arena: &mut LogArena) {
        arena.clear(&mut self.log);
    }

    #[inline(always)]
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// How the first burst, which is `front`, was sent.
    #[inline(always)]
    fn sent(&self, arena: &LogArena, front: Logged) -> Sent {
        Sent { at: front.at(), stamp: arena.front_stamp(&self.log, front), repeated: false }
    }
}
