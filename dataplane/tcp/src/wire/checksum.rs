//! The Internet checksum (RFC 1071). A partial sum is a `u64` to which 16- and 32-bit fields are added.

use std::net::IpAddr;

/// The one's-complement sum in sixteen bits.
#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    // Adding a number to its own rotation leaves the end-around sum in the upper half.
    fold_half((sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32)
}

/// The same for a sum that fits 32 bits.
#[inline(always)]
pub fn fold_half(sum: u32) -> u16 {
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

/// The checksum field for data that sums to `sum`.
#[inline(always)]
pub fn finish(sum: u64) -> [u8; 2] {
    (!fold(sum)).to_be_bytes()
}

/// Whether data that includes its checksum field, and sums to `sum`, is intact.
#[inline]
pub fn holds(sum: u64) -> bool {
    fold(sum) == 0xffff
}

/// The partial sum of `bytes`, which start at an even offset.
#[inline]
pub fn sum(bytes: &[u8]) -> u64 {
    // The sum does not depend on byte order (RFC 1071 §2), so swap once at the end.
    let (words, rest) = bytes.as_chunks::<4>();
    let whole: u64 = words.iter().map(|word| u64::from(u32::from_le_bytes(*word))).sum();
    let last = rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
    u64::from(fold(whole + last).swap_bytes())
}

/// The partial sum of the pseudo-header (RFC 9293 §3.1, RFC 8200 §8.1).
#[inline]
pub fn pseudo_header(source: IpAddr, destination: IpAddr, protocol: u8, len: usize) -> u64 {
    let of = |address| match address {
        IpAddr::V4(address) => u64::from(address.to_bits()),
        IpAddr::V6(address) => sum(&address.octets()),
    };
    of(source) + of(destination) + u64::from(protocol) + len as u64
}
