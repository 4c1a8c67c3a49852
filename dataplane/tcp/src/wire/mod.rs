//! Ethernet frames that carry TCP over IPv4 or IPv6: reading them and writing their headers.

mod build;
pub mod checksum;
mod network;
mod options;
mod parse;
pub mod pattern;
#[cfg(test)]
mod tests;
mod usual;

use std::net::{IpAddr, SocketAddr};

pub use build::{MAX_HEADERS, Template, Written};
pub use network::{Datagram, Ethernet, ether_type, protocol};
pub use parse::{
    checksums_hold, parse, parse_opening, parse_plain, parse_plain_ack, parse_sacking, plain_tuple,
};
pub use usual::{USUAL_LEN, UsualHeaders, UsualTemplate};

use crate::Segment;

pub type MacAddress = [u8; 6];

const TCP_LEN: usize = 20;

/// A TCP segment as it arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub source_port: u16,
    pub destination_port: u16,
    pub segment: Segment,
    pub payload: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejected {
    /// Some other protocol, or a fragment.
    Other,
    /// Truncated, or its lengths contradict each other.
    Malformed,
}

/// All that the frames from one source address to one target have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub source_mac: MacAddress,
    pub destination_mac: MacAddress,
    pub vlan: Option<u16>,
    pub source: IpAddr,
    pub target: SocketAddr,
    pub dscp: u8,
}

/// The `N` bytes at `at`, which the caller knows to be there.
#[inline(always)]
pub fn bytes_at<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut field = [0; N];
    field.copy_from_slice(&bytes[at..at + N]);
    field
}

#[inline(always)]
pub fn u16_at(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(bytes_at(bytes, at))
}

#[inline(always)]
pub fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(bytes_at(bytes, at))
}

#[inline(always)]
pub fn put<const N: usize>(bytes: &mut [u8], at: usize, field: [u8; N]) {
    bytes[at..at + N].copy_from_slice(&field);
}
