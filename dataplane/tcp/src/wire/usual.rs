//! Writing the usual frame: untagged IPv4, and TCP with timestamps as its only option.
//!
//! All of its headers but their first two bytes are eight 64-bit words, which are built in registers.

use super::{MAX_HEADERS, TCP_LEN, bytes_at, checksum, options, protocol, put};
use crate::{Flags, Segment, Seq, TIMESTAMPS_LEN, Timestamps};

/// Ethernet, IPv4 and TCP with timestamps.
pub const USUAL_LEN: usize = 66;

/// Ethernet and IPv4.
pub(super) const USUAL_TCP_AT: usize = 34;

const IP_LEN: u32 = 20;
const HEADER_LEN: u32 = TCP_LEN as u32 + TIMESTAMPS_LEN as u32;

/// One route's link and IP headers, without what changes from packet to packet.
///
/// Words and sums are as a little-endian processor reads the frame. A checksum does not depend on that
/// (RFC 1071 §2), so only the fields that vary are ever swapped.
#[derive(Clone, Copy, Debug)]
pub struct UsualTemplate {
    first: [u8; 2],
    words: [u64; 4],
    /// Of the IP header without its addresses, length and ECN field.
    ip_sum: u32,
    address_sum: u32,
}

/// The headers of segments that differ only in their sequence numbers.
#[derive(Clone, Copy, Debug)]
pub struct UsualHeaders {
    first: [u8; 2],
    words: [u64; 8],
    /// Of the pseudo-header.
    pseudo_sum: u64,
}

#[inline(always)]
fn word_at(frame: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(bytes_at(frame, at))
}

/// Two 32-bit fields, in the order given.
#[inline(always)]
fn word_of(first: u32, second: u32) -> u64 {
    (u64::from(first) << 32 | u64::from(second)).swap_bytes()
}

/// In one's complement.
#[inline(always)]
fn add(a: u64, b: u64) -> u64 {
    let (sum, carry) = a.overflowing_add(b);
    sum + u64::from(carry)
}

impl UsualTemplate {
    /// From headers that have no ECN field set. Their length and checksum are ignored.
    pub(super) fn new(headers: &[u8; USUAL_TCP_AT]) -> Self {
        let word = |index: usize| word_at(headers, 2 + 8 * index);
        let words = [word(0), word(1) << 16 >> 16, word(2) << 16 >> 16, word(3)];
        Self {
            first: bytes_at(headers, 0),
            words,
            ip_sum: checksum::fold((words[1] >> 32) + words[2]).into(),
            address_sum: checksum::fold(words[3]).into(),
        }
    }

    /// The route with this one's type of service and TTL that leads back to where a usual `frame` came from.
    #[inline(always)]
    pub fn towards_sender_of(&self, frame: &[u8; USUAL_LEN]) -> Self {
        let (start, addresses) = (word_at(frame, 0), word_at(frame, 26));
        Self {
            first: bytes_at(frame, 6),
            words: [
                word_at(frame, 8) & 0xffff_ffff | start << 32,
                (start >> 32) & 0xffff | self.words[1] & !0xffff,
                self.words[2],
                addresses.rotate_left(32),
            ],
            ip_sum: self.ip_sum,
            address_sum: checksum::fold(addresses).into(),
        }
    }

    /// Of `segment`'s options, only the timestamps are written, and those are given apart.
    #[inline(always)]
    pub fn headers(&self, (from, to): (u16, u16), segment: &Segment, stamps: Timestamps) -> UsualHeaders {
        let (ip_len, ecn) = ((IP_LEN + HEADER_LEN + segment.payload_len) as u16, segment.ecn as u32);
        // The type of service and the length are the upper half of a word.
        let varying = u32::from(ip_len.swap_bytes()) << 16 | ecn << 8;
        let with_len = self.address_sum + (varying >> 16);
        let ip_checksum = !checksum::fold_half(with_len + self.ip_sum + (ecn << 8));
        let control = HEADER_LEN << 26 | u32::from(segment.flags.bits()) << 16 | u32::from(segment.window);
        // The pseudo-header's length leaves out the IP header, and adding a complement subtracts.
        let rest = u32::from(!(IP_LEN as u16).swap_bytes()) + (u32::from(protocol::TCP) << 8);
        UsualHeaders {
            first: self.first,
            words: [
                self.words[0],
                self.words[1] | u64::from(varying) << 32,
                self.words[2] | u64::from(ip_checksum) << 48,
                self.words[3],
                (u32::from(from) << 16 | u32::from(to)).swap_bytes().into(),
                word_of(segment.ack.0, control),
                word_of(0, options::TIMESTAMPS_PREFIX),
                word_of(stamps.value, stamps.echo),
            ],
            pseudo_sum: u64::from(with_len + rest),
        }
    }

    /// Writes a segment without payload, with as many of its SACK blocks as fit. Returns the frame's length.
    #[inline(always)]
    pub fn write_sacking(
        &self,
        ports: (u16, u16),
        segment: &Segment,
        stamps: Timestamps,
        out: &mut [u8; MAX_HEADERS],
    ) -> usize {
        let (usual, rest) = out.split_first_chunk_mut().expect("the usual headers are the shorter");
        let (len, sum) = options::write_sacks_after_timestamps(segment, rest);
        // To the IP header and the checksum, the blocks are as good as payload.
        let mut headers = self.headers(ports, &Segment { payload_len: len as u32, ..*segment }, stamps);
        headers.words[5] += word_of(0, (len as u32) << 26);
        headers.pseudo_sum += u64::from(checksum::fold(sum).swap_bytes());
        headers.write(segment.seq, usual);
        USUAL_LEN + len
    }
}

impl UsualHeaders {
    /// With flags that they do not have yet.
    #[inline(always)]
    pub fn with(mut self, flags: Flags) -> Self {
        self.words[5] |= word_of(0, u32::from(flags.bits()) << 16);
        self
    }

    /// Writes them with the checksum that is right for a payload of zeros.
    #[inline(always)]
    pub fn write(&self, seq: Seq, out: &mut [u8; USUAL_LEN]) {
        let [.., ports, ack, prefix, stamps] = self.words;
        let small = self.pseudo_sum + ports + (prefix >> 32);
        let sum = add(add(add(small, ack), stamps), seq.0.swap_bytes().into());
        self.write_with(seq, !checksum::fold(sum), out);
    }

    /// Writes them for a NIC to finish: the checksum is the pseudo-header's sum.
    #[inline(always)]
    pub fn write_seeded(&self, seq: Seq, out: &mut [u8; USUAL_LEN]) {
        self.write_with(seq, checksum::fold_half(self.pseudo_sum as u32), out);
    }

    #[inline(always)]
    fn write_with(&self, seq: Seq, checksum: u16, out: &mut [u8; USUAL_LEN]) {
        let mut words = self.words;
        words[4] |= word_of(0, seq.0);
        words[6] |= u64::from(checksum);
        for (index, word) in words.into_iter().enumerate() {
            put(out, 2 + 8 * index, word.to_le_bytes());
        }
        // These two seldom change, and lie in a cache line that is best left clean.
        if bytes_at(out, 0) != self.first {
            put(out, 0, self.first);
        }
    }
}
