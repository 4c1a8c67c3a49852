//! Deciding what an arriving segment is (RFC 9293 §3.10.7.4, RFC 5961, RFC 7323 §5), and handing its ACK
//! and its payload to the halves.

use ssgen_congestion::{Instant, SavedPath};

use super::Connection;
use crate::sender::PlainAck;
use crate::settings::span_of_ticks;
use crate::tcb::{Owed, TcbFlags, Timer};
use crate::{Events, Failure, Flags, Outcome, Segment, State};

/// As in Linux, a timestamp one tick old still passes PAWS, so that slight reordering is not loss.
const PAWS_SLACK: i32 = 1;

/// Which parts of a segment count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Screened {
    Nothing,
    /// A bare ACK that a later one has overtaken.
    SackBlocks,
    /// Payload or a FIN that has all arrived before.
    Duplicate,
    All,
}

impl Connection<'_> {
    /// Takes in a segment that arrived at `arrival`. `saved` is asked for only by a handshake.
    ///
    /// All of this is inlined, so that each owner gets a copy without the halves that it lacks.
    #[inline(always)]
    pub fn on_segment(
        &mut self,
        arrival: Instant,
        segment: &Segment,
        saved: impl FnOnce() -> Option<SavedPath>,
    ) -> Outcome {
        if let Some(ack) = PlainAck::of(segment, arrival)
            && let Some(mut sending) = self.sending()
            && let (1, outcome) = sending.on_plain_acks::<false>(&[ack], |_, _| {}, |_| false)
        {
            return outcome;
        }
        let now = self.sending.as_ref().map_or(arrival, |half| arrival.max(half.sender.last_event()));
        match self.tcb.state {
            State::SynSent => self.on_segment_in_syn_sent(now, segment, saved),
            State::SynReceived => self.on_segment_in_syn_received(now, segment, saved),
            State::Closed | State::Failed(_) => Outcome::default(),
            _ => self.on_other_segment(now, segment),
        }
    }

    /// Header prediction. Takes `segment` and `later` ones while each is the next piece of data and says nothing else, and
    /// gives `answer` each ACK that they call for. Returns how many it took.
    #[inline(always)]
    pub fn on_predicted_data(
        &mut self,
        now: Instant,
        (mut segment, mut later): (Segment, impl Iterator<Item = Segment>),
        mut answer: impl FnMut(&Segment),
    ) -> usize {
        let (state, next_seq) = (self.tcb.state, self.next_seq());
        let acked = self.tcb.seq(self.outstanding().start) + u32::from(state == State::FinAcked);
        let sends = self.sending.is_some();
        let is_open = matches!(state, State::Established | State::FinSent | State::FinAcked);
        let Some(mut receiving) = self.receiving().filter(|it| is_open && it.is_in_order()) else { return 0 };
        let mut taken = 0;
        loop {
            let tcb = &receiving.tcb;
            let informs_sender =
                sends && (!segment.sacks.is_empty() || tcb.scaled(segment.window) != tcb.peer_window);
            if segment.ack != acked || informs_sender || !receiving.predicts(&segment) {
                break;
            }
            taken += 1;
            // The next segment is read only after the answer, so that it stays in registers.
            let is_due = receiving.on_predicted(now, &segment);
            if is_due {
                answer(&receiving.plain_ack(now, next_seq));
            }
            let Some(next) = later.next() else {
                if !is_due && receiving.is_opening_window() {
                    answer(&receiving.plain_ack(now, next_seq));
                }
                break;
            };
            segment = next;
        }
        if taken > 0 {
            self.prolong_linger(now);
        }
        taken
    }

    /// The same for data that follows a loss or repairs it, on a connection that only receives.
    #[inline(always)]
    pub fn on_data_among_gaps(
        &mut self,
        now: Instant,
        segments: impl Iterator<Item = Segment>,
        mut answer: impl FnMut(&Segment),
    ) -> usize {
        if self.sending.is_some() || self.tcb.state != State::Established || self.tcb.peer_has_closed() {
            return 0;
        }
        let (acked, mut taken) = (self.next_seq(), 0);
        for segment in segments {
            if segment.ack != acked || self.receiving().is_none_or(|it| !it.is_among_gaps(&segment)) {
                break;
            }
            taken += 1;
            self.tcb.peer_window = self.tcb.scaled(segment.window);
            self.note_timestamp(&segment);
            self.receiving().and_then(|mut it| it.on_text(now, &segment));
            self.control_segment(now).inspect(&mut answer);
        }
        taken
    }

    #[inline(always)]
    pub(super) fn on_other_segment(&mut self, now: Instant, segment: &Segment) -> Outcome {
        let screened = self.screen(now, segment);
        let mut outcome = match screened {
            Screened::Nothing => return Outcome::default(),
            Screened::SackBlocks => return self.take_ack(now, segment, true),
            Screened::Duplicate => Outcome::default(),
            Screened::All => self.take_ack(now, segment, self.timestamp_age(segment) > 0),
        };
        self.note_timestamp(segment);
        // The peer's own data and FIN come whether or not it hears us, so they answer no probe.
        if segment.len() > 0 {
            self.take_text(now, segment, &mut outcome);
        } else {
            self.cold.unanswered = 0;
        }
        if self.tcb.state == State::FinAcked && self.tcb.peer_has_closed() {
            let last_ack = self.tcb.owed & Owed::ACK;
            self.end(State::Closed);
            self.tcb.owed = last_ack;
        }
        outcome
    }

    /// Deals with resets and unacceptable segments.
    #[inline(always)]
    fn screen(&mut self, now: Instant, segment: &Segment) -> Screened {
        if segment.flags.contains(Flags::RST) {
            self.on_reset(now, segment);
            return Screened::Nothing;
        }
        if segment.flags.contains(Flags::SYN) {
            // RFC 5961 §4.2.
            return self.challenge(now);
        }
        if !segment.flags.contains(Flags::ACK) {
            return Screened::Nothing;
        }
        let start = i64::from(segment.seq.since(self.tcb.expected));
        let window = i64::from(self.tcb.receive_window(self.settings));
        let age = self.timestamp_age(segment);
        if segment.len() > 0 {
            // Nothing lies beyond a FIN.
            let edge = if self.tcb.peer_has_closed() { -1 } else { window };
            if start + i64::from(segment.len()) <= 0 {
                return Screened::Duplicate;
            } else if start + i64::from(segment.payload_len > 0) > edge || age > PAWS_SLACK {
                self.reject_text(segment);
                return Screened::Nothing;
            }
        } else if !(0..=window).contains(&start) {
            // A window probe or a keep-alive, if it is not from another connection.
            return self.challenge(now);
        } else if age > PAWS_SLACK {
            let is_overtaken = start == 0
                && span_of_ticks(age as u32) <= self.tcb.backed_off(self.rto())
                && self.tcb.seq(self.outstanding().start).since(segment.ack) >= 0;
            return if is_overtaken { Screened::SackBlocks } else { Screened::Nothing };
        }
        // RFC 5961 §5.2: neither unsent data, nor data from more than a window ago or from before the start.
        let outstanding = self.outstanding();
        let history = outstanding.start.min(self.cold.largest_window.max(self.tcb.peer_window).into());
        let (oldest, newest) = (self.tcb.seq(outstanding.start - history), self.next_seq());
        if segment.ack.since(oldest) as u32 > newest.since(oldest) as u32 {
            return self.challenge(now);
        }
        Screened::All
    }

    /// RFC 5961 §3.2. As in Linux, a reset may also bear the number of the peer's FIN, or that of the highest
    /// byte seen, as it does from a sender that gives up with data lost.
    pub(super) fn on_reset(&mut self, now: Instant, segment: &Segment) {
        let start = segment.seq.since(self.tcb.expected);
        let highest = self.receiving().map_or(0, |receiving| receiving.highest_ahead());
        if start == 0 || start as u32 == highest || (start == -1 && self.tcb.peer_has_closed()) {
            let is_all_acked = matches!(self.tcb.state, State::FinSent | State::FinAcked);
            self.end(if is_all_acked { State::Closed } else { State::Failed(Failure::Reset) });
        } else if (start as u32) < self.tcb.receive_window(self.settings) {
            self.challenge(now);
        }
    }

    fn challenge(&mut self, now: Instant) -> Screened {
        if self.cold.may_challenge(now) {
            self.tcb.owed |= if self.tcb.state == State::SynReceived { Owed::SYN } else { Owed::ACK };
        }
        Screened::Nothing
    }

    #[inline(always)]
    fn timestamp_age(&self, segment: &Segment) -> i32 {
        self.tcb.timestamps_of(segment).map_or(0, |stamps| self.tcb.age_of(stamps.value))
    }

    /// RFC 7323 §4.3: echo the earliest segment that is not yet acknowledged, and none beyond a gap.
    #[inline(always)]
    fn note_timestamp(&mut self, segment: &Segment) {
        let tcb = &mut *self.tcb;
        let acked = self.receiving.as_ref().map_or(tcb.expected, |half| half.receiver.last_ack_sent(tcb));
        if let Some(stamps) = segment.timestamps
            && tcb.age_of(stamps.value) <= 0
            && acked.since(segment.seq) as u32 <= segment.len()
        {
            tcb.recent_timestamp = stamps.value;
        }
    }

    /// `is_stale` if the segment's timestamp is older than one seen before.
    #[inline(always)]
    fn take_ack(&mut self, now: Instant, segment: &Segment, is_stale: bool) -> Outcome {
        let mut outcome = Outcome::default();
        if self.tcb.state == State::Established {
            match self.sending() {
                Some(mut sending) => outcome = sending.on_ack(now, segment, is_stale),
                None => self.tcb.peer_window = self.tcb.scaled(segment.window),
            }
        }
        if self.tcb.state == State::FinSent && segment.ack == self.next_seq() {
            self.tcb.state = State::FinAcked;
            self.tcb.owed -= Owed::FIN;
            self.tcb.arm(Timer::Linger, now + self.settings.user_timeout);
        }
        outcome
    }

    /// Takes payload and FIN.
    #[inline(always)]
    fn take_text(&mut self, now: Instant, segment: &Segment, outcome: &mut Outcome) {
        let had_closed = self.tcb.peer_has_closed();
        let known = u32::try_from(self.tcb.expected.since(segment.seq)).ok();
        let new = known.filter(|_| !had_closed).map_or(0, |known| segment.payload_len.saturating_sub(known));
        outcome.received = new;
        let reaches_fin = if let Some(mut receiving) = self.receiving() {
            let Some(reaches_fin) = receiving.on_text(now, segment) else { return };
            outcome.events.set(Events::PAYLOAD, segment.payload_len > 0);
            self.prolong_linger(now);
            reaches_fin
        } else {
            self.tcb.expected = self.tcb.expected + new;
            self.tcb.owed |= Owed::ACK;
            segment.flags.contains(Flags::FIN) && segment.seq + segment.payload_len == self.tcb.expected
        };
        if reaches_fin && !had_closed {
            self.tcb.flags |= TcbFlags::PEER_FIN;
            self.tcb.expected = self.tcb.expected + 1;
        } else if had_closed && self.tcb.state == State::FinSent {
            // The peer repeats itself, so it has missed our ACK, and with it our FIN.
            self.tcb.owed |= Owed::FIN;
        }
    }

    /// After our FIN, a peer whose data we want is waited for as long as it sends.
    #[inline(always)]
    fn prolong_linger(&mut self, now: Instant) {
        if self.tcb.state == State::FinAcked {
            self.tcb.arm(Timer::Linger, now + self.settings.user_timeout);
        }
    }

    fn reject_text(&mut self, segment: &Segment) {
        self.tcb.owed |= Owed::ACK;
        if let Some(mut receiving) = self.receiving() {
            receiving.count_rejected(segment);
        }
    }
}
