//! TCP's options, and Quick-Start's IP option.

use super::{Datagram, Rejected, put, u16_at, u32_at};
use crate::{Flags, QuickStart, SackBlock, SackBlocks, Segment, Seq, SynOptions, TIMESTAMPS_LEN, Timestamps};

const END: u8 = 0;
const NOP: u8 = 1;
const MSS: u8 = 2;
const WINDOW_SCALE: u8 = 3;
const SACK_PERMITTED: u8 = 4;
const SACK: u8 = 5;
const TIMESTAMPS: u8 = 8;
const QUICK_START_RESPONSE: u8 = 27;

/// How every stack lays the timestamps out (RFC 7323 appendix A).
pub(super) const TIMESTAMPS_PREFIX: u32 = u32::from_be_bytes([NOP, NOP, TIMESTAMPS, 10]);

const MAX_LEN: usize = 40;

/// The MSS, SACK, timestamps and the window scale, with their padding.
pub(super) const OPENING_LEN: usize = 20;

/// The option's type and length in each version of IP (RFC 4782 §3.1, §3.2).
pub(super) const QUICK_START_IPV4: [u8; 2] = [25, 8];
pub(super) const QUICK_START_IPV6: [u8; 2] = [0x26, 6];
/// The option's functions, in the upper half of the rate's byte.
pub(super) const RATE_REQUEST: u8 = 0x00;
pub(super) const RATE_REPORT: u8 = 0x80;

/// Fills in `segment`'s options. Those that are unknown, or have the wrong size, are skipped.
#[inline(always)]
pub(super) fn parse(mut options: &[u8], segment: &mut Segment) -> Result<(), Rejected> {
    if let Some((first, rest)) = options.split_first_chunk::<12>()
        && u32_at(first, 0) == TIMESTAMPS_PREFIX
    {
        segment.timestamps = Some(Timestamps { value: u32_at(first, 4), echo: u32_at(first, 8) });
        options = rest;
    }
    let is_syn = segment.flags.contains(Flags::SYN);
    loop {
        let (kind, len) = match *options {
            [] | [END, ..] => return Ok(()),
            [NOP, ..] => {
                options = &options[1..];
                continue;
            }
            [kind, len, ..] => (kind, usize::from(len)),
            [_] => return Err(Rejected::Malformed),
        };
        let body = options.get(2..len).ok_or(Rejected::Malformed)?;
        options = &options[len..];
        match (kind, body.len()) {
            (SACK, 8 | 16 | 24 | 32) => {
                for block in body.as_chunks::<8>().0 {
                    segment.sacks.push(sack_block(block));
                }
            }
            (TIMESTAMPS, 8) => {
                segment.timestamps = Some(Timestamps { value: u32_at(body, 0), echo: u32_at(body, 4) });
            }
            (MSS, 2) if is_syn => segment.syn.mss = Some(u16_at(body, 0)),
            (WINDOW_SCALE, 1) if is_syn => segment.syn.window_scale = Some(body[0]),
            (SACK_PERMITTED, 0) if is_syn => segment.syn.sack_permitted = true,
            (QUICK_START_RESPONSE, 6) if segment.flags.contains(Flags::SYN | Flags::ACK) => {
                segment.syn.quick_start = Some(quick_start(body, body[1]));
            }
            _ => {}
        }
    }
}

/// A SACK option after two NOPs, with no more blocks than fit beside timestamps; and the bytes it takes.
#[inline(always)]
pub(super) fn leading_sacks(options: &[u8]) -> Option<(SackBlocks, usize)> {
    let &[NOP, NOP, SACK, len @ (10 | 18 | 26), ..] = options else { return None };
    let end = 2 + usize::from(len);
    let blocks = options.get(4..end)?.as_chunks::<8>().0;
    Some((SackBlocks::from_fn(blocks.len(), |place| sack_block(&blocks[place])), end))
}

/// A SYN's options, if they are the usual ones in the usual order.
#[inline(always)]
pub(super) fn opening(options: &[u8; OPENING_LEN]) -> Option<(SynOptions, Timestamps)> {
    let &[MSS, 4, _, _, SACK_PERMITTED, 2, TIMESTAMPS, 10, .., NOP, WINDOW_SCALE, 3, scale] = options else {
        return None;
    };
    let (mss, window_scale) = (Some(u16_at(options, 2)), Some(scale));
    let timestamps = Timestamps { value: u32_at(options, 8), echo: u32_at(options, 12) };
    Some((SynOptions { mss, window_scale, sack_permitted: true, quick_start: None }, timestamps))
}

#[inline(always)]
fn sack_block(bytes: &[u8; 8]) -> SackBlock {
    SackBlock { start: Seq(u32_at(bytes, 0)), end: Seq(u32_at(bytes, 4)) }
}

fn quick_start(body: &[u8], ttl_diff: u8) -> QuickStart {
    QuickStart { rate: body[0] & 0xf, ttl_diff, nonce: u32_at(body, 2) >> 2 }
}

/// The Quick-Start request among a packet's IP options.
#[cold]
pub(super) fn quick_start_request(datagram: &Datagram) -> Option<QuickStart> {
    // IPv6 pads with 0, and its lengths leave out the option's first two bytes (RFC 8200 §4.2).
    let (wanted, pad, uncounted) =
        if datagram.source.is_ipv4() { (QUICK_START_IPV4, NOP, 0) } else { (QUICK_START_IPV6, 0, 2) };
    let mut options = datagram.options;
    while let [kind, len, ..] = *options {
        if kind == pad {
            options = &options[1..];
            continue;
        }
        let end = usize::from(len) + uncounted;
        let body = options.get(2..end).filter(|_| kind != END)?;
        if [kind, len] == wanted && body[0] & 0xf0 == RATE_REQUEST {
            return Some(quick_start(body, datagram.ttl.wrapping_sub(body[1])));
        }
        options = &options[end..];
    }
    None
}

/// Writes options a word at a time, and sums them as it goes.
struct Writer<'a> {
    out: &'a mut [u8],
    len: usize,
    sum: u64,
}

impl Writer<'_> {
    #[inline(always)]
    fn word(&mut self, word: u32) {
        put(self.out, self.len, word.to_be_bytes());
        self.len += 4;
        self.sum += u64::from(word);
    }

    #[inline(always)]
    fn bytes(&mut self, bytes: [u8; 4]) {
        self.word(u32::from_be_bytes(bytes));
    }

    /// As many of `blocks` as fit in `room` bytes.
    #[inline(always)]
    fn sacks(&mut self, blocks: &[SackBlock], room: usize) {
        let blocks = &blocks[..blocks.len().min((room - 4) / 8)];
        if !blocks.is_empty() {
            self.bytes([NOP, NOP, SACK, 2 + 8 * blocks.len() as u8]);
        }
        for block in blocks {
            self.word(block.start.0);
            self.word(block.end.0);
        }
    }
}

/// Writes `segment`'s options, less the SACK blocks that do not fit. Returns their length and sum.
#[inline(always)]
pub(super) fn write(segment: &Segment, out: &mut [u8]) -> (usize, u64) {
    let mut writer = Writer { out, len: 0, sum: 0 };
    let is_syn = segment.flags.contains(Flags::SYN);
    let sack_permitted = is_syn && segment.syn.sack_permitted;
    if is_syn && let Some(mss) = segment.syn.mss {
        writer.word(u32::from_be_bytes([MSS, 4, 0, 0]) | u32::from(mss));
    }
    if let Some(timestamps) = segment.timestamps {
        writer.bytes(if sack_permitted {
            [SACK_PERMITTED, 2, TIMESTAMPS, 10]
        } else {
            TIMESTAMPS_PREFIX.to_be_bytes()
        });
        writer.word(timestamps.value);
        writer.word(timestamps.echo);
    } else if sack_permitted {
        writer.bytes([NOP, NOP, SACK_PERMITTED, 2]);
    }
    if is_syn {
        if let Some(shift) = segment.syn.window_scale {
            writer.bytes([NOP, WINDOW_SCALE, 3, shift]);
        }
        if let Some(response) = segment.syn.quick_start.filter(|_| segment.flags.contains(Flags::ACK)) {
            writer.bytes([QUICK_START_RESPONSE, 8, response.rate & 0xf, response.ttl_diff]);
            writer.word(response.nonce << 2);
        }
    } else {
        writer.sacks(segment.sacks.as_slice(), MAX_LEN - writer.len);
    }
    (writer.len, writer.sum)
}

/// The same for the SACK blocks alone, where timestamps precede `out`.
#[inline(always)]
pub(super) fn write_sacks_after_timestamps(segment: &Segment, out: &mut [u8]) -> (usize, u64) {
    let mut writer = Writer { out, len: 0, sum: 0 };
    writer.sacks(segment.sacks.as_slice(), MAX_LEN - usize::from(TIMESTAMPS_LEN));
    (writer.len, writer.sum)
}
