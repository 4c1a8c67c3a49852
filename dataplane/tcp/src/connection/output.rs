//! The segments without payload that a connection owes. Data leaves through the sending half.

use ssgen_congestion::Instant;

use super::Connection;
use crate::tcb::{Owed, TcbFlags};
use crate::{Ecn, Flags, Segment, State, SynOptions};

impl Connection<'_> {
    /// The next segment without payload that is due. These are never paced.
    #[inline(always)]
    pub fn control_segment(&mut self, now: Instant) -> Option<Segment> {
        let bits = self.tcb.owed_segments().bits();
        let owed = Owed::from_bits_retain(bits & bits.wrapping_neg());
        self.tcb.owed -= owed;
        let seq = match owed {
            _ if owed.is_empty() => return None,
            Owed::RESET => {
                return Some(Segment { seq: self.cold.reset_seq, flags: Flags::RST, ..Segment::default() });
            }
            Owed::SYN => self.tcb.base - 1,
            Owed::FIN => self.next_seq() - 1,
            Owed::PROBE => self.tcb.seq(self.outstanding().start) - 1,
            _ => self.next_seq(),
        };
        let mut segment = Segment::from(self.tcb.header(self.settings, now, seq));
        match owed {
            Owed::SYN => self.make_syn(now, &mut segment),
            Owed::QUICK_START_REPORT => {
                segment.syn.quick_start = self.sending().and_then(|it| it.quick_start())
            }
            Owed::FIN => {
                self.tcb.owed -= Owed::ACK;
                segment.flags |= Flags::FIN;
            }
            _ => {}
        }
        if let Some(mut receiving) = self.receiving() {
            receiving.complete_ack(&mut segment);
        }
        Some(segment)
    }

    /// Sends our whole window now. That of a SYN-ACK stops at 64 KiB.
    pub fn update_window(&mut self) {
        self.tcb.owed |= Owed::ACK;
    }

    #[inline(always)]
    fn make_syn(&mut self, now: Instant, segment: &mut Segment) {
        let (tcb, window) = (*self.tcb, self.settings.window);
        // A middlebox may have dropped the first SYN for its ECN or Quick-Start request (RFC 3168 §6.1.1.1,
        // RFC 4782 §4.7.2).
        let is_first = tcb.backoff == 0;
        segment.flags = match (tcb.state, tcb.has(TcbFlags::ECN)) {
            (State::SynSent, true) if is_first => Flags::SYN | Flags::ECE | Flags::CWR,
            (State::SynSent, _) => Flags::SYN,
            (_, true) => Flags::SYN | Flags::ACK | Flags::ECE,
            (_, false) => Flags::SYN | Flags::ACK,
        };
        segment.window = window.unscaled;
        segment.syn = SynOptions {
            mss: Some(self.settings.mss),
            window_scale: tcb.has(TcbFlags::SCALING).then_some(window.scale),
            sack_permitted: tcb.has(TcbFlags::SACK),
            quick_start: None,
        };
        if let Some(sending) = self.sending() {
            sending.sender.on_syn_sent(now);
            // As in Linux. A peer that is not set up for DCTCP then refuses ECN, and the flow runs as Reno.
            if segment.flags.contains(Flags::ECE) && sending.congestion.window.needs_ecn() {
                segment.ecn = Ecn::Ect0;
            }
            segment.syn.quick_start = sending.quick_start().filter(|_| is_first);
        }
    }
}
