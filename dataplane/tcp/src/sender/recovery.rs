//! Entering, leaving and undoing window reductions: at most one for a window of data.

use std::num::NonZeroU32;

use ssgen_congestion::{Instant, Signal};

use super::acknowledge::News;
use super::holes::Standing;
use super::{Detection, Repair, Sender, Sending, Status};
use crate::tcb::{LEAST_MSS, TcbFlags};
use crate::{Events, State};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Open,
    /// Reducing the window after an ECN echo.
    Ecn,
    /// Fast recovery.
    Recovery,
    /// Repairing after a timeout.
    Timeout,
    /// Resending in smaller segments what was too big for the path, which is no sign of congestion.
    Resizing,
}

impl Phase {
    #[inline(always)]
    pub fn is_repairing(self) -> bool {
        !matches!(self, Self::Open | Self::Ecn)
    }
}

/// How far F-RTO (RFC 5682) has got in testing a timeout.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Frto {
    #[default]
    Off,
    Watching,
    /// Step 2b: until the next ACK, new data goes in place of retransmissions.
    SendingNewData,
}

/// The latest reduction, and what it takes to tell that it was needless.
#[derive(Clone, Copy, Debug, Default)]
pub struct Episode {
    start: u64,
    /// RecoveryPoint (RFC 6675), or "recover" (RFC 6582).
    pub end: u64,
    /// TLP.end_seq (RFC 8985 §7.1).
    pub probe_end: u64,
    /// From `start` to the end of its highest retransmission.
    resent_span: u32,
    /// Retransmitted bytes that no D-SACK has reported yet (RFC 3708).
    unrefuted: u32,
    /// The timestamp of its first retransmission (RFC 3522). Zero, which no echo is trusted with, counts as one.
    first_timestamp: Option<NonZeroU32>,
    frto: Frto,
    /// It can still be found spurious.
    undoable: bool,
    /// ECN has called for the reduction too, so it stands even if no data was lost.
    saw_ecn_echo: bool,
    was_timeout: bool,
    pub saw_partial_ack: bool,
    pub probe_was_repeat: bool,
}

impl Episode {
    #[inline(always)]
    pub fn on_retransmit(&mut self, offset: u64, bytes: u32, timestamp: u32) {
        let span = (offset + u64::from(bytes)).saturating_sub(self.start);
        self.resent_span = self.resent_span.max(span.try_into().unwrap_or(u32::MAX));
        self.unrefuted = self.unrefuted.saturating_add(bytes);
        self.first_timestamp.get_or_insert(NonZeroU32::new(timestamp).unwrap_or(NonZeroU32::MIN));
    }

    /// RFC 6582 §4: duplicate ACKs up to the end of a timeout's repair may come of our own retransmissions.
    pub fn trusts_duplicates(&self, acked_to: u64) -> bool {
        !self.was_timeout || acked_to > self.end
    }
}

impl Sending<'_> {
    /// Lowers the payload of a segment to `mss`, and resends what is outstanding. Says whether it was higher.
    pub fn lower_mss(&mut self, now: Instant, mss: u16) -> bool {
        let mss = mss.max(LEAST_MSS);
        if self.tcb.state != State::Established || mss >= self.tcb.mss {
            return false;
        }
        self.tcb.mss = mss;
        if self.sender.out.len() > 0 {
            self.repair().resend_smaller(now);
        }
        true
    }
}

impl Repair<'_> {
    /// Moves between phases on an ACK, or on the reordering timer with no news. Returns that timer's deadline.
    #[inline(always)]
    pub(super) fn recover(&mut self, now: Instant, news: &mut News) -> Option<Instant> {
        self.rare.episode.saw_ecn_echo |= news.ecn_echo;
        if self.was_spurious(news) {
            self.undo(now, news);
        }
        self.advance_frto(news);
        self.judge_probe(now, news);
        let (acked_to, end) = (self.sender.out.acked_to, self.rare.episode.end);
        // An echo lasts until the CWR arrives, which is on the first data beyond the end (RFC 3168 §6.1.2).
        // Without SACK, duplicates of the end may come of our own retransmissions (RFC 6582 §3.2 step 2).
        let must_pass_end = self.sender.phase == Phase::Ecn || self.sender.detection == Detection::NewReno;
        if acked_to > end || (acked_to == end && (!must_pass_end || self.is_done_sending())) {
            self.finish_episode(now, news);
        }
        let reorder_deadline = self.detect_losses(now, news);
        if news.lost_again && self.sender.phase == Phase::Timeout && self.sender.detection == Detection::Rack
        {
            // The slow start after a timeout has overshot, which calls for a reduction of its own.
            self.reopen(now, news);
        }
        if !self.sender.phase.is_repairing() && self.has_losses() {
            self.reduce(now, Phase::Recovery, Signal::Loss);
            self.rare.episode.saw_ecn_echo |= news.ecn_echo;
            self.sender.status |= Status::FORCE_SEGMENT;
            news.events |= Events::RECOVERY;
        } else if news.ecn_echo && self.sender.phase == Phase::Open && acked_to > end {
            self.reduce(now, Phase::Ecn, Signal::Ecn);
            news.events |= Events::ECN;
        }
        reorder_deadline
    }

    /// RFC 6298 §5.4 and RFC 5681 §3.1. Returns what else that did.
    pub(super) fn time_out(&mut self, now: Instant) -> Events {
        let mut news = News::default();
        if self.sender.out.acked_to >= self.rare.episode.end {
            // What timed out is of a later window than the last reduction.
            self.finish_episode(now, &mut news);
        }
        let Sender { phase, detection, out, rtt, .. } = *self.sender;
        let repeated = phase == Phase::Timeout && self.cold.stalled_since < now;
        self.congestion.on_timeout(&self.flight(now), repeated);
        self.begin(Phase::Timeout);
        self.rare.episode.was_timeout = true;
        // RFC 5682 §2.1 step 1: during an earlier repair, ACKs of its retransmissions would mislead.
        let is_testable = detection.follows_linux() && (repeated || !phase.is_repairing());
        self.rare.episode.frto = if is_testable { Frto::Watching } else { Frto::Off };
        // RFC 8985 §6.3: what left within the last round trip may still arrive.
        let rack_rtt = if out.is_in_order() { rtt.smoothed() } else { self.rare.rack.rtt };
        self.lose_sent_by(if detection == Detection::Rack { now - rack_rtt } else { Instant::NEVER });
        self.congestion.make_room_for(&self.flight(now));
        news.events | Events::TIMEOUT
    }

    /// RFC 5682 §2.1 and §3.1, steps 2 and 3a.
    #[inline(always)]
    fn advance_frto(&mut self, news: &News) {
        let (out, episode) = (&self.sender.out, &self.rare.episode);
        self.rare.episode.frto = match episode.frto {
            Frto::Off => Frto::Off,
            // Only new data has arrived, or nothing: the loss is real.
            _ if out.sent_to() > episode.end
                && news.advanced == 0
                && (news.is_duplicate_ack || news.delivered > 0) =>
            {
                Frto::Off
            }
            _ if out.sent_to() == episode.end && news.advanced > 0 && out.acked_to < episode.end => {
                if self.can_send_new_segment() { Frto::SendingNewData } else { Frto::Off }
            }
            _ => Frto::Watching,
        };
    }

    #[inline]
    pub(super) fn tests_timeout_with_new_data(&self) -> bool {
        self.rare.episode.frto == Frto::SendingNewData && self.can_send_new_segment()
    }

    fn resend_smaller(&mut self, now: Instant) {
        self.begin(if self.sender.phase == Phase::Open { Phase::Resizing } else { self.sender.phase });
        (self.rare.episode.undoable, self.rare.episode.frto) = (false, Frto::Off);
        self.lose_sent_by(Instant::NEVER);
        self.tcb.backoff = 0;
        self.restart_timer(now);
    }

    fn can_send_new_segment(&self) -> bool {
        self.sender.has_unsent() && self.tcb.peer_window >= self.sender.out.len() + self.mss()
    }

    /// No ACK will ever pass the data that is acknowledged now.
    fn is_done_sending(&self) -> bool {
        self.sender.out.acked_to == self.sender.limit && self.tcb.has(TcbFlags::CLOSING)
    }

    pub(super) fn lose_sent_by(&mut self, cutoff: Instant) {
        let duplicates = (self.sender.out.duplicated / self.mss()).try_into().unwrap_or(u16::MAX);
        self.rare.counted_early = self.rare.counted_early.saturating_add(duplicates);
        self.rare.forgotten += self.scoreboard().lose_sent_by(cutoff);
        self.rare.rack.forget_sacks(self.sender.out.acked_to);
        self.sender.status |= Status::FORCE_SEGMENT;
    }

    #[inline(always)]
    fn has_losses(&self) -> bool {
        self.sender.out.lost > 0 || self.rare.holes.front(Standing::Resent).is_some()
    }

    #[inline(never)]
    fn reduce(&mut self, now: Instant, phase: Phase, signal: Signal) {
        // A loss in a window that ECN has already reduced is repaired without a second reduction.
        if self.sender.phase == Phase::Ecn {
            self.sender.phase = phase;
            self.sender.status -= Status::PROBE_IN_FLIGHT | Status::SEND_LOSS_PROBE;
        } else {
            self.congestion.on_congestion(signal, &self.flight(now));
            self.begin(phase);
        }
    }

    fn begin(&mut self, phase: Phase) {
        let sender = &mut *self.sender;
        if sender.phase == Phase::Open {
            // Retransmissions that the last episode left in flight must be refuted along with this one's.
            let Episode { start, resent_span, unrefuted, first_timestamp, .. } =
                match self.rare.holes.front(Standing::Resent) {
                    Some(_) => self.rare.episode,
                    None => Episode { start: sender.out.acked_to, ..Episode::default() },
                };
            let fresh = Episode { undoable: true, saw_ecn_echo: phase == Phase::Ecn, ..Episode::default() };
            self.rare.episode = Episode { start, resent_span, unrefuted, first_timestamp, ..fresh };
        }
        self.rare.episode.end = sender.out.sent_to();
        sender.phase = phase;
        sender.status -= Status::PROBE_IN_FLIGHT | Status::SEND_LOSS_PROBE;
        if phase != Phase::Resizing && self.tcb.has(TcbFlags::ECN) {
            sender.status |= Status::SEND_CWR;
        }
    }

    /// A recovery has run its course, and was not undone.
    #[inline(never)]
    fn finish_episode(&mut self, now: Instant, news: &mut News) {
        if matches!(self.sender.phase, Phase::Recovery | Phase::Timeout) {
            self.rare.rack.on_recovered();
        }
        self.reopen(now, news);
    }

    fn reopen(&mut self, now: Instant, news: &mut News) {
        let phase = std::mem::replace(&mut self.sender.phase, Phase::Open);
        self.sender.status -= Status::FORCE_SEGMENT;
        self.rare.episode.frto = Frto::Off;
        if matches!(phase, Phase::Open | Phase::Resizing) {
            return;
        }
        self.congestion.on_recovered(&self.flight(now));
        if phase != Phase::Ecn {
            news.events |= Events::RECOVERED;
        }
    }

    /// Whether the originals arrived after all: by D-SACKs for every retransmission (RFC 3708), by the
    /// timestamp echoed (RFC 3522), or by F-RTO.
    #[inline(always)]
    fn was_spurious(&mut self, news: &News) -> bool {
        let (out, rack, episode) = (&self.sender.out, &mut self.rare.rack, &mut self.rare.episode);
        let mut refuted = false;
        if let Some(duplicate) = &news.duplicate
            && duplicate.end != episode.probe_end
        {
            rack.on_duplicate_delivery(out.acked_to, out.sent_to());
            let resent_to = episode.start + u64::from(episode.resent_span);
            if duplicate.start >= episode.start && duplicate.end <= resent_to && episode.unrefuted > 0 {
                rack.reordering_seen |= duplicate.start > out.acked_to;
                episode.unrefuted =
                    episode.unrefuted.saturating_sub((duplicate.end - duplicate.start) as u32);
                refuted = episode.unrefuted == 0;
            }
        }
        let predates_retransmission = news.advanced > 0
            && episode.first_timestamp.is_none_or(|first| {
                news.echo.is_some_and(|echo| echo != 0 && (echo.wrapping_sub(first.get()) as i32) < 0)
            });
        if !episode.undoable {
            return false;
        }
        match self.sender.phase {
            Phase::Timeout => {
                refuted || predates_retransmission || (episode.frto != Frto::Off && news.delivers_original)
            }
            Phase::Recovery if predates_retransmission && out.acked_to < episode.end => {
                rack.reordering_seen = true;
                // Other retransmissions may yet prove to have been needed.
                refuted || self.rare.holes.front(Standing::Resent).is_none()
            }
            Phase::Recovery => refuted || predates_retransmission,
            Phase::Open => refuted,
            Phase::Ecn | Phase::Resizing => false,
        }
    }

    #[inline(never)]
    fn undo(&mut self, now: Instant, news: &mut News) {
        if self.sender.phase == Phase::Timeout || self.sender.out.lost > 0 {
            // Back in flight, to be judged afresh.
            self.scoreboard().requeue_where(Standing::Suspect, |_, _| true);
        }
        // It was not the retransmissions that arrived, so they vouch against nothing sent before them.
        self.rare.rack.newest = Default::default();
        news.newest.take_if(|piece| piece.sent.repeated);
        self.reopen(now, news);
        let Episode { end, saw_ecn_echo, .. } = std::mem::take(&mut self.rare.episode);
        if saw_ecn_echo {
            self.rare.episode.end = end;
        } else {
            self.congestion.undo();
            self.sender.status -= Status::SEND_CWR;
            news.events |= Events::UNDO;
        }
    }

    /// The end and send time of a loss probe in flight that repeats data.
    #[inline(always)]
    pub(super) fn repeated_probe(&self) -> Option<(u64, Instant)> {
        let episode = &self.rare.episode;
        (self.sender.status.contains(Status::PROBE_IN_FLIGHT) && episode.probe_was_repeat)
            .then_some((episode.probe_end, self.rare.probed_at))
    }

    /// RFC 8985 §7.4.2: a probe that repaired a loss by itself still calls for a reduction.
    #[inline(always)]
    fn judge_probe(&mut self, now: Instant, news: &mut News) {
        let (acked_to, episode) = (self.sender.out.acked_to, self.rare.episode);
        if !self.sender.status.contains(Status::PROBE_IN_FLIGHT) || acked_to < episode.probe_end {
            return;
        }
        let both_arrived =
            news.duplicate.as_ref().is_some_and(|duplicate| duplicate.end == episode.probe_end)
                || (news.is_duplicate_ack && news.delivered == 0);
        if !episode.probe_was_repeat || both_arrived {
            self.sender.status -= Status::PROBE_IN_FLIGHT;
        } else if acked_to > episode.probe_end {
            self.sender.status -= Status::PROBE_IN_FLIGHT;
            if self.sender.phase == Phase::Open {
                self.reduce(now, Phase::Recovery, Signal::Loss);
                self.rare.episode.undoable = false;
                self.reopen(now, news);
                news.events |= Events::RECOVERY;
            }
        }
    }
}
