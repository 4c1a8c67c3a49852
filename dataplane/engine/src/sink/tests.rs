use ssgen_config::{AckScheme, NetworkPlan, ReceiverPlan};
use ssgen_congestion::{Bytes, Span};
use ssgen_tcp::{Burst, Content, Flags, QuickStart, Seq, Timestamps};

use super::*;
use crate::departure::{Departure, Endpoint};
use crate::framer::test_port::{TestFrame, TestPort, route};
use crate::framer::{Framer, Payload};
use crate::port::Capabilities;

const MSS: u16 = 1000;

fn plan(ack: AckScheme) -> SinkPlan {
    SinkPlan {
        meets_strangers: false,
        receiver: ReceiverPlan {
            ack,
            delayed_ack: Span::from_millis(40),
            window: Bytes(1 << 24),
            timestamps: true,
        },
        mtu: 1500,
        verify: false,
        max_connections: 4096,
        expected_connections: 16,
        idle_timeout: SinkPlan::IDLE_TIMEOUT,
        host: None,
        ports: 0..=u16::MAX,
        spacing: None,
    }
}

fn plain_route() -> Route {
    route("198.18.0.1", "198.18.0.2:5001", None)
}

/// A sink, and a sender that does as it is told.
struct Bench {
    sink: Sink,
    port: TestPort,
    route: Route,
    framer: Framer,
    now: Instant,
}

#[derive(Clone, Copy)]
struct Flow {
    port: u16,
    ack: Seq,
}

impl Bench {
    fn new(plan: SinkPlan, route: Route) -> Self {
        let payload = if plan.verify { Payload::Pattern } else { Payload::Filler };
        let mut sink = Sink::new(plan);
        sink.warm_up();
        let framer = Framer::new(&[route], Capabilities::default(), payload);
        Self { sink, port: TestPort::default(), route, framer, now: Instant::ZERO }
    }

    fn send(&mut self, Flow { port, ack }: Flow, flags: Flags, seq: Seq, content: Content) {
        let burst =
            Burst { seq, ack, flags, content, timestamps: Some(Timestamps::default()), ..Burst::default() };
        let mut frames = vec![TestFrame::filler(); self.framer.frames_for(&burst)];
        self.framer
            .write(&Departure { at: self.now, endpoint: Endpoint { route: 0, port }, burst }, &mut frames);
        self.port.inbound.extend(frames);
    }

    fn send_syn(&mut self, port: u16) {
        let quick_start = QuickStart::default();
        let content = Content::Syn { mss: MSS, window_scale: 0, sack_permitted: true, quick_start };
        self.send(Flow { port, ack: Seq(0) }, Flags::SYN, Seq(u32::MAX), content);
    }

    fn connect(&mut self, port: u16) -> Flow {
        self.send_syn(port);
        Flow { port, ack: self.answers()[0].seq + 1 }
    }

    fn send_segments(&mut self, flow: Flow, first: u16, count: u16) {
        let (offset, len) = (u32::from(first) * u32::from(MSS), u32::from(count) * u32::from(MSS));
        self.send(flow, Flags::ACK, Seq(offset), Content::Data { offset, len, mss: MSS, count });
    }

    /// Turns the sink until it is idle, and checks that all it sent was well made and went the way back.
    fn answers(&mut self) -> Vec<Segment> {
        while self.sink.turn(&mut self.port, &self.now) {}
        let Route { source_mac, destination_mac, vlan, source, target, .. } = self.route;
        let read = |frame: TestFrame| {
            let (ethernet, packet) =
                (Ethernet::parse(frame.bytes()).unwrap().0, wire::parse(frame.bytes()).unwrap());
            assert_eq!(
                (ethernet.source, ethernet.destination, ethernet.vlan),
                (destination_mac, source_mac, vlan)
            );
            assert_eq!(
                (SocketAddr::new(packet.source, packet.source_port), packet.destination),
                (target, source)
            );
            assert!(wire::checksums_hold(frame.bytes()));
            packet.segment
        };
        self.port.sent.drain(..).map(read).collect()
    }

    /// The answers, as counts of segments acknowledged.
    fn acks(&mut self) -> Vec<u32> {
        self.answers().iter().map(|answer| answer.ack.0 / u32::from(MSS)).collect()
    }
}

#[test]
fn answers_and_timers_go_back_the_way_the_frames_came() {
    let ipv6 = route("2001:2::1", "[2001:2::2]:5001", None);
    for route in
        [plain_route(), ipv6, Route { vlan: Some(9), ..plain_route() }, Route { vlan: Some(9), ..ipv6 }]
    {
        let mut bench = Bench::new(plan(AckScheme::Delayed), route);
        let flow = bench.connect(1024);
        bench.send_segments(flow, 0, 5);
        assert_eq!(bench.acks(), [2, 4]);
        bench.now = bench.sink.next_deadline();
        assert_eq!((bench.now, bench.acks()), (Instant(40_000_000), vec![5]));
        bench.send_segments(flow, 6, 1);
        assert_eq!(bench.answers()[0].sacks.as_slice()[0].start, Seq(6000));
    }
}

#[test]
fn the_linux_scheme_acknowledges_sixteen_segments_one_by_one_and_the_last_of_a_poll() {
    let mut bench = Bench::new(plan(AckScheme::Linux), plain_route());
    let flow = bench.connect(1024);
    bench.send_segments(flow, 0, 21);
    assert_eq!(bench.acks(), Vec::from_iter((1..=16).chain([18, 20, 21])));
}

#[test]
fn a_full_queue_or_an_empty_pool_delays_acks_and_loses_none() {
    let mut bench = Bench::new(plan(AckScheme::Every), plain_route());
    let flow = bench.connect(1024);
    bench.send_segments(flow, 0, 200);
    bench.port.queue_size = Some(7);
    let mut acks = Vec::new();
    for round in 0..100 {
        bench.port.pool_is_empty = round % 3 == 0;
        acks.extend(bench.acks());
    }
    assert_eq!(acks, Vec::from_iter(1..=200));
    assert!(bench.sink.counters().transmit_waits > 0);
}

#[test]
fn thousands_of_delayed_acks_all_leave() {
    let mut bench = Bench::new(plan(AckScheme::Delayed), plain_route());
    let flows: Vec<_> = (1024..4024).map(|port| bench.connect(port)).collect();
    flows.iter().for_each(|&flow| bench.send_segments(flow, 0, 1));
    assert!(bench.acks().is_empty());
    bench.now = bench.sink.next_deadline();
    assert_eq!(bench.acks(), [1; 3000]);
}

#[test]
fn verify_drops_a_corrupt_frame_and_counts_wrong_bytes() {
    let mut bench = Bench::new(SinkPlan { verify: true, ..plan(AckScheme::Every) }, plain_route());
    let flow = bench.connect(1024);
    bench.send_segments(flow, 0, 3);
    // Swapping two words keeps the checksum.
    bench.port.inbound[1].buffer()[100..104].rotate_left(2);
    bench.port.inbound[2].buffer()[500] ^= 1;
    bench.port.inbound.push_back(TestFrame::holding(&[0; 9]));
    assert_eq!(bench.acks(), [1, 2]);
    let counters = bench.sink.counters();
    assert_eq!((counters.wrong_bytes, counters.bad_checksums, counters.malformed_frames), (4, 1, 1));
}

#[test]
fn spacing_is_the_gaps_between_data_frames() {
    let spacing = Spacing::default();
    let plan = SinkPlan { spacing: Some(spacing.clone()), ..plan(AckScheme::Every) };
    let mut bench = Bench::new(plan, plain_route());
    let flow = bench.connect(1024);
    for (first, count, at) in [(0, 1, 5000), (1, 1, 6200), (2, 2, 7400)] {
        bench.now = Instant(at);
        bench.send_segments(flow, first, count);
        bench.acks();
    }
    drop(bench);
    let gaps = spacing.gaps();
    assert_eq!((gaps.len(), gaps.count_at(1200), gaps.count_at(0)), (3, 2, 1));
}

#[test]
fn a_host_ignores_other_addresses_and_refuses_other_ports() {
    let network = NetworkPlan {
        first_source: plain_route().target.ip(),
        source_count: 1,
        source_ports: NetworkPlan::ALL_PORTS,
        prefix_len: 24,
        targets: vec![],
        gateway: None,
        next_hop_mac: None,
        vlan: None,
    };
    let answer_to = |target| {
        let plan = SinkPlan {
            host: Some(Host::new([2; 6], &network)),
            ports: 5001..=5001,
            ..plan(AckScheme::Every)
        };
        let mut bench = Bench::new(plan, route("198.18.0.1", target, None));
        bench.send_syn(1024);
        bench.answers().first().map(|answer| answer.flags)
    };
    assert_eq!(answer_to("198.18.0.2:5001"), Some(Flags::SYN | Flags::ACK));
    assert_eq!(answer_to("198.18.0.2:5002"), Some(Flags::RST | Flags::ACK));
    assert_eq!(answer_to("198.18.0.3:5001"), None);
}

proptest::proptest! {
    /// A sink that verifies takes every frame by the general path.
    #[test]
    fn data_among_gaps_is_answered_as_by_the_general_path(
        polls in proptest::collection::vec(proptest::collection::vec((1..60u16, 1..6u16), 1..4), 1..40),
        follows_linux: bool,
    ) {
        let scheme = if follows_linux { AckScheme::Linux } else { AckScheme::Delayed };
        let [fast, general] = [false, true].map(|verify| {
            let mut bench = Bench::new(SinkPlan { verify, ..plan(scheme) }, plain_route());
            let (flow, mut answers) = (bench.connect(1024), Vec::new());
            bench.send(flow, Flags::ACK, Seq(0), Content::Empty);
            for poll in &polls {
                poll.iter().for_each(|&(first, count)| bench.send_segments(flow, first, count));
                bench.now += Span::from_micros(300);
                answers.extend(bench.answers());
            }
            bench.send_segments(flow, 0, 1);
            answers.extend(bench.answers());
            (answers, bench.sink.counters())
        });
        assert!(fast.0.iter().any(|answer| !answer.sacks.is_empty()));
        assert_eq!(fast, general);
    }
}

#[test]
fn a_held_sack_does_not_wait_behind_another_connections_delayed_ack() {
    let mut plan = plan(AckScheme::Linux);
    plan.receiver.window = Bytes(65_535);
    let mut bench = Bench::new(plan, plain_route());
    let [delaying, holding] = [1024, 1025].map(|port| bench.connect(port));
    bench.now += Span::from_millis(10);
    // Each sends until a segment goes unanswered: one in order, the other beyond a gap.
    for (flow, segments) in [(delaying, 0..200), (holding, 1..60)] {
        let mut is_unanswered = |first| {
            bench.send_segments(flow, first, 1);
            bench.answers().is_empty()
        };
        assert!(segments.into_iter().any(&mut is_unanswered));
    }
    bench.now += Span::from_millis(1);
    assert!(matches!(bench.answers()[..], [answer] if !answer.sacks.is_empty()));
}
