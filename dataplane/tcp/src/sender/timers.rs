//! The connection's timer while there is data to send: timeouts, loss probes, reordering, a closed window.

use ssgen_congestion::{Instant, Span};

use super::acknowledge::News;
use super::recovery::Phase;
use super::{Detection, Repair, Sender, Sending, Status};
use crate::tcb::{Owed, Timer};
use crate::{Events, Failure};

/// TLP.max_ack_delay (RFC 8985 §7.2), allowed when a lone segment may be waiting for a delayed ACK.
const LONGEST_ACK_DELAY: Span = Span::from_millis(200);

/// As in Linux, so that scheduling noise on a path of microseconds sends no probes and finds no losses.
const TIMER_MARGIN: Span = Span::from_millis(2);

/// From this many timeouts in a row, a segment without payload goes along to tell a black hole from an outage.
const TIMEOUTS_BEFORE_SMALL_PROBE: u8 = 2;

impl<R> Sending<'_, R> {
    #[inline(always)]
    pub(super) fn rto(&self) -> Span {
        self.tcb.backed_off(self.sender.rtt.timeout())
    }

    /// RFC 8985 §7.2.
    #[inline(always)]
    fn probe_timeout(&self) -> Span {
        let lone = self.sender.out.len() <= self.mss();
        self.sender.rtt.twice_and(if lone { LONGEST_ACK_DELAY } else { TIMER_MARGIN })
    }

    /// RFC 6298 §5.1 to §5.3, with a loss probe first where one is allowed.
    #[inline(always)]
    pub(super) fn restart_timer(&mut self, now: Instant) {
        if self.sender.out.len() == 0 {
            self.tcb.disarm();
        } else if self.may_probe() {
            self.tcb.arm(Timer::LossProbe, now + self.probe_timeout().min(self.rto()));
        } else {
            self.tcb.arm(Timer::Retransmit, now + self.rto());
        }
    }

    /// The same after a sample, with nothing lost, probed or backed off.
    #[inline(always)]
    pub(super) fn restart_untroubled_timer(&mut self, now: Instant) {
        let rto = self.sender.rtt.measured_timeout();
        if self.sender.out.len() == 0 {
            self.tcb.disarm();
        } else if self.sender.detection == Detection::Rack {
            self.tcb.arm(Timer::LossProbe, now + self.probe_timeout().min(rto));
        } else {
            self.tcb.arm(Timer::Retransmit, now + rto);
        }
    }

    #[inline(always)]
    fn may_probe(&self) -> bool {
        let sender = &*self.sender;
        sender.detection == Detection::Rack
            && !sender.phase.is_repairing()
            && sender.out.is_in_order()
            && !sender.status.intersects(Status::PROBING)
    }

    /// Arms `timer` for one timeout, or for the moment to give up if that is sooner.
    fn arm_for_expiry(&mut self, timer: Timer, now: Instant) {
        self.tcb.arm(timer, self.cold.next_expiry(self.tcb, self.settings, now, self.sender.rtt.timeout()));
    }
}

impl Sending<'_> {
    /// Acts on the timer, which is due. Fails if the connection has gone too long without progress.
    pub(crate) fn on_deadline(&mut self, now: Instant) -> Result<Events, Failure> {
        Ok(match self.tcb.timer {
            Timer::Idle | Timer::Linger => Events::empty(),
            Timer::Retransmit if self.awaits_its_turn() => self.wait_for_turn(now),
            Timer::Retransmit => self.on_retransmit_timer(now)?,
            Timer::LossProbe => self.on_probe_timer(now),
            Timer::Reorder => self.repair().on_reorder_timer(now),
            Timer::Persist => self.on_persist_timer(now)?,
        })
    }

    /// A probe or a retransmission is ready, and only the pacer holds it: the peer has had nothing to answer.
    fn awaits_its_turn(&self) -> bool {
        let Sender { out, status, .. } = *self.sender;
        let is_sendable = self.tcb.peer_window >= out.len() && self.storage.has_spare_hole();
        let is_next = out.in_flight() == 0 || status.contains(Status::FORCE_SEGMENT);
        status.contains(Status::SEND_LOSS_PROBE) || (out.lost > 0 && is_next && is_sendable)
    }

    /// The wait is our own, so it is no timeout and does not count towards the user timeout.
    fn wait_for_turn(&mut self, now: Instant) -> Events {
        let rto = self.rto();
        if self.cold.stalled_since < now {
            self.cold.stalled_since = (self.cold.stalled_since + rto).min(now);
        }
        self.sender.status.set(Status::FORCE_SEGMENT, self.sender.out.lost > 0);
        self.tcb.arm(Timer::Retransmit, now + rto);
        Events::empty()
    }

    /// Ahead of the retransmission, the probe would take the only place in a queue of one packet, every time.
    pub(super) fn owe_small_probe(&mut self) {
        if self.sender.status.contains(Status::SMALL_PROBE_FOLLOWS) {
            self.sender.status -= Status::SMALL_PROBE_FOLLOWS;
            self.tcb.owed.set(Owed::PROBE, self.tcb.backoff >= TIMEOUTS_BEFORE_SMALL_PROBE);
        }
    }

    fn on_retransmit_timer(&mut self, now: Instant) -> Result<Events, Failure> {
        let was_answered = self.cold.unanswered == 0;
        let window_closed = self.tcb.peer_window < self.mss();
        self.cold.check_progress(self.tcb, self.settings, now, window_closed)?;
        let mut events = self.repair().time_out(now);
        self.cold.back_off(self.tcb);
        self.arm_for_expiry(Timer::Retransmit, now);
        if self.tcb.backoff >= TIMEOUTS_BEFORE_SMALL_PROBE && !window_closed {
            self.sender.status |= Status::SMALL_PROBE_FOLLOWS;
            let is_stuck = self.tcb.backoff > TIMEOUTS_BEFORE_SMALL_PROBE && self.cold.stalled_since < now;
            events.set(Events::BLACK_HOLE, is_stuck && was_answered);
        }
        Ok(events)
    }

    /// RFC 8985 §7.3. Sending does not move the timer, so first see whether it would have.
    fn on_probe_timer(&mut self, now: Instant) -> Events {
        let (out, log) = (&self.sender.out, &self.storage.log);
        let timeout = out.oldest_logged(log).unwrap_or(now).max(self.sender.last_event) + self.rto();
        let due = (out.newest_logged(log).unwrap_or(now) + self.probe_timeout()).min(timeout);
        if due > now {
            self.tcb.arm(Timer::LossProbe, due);
            return Events::empty();
        }
        self.sender.status |= Status::SEND_LOSS_PROBE;
        self.tcb.arm(Timer::Retransmit, now + self.rto());
        Events::LOSS_PROBE
    }

    /// RFC 9293 §3.8.6.1, and §3.8.6.2.1's override for a window that is open but small.
    fn on_persist_timer(&mut self, now: Instant) -> Result<Events, Failure> {
        self.cold.check_progress(self.tcb, self.settings, now, true)?;
        self.cold.back_off(self.tcb);
        self.arm_for_expiry(Timer::Persist, now);
        if self.tcb.peer_window > 0 {
            self.sender.status |= Status::FORCE_SEGMENT;
            return Ok(Events::empty());
        }
        self.tcb.owed |= Owed::PROBE;
        Ok(Events::WINDOW_PROBE)
    }
}

impl Repair<'_> {
    #[inline(always)]
    pub(super) fn restore_displaced_timer(&mut self) {
        if self.tcb.timer == Timer::Reorder {
            self.tcb.arm(Timer::Retransmit, self.rare.displaced_deadline);
        }
    }

    /// Whether an ACK restarts the retransmission timer.
    #[inline(always)]
    pub(super) fn restarts_timer(&mut self, news: &News) -> bool {
        if news.advanced == 0 {
            // As in Linux: while data sent before it still arrives, the first segment's resend is not late.
            let sacked = news.newest.filter(|_| news.unambiguous && self.sender.detection == Detection::Rack);
            return sacked
                .zip(self.scoreboard().lowest_hole())
                .is_some_and(|(sacked, first)| sacked.sent.at < first.sent.at);
        }
        // RFC 6582 §3.2 step 3: of the partial ACKs, only the first.
        let is_partial = self.sender.detection == Detection::Impatient
            && self.sender.phase == Phase::Recovery
            && self.sender.out.acked_to < self.rare.episode.end;
        !is_partial || !std::mem::replace(&mut self.rare.episode.saw_partial_ack, true)
    }

    #[inline(always)]
    pub(super) fn set_timer_after_ack(
        &mut self,
        now: Instant,
        restart: bool,
        reorder_deadline: Option<Instant>,
    ) {
        if restart {
            self.sender.status -= Status::SEND_LOSS_PROBE;
        }
        if restart || (self.tcb.timer == Timer::LossProbe && !self.may_probe()) {
            self.restart_timer(now);
        }
        if let Some(deadline) = reorder_deadline {
            self.rare.displaced_deadline = self.tcb.deadline;
            self.tcb.arm(Timer::Reorder, deadline + TIMER_MARGIN);
        }
    }

    /// A probe or the first segment outstanding has just been sent, and gets a whole timeout of its own.
    pub(super) fn postpone_timeout(&mut self, now: Instant) {
        if self.tcb.timer == Timer::Reorder {
            self.rare.displaced_deadline = now + self.rto();
        } else {
            self.arm_for_expiry(Timer::Retransmit, now);
        }
    }

    /// The peer has dropped what probed its closed window, and waiting for it was no sign of silence.
    pub(super) fn resume_after_closed_window(&mut self, now: Instant) {
        (self.tcb.backoff, self.cold.stalled_since) = (0, Instant::NEVER);
        self.lose_sent_by(Instant::NEVER);
        self.restart_timer(now);
    }

    fn on_reorder_timer(&mut self, now: Instant) -> Events {
        self.restore_displaced_timer();
        let mut news = News::default();
        let reorder_deadline = self.recover(now, &mut news);
        self.set_timer_after_ack(now, false, reorder_deadline);
        news.events
    }
}
