//! One TCP connection, opened from either side, with the halves that it uses.
//!
//! ```text
//!                    +------------- Tcb, ColdTcb --------------+
//!  segment -> screen | state, options, RCV.NXT, timer, what is | -> control_segment
//!               |    | owed to the peer                        |
//!               |    +-----------------------------------------+
//!               +--> its ACK:     the sending half   (losses, RTT, congestion)  -> transmit
//!               +--> its payload: the receiving half (reassembly, SACK, delayed ACKs, ECN echo)
//! ```
//! The owner keeps each part where it likes, and a [`Connection`] borrows them for the length of one event.
//! The halves know nothing of each other: what one has to tell the peer, it notes in the [`Tcb`].
//!
//! Without a sending half, a connection sends no data. Without a receiving half, it takes only the data that
//! comes in order, and acknowledges each segment at once, which is enough for a peer that says little.

mod handshake;
mod input;
mod output;

use ssgen_congestion::{Instant, Span};

use crate::receiver::{Receiving, ReceivingHalf};
use crate::sender::{Sending, SendingHalf};
use crate::tcb::{FIRST_RTO, Owed, TcbFlags, Timer};
use crate::{ColdTcb, Events, Failure, Outcome, Seq, Settings, State, Tcb};

pub struct Connection<'a> {
    pub tcb: &'a mut Tcb,
    pub cold: &'a mut ColdTcb,
    pub settings: &'a Settings,
    pub sending: Option<SendingHalf<'a>>,
    pub receiving: Option<ReceivingHalf<'a>>,
}

impl Connection<'_> {
    /// The sending half at work, if there is one.
    #[inline(always)]
    pub fn sending(&mut self) -> Option<Sending<'_>> {
        let half = self.sending.as_mut()?.reborrow();
        Some(Sending::new(self.tcb, self.cold, self.settings, half))
    }

    #[inline(always)]
    fn receiving(&mut self) -> Option<Receiving<'_>> {
        let ReceivingHalf { receiver, shared } = self.receiving.as_mut()?;
        Some(Receiving { tcb: self.tcb, settings: self.settings, receiver, shared })
    }

    /// The FIN follows the last byte on offer.
    #[inline(always)]
    pub fn close(&mut self, now: Instant) {
        self.tcb.flags |= TcbFlags::CLOSING;
        self.close_if_done(now);
    }

    /// Takes back what was offered and not yet sent, and closes.
    pub fn stop(&mut self, now: Instant) {
        if let Some(half) = &mut self.sending {
            half.sender.withdraw_unsent();
        }
        self.close(now);
    }

    /// Drops the sending half if all that it was offered is acknowledged, and says whether there is now none. A client
    /// thus stops paying for it once its request is through.
    pub fn retire_sender(&mut self) -> bool {
        let Some(mut sending) = self.sending() else { return true };
        let sent = sending.sender.outstanding();
        if sending.tcb.state.is_opening() || sending.sender.has_unsent() || !sent.is_empty() {
            return false;
        }
        sending.release();
        self.tcb.base = self.tcb.seq(sent.end);
        if self.tcb.state == State::Established {
            self.tcb.disarm();
        }
        self.sending = None;
        true
    }

    /// Ends the connection now: as closed if the peer has acknowledged all data, else with `failure`.
    pub fn abort(&mut self, failure: Failure) {
        match self.tcb.state {
            State::Closed | State::Failed(_) => {}
            State::SynSent | State::SynReceived => self.end(State::Failed(failure)),
            // No reset, which would destroy what the peer's application has yet to read.
            State::FinSent | State::FinAcked => self.end(State::Closed),
            State::Established => {
                self.end(State::Failed(failure));
                self.owe_reset(self.next_seq());
            }
        }
    }

    /// When `on_deadline` is next due.
    #[inline]
    pub fn deadline(&self) -> Instant {
        let ack_due = self.receiving.as_ref().map(|half| half.receiver.ack_deadline(self.tcb));
        self.tcb.deadline.min(ack_due.unwrap_or(Instant::NEVER))
    }

    /// Acts on the timers that are due.
    pub fn on_deadline(&mut self, now: Instant) -> Outcome {
        if let Some(mut receiving) = self.receiving() {
            receiving.on_deadline(now);
        }
        let result = match self.tcb.state {
            _ if now < self.tcb.deadline => Ok(Events::empty()),
            State::SynSent | State::SynReceived => self.repeat(Owed::SYN, now).map(|()| Events::SYN_RETRY),
            State::Established => self.sending().map_or(Ok(Events::empty()), |mut it| it.on_deadline(now)),
            State::FinSent => self.repeat(Owed::FIN, now).map(|()| Events::empty()),
            // The peer has everything, and does not close.
            State::FinAcked => Err(Failure::Silent),
            State::Closed | State::Failed(_) => Ok(Events::empty()),
        };
        result.inspect_err(|&failure| self.abort(failure)).unwrap_or_default().into()
    }

    /// A SYN or FIN has timed out.
    fn repeat(&mut self, owed: Owed, now: Instant) -> Result<(), Failure> {
        self.cold.check_progress(self.tcb, self.settings, now, false)?;
        self.cold.back_off(self.tcb);
        let expiry = self.cold.next_expiry(self.tcb, self.settings, now, self.rto());
        self.tcb.arm(Timer::Retransmit, expiry);
        self.tcb.owed |= owed;
        Ok(())
    }

    /// The retransmission timeout before any back-off. Only a sending half measures the RTT.
    fn rto(&self) -> Span {
        let half = self.sending.as_ref().filter(|_| !self.tcb.state.is_opening());
        half.map_or(FIRST_RTO, |half| half.sender.timeout())
    }

    #[inline(always)]
    fn close_if_done(&mut self, now: Instant) {
        if let Some(mut sending) = self.sending() {
            sending.close_if_done(now);
        } else if self.tcb.has(TcbFlags::CLOSING) {
            self.tcb.follow_with_fin(now, FIRST_RTO, true);
        }
    }

    /// The stream offsets of the data that is sent and not acknowledged.
    #[inline(always)]
    fn outstanding(&self) -> std::ops::Range<u64> {
        self.sending.as_ref().map_or(0..0, |half| half.sender.outstanding())
    }

    /// SND.NXT.
    #[inline(always)]
    fn next_seq(&self) -> Seq {
        self.tcb.next_seq(self.outstanding().end)
    }

    #[inline(always)]
    fn owe_reset(&mut self, seq: Seq) {
        self.cold.reset_seq = seq;
        self.tcb.owed |= Owed::RESET;
    }

    /// Gives back all that the connection holds of the arenas.
    #[inline(always)]
    fn end(&mut self, state: State) {
        (self.tcb.state, self.tcb.owed) = (state, Owed::empty());
        self.tcb.disarm();
        if let Some(mut sending) = self.sending() {
            sending.release();
        }
        if let Some(mut receiving) = self.receiving() {
            receiving.release();
        }
    }
}
