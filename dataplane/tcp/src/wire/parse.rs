//! From a frame to a [`Packet`].

use super::network::{FRAGMENT_BITS, ecn_of};
use super::usual::USUAL_TCP_AT;
use super::{
    Datagram, Ethernet, Packet, Rejected, TCP_LEN, USUAL_LEN, bytes_at, checksum, ether_type, options,
    protocol, u16_at, u32_at,
};
use crate::{Ecn, Flags, Segment, Seq, Timestamps};

/// Reads any frame. It does not look at the checksums.
#[inline(always)]
pub fn parse(frame: &[u8]) -> Result<Packet<'_>, Rejected> {
    match parse_plain(frame) {
        Some(packet) => Ok(packet),
        None => parse_any(frame),
    }
}

/// Reads the usual frame, whose fields lie at fixed offsets: untagged IPv4 with timestamps as the only
/// option. Called directly, its result can stay in registers.
#[inline(always)]
pub fn parse_plain(frame: &[u8]) -> Option<Packet<'_>> {
    parse_usual(frame, 0)
}

/// The same, only for a segment with no payload and no flag but ACK.
#[inline(always)]
pub fn parse_plain_ack(frame: &[u8]) -> Option<Packet<'_>> {
    let head = frame.first_chunk::<USUAL_LEN>()?;
    let is_plain = is_usual_ip(head)
        && usize::from(u16_at(head, 16)) == USUAL_LEN - 14
        && u16_at(head, 46) == 0x8000 | u16::from(Flags::ACK.bits())
        && u32_at(head, 54) == options::TIMESTAMPS_PREFIX;
    if !is_plain {
        return None;
    }
    let mut packet = usual_packet(head, Timestamps { value: u32_at(head, 58), echo: u32_at(head, 62) }, &[]);
    packet.segment.flags = Flags::ACK;
    Some(packet)
}

/// Reads the usual frame of loss recovery: the same, with SACK blocks after the timestamps.
#[inline(always)]
pub fn parse_sacking(frame: &[u8]) -> Option<Packet<'_>> {
    let (sacks, len) = options::leading_sacks(frame.get(USUAL_LEN..)?)?;
    let mut packet = parse_usual(frame, len)?;
    packet.segment.sacks = sacks;
    Some(packet)
}

/// Reads the usual SYN or SYN-ACK: the same, with the options in the order that Linux and ssgen give them.
#[inline(always)]
pub fn parse_opening(frame: &[u8]) -> Option<Packet<'_>> {
    const LEN: usize = USUAL_TCP_AT + TCP_LEN + options::OPENING_LEN;
    let head = frame.first_chunk::<LEN>()?;
    let is_opening = is_usual_ip(head)
        && usize::from(u16_at(head, 16)) == LEN - 14
        && usize::from(head[46] >> 4) == (LEN - USUAL_TCP_AT) / 4
        && Flags::from_bits_retain(head[47]).contains(Flags::SYN);
    let (syn, timestamps) = options::opening(head.last_chunk()?).filter(|_| is_opening)?;
    let mut packet = usual_packet(head, timestamps, &[]);
    packet.segment.syn = syn;
    Some(packet)
}

/// The frame is untagged IPv4 without options, is no fragment, and carries TCP.
#[inline(always)]
fn is_usual_ip(head: &[u8]) -> bool {
    u32_at(head, 12) & !0xff == u32::from(ether_type::IPV4) << 16 | 0x4500
        && u32_at(head, 20) & (u32::from(FRAGMENT_BITS) << 16 | 0xff) == protocol::TCP.into()
}

/// `more_options` bytes follow the timestamps, and are skipped.
#[inline(always)]
fn parse_usual(frame: &[u8], more_options: usize) -> Option<Packet<'_>> {
    let head = frame.first_chunk::<USUAL_LEN>()?;
    let is_usual = is_usual_ip(head)
        && usize::from(head[46] >> 4) == 8 + more_options / 4
        && u32_at(head, 54) == options::TIMESTAMPS_PREFIX;
    if !is_usual {
        return None;
    }
    let payload = frame.get(USUAL_LEN + more_options..14 + usize::from(u16_at(head, 16)))?;
    Some(usual_packet(head, Timestamps { value: u32_at(head, 58), echo: u32_at(head, 62) }, payload))
}

#[inline(always)]
fn usual_packet<'a>(head: &[u8], timestamps: Timestamps, payload: &'a [u8]) -> Packet<'a> {
    let fixed = fixed_fields(&head[USUAL_TCP_AT..], ecn_of(head[15]), payload);
    Packet {
        source: bytes_at::<4>(head, 26).into(),
        destination: bytes_at::<4>(head, 30).into(),
        source_port: u16_at(head, 34),
        destination_port: u16_at(head, 36),
        segment: Segment { timestamps: Some(timestamps), ..fixed },
        payload,
    }
}

/// The bytes where an untagged IPv4 frame without options has its addresses and ports, unchecked.
#[inline(always)]
pub fn plain_tuple(frame: &[u8]) -> Option<[u8; 12]> {
    let head = frame.first_chunk::<38>()?;
    (u16_at(head, 12) == ether_type::IPV4).then(|| bytes_at(head, 26))
}

#[inline(always)]
fn fixed_fields(header: &[u8], ecn: Ecn, payload: &[u8]) -> Segment {
    Segment {
        seq: Seq(u32_at(header, 4)),
        ack: Seq(u32_at(header, 8)),
        flags: Flags::from_bits_retain(header[13]),
        ecn,
        window: u16_at(header, 14),
        payload_len: payload.len() as u32,
        ..Segment::default()
    }
}

#[inline(never)]
fn parse_any(frame: &[u8]) -> Result<Packet<'_>, Rejected> {
    let (ethernet, rest) = Ethernet::parse(frame)?;
    let datagram = Datagram::parse(ethernet.ether_type, rest)?;
    if datagram.protocol != protocol::TCP {
        return Err(Rejected::Other);
    }
    let header = datagram.payload.first_chunk::<TCP_LEN>().ok_or(Rejected::Malformed)?;
    let header_len = usize::from(header[12] >> 4) * 4;
    let tcp_options = datagram.payload.get(TCP_LEN..header_len).ok_or(Rejected::Malformed)?;
    let payload = &datagram.payload[header_len..];
    let mut segment = fixed_fields(header, datagram.ecn, payload);
    options::parse(tcp_options, &mut segment)?;
    if !datagram.options.is_empty() && segment.flags & (Flags::SYN | Flags::ACK) == Flags::SYN {
        segment.syn.quick_start = options::quick_start_request(&datagram);
    }
    Ok(Packet {
        source: datagram.source,
        destination: datagram.destination,
        source_port: u16_at(header, 0),
        destination_port: u16_at(header, 2),
        segment,
        payload,
    })
}

/// Whether a TCP frame's checksums are right.
///
/// A kernel that sends over veth leaves the TCP checksum to a NIC that is not there, so a field that holds
/// just the pseudo-header's sum passes too.
pub fn checksums_hold(frame: &[u8]) -> bool {
    let Ok((ethernet, ip)) = Ethernet::parse(frame) else { return false };
    let Ok(datagram) = Datagram::parse(ethernet.ether_type, ip) else { return false };
    let tcp = datagram.payload;
    if datagram.protocol != protocol::TCP || tcp.len() < TCP_LEN {
        return false;
    }
    if datagram.source.is_ipv4() && !checksum::holds(checksum::sum(&ip[..20 + datagram.options.len()])) {
        return false;
    }
    let pseudo = checksum::pseudo_header(datagram.source, datagram.destination, protocol::TCP, tcp.len());
    u16_at(tcp, 16) == checksum::fold(pseudo) || checksum::holds(pseudo + checksum::sum(tcp))
}
