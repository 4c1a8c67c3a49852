//! Opening a connection, actively or passively (RFC 9293 §3.5, §3.10.7.2 and §3.10.7.3).

use ssgen_congestion::{Instant, SavedPath, Span};

use super::Connection;
use crate::sender::Start;
use crate::settings::LARGEST_SCALE;
use crate::tcb::{FIRST_RTO, LEAST_MSS, Owed, TcbFlags, Timer};
use crate::{
    ColdTcb, Events, Failure, Flags, Opening, Outcome, Segment, Seq, Settings, State, TIMESTAMPS_LEN, Tcb,
};

/// RFC 9293 §3.7.1, for a peer that names none.
const DEFAULT_MSS_IPV4: u16 = 536;
const DEFAULT_MSS_IPV6: u16 = 1220;

impl Tcb {
    /// An active open, which owes its SYN.
    #[inline(always)]
    pub fn connect(now: Instant, opening: &Opening) -> (Self, ColdTcb) {
        let mut flags = TcbFlags::SCALING;
        flags.set(TcbFlags::TIMESTAMPS, opening.timestamps);
        flags.set(TcbFlags::SACK, opening.sack);
        flags.set(TcbFlags::ECN, opening.ecn);
        let tcb = Self {
            deadline: now + FIRST_RTO,
            base: opening.initial_seq + 1,
            expected: Seq(0),
            recent_timestamp: 0,
            peer_window: 0,
            mss: opening.path_mss,
            flags,
            owed: Owed::SYN,
            state: State::SynSent,
            timer: Timer::Retransmit,
            backoff: 0,
            peer_scale: 0,
        };
        (tcb, ColdTcb::new(now))
    }

    /// A passive open, which owes its answer to `syn`.
    pub fn accept(now: Instant, opening: &Opening, settings: &Settings, syn: &Segment) -> (Self, ColdTcb) {
        let (mut tcb, cold) = Self::connect(now, opening);
        tcb.state = State::SynReceived;
        tcb.take_syn(settings, syn);
        (tcb, cold)
    }

    /// `syn` repeats the one that this connection is answering.
    pub fn is_answering(&self, syn: &Segment) -> bool {
        self.state == State::SynReceived && syn.seq + 1 == self.expected
    }

    /// Keeps the options that both ends offer.
    #[inline(always)]
    fn take_syn(&mut self, settings: &Settings, syn: &Segment) {
        // RFC 3168 §6.1.1.
        let ecn_offer = if self.state == State::SynSent { Flags::ECE } else { Flags::ECE | Flags::CWR };
        let mut offered = TcbFlags::empty();
        offered.set(TcbFlags::ECN, syn.flags & (Flags::ECE | Flags::CWR) == ecn_offer);
        offered.set(TcbFlags::TIMESTAMPS, syn.timestamps.is_some());
        offered.set(TcbFlags::SCALING, syn.syn.window_scale.is_some());
        offered.set(TcbFlags::SACK, syn.syn.sack_permitted);
        self.flags &= offered | TcbFlags::CLOSING;

        let default_mss = if settings.ipv6 { DEFAULT_MSS_IPV6 } else { DEFAULT_MSS_IPV4 };
        self.mss = self.mss.min(syn.syn.mss.unwrap_or(default_mss)).max(LEAST_MSS);
        if let Some(stamps) = syn.timestamps {
            self.recent_timestamp = stamps.value;
            // RFC 6691: options come out of the payload.
            self.mss -= TIMESTAMPS_LEN;
        }
        self.peer_scale = syn.syn.window_scale.map_or(0, |scale| scale.min(LARGEST_SCALE));
        self.peer_window = syn.window.into();
        self.expected = syn.seq + 1;
    }
}

impl Connection<'_> {
    /// Sets to work a sending half that was added after the handshake, whose RTT sample was `rtt`.
    /// A server can thus wait for a valid request before it spends memory on one.
    pub fn start_sending(&mut self, now: Instant, rtt: Option<Span>, saved: Option<SavedPath>) {
        if let Some(mut sending) = self.sending() {
            sending.start(now, Start { rtt, rtt_bound: FIRST_RTO, saved, ..Start::default() });
        }
    }

    #[inline(always)]
    pub(super) fn on_segment_in_syn_sent(
        &mut self,
        now: Instant,
        segment: &Segment,
        saved: impl FnOnce() -> Option<SavedPath>,
    ) -> Outcome {
        let reset = segment.flags.contains(Flags::RST);
        if !segment.flags.contains(Flags::ACK) {
            // A bare SYN would be a simultaneous open, which no server attempts.
        } else if segment.ack != self.tcb.base {
            if !reset {
                // The peer still has an earlier connection on this port, which a reset clears (§3.5.1).
                self.owe_reset(segment.ack);
                if self.cold.may_challenge(now) {
                    self.tcb.owed |= Owed::SYN;
                }
            }
        } else if reset {
            self.end(State::Failed(Failure::Refused));
        } else if segment.flags.contains(Flags::SYN) {
            self.tcb.take_syn(self.settings, segment);
            self.tcb.owed = Owed::ACK;
            return self.establish(now, segment, saved());
        }
        Outcome::default()
    }

    #[inline(always)]
    pub(super) fn on_segment_in_syn_received(
        &mut self,
        now: Instant,
        segment: &Segment,
        saved: impl FnOnce() -> Option<SavedPath>,
    ) -> Outcome {
        if segment.flags.contains(Flags::RST) {
            self.on_reset(now, segment);
        } else if segment.flags.contains(Flags::SYN) {
            if let Some(stamps) = segment.timestamps.filter(|stamps| self.tcb.age_of(stamps.value) <= 0) {
                self.tcb.recent_timestamp = stamps.value;
            }
            self.tcb.owed |= Owed::SYN;
        } else if !segment.flags.contains(Flags::ACK) {
            // Nothing that could complete the handshake.
        } else if segment.ack != self.tcb.base {
            self.owe_reset(segment.ack);
        } else if segment.seq.since(self.tcb.expected) as u32 > self.tcb.receive_window(self.settings) {
            // Outside the window, so it is of another connection.
        } else {
            self.tcb.peer_window = self.tcb.scaled(segment.window);
            self.tcb.owed = Owed::empty();
            let opened = self.establish(now, segment, saved());
            // It may be data, if the ACK before it was lost.
            let rest = self.on_other_segment(now, segment);
            return Outcome { events: opened.events | rest.events, received: rest.received, ..opened };
        }
        Outcome::default()
    }

    /// `segment` acknowledges our SYN.
    #[inline(always)]
    fn establish(&mut self, now: Instant, segment: &Segment, saved: Option<SavedPath>) -> Outcome {
        let (first_syn, backoff) = (self.cold.stalled_since, self.tcb.backoff);
        let last_syn = match &self.sending {
            Some(half) => Some(half.sender.last_event()),
            None => Some(first_syn).filter(|_| backoff == 0),
        };
        // Karn's rule, unless the echo tells which SYN this answers.
        let echoes = |sent| segment.timestamps.is_some_and(|it| it.echo == self.settings.timestamp(sent));
        let answered =
            last_syn.into_iter().chain([first_syn]).find(|&sent| last_syn == Some(first_syn) || echoes(sent));
        let rtt = answered.map(|sent| (now - sent).max(Span(1)));

        (self.tcb.state, self.tcb.backoff) = (State::Established, 0);
        self.tcb.flags |= TcbFlags::SYNCHRONIZED;
        self.tcb.disarm();
        self.cold.largest_window = self.tcb.peer_window;
        if let Some(mut sending) = self.sending() {
            // One lost SYN does not shrink the first window (RFC 6928 §2).
            let syn_lost = backoff > 1 && answered != Some(first_syn);
            let quick_start = segment.syn.quick_start;
            sending.start(now, Start { rtt, rtt_bound: now - first_syn, syn_lost, quick_start, saved });
        }
        if let (Some(half), Some(rtt)) = (&mut self.receiving, rtt) {
            half.receiver.on_established(rtt);
        }
        self.close_if_done(now);
        Outcome { events: Events::ESTABLISHED, rtt, received: 0 }
    }
}
