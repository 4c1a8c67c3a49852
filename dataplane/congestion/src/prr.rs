//! Proportional rate reduction (RFC 6937).

use crate::float::{greater, lesser};
use crate::{Ack, Bytes, Flight};

/// Counts are bytes; TCP's window is at most 1 GiB.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Prr {
    recover_fs: u32,
    delivered: u32,
    out: u32,
}

fn narrow(bytes: Bytes) -> u32 {
    u32::try_from(bytes.0).unwrap_or(u32::MAX)
}

impl Prr {
    pub fn begin(cwnd: f64, flight: &Flight) -> Self {
        // What is outstanding beyond cwnd was SACKed before this reduction, and will clock nothing out.
        let window = Bytes((cwnd * f64::from(flight.mss)) as u64);
        Self { recover_fs: narrow(flight.outstanding().min(window)).max(1), delivered: 0, out: 0 }
    }

    #[inline]
    pub fn on_send(&mut self, bytes: Bytes) {
        self.out = self.out.saturating_add(narrow(bytes));
    }

    /// The window that lets out this ACK's share.
    #[inline]
    pub fn on_ack(&mut self, ssthresh: f64, ack: &Ack) -> f64 {
        self.delivered = self.delivered.saturating_add(narrow(ack.delivered));
        let mss = f64::from(ack.flight.mss);
        let (delivered, out) = (f64::from(self.delivered), f64::from(self.out));
        let (pipe, target) = (f64::from(narrow(ack.flight.in_flight)), ssthresh * mss);
        let allowed = if pipe > target {
            (delivered * ssthresh / f64::from(self.recover_fs) - 1e-6).ceil() * mss - out
        } else {
            // As Linux: the slow-start bound while retransmissions get through, else the conservative one.
            let progress = ack.advanced > Bytes::ZERO && ack.lost == Bytes::ZERO;
            let conserved = greater(delivered - out, f64::from(narrow(ack.delivered)));
            lesser(conserved + if progress { mss } else { 0.0 }, target - pipe)
        };
        let fast_retransmit = if self.out == 0 { mss } else { 0.0 };
        window_allowing(greater(allowed, fast_retransmit), &ack.flight)
    }
}

/// The window that lets `bytes` more leave, and never less than one segment in all.
#[inline]
pub(crate) fn window_allowing(bytes: f64, flight: &Flight) -> f64 {
    // Half a byte keeps rounding from costing the sender its last segment.
    greater((f64::from(narrow(flight.in_flight)) + bytes + 0.5) / f64::from(flight.mss.max(1)), 1.0)
}
