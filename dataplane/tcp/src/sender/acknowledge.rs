//! Taking in an acceptable ACK: the scoreboard, then the RTT, losses, the controller and the timer.

use std::ops::Range;

use ssgen_congestion::{Ack, Bytes, Instant, Span};

use super::log::Piece;
use super::recovery::Phase;
use super::{Repair, Sender, Sending, Status};
use crate::settings::span_of_ticks;
use crate::tcb::{LONGEST_BACKOFF, TcbFlags};
use crate::{Events, Flags, Outcome, SackBlock, Segment, Tcb};

/// What one ACK told us.
#[derive(Clone, Debug, Default)]
pub(super) struct News {
    pub advanced: u32,
    pub delivered: u32,
    pub lost: u32,
    /// The latest-sent piece delivered, leaving out retransmissions that cannot have arrived yet.
    pub newest: Option<Piece>,
    /// `newest` is known to be the transmission that arrived, so it gives an RTT sample.
    pub unambiguous: bool,
    /// It delivers data that was sent before the latest reduction and never again (RFC 5682).
    pub delivers_original: bool,
    /// It shows a retransmission to be lost.
    pub lost_again: bool,
    /// The end of the highest piece delivered.
    pub highest: u64,
    /// A D-SACK block (RFC 2883).
    pub duplicate: Option<Range<u64>>,
    /// A duplicate ACK in the sense of RFC 5681 §2.
    pub is_duplicate_ack: bool,
    pub echo: Option<u32>,
    pub ecn_echo: bool,
    pub path_reorders: bool,
    pub events: Events,
}

impl Sending<'_> {
    /// Any ACK that is neither from the future nor from long ago. `is_stale` if its timestamp is old.
    #[inline(always)]
    pub(crate) fn on_ack(&mut self, now: Instant, segment: &Segment, is_stale: bool) -> Outcome {
        if !is_stale && let Some(outcome) = self.on_last_ack(now, segment) {
            return outcome;
        }
        self.repair().take_ack(now, segment, is_stale)
    }
}

impl<R> Sending<'_, R> {
    /// Says whether delivering up to `highest` begins a round.
    #[inline(always)]
    fn advance_round(&mut self, highest: u64) -> bool {
        let sender = &mut *self.sender;
        let begins = self.tcb.seq(highest).since(sender.round_end) > 0;
        if begins {
            sender.round_end = self.tcb.seq(sender.out.sent_to());
            sender.rtt.end_round();
            sender.status.set(Status::WAS_PEER_LIMITED, sender.status.contains(Status::PEER_LIMITED));
            sender.status -= Status::PEER_LIMITED;
        }
        begins
    }

    #[inline(always)]
    pub(super) fn tell_controller<const STEADY: bool>(
        &mut self,
        now: Instant,
        news: &News,
        rtt: Option<Span>,
    ) -> Events {
        let round_start = news.highest > 0 && self.advance_round(news.highest);
        let (sender, tcb) = (&*self.sender, &*self.tcb);

        if STEADY || self.congestion.window.is_steady() && self.congestion.filter.is_none() {
            // No avoidance asks when the data was sent.
            self.congestion.window.grow(
                #[inline(always)]
                || Ack { sent: None, ..news.for_controller(sender, tcb, now, rtt, round_start) },
            );
        } else {
            self.congestion.on_ack(&news.for_controller(sender, tcb, now, rtt, round_start));
        }
        if round_start { Events::ROUND } else { Events::empty() }
    }
}

impl News {
    #[inline(always)]
    fn for_controller(
        &self,
        sender: &Sender,
        tcb: &Tcb,
        now: Instant,
        rtt: Option<Span>,
        round_start: bool,
    ) -> Ack {
        Ack {
            flight: sender.flight(tcb, now),
            delivered: Bytes(self.delivered.into()),
            advanced: Bytes(self.advanced.into()),
            lost: Bytes(self.lost.into()),
            rtt,
            sent: self.newest.map(|piece| (piece.sent.at, piece.sent.stamp)),
            round_start,
            window_limited: sender.status.contains(Status::WINDOW_LIMITED),
            peak_in_flight: Bytes(sender.peak_outstanding.into()),
            ecn_echo: self.ecn_echo,
            path_reorders: self.path_reorders,
        }
    }
}

impl Repair<'_> {
    #[inline(never)]
    fn take_ack(&mut self, now: Instant, segment: &Segment, is_stale: bool) -> Outcome {
        let sender = &mut *self.sender;
        let ahead = segment.ack.since(self.tcb.seq(sender.out.acked_to));
        if ahead < 0 && segment.sacks.is_empty() {
            return Outcome::default();
        }
        // Only the SACK blocks of an ACK that another has overtaken are news.
        let is_overtaken = ahead < 0 || is_stale;
        let advanced = (ahead.max(0) as u32).min(sender.out.len());
        let window = if is_overtaken { self.tcb.peer_window } else { self.tcb.scaled(segment.window) };
        let mut news = News {
            advanced,
            is_duplicate_ack: ahead == 0
                && sender.out.len() > 0
                && segment.payload_len == 0
                && !segment.flags.contains(Flags::FIN)
                && window == self.tcb.peer_window
                && window > 0,
            echo: self.tcb.timestamps_of(segment).map(|stamps| stamps.echo),
            ecn_echo: ahead >= 0 && segment.flags.contains(Flags::ECE) && self.tcb.has(TcbFlags::ECN),
            ..News::default()
        };
        self.cold.largest_window = self.cold.largest_window.max(window).max(self.tcb.peer_window);
        let mss = u32::from(self.tcb.mss);
        let has_reopened = std::mem::replace(&mut self.tcb.peer_window, window) < mss && window >= mss;
        self.restore_displaced_timer();

        self.update_scoreboard(now, segment, &mut news);
        news.unambiguous &= !is_overtaken;
        let rtt = self.sample_rtt(now, &news);
        if rtt.is_some() || self.sample_echo(now, &news) {
            // Karn's rule: the back-off stays until there is a sample (RFC 6298 §5).
            self.tcb.backoff = 0;
            self.sender.status -= Status::AWAITS_SAMPLE;
        }
        if advanced > 0 {
            self.cold.stalled_since = Instant::NEVER;
        }
        let restart_timer = self.restarts_timer(&news);
        let reorder_deadline = self.recover(now, &mut news);
        news.path_reorders = self.rare.rack.reordering_seen;
        news.events |= self.tell_controller::<false>(now, &news, rtt);
        self.set_timer_after_ack(now, restart_timer, reorder_deadline);
        if has_reopened && advanced == 0 && self.sender.phase == Phase::Timeout {
            self.resume_after_closed_window(now);
        }
        self.close_if_done(now);
        Outcome { events: news.events, rtt, received: 0 }
    }

    #[inline(always)]
    fn update_scoreboard(&mut self, now: Instant, segment: &Segment, news: &mut News) {
        if self.sender.out.hole_bytes == 0 {
            self.rare.rack.forget_sacks(self.sender.out.acked_to);
        }
        let acked_to = self.sender.out.acked_to + u64::from(news.advanced);
        if news.advanced > 0 {
            self.deliver(now, self.sender.out.acked_to..acked_to, news);
            self.sender.out.advance(news.advanced);
        }
        if self.sender.detection.uses_sack() {
            self.take_sacks(now, segment, news);
        }
        self.rare.forgotten = self.rare.forgotten.saturating_sub(news.delivered);
        self.rare.rack.highest_delivered = self.rare.rack.highest_delivered.max(news.highest);
    }

    #[inline(always)]
    fn take_sacks(&mut self, now: Instant, segment: &Segment, news: &mut News) {
        let mut blocks = segment.sacks.as_slice();
        if let [first, rest @ ..] = blocks
            && segment.reports_duplicate()
        {
            news.duplicate = self.offsets(*first);
            blocks = rest;
        }
        let known = std::mem::take(&mut self.rare.rack.known_sacks);
        let acked = self.tcb.seq(self.sender.out.acked_to);
        for (place, block) in blocks.iter().enumerate() {
            // While retransmissions arrive, the blocks stay as they were.
            if known.get(place) == Some(block) && block.start.since(acked) > 0 {
                self.rare.rack.known_sacks[place] = *block;
                continue;
            }
            let Some(range) = self.offsets(*block).filter(|range| range.start > self.sender.out.acked_to)
            else {
                continue;
            };
            // Most blocks repeat, or extend upwards, one of the last ACK's.
            let covers_start = |old: &&SackBlock| {
                old.start != old.end && block.start.since(old.start) >= 0 && old.end.since(block.start) > 0
            };
            let repeated = known.iter().find(covers_start).map_or(0, |old| old.end.since(block.start) as u64);
            let fresh = range.start + repeated..range.end;
            if (fresh.is_empty() || self.deliver(now, fresh, news))
                && let Some(slot) = self.rare.rack.known_sacks.get_mut(place)
            {
                *slot = *block;
            }
        }
    }

    /// The offsets of a SACK block, if it is of data that was sent.
    #[inline(always)]
    fn offsets(&self, block: SackBlock) -> Option<Range<u64>> {
        let (sent_to, fin) = (self.sender.out.sent_to(), self.tcb.has(TcbFlags::FIN_SENT));
        let offset = |seq| {
            // A block may take in the FIN, which is no part of the stream.
            let behind = u64::try_from(self.tcb.next_seq(sent_to).since(seq)).ok()?;
            sent_to.checked_sub(behind.saturating_sub(fin.into()))
        };
        Some(offset(block.start)?..offset(block.end)?).filter(|range| !range.is_empty())
    }

    /// Returns false if the arena had no room to record all of `range`.
    #[inline(always)]
    fn deliver(&mut self, now: Instant, range: Range<u64>, news: &mut News) -> bool {
        let (min_rtt, settings) = (self.sender.rtt.min(), self.settings);
        let cumulative = range.start == self.sender.out.acked_to;
        let may_have_waited = !self.sender.detection.uses_sack() && !self.sender.out.is_in_order();
        let probe = self.repeated_probe();
        let highest_before = self.rare.rack.highest_delivered;
        let episode_end = self.rare.episode.end;
        let (mut reordered, mut any_repeated) = (false, false);
        let result = self.scoreboard().deliver(range, |mut piece| {
            news.delivered += piece.len;
            news.highest = news.highest.max(piece.end);
            if let Some((end, at)) = probe
                && piece.end == end
            {
                (piece.sent.at, piece.sent.repeated) = (at, true);
            }
            let mut unambiguous = !piece.sent.repeated;
            any_repeated |= piece.sent.repeated;
            news.delivers_original |= !piece.sent.repeated && piece.end <= episode_end;
            if piece.sent.repeated {
                // RFC 8985 §6.2 step 2. Only a cumulative ACK echoes the segment that caused it.
                let echo = news.echo.filter(|_| cumulative);
                let echo_age = echo.map(|echo| settings.timestamp(piece.sent.at).wrapping_sub(echo) as i32);
                if echo_age.is_some_and(|age| age > 0) || now - piece.sent.at < min_rtt {
                    return;
                }
                unambiguous = echo_age == Some(0);
            } else if piece.end < highest_before {
                reordered = true;
            }
            if news.newest.is_none_or(|newest| (piece.sent.at, piece.end) > (newest.sent.at, newest.end)) {
                (news.newest, news.unambiguous) = (Some(piece), unambiguous);
            }
        });
        // Without SACK, data may have waited at the peer behind a hole for any time.
        if may_have_waited {
            news.delivers_original &= !any_repeated;
            news.unambiguous &= news.newest.is_some_and(|newest| newest.sent.repeated);
        }
        // So may data that a cumulative ACK covers together with a retransmission (RFC 6298 §3).
        if cumulative && any_repeated {
            news.unambiguous &= news.newest.is_some_and(|newest| newest.sent.repeated);
        }
        self.rare.rack.reordering_seen |= reordered;
        if result.is_err() {
            news.events |= Events::ARENA_FULL;
        }
        result.is_ok()
    }

    /// Where send times are ambiguous, the echo still gives the estimator a sample (RFC 7323 §4.1).
    #[inline(always)]
    fn sample_echo(&mut self, now: Instant, news: &News) -> bool {
        let sender = &mut *self.sender;
        let is_usable = news.advanced > 0 && news.duplicate.is_none() && sender.rtt.is_measured();
        news.echo
            .filter(|&echo| is_usable && echo != 0)
            .map(|echo| span_of_ticks(self.settings.timestamp(now).wrapping_sub(echo).max(1)))
            .filter(|&rtt| rtt < LONGEST_BACKOFF)
            .inspect(|&rtt| sender.rtt.sample_roughly(rtt))
            .is_some()
    }

    #[inline(always)]
    fn sample_rtt(&mut self, now: Instant, news: &News) -> Option<Span> {
        self.sender.last_event = now;
        // A duplicate caused such an ACK, so whatever else it covers arrived at some earlier time.
        let is_timely = news.unambiguous && news.duplicate.is_none();
        let rtt = (now - news.newest.filter(|_| is_timely)?.sent.at).max(Span(1));
        self.sender.rtt.sample(rtt);
        Some(rtt)
    }
}
