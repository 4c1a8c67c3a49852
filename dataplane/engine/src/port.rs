//! What a worker or a sink needs of its queue pair and its clock, real or virtual.

use arrayvec::ArrayVec;
use ssgen_congestion::{Instant, Span};

/// The most frames moved in one call.
pub const BATCH: usize = 128;

/// A filler frame is zero from this offset on, so only what lies before needs writing.
pub const HEADER_ROOM: usize = 128;

/// How many bytes at the start of a frame seldom differ from those of the last frame in its buffer.
pub const STEADY_BYTES: usize = 2;

/// How many steps ahead a loop prefetches. A whole batch at once is more misses than a core can track.
pub const AHEAD: usize = 8;

/// The same for the first look at received frames, which does little for each and waits for another core or a NIC.
pub const FRAMES_AHEAD: usize = 24;

pub type Batch<F> = ArrayVec<F, BATCH>;

pub trait Clock {
    fn now(&self) -> Instant;
}

/// Virtual time stands still during a turn.
impl Clock for Instant {
    #[inline]
    fn now(&self) -> Instant {
        *self
    }
}

/// One packet buffer, owned.
pub trait Frame {
    /// The Ethernet frame as received or last sealed.
    fn bytes(&self) -> &[u8];
    /// The whole buffer from the frame's first byte: at least `HEADER_ROOM`, and room for the MTU.
    fn buffer(&mut self) -> &mut [u8];
    /// Makes the first `len` bytes of the buffer the frame, with no offload.
    fn seal(&mut self, len: usize);
    /// Asks the NIC to finish a sealed frame.
    fn request_offload(&mut self, offload: TxOffload);
    /// Both at once, which is cheaper where the buffer's last frame was like this one.
    #[inline(always)]
    fn seal_with_offload(&mut self, len: usize, offload: TxOffload) {
        self.seal(len);
        self.request_offload(offload);
    }
    /// The port vouches for the checksums.
    fn checksum_verified(&self) -> bool;
    /// Starts loading the buffer's descriptor and headers.
    fn prefetch(&self) {}
    /// Starts taking the headers' cache line away from other cores.
    fn prefetch_to_write(&self) {}
    /// The same for all that longer headers change: their second line, and the descriptor.
    fn prefetch_to_rewrite(&self) {}
}

/// The TCP checksum is left to the NIC, seeded with the pseudo-header's sum. The IPv4 one is already right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TxOffload {
    pub ipv6: bool,
    pub link_len: u8,
    pub ip_len: u8,
    pub tcp_len: u8,
    /// Cut the frame into segments of this payload size. The seed then leaves out the length.
    pub segment_size: Option<u16>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Capabilities {
    pub checksum_offload: bool,
    pub tso: Option<TsoLimits>,
    /// How early frames may be handed over for the NIC to send on time; zero where it cannot.
    pub launch_lead: Span,
    /// ACKs that arrive together are never taken as one.
    pub keeps_acks_apart: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct TsoLimits {
    pub max_payload: u32,
    pub min_mss: u16,
}

pub trait Port {
    type Frame: Frame;

    /// Appends the frames that have arrived.
    fn receive(&mut self, into: &mut Batch<Self::Frame>);
    /// When `frame` arrived, if it was stamped; never after `polled`, a time read after `receive`.
    fn arrival(&mut self, frame: &Self::Frame, polled: Instant) -> Option<Instant>;
    /// How late a far end that is part of ssgen is with its answers.
    fn lateness(&self) -> Span {
        Span::ZERO
    }
    /// Appends `count` filler frames, or none if the pool is short.
    fn allocate(&mut self, count: usize, into: &mut Batch<Self::Frame>) -> bool;
    /// A frame of unknown content that may be written anywhere.
    fn allocate_scratch(&mut self) -> Option<Self::Frame>;
    /// Has a sealed frame leave at `at`. Called only where `Capabilities::launch_lead` is not zero.
    fn schedule(&mut self, _frame: &mut Self::Frame, _at: Instant) {}
    /// Sends from the front, and leaves in `frames` what the queue had no room for.
    fn transmit(&mut self, frames: &mut Batch<Self::Frame>);
    /// Frees all of `frames`.
    fn release(&mut self, frames: &mut Batch<Self::Frame>);
}
