//! Deciding what is lost: by time (RFC 8985), by SACKed bytes (RFC 6675) or by duplicate ACKs (RFC 6582).

use ssgen_arena::RangeId;
use ssgen_congestion::{Bytes, Instant, Loss, Span};

use super::acknowledge::News;
use super::holes::Standing;
use super::recovery::Phase;
use super::scoreboard::Full;
use super::{Detection, Repair, Status};
use crate::{Events, SackBlock};

/// DupThresh (RFC 5681 §3.2).
const DUPLICATES_FOR_LOSS: u32 = 3;

/// How many recoveries a widened reordering window lasts (RFC 8985 §6.2 step 4).
const WIDE_WINDOW_RECOVERIES: u8 = 16;

/// RFC 8985's per-connection variables, and the SACK blocks last seen.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rack {
    /// RACK.xmit_ts and RACK.end_seq: the latest-sent data known to have arrived.
    pub newest: (Instant, u64),
    pub rtt: Span,
    /// RACK.fack.
    pub highest_delivered: u64,
    /// The window widens at most once until this is acknowledged.
    widened_until: u64,
    pub known_sacks: [SackBlock; 3],
    /// RACK.reo_wnd_mult, less one.
    widenings: u8,
    recoveries_left: u8,
    pub reordering_seen: bool,
}

impl Rack {
    pub fn forget_sacks(&mut self, acked_to: u64) {
        self.known_sacks = Default::default();
        self.highest_delivered = acked_to;
    }

    pub fn on_duplicate_delivery(&mut self, acked_to: u64, sent_to: u64) {
        if self.reordering_seen && acked_to >= self.widened_until {
            self.widened_until = sent_to.max(acked_to + 1);
            self.widenings = self.widenings.saturating_add(1);
            self.recoveries_left = WIDE_WINDOW_RECOVERIES;
        }
    }

    pub fn on_recovered(&mut self) {
        self.recoveries_left = self.recoveries_left.saturating_sub(1);
        if self.recoveries_left == 0 {
            self.widenings = 0;
        }
    }
}

impl Repair<'_> {
    /// Marks what is now known to be lost. Returns when to look again, if reordering is being waited out.
    #[inline(always)]
    pub(super) fn detect_losses(&mut self, now: Instant, news: &mut News) -> Option<Instant> {
        let result = match self.sender.detection {
            Detection::Rack => self.detect_by_time(now, news),
            Detection::Sack => self.detect_by_count(now, news).map(|()| None),
            Detection::NewReno | Detection::Impatient => self.detect_by_duplicates(now, news).map(|()| None),
        };
        result.unwrap_or_else(|Full| {
            news.events |= Events::ARENA_FULL;
            None
        })
    }

    /// RFC 8985 §6.2 steps 2 and 5.
    #[inline(always)]
    fn detect_by_time(&mut self, now: Instant, news: &mut News) -> Result<Option<Instant>, Full> {
        let rack = &mut self.rare.rack;
        if let Some(piece) = news.newest {
            rack.rtt = now - piece.sent.at;
            rack.newest = rack.newest.max((piece.sent.at, piece.end));
        }
        let newest = rack.newest;
        let wait = rack.rtt + self.reordering_window();
        let is_overdue = |sent: Instant| sent + wait <= now;
        for standing in [Standing::Resent, Standing::Suspect] {
            while let Some((id, piece)) = self.scoreboard().front(standing)
                && (piece.sent.at, piece.end) < newest
                && is_overdue(piece.sent.at)
            {
                self.mark_lost(now, id, news);
            }
        }
        // A delivered retransmission also vouches against new data that left before it.
        while self.scoreboard().oldest_logged().is_some_and(|sent| sent < newest.0 && is_overdue(sent)) {
            let id = self.scoreboard().suspect_oldest(u32::MAX)?;
            self.mark_lost(now, id, news);
        }
        // The timer waits for the last of those in doubt. None is judged before the first, so it is never due at once.
        let scoreboard = self.scoreboard();
        let in_doubt = |standing| {
            let (_, first) = scoreboard.front(standing).filter(|(_, it)| (it.sent.at, it.end) < newest)?;
            scoreboard.back(standing).map(|last| last.sent.at.clamp(first.sent.at, newest.0))
        };
        let logged = scoreboard.oldest_logged().filter(|&sent| sent < newest.0).map(|_| newest.0);
        Ok(in_doubt(Standing::Resent).max(in_doubt(Standing::Suspect)).max(logged).map(|sent| sent + wait))
    }

    /// RFC 8985 §6.2 step 4.
    #[inline(always)]
    fn reordering_window(&self) -> Span {
        let (sender, rack) = (&*self.sender, &self.rare.rack);
        let plainly_lost =
            sender.phase.is_repairing() || sender.out.sacked() >= DUPLICATES_FOR_LOSS * self.mss();
        if !rack.reordering_seen && plainly_lost {
            return Span::ZERO;
        }
        (sender.rtt.min() * (u64::from(rack.widenings) + 1) / 4).min(sender.rtt.smoothed())
    }

    /// RFC 6675 §4, IsLost. Holes are deemed lost in order, so all above the first suspect are suspects.
    #[inline(never)]
    fn detect_by_count(&mut self, now: Instant, news: &mut News) -> Result<(), Full> {
        while let Some((id, piece)) = self.scoreboard().front(Standing::Suspect) {
            let from_start = (self.sender.out.frontier() - piece.end) as u32 + piece.len;
            let sacked_above = from_start.saturating_sub(self.rare.holes.suspect_bytes());
            if sacked_above <= (DUPLICATES_FOR_LOSS - 1) * self.mss() {
                break;
            }
            self.mark_lost(now, id, news);
        }
        Ok(())
    }

    /// RFC 6582 §3.2, with each duplicate ACK taken as a segment delivered (RFC 6937 §2).
    #[inline(never)]
    fn detect_by_duplicates(&mut self, now: Instant, news: &mut News) -> Result<(), Full> {
        let (mss, phase) = (self.mss(), self.sender.phase);
        let out = &mut self.sender.out;
        let end = self.rare.episode.end;
        // After a timeout, only new data can have caused duplicates that say anything about the flight.
        let counts_duplicates = match phase {
            Phase::Timeout => {
                self.sender.detection == Detection::NewReno && out.sent_to() > end && out.acked_to < end
            }
            Phase::Recovery => out.acked_to < end,
            _ => true,
        };
        if news.advanced > 0 {
            let counted_before = out.duplicated.min(news.advanced.saturating_sub(mss));
            let early = u32::from(self.rare.counted_early);
            let now_covered = early.min(news.advanced.saturating_sub(mss + counted_before) / mss);
            self.rare.counted_early = if phase.is_repairing() { (early - now_covered) as u16 } else { 0 };
            news.delivered -= (counted_before + now_covered * mss).min(news.delivered);
            out.duplicated = if phase == Phase::Recovery && out.acked_to < end {
                out.duplicated - counted_before
            } else {
                0
            };
        } else if news.is_duplicate_ack && counts_duplicates && out.duplicated + mss < out.len() {
            out.duplicated += mss;
            news.delivered = mss;
        }
        let first_is_lost = match phase {
            Phase::Recovery => news.advanced > 0 && out.acked_to < end,
            Phase::Timeout | Phase::Resizing => false,
            Phase::Open | Phase::Ecn => {
                out.duplicated >= DUPLICATES_FOR_LOSS * mss
                    && self.rare.episode.trusts_duplicates(out.acked_to)
            }
        };
        if first_is_lost && let Some(id) = self.scoreboard().first_unrepaired(mss)? {
            // RFC 6582 resends it at once, where Linux waits for room in the window.
            if self.sender.detection == Detection::Impatient {
                self.sender.status |= Status::FORCE_SEGMENT;
            }
            self.mark_lost(now, id, news);
        }
        Ok(())
    }

    #[inline(never)]
    fn mark_lost(&mut self, now: Instant, id: RangeId, news: &mut News) {
        let again = self.rare.holes.front(Standing::Resent) == Some(id);
        let piece = self.scoreboard().requeue(id, if again { Standing::LostAgain } else { Standing::Lost });
        news.lost += piece.len;
        news.lost_again |= again;
        let (flight, bytes) = (self.flight(now), Bytes(piece.len.into()));
        self.congestion.on_loss(&Loss { flight, bytes, stamp: piece.sent.stamp });
    }
}
