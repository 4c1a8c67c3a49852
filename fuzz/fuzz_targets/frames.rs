//! Any bytes as a frame, and as an ICMP message with a good checksum, which the fuzzer would not guess.
#![no_main]

use libfuzzer_sys::fuzz_target;
use ssgen_config::NetworkPlan;
use ssgen_congestion::Bytes;
use ssgen_engine::neighbour::{Handled, Host};
use ssgen_fuzz::{addresses, deliver, frame_around, listener, through_the_wire};
use ssgen_tcp::wire::{self, checksum, protocol};

fuzz_target!(|bytes: &[u8]| {
    if let Ok(packet) = wire::parse(bytes) {
        assert_eq!(packet.payload.len(), packet.segment.payload_len as usize);
        if let Some(answer) = deliver(&mut listener(Bytes(1 << 20), 2), &packet) {
            through_the_wire(&answer, packet.source.is_ipv6());
        }
    }
    let short_parsers = [wire::parse_sacking, wire::parse_opening, wire::parse_plain, wire::parse_plain_ack];
    for packet in short_parsers.iter().filter_map(|parse| parse(bytes)) {
        assert_eq!(wire::parse(bytes), Ok(packet));
    }
    wire::checksums_hold(bytes);
    for ipv6 in [false, true] {
        let host = host(ipv6);
        handle(&host, bytes);
        if bytes.len() >= 4 {
            handle(&host, &icmp_frame(bytes, ipv6));
        }
    }
});

fn host(ipv6: bool) -> Host {
    let network = NetworkPlan {
        first_source: addresses(ipv6).1,
        source_count: 4,
        source_ports: NetworkPlan::ALL_PORTS,
        prefix_len: 24,
        targets: Vec::new(),
        gateway: None,
        next_hop_mac: None,
        vlan: None,
    };
    Host::new([2; 6], &network)
}

fn handle(host: &Host, frame: &[u8]) {
    let mut reply = [0; 256];
    if let Handled::Reply(len) = host.handle(frame, &mut reply) {
        let answer = host.handle(&reply[..len], &mut [0; 256]);
        assert!(!matches!(answer, Handled::Reply(_)), "two hosts would answer each other for ever");
    }
}

fn icmp_frame(message: &[u8], ipv6: bool) -> Vec<u8> {
    let mut message = message.to_vec();
    message[2..4].fill(0);
    let (source, destination) = addresses(ipv6);
    let (protocol, pseudo_header) = match ipv6 {
        true => {
            (protocol::ICMPV6, checksum::pseudo_header(source, destination, protocol::ICMPV6, message.len()))
        }
        false => (protocol::ICMP, 0),
    };
    let field = checksum::finish(pseudo_header + checksum::sum(&message));
    message[2..4].copy_from_slice(&field);
    frame_around(&message, protocol, ipv6)
}
