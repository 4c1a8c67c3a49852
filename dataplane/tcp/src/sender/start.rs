//! What the sending half takes from the handshake.

use ssgen_congestion::{Handshake, Instant, SavedPath, Span};

use super::rtt::RttEstimator;
use super::{Detection, Sending};
use crate::QuickStart;
use crate::tcb::{Owed, TcbFlags};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Start {
    pub rtt: Option<Span>,
    /// What stands in for the RTT if there was no sample.
    pub rtt_bound: Span,
    /// SYNs were lost, so the first window is one segment.
    pub syn_lost: bool,
    /// The peer's Quick-Start response.
    pub quick_start: Option<QuickStart>,
    pub saved: Option<SavedPath>,
}

impl Sending<'_> {
    /// Has the first SYN ask for a rate (RFC 4782).
    pub fn request_quick_start(&mut self, request: QuickStart) {
        self.repair().rare.quick_start = Some(request);
    }

    /// The Quick-Start request; after the handshake, with the rate that was approved.
    #[inline(always)]
    pub(crate) fn quick_start(&self) -> Option<QuickStart> {
        self.rare[self.cold.rare?].quick_start
    }

    #[inline(always)]
    pub(crate) fn start(&mut self, now: Instant, start: Start) {
        let mut quick_start = None;
        if let Some(request) = self.quick_start() {
            quick_start = start.quick_start.and_then(|response| approved_rate(request, response));
            self.repair().rare.quick_start = Some(QuickStart { rate: quick_start.unwrap_or(0), ..request });
            // The report is also the handshake's last ACK.
            self.tcb.owed = Owed::QUICK_START_REPORT;
        }
        let sender = &mut *self.sender;
        sender.rtt = RttEstimator::guessing(start.rtt_bound);
        start.rtt.inspect(|&rtt| sender.rtt.sample(rtt));
        sender.last_event = now;
        (sender.round_end, sender.usage_end) = (self.tcb.base, self.tcb.base);
        if !self.tcb.has(TcbFlags::SACK) && sender.detection.uses_sack() {
            sender.detection = Detection::NewReno;
        }
        let (flight, Start { syn_lost, saved, .. }) = (sender.flight(self.tcb, now), start);
        self.congestion.on_established(&Handshake { flight, syn_lost, quick_start, saved });
        if !sender.detection.uses_sack() {
            self.congestion.without_sack();
        }
    }
}

/// RFC 4782 §4.4: every hop took part, and the nonce's last two bits per step of the rate are intact.
fn approved_rate(request: QuickStart, response: QuickStart) -> Option<u8> {
    let valid = (1..=request.rate).contains(&response.rate)
        && response.ttl_diff == request.ttl_diff
        && (response.nonce ^ request.nonce) & ((1 << (2 * response.rate)) - 1) == 0;
    valid.then_some(response.rate)
}
