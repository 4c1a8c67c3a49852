use proptest::prelude::*;

use super::*;
use crate::{Ecn, Flags, QuickStart, SackBlock, Seq, SynOptions, Timestamps};

fn route(ipv6: bool, vlan: Option<u16>) -> Route {
    let (source, target) =
        if ipv6 { ("2001:2::1", "[2001:2::2]:5001") } else { ("198.18.0.1", "198.18.0.2:5001") };
    let (source, target) = (source.parse().unwrap(), target.parse().unwrap());
    let (source_mac, destination_mac) = ([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]);
    Route { source_mac, destination_mac, vlan, source, target, dscp: 46 }
}

fn frame(template: &Template, segment: &Segment) -> Vec<u8> {
    let mut headers = [0xaa; MAX_HEADERS];
    let written = template.write((1024, 5001), segment, &mut headers);
    [&headers[..written.len], &vec![0; segment.payload_len as usize]].concat()
}

fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

/// RFC 1071's own loop.
fn plain_sum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let mut sum: u32 = bytes.chunks(2).map(word).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    sum as u16
}

fn data(payload_len: u32) -> Segment {
    let timestamps = Some(Timestamps { value: 7, echo: 9 });
    Segment {
        seq: Seq(1),
        ack: Seq(2),
        flags: Flags::ACK,
        window: 3,
        payload_len,
        timestamps,
        ..Segment::default()
    }
}

const QUICK_START: QuickStart = QuickStart { rate: 11, ttl_diff: 200, nonce: 0x2345_6789 };

prop_compose! {
    fn any_route()(ipv6: bool, vlan in prop::option::of(0..4096u16), low: u32, dscp in 0..64u8) -> Route {
        let source = if ipv6 { u128::from(low).rotate_right(9).to_be_bytes().into() } else { low.to_be_bytes().into() };
        Route { source, dscp, ..route(ipv6, vlan) }
    }
}

prop_compose! {
    fn any_segment()(
        (seq, ack, window, flags) in any::<(u32, u32, u16, u8)>(),
        ecn in prop::sample::select(&[Ecn::NotEct, Ecn::Ect0, Ecn::Ect1, Ecn::Ce][..]),
        payload_len in 0..1500u32,
        timestamps: Option<(u32, u32)>,
        blocks in prop::collection::vec(any::<(u32, u32)>(), 0..4),
        (mss, window_scale, sack_permitted, responds) in any::<(Option<u16>, Option<u8>, bool, bool)>(),
    ) -> Segment {
        let (flags, timestamps) = (Flags::from_bits_retain(flags), timestamps.map(|(value, echo)| Timestamps { value, echo }));
        let mut segment = Segment { seq: Seq(seq), ack: Seq(ack), flags, ecn, window, payload_len, timestamps, ..Segment::default() };
        if flags.contains(Flags::SYN) {
            let quick_start = (responds && flags.contains(Flags::ACK)).then_some(QUICK_START);
            segment.syn = SynOptions { mss, window_scale, sack_permitted, quick_start };
        } else {
            blocks.into_iter().for_each(|(start, end)| segment.sacks.push(SackBlock { start: Seq(start), end: Seq(end) }));
        }
        segment
    }
}

proptest! {
    #[test]
    fn what_is_written_reads_back(route in any_route(), segment in any_segment()) {
        let frame = frame(&Template::new(&route), &segment);
        let packet = parse(&frame).unwrap();
        prop_assert_eq!(packet.segment, segment);
        let is_usual = route.source.is_ipv4() && route.vlan.is_none() && segment.timestamps.is_some();
        prop_assert_eq!(parse_sacking(&frame), (is_usual && !segment.sacks.is_empty()).then_some(packet));
        prop_assert_eq!((packet.source, packet.destination), (route.source, route.target.ip()));
        prop_assert_eq!((packet.source_port, packet.destination_port), (1024, 5001));
        prop_assert_eq!(Ethernet::parse(&frame).unwrap().0.vlan, route.vlan);
        prop_assert!(checksums_hold(&frame));
    }

    #[test]
    fn the_usual_writer_agrees_with_the_general_one(any in any_route(), segment in any_segment(), stamps: (u32, u32)) {
        let stamps = Timestamps { value: stamps.0, echo: stamps.1 };
        let flags = segment.flags - Flags::SYN - Flags::PSH;
        let segment = Segment { flags, timestamps: Some(stamps), sacks: Default::default(), ..segment };
        let template = Template::new(&any);
        prop_assert_eq!(template.usual().is_some(), any.source.is_ipv4() && any.vlan.is_none());
        let Some(usual) = template.usual() else { return Ok(()) };
        let mut written = [0xaa; USUAL_LEN];
        usual.headers((1024, 5001), &segment, stamps).with(Flags::PSH).write(segment.seq, &mut written);
        prop_assert_eq!(&written, &frame(&template, &Segment { flags: flags | Flags::PSH, ..segment })[..USUAL_LEN]);

        let back = Route {
            source_mac: any.destination_mac,
            destination_mac: any.source_mac,
            source: any.target.ip(),
            target: (any.source, 1024).into(),
            ..any
        };
        let elsewhere = Template::new(&Route { dscp: any.dscp, ..route(false, None) }).usual().unwrap();
        let mut answer = [0xaa; USUAL_LEN];
        elsewhere.towards_sender_of(&written).headers((1024, 5001), &segment, stamps).write(segment.seq, &mut answer);
        prop_assert_eq!(&answer, &frame(&Template::new(&back), &segment)[..USUAL_LEN]);
    }

    #[test]
    fn the_writer_of_sacks_agrees_with_the_general_one(any in any_route(), segment in any_segment(), stamps: (u32, u32)) {
        let stamps = Timestamps { value: stamps.0, echo: stamps.1 };
        let segment = Segment { flags: segment.flags - Flags::SYN, timestamps: Some(stamps), payload_len: 0, ..segment };
        let template = Template::new(&any);
        let Some(usual) = template.usual() else { return Ok(()) };
        let mut written = [0xaa; MAX_HEADERS];
        let len = usual.write_sacking((1024, 5001), &segment, stamps, &mut written);
        prop_assert_eq!(&written[..len], &frame(&template, &segment)[..]);
    }

    #[test]
    fn the_short_parsers_take_their_own_frames_and_misread_no_others(
        is_syn: bool,
        (mss, window_scale) in any::<(u16, u8)>(),
        damage in prop::option::of((12..74usize, any::<u8>())),
    ) {
        let syn = SynOptions { mss: Some(mss), window_scale: Some(window_scale), sack_permitted: true, quick_start: None };
        let segment = if is_syn { Segment { flags: Flags::SYN | Flags::ACK, syn, ..data(0) } } else { data(0) };
        let mut frame = frame(&Template::new(&route(false, None)), &segment);
        damage.inspect(|&(at, byte)| frame.get_mut(at).into_iter().for_each(|old| *old = byte));
        match if is_syn { parse_opening(&frame) } else { parse_plain_ack(&frame) } {
            Some(packet) => prop_assert_eq!(parse(&frame), Ok(packet)),
            None => prop_assert!(damage.is_some()),
        }
    }

    #[test]
    fn a_damaged_frame_causes_no_panic(
        route in any_route(),
        segment in any_segment(),
        damage in prop::collection::vec((12..100usize, any::<u8>()), 0..4),
        len in 0..200usize,
    ) {
        let mut template = Template::new(&route);
        if segment.flags & (Flags::SYN | Flags::ACK) == Flags::SYN {
            template = template.with_rate_request(QUICK_START);
        }
        let mut frame = frame(&template, &Segment { payload_len: 20, ..segment });
        for (at, byte) in damage {
            let at = at % frame.len();
            frame[at] = byte;
        }
        frame.truncate(len);
        for packet in [parse_sacking, parse_opening, parse_plain, parse_plain_ack].iter().filter_map(|it| it(&frame)) {
            prop_assert_eq!(parse(&frame), Ok(packet));
        }
        if let Ok(packet) = parse(&frame) {
            prop_assert_eq!(packet.payload.len(), packet.segment.payload_len as usize);
        } else {
            checksums_hold(&frame);
        }
    }

    #[test]
    fn sums_agree_with_the_rfcs_loop(bytes: Vec<u8>) {
        prop_assert_eq!(checksum::fold(checksum::sum(&bytes)), plain_sum(&bytes));
    }

    #[test]
    fn the_pattern_follows_its_formula(offset in prop_oneof![any::<u32>(), u32::MAX - 600..], len in 0..1200usize) {
        let byte = |n: u32| (n / 4 + 1).wrapping_mul(0x9E37_79B1).to_be_bytes()[n as usize % 4];
        let expected: Vec<u8> = (0..len as u32).map(|index| byte(offset.wrapping_add(index))).collect();
        let mut filled = vec![0; len];
        pattern::fill(offset, &mut filled);
        prop_assert_eq!(&filled, &expected);
        prop_assert_eq!(checksum::fold(pattern::sum(offset, len)), plain_sum(&expected));
        filled.iter_mut().step_by(100).for_each(|byte| *byte ^= 1);
        prop_assert_eq!(pattern::wrong_bytes(offset, &filled), len.div_ceil(100) as u64);
    }
}

#[test]
fn a_data_frame_has_each_field_in_its_place() {
    let frame = frame(&Template::new(&route(false, None)), &Segment { ecn: Ecn::Ect0, ..data(4) });
    let expected = hex("020000000002 020000000001 0800
        45ba0038 00004000 4006adde c6120001 c6120002
        04001389 00000001 00000002 80100003 d2f20000 0101080a 00000007 00000009 00000000");
    assert_eq!(frame, expected);
    assert_eq!(plain_sum(&frame[14..34]), 0xffff);
    assert_eq!(plain_sum(&[&frame[26..], &[0, 6, 0, 36]].concat()), 0xffff);
}

#[test]
fn the_fixed_layout_is_for_plain_frames_only() {
    let plain = Template::new(&route(false, None));
    assert!(parse_plain(&frame(&plain, &data(100))).is_some());
    assert!(parse_plain(&frame(&plain, &Segment { timestamps: None, ..data(100) })).is_none());
    assert!(parse_plain(&frame(&Template::new(&route(false, Some(5))), &data(100))).is_none());
}

#[test]
fn padding_is_not_payload() {
    for segment in [data(0), Segment { timestamps: None, ..data(0) }] {
        let mut frame = frame(&Template::new(&route(false, None)), &segment);
        frame.resize(80, 0xee);
        assert_eq!(parse(&frame).unwrap().segment, segment);
        assert!(checksums_hold(&frame));
    }
}

#[test]
fn frames_that_are_not_whole_tcp_segments_are_rejected() {
    let good = frame(&Template::new(&route(false, None)), &data(10));
    let with = |at: usize, byte| {
        let mut frame = good.clone();
        frame[at] = byte;
        parse(&frame).err()
    };
    assert_eq!(with(13, 0x06), Some(Rejected::Other), "ARP");
    assert_eq!(with(23, 17), Some(Rejected::Other), "UDP");
    assert_eq!(with(20, 0x20), Some(Rejected::Other), "a fragment");
    assert_eq!(with(14, 0x44), Some(Rejected::Malformed), "a short IP header");
    assert_eq!(with(17, 30), Some(Rejected::Malformed), "an IP length within the TCP header");
    assert_eq!(with(46, 0x40), Some(Rejected::Malformed), "a short TCP header");
    assert_eq!(with(46, 0xf0), Some(Rejected::Malformed), "options past the end");
    assert_eq!(with(57, 0), Some(Rejected::Malformed), "an option of no length");
    assert_eq!(with(56, 99), None, "an unknown option");
    assert!((0..good.len()).all(|len| parse(&good[..len]) == Err(Rejected::Malformed)));
}

#[test]
fn any_flipped_bit_fails_a_checksum() {
    let good = frame(&Template::new(&route(false, None)), &data(11));
    for bit in 14 * 8..good.len() * 8 {
        let mut frame = good.clone();
        frame[bit / 8] ^= 1 << (bit % 8);
        assert!(!checksums_hold(&frame), "bit {bit}");
    }
}

#[test]
fn a_checksum_left_to_the_nic_passes() {
    let mut headers = [0; MAX_HEADERS];
    let written = Template::new(&route(false, None)).write((1, 2), &data(0), &mut headers);
    written.seed(&mut headers, Seq(1), 32);
    assert_eq!(u16_at(&headers, 50), plain_sum(&[&headers[26..34], &[0, 6, 0, 32]].concat()));
    assert!(checksums_hold(&headers[..written.len]));
}

#[test]
fn sack_blocks_that_do_not_fit_are_left_out() {
    let mut segment = data(0);
    (0..4).for_each(|index| segment.sacks.push(SackBlock { start: Seq(index), end: Seq(9) }));
    let template = Template::new(&route(true, Some(1)));
    assert_eq!(
        parse(&frame(&template, &segment)).unwrap().segment.sacks.as_slice(),
        &segment.sacks.as_slice()[..3]
    );
    segment.timestamps = None;
    assert_eq!(parse(&frame(&template, &segment)).unwrap().segment, segment);
}

#[test]
fn quick_start_travels_as_an_ip_option() {
    let syn = Segment { flags: Flags::SYN, ..data(0) };
    // The TTL is 64, so a difference of 200 makes the Quick-Start TTL 0x78.
    for (ipv6, at, option) in
        [(false, 38, "19080b78 8d159e24"), (true, 58, "0601 26060b78 8d159e24 010400000000")]
    {
        let template = Template::new(&route(ipv6, Some(7)));
        let request = frame(&template.with_rate_request(QUICK_START), &syn);
        assert!(request[at..].starts_with(&hex(option)));
        assert_eq!(parse(&request).unwrap().segment.syn.quick_start, Some(QUICK_START));
        let report = frame(&template.with_rate_report(QUICK_START), &data(0));
        assert!(report[at..].starts_with(&hex(&option.replace("0b78", "8b00"))));
        assert_eq!(parse(&report).unwrap().segment, data(0));
        assert!(checksums_hold(&request) && checksums_hold(&report));
    }
}
