//! Segments apart from their bytes: a [`Segment`] as parsed, a [`Burst`] as yet to be built.

use crate::Seq;

/// The bytes that the timestamp option takes, with its padding.
pub const TIMESTAMPS_LEN: u16 = 12;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        const FIN = 0x01;
        const SYN = 0x02;
        const RST = 0x04;
        const PSH = 0x08;
        const ACK = 0x10;
        const URG = 0x20;
        const ECE = 0x40;
        const CWR = 0x80;
    }
}

/// The IP header's ECN field (RFC 3168 §5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ecn {
    #[default]
    NotEct = 0,
    Ect1 = 1,
    Ect0 = 2,
    Ce = 3,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timestamps {
    pub value: u32,
    pub echo: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SackBlock {
    pub start: Seq,
    pub end: Seq,
}

impl SackBlock {
    #[inline(always)]
    fn contains(&self, inner: &Self) -> bool {
        inner.start.since(self.start) >= 0 && self.end.since(inner.end) >= 0
    }
}

/// Up to four SACK blocks, in wire order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SackBlocks {
    blocks: [SackBlock; 4],
    len: u8,
}

impl SackBlocks {
    /// Each block goes to a fixed place, so that they can stay in registers.
    #[inline(always)]
    pub(crate) fn from_fn(len: usize, block: impl Fn(usize) -> SackBlock) -> Self {
        let at = |place| if place < len { block(place) } else { SackBlock::default() };
        Self { blocks: [at(0), at(1), at(2), at(3)], len: len.min(4) as u8 }
    }

    /// Appends a block, unless there are four already.
    #[inline]
    pub fn push(&mut self, block: SackBlock) {
        if let Some(free) = self.blocks.get_mut(usize::from(self.len)) {
            *free = block;
            self.len += 1;
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn as_slice(&self) -> &[SackBlock] {
        &self.blocks[..usize::from(self.len)]
    }
}

/// The fields of a Quick-Start request, response or report (RFC 4782).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct QuickStart {
    /// Zero, or 40 kbit/s × 2^rate, up to 15.
    pub rate: u8,
    /// The IP TTL less the Quick-Start TTL, modulo 256.
    pub ttl_diff: u8,
    /// Thirty bits.
    pub nonce: u32,
}

/// The options that only a SYN or SYN-ACK carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SynOptions {
    pub mss: Option<u16>,
    pub window_scale: Option<u8>,
    pub sack_permitted: bool,
    /// In a SYN the request, an IP option; in a SYN-ACK the response, a TCP option; later, the report.
    pub quick_start: Option<QuickStart>,
}

/// One segment's header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Segment {
    pub seq: Seq,
    pub ack: Seq,
    pub flags: Flags,
    pub ecn: Ecn,
    /// Unscaled.
    pub window: u16,
    pub payload_len: u32,
    pub timestamps: Option<Timestamps>,
    pub sacks: SackBlocks,
    pub syn: SynOptions,
}

impl Segment {
    /// The sequence numbers that its payload and FIN take.
    #[inline(always)]
    pub(crate) fn len(&self) -> u32 {
        self.payload_len + u32::from(self.flags.contains(Flags::FIN))
    }

    /// RFC 2883 §4: a first SACK block below the cumulative ACK or within the second reports a duplicate.
    #[inline(always)]
    pub(crate) fn reports_duplicate(&self) -> bool {
        let [first, rest @ ..] = self.sacks.as_slice() else { return false };
        first.end.since(self.ack) <= 0 || rest.first().is_some_and(|second| second.contains(first))
    }

    /// Both are bare ACKs that report the same data beyond a gap, and `next` only acknowledges more below it. That is
    /// how a burst of retransmissions is answered, and then this one says nothing that `next` does not.
    #[inline(always)]
    pub fn is_superseded_by(&self, next: &Self) -> bool {
        next.ack.since(self.ack) > 0
            && next.sacks.as_slice().first().is_some_and(|first| first.start.since(next.ack) > 0)
            && !next.reports_duplicate()
            && (self.flags, next.flags) == (Flags::ACK, Flags::ACK)
            && (self.payload_len, next.payload_len) == (0, 0)
            && (self.seq, self.timestamps) == (next.seq, next.timestamps)
            && self.sacks == next.sacks
    }

    /// The answer to this segment where it belongs to no connection (RFC 9293 §3.10.7.1).
    pub fn reset_in_reply(&self) -> Option<Self> {
        if self.flags.contains(Flags::RST) {
            None
        } else if self.flags.contains(Flags::ACK) {
            Some(Self { seq: self.ack, flags: Flags::RST, ..Self::default() })
        } else {
            let ack = self.seq + self.len() + u32::from(self.flags.contains(Flags::SYN));
            Some(Self { ack, flags: Flags::RST | Flags::ACK, ..Self::default() })
        }
    }
}

/// All of the burst as one segment.
impl From<Burst> for Segment {
    #[inline(always)]
    fn from(burst: Burst) -> Self {
        let Burst { seq, ack, flags, ecn, window, timestamps, .. } = burst;
        Self { seq, ack, flags, ecn, window, timestamps, payload_len: burst.payload_len(), ..Self::default() }
    }
}

/// Back-to-back segments of one sender that differ only in their place in the stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Burst {
    pub seq: Seq,
    pub ack: Seq,
    /// CWR belongs to the first segment alone; PSH and FIN to the last.
    pub flags: Flags,
    pub ecn: Ecn,
    pub window: u16,
    pub timestamps: Option<Timestamps>,
    pub content: Content,
}

/// The wide tag leaves no odd bytes, whose copies would stall on the stores just before them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u32)]
pub enum Content {
    /// One segment without payload.
    #[default]
    Empty,
    /// `len` bytes from stream offset `offset` (modulo 2^32), cut into `count` segments of `mss`.
    Data { offset: u32, len: u32, mss: u16, count: u16 },
    /// A SYN with the Quick-Start request, if `quick_start.rate` is not zero.
    Syn { mss: u16, window_scale: u8, sack_permitted: bool, quick_start: QuickStart },
    /// One segment without payload, with Quick-Start's Report of Approved Rate as an IP option.
    QuickStartReport(QuickStart),
}

impl Burst {
    /// A segment without payload from a connection that opens actively and has no receiving half. A burst has
    /// no room for what others send: SACK blocks, and a SYN that leaves options out.
    #[inline(always)]
    pub fn of_control(segment: &Segment) -> Self {
        let Segment { seq, ack, flags, ecn, window, timestamps, syn, .. } = *segment;
        let content = match (syn.mss, syn.window_scale, syn.quick_start) {
            (Some(mss), Some(window_scale), request) => {
                let (sack_permitted, quick_start) = (syn.sack_permitted, request.unwrap_or_default());
                Content::Syn { mss, window_scale, sack_permitted, quick_start }
            }
            (_, _, Some(report)) => Content::QuickStartReport(report),
            _ => Content::Empty,
        };
        Self { seq, ack, flags, ecn, window, timestamps, content }
    }

    #[inline]
    pub fn segments(&self) -> u32 {
        match self.content {
            Content::Data { count, .. } => u32::from(count),
            _ => 1,
        }
    }

    #[inline]
    pub fn payload_len(&self) -> u32 {
        match self.content {
            Content::Data { len, .. } => len,
            _ => 0,
        }
    }

    /// The length of each segment's TCP header, leaving out options that only a handshake carries.
    #[inline]
    pub fn header_len(&self) -> u32 {
        20 + if self.timestamps.is_some() { u32::from(TIMESTAMPS_LEN) } else { 0 }
    }

    /// Removes and returns the first `segments`, which must be fewer than there are.
    #[inline(always)]
    pub fn split_front(&mut self, segments: u32) -> Self {
        debug_assert!(segments > 0 && segments < self.segments());
        let mut front = *self;
        if let Content::Data { offset, len, mss, count } = &mut self.content {
            let taken = segments * u32::from(*mss);
            front.content = Content::Data { offset: *offset, len: taken, mss: *mss, count: segments as u16 };
            front.flags -= Flags::PSH | Flags::FIN;
            *offset = offset.wrapping_add(taken);
            *len -= taken;
            *count -= segments as u16;
            self.seq = self.seq + taken;
            self.flags -= Flags::CWR;
        }
        front
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ack(ack: u32, blocks: &[(u32, u32)]) -> Segment {
        let block = |place: usize| SackBlock { start: Seq(blocks[place].0), end: Seq(blocks[place].1) };
        Segment {
            ack: Seq(ack),
            flags: Flags::ACK,
            timestamps: Some(Timestamps { value: 7, echo: 5 }),
            sacks: SackBlocks::from_fn(blocks.len(), block),
            ..Segment::default()
        }
    }

    #[test]
    fn a_partial_ack_is_superseded_only_by_one_that_repeats_all_of_its_news() {
        const BLOCKS: &[(u32, u32)] = &[(80, 90), (50, 60)];
        let (first, next) = (ack(10, BLOCKS), ack(20, BLOCKS));
        assert!(first.is_superseded_by(&next) && ack(u32::MAX, BLOCKS).is_superseded_by(&next));
        for other in [
            first,
            ack(5, BLOCKS),
            ack(20, &[(80, 90)]),
            ack(20, &[(80, 95), (50, 60)]),
            Segment { flags: Flags::ACK | Flags::ECE, ..next },
            Segment { payload_len: 1, ..next },
            Segment { seq: Seq(1), ..next },
            Segment { timestamps: Some(Timestamps { value: 7, echo: 6 }), ..next },
        ] {
            assert!(!first.is_superseded_by(&other), "{other:?}");
        }
        assert!(!Segment { flags: Flags::ACK | Flags::ECE, ..first }.is_superseded_by(&next));
    }

    #[test]
    fn reports_of_duplicates_and_acks_without_blocks_each_count() {
        for blocks in [&[][..], &[(1, 2)], &[(12, 15)], &[(52, 55), (50, 60)]] {
            assert!(!ack(10, blocks).is_superseded_by(&ack(20, blocks)), "{blocks:?}");
        }
    }
}
