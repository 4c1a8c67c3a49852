//! A NIC's own line. It changes no packet, but holds flows back once the transmit rings have enough to keep
//! it busy, since whatever else waited there would count as RTT.

use std::sync::Arc;

use ssgen_congestion::{Bytes, Instant, Span};

use super::wire::Wire;

/// Long enough to outlast a slow turn.
const BACKLOG: Span = Span::from_micros(100);
/// Ethernet's preamble, header, checksum and gap.
const FRAMING: u32 = 38;
/// Workers share the line, so each tells it of this many bytes at a time.
const STEP: u32 = 16 * 1024;

pub struct PortLine {
    line: Arc<Wire>,
    untold: u32,
    largest_frame: u32,
}

impl PortLine {
    pub fn new(line: Arc<Wire>, mtu: u16) -> Self {
        Self { line, untold: 0, largest_frame: u32::from(mtu) + FRAMING }
    }

    /// How many packets it takes, at least, to change when flows are held until.
    #[inline]
    pub fn allowance(&self) -> u32 {
        (STEP - self.untold).div_ceil(self.largest_frame)
    }

    /// Takes packets of so many IP `bytes` in all. Returns when the line will next want more, if that has changed.
    #[inline]
    pub fn carry(&mut self, at: Instant, bytes: u32, packets: u32) -> Option<Instant> {
        self.untold += bytes + FRAMING * packets;
        (self.untold >= STEP).then(|| {
            let taken = self.line.offer(at, std::mem::take(&mut self.untold), 1, Bytes(u64::MAX));
            self.line.departure(&taken, 0) - BACKLOG
        })
    }
}
