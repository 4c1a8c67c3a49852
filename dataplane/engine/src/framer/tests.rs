use proptest::prelude::*;
use ssgen_tcp::wire::{self, put, u16_at};
use ssgen_tcp::{Ecn, QuickStart, Timestamps};

use super::test_port::{TestFrame, route};
use super::*;
use crate::departure::Endpoint;

const TSO: TsoLimits = TsoLimits { max_payload: 6000, min_mss: 256 };

fn framer(capabilities: Capabilities, payload: Payload) -> Framer {
    let (ipv4, ipv6) = (("198.18.0.1", "198.18.0.2:5001"), ("2001:2::1", "[2001:2::2]:5002"));
    let routes = [(ipv4, None), (ipv4, Some(7)), (ipv6, None), (ipv6, Some(7))];
    Framer::new(&routes.map(|((source, target), vlan)| route(source, target, vlan)), capabilities, payload)
}

fn departure(route: u16, burst: Burst) -> Departure {
    Departure { endpoint: Endpoint { route, port: 1024 }, burst, ..Departure::default() }
}

fn written(framer: &Framer, departure: &Departure) -> Vec<TestFrame> {
    let mut frames = vec![TestFrame::filler(); framer.frames_for(&departure.burst)];
    framer.write(departure, &mut frames);
    frames
}

/// What a NIC puts on the wire for `frame`, IPv4's checksum and the IP length aside.
fn finished_segments(frame: &TestFrame) -> Vec<Vec<u8>> {
    let Some(offload) = frame.offload else {
        return vec![frame.bytes()[tcp_start(frame.bytes())..].to_vec()];
    };
    let tcp = &frame.bytes()[usize::from(offload.link_len + offload.ip_len)..];
    let (header, payload) = tcp.split_at(offload.tcp_len.into());
    let size = offload.segment_size.map_or(payload.len(), usize::from);
    let finish = |(index, piece): (usize, &[u8])| {
        let mut segment = [header, piece].concat();
        put(&mut segment, 4, wire::u32_at(header, 4).wrapping_add((index * size) as u32).to_be_bytes());
        if (index + 1) * size < payload.len() {
            segment[13] &= !LAST_ONLY.bits();
        }
        let length = if offload.segment_size.is_some() { segment.len() as u64 } else { 0 };
        let sum = checksum::finish(checksum::sum(&segment) + length);
        put(&mut segment, 16, sum);
        segment
    };
    payload.chunks(size).enumerate().map(finish).collect()
}

fn tcp_start(frame: &[u8]) -> usize {
    let (ethernet, ip) = wire::Ethernet::parse(frame).unwrap();
    frame.len() - wire::Datagram::parse(ethernet.ether_type, ip).unwrap().payload.len()
}

prop_compose! {
    fn any_data()(
        route in 0..4u16,
        (seq, offset, has_timestamps) in any::<(u32, u32, bool)>(),
        mss in prop::sample::select(&[1, 33, 536, 1448][..]),
        count in 1..12u16,
        short in prop::option::of(any::<u16>()),
        flags in prop::sample::subsequence(&[Flags::PSH, Flags::FIN, Flags::CWR][..], 0..=3),
    ) -> Departure {
        let len = u32::from(mss) * u32::from(count) - u32::from(short.unwrap_or(0) % mss);
        departure(route, Burst {
            seq: Seq(seq),
            ack: Seq(77),
            flags: Flags::from_iter(flags) | Flags::ACK,
            ecn: Ecn::Ect0,
            window: 500,
            timestamps: has_timestamps.then_some(Timestamps { value: seq, echo: offset }),
            content: Content::Data { offset, len, mss, count },
        })
    }
}

fn any_payload() -> impl Strategy<Value = Payload> {
    prop::sample::select(&[Payload::Filler, Payload::Pattern][..])
}

proptest! {
    #[test]
    fn lone_segments_written_together_are_as_written_apart(
        mut departures in prop::collection::vec(any_data(), 1..8),
        usual in 0..8usize,
        checksum_offload: bool,
    ) {
        for departure in departures.iter_mut().take(usual) {
            if departure.burst.segments() > 1 {
                departure.burst = departure.burst.split_front(1);
            }
            departure.burst.timestamps.get_or_insert_default();
        }
        departures.iter_mut().for_each(|departure| departure.endpoint.route = 0);
        let capabilities = Capabilities { checksum_offload, ..Capabilities::default() };
        let framer = Framer::new(&[route("198.18.0.1", "198.18.0.2:5001", None)], capabilities, Payload::Filler);
        let mut frames = vec![TestFrame::filler(); departures.len()];
        let count = framer.write_singles(departures.iter().map(|it| (it.endpoint, &it.burst)), &mut frames);
        prop_assert!(count >= usual.min(departures.len()));
        for (frame, departure) in frames.iter().zip(&departures).take(count) {
            let [apart] = &written(&framer, departure)[..] else { panic!("{departure:?} is no lone segment") };
            prop_assert_eq!((frame.bytes(), frame.offload), (apart.bytes(), apart.offload));
        }
    }

    #[test]
    fn a_burst_becomes_its_segments(departure in any_data(), payload in any_payload()) {
        let frames = written(&framer(Capabilities::default(), payload), &departure);
        let mut rest = departure.burst;
        prop_assert_eq!(frames.len() as u32, rest.segments());
        for frame in &frames {
            let one = if rest.segments() > 1 { rest.split_front(1) } else { rest };
            let packet = wire::parse(frame.bytes()).unwrap();
            prop_assert_eq!(packet.segment, header_of(&one, 0, one.payload_len(), one.flags));
            let mut expected = vec![0; packet.payload.len()];
            if let (Payload::Pattern, Content::Data { offset, .. }) = (payload, one.content) {
                pattern::fill(offset, &mut expected);
            }
            prop_assert_eq!(packet.payload, expected);
            prop_assert!(wire::checksums_hold(frame.bytes()));
        }
    }

    #[test]
    fn offloads_put_the_same_bytes_on_the_wire(departure in any_data(), payload in any_payload(), tso: bool) {
        let on_the_wire = |capabilities| -> Vec<_> {
            written(&framer(capabilities, payload), &departure).iter().flat_map(finished_segments).collect()
        };
        let offloads = Capabilities { checksum_offload: true, tso: tso.then_some(TSO), ..Capabilities::default() };
        prop_assert_eq!(on_the_wire(offloads), on_the_wire(Capabilities::default()));
    }

    #[test]
    fn a_capture_shows_what_is_sent(departure in any_data(), payload in any_payload()) {
        let framer = framer(Capabilities::default(), payload);
        let mut captures = Vec::new();
        framer.capture(&departure, |captured| captures.push(captured));
        let frames = written(&framer, &departure);
        prop_assert_eq!(captures.len(), frames.len());
        for (captured, frame) in captures.iter().zip(&frames) {
            prop_assert_eq!(captured.frame_len as usize, frame.bytes().len());
            prop_assert!(frame.bytes().starts_with(&captured.bytes[..captured.kept.into()]));
        }
    }
}

#[test]
fn tso_frames_keep_within_the_nics_limits() {
    let framer = framer(
        Capabilities { checksum_offload: true, tso: Some(TSO), ..Capabilities::default() },
        Payload::Filler,
    );
    let payloads = |mss: u16, count: u16, flags| -> Vec<_> {
        let content = Content::Data { offset: 0, len: u32::from(mss * count), mss, count };
        let frames = written(&framer, &departure(0, Burst { content, flags, ..Burst::default() }));
        frames.iter().map(|frame| u16_at(frame.bytes(), 16) - 40).collect()
    };
    assert_eq!(payloads(1400, 9, Flags::ACK), [5600, 5600, 1400]);
    assert_eq!(payloads(1400, 4, Flags::CWR), [1400, 4200]);
    assert_eq!(payloads(200, 3, Flags::ACK), [200, 200, 200]);
}

#[test]
fn a_syn_carries_its_options() {
    let quick_start = QuickStart { rate: 5, ttl_diff: 6, nonce: 7 };
    let content = Content::Syn { mss: 1460, window_scale: 9, sack_permitted: true, quick_start };
    let burst =
        Burst { content, flags: Flags::SYN, timestamps: Some(Timestamps::default()), ..Burst::default() };
    for route in 0..4 {
        let frames = written(&framer(Capabilities::default(), Payload::Filler), &departure(route, burst));
        let (mss, window_scale, quick_start) = (Some(1460), Some(9), Some(quick_start));
        let options = wire::parse(frames[0].bytes()).unwrap().segment.syn;
        assert_eq!(options, SynOptions { mss, window_scale, sack_permitted: true, quick_start });
        assert!(wire::checksums_hold(frames[0].bytes()));
    }
}

#[test]
fn a_given_payload_is_sent_as_it_is() {
    let mut frame = TestFrame::filler();
    framer(Capabilities::default(), Payload::Pattern).write_with(
        &departure(3, Burst::default()),
        b"hello",
        &mut frame,
    );
    let packet = wire::parse(frame.bytes()).unwrap();
    assert_eq!((packet.payload, packet.destination_port), (&b"hello"[..], 5002));
    assert!(wire::checksums_hold(frame.bytes()));
}
