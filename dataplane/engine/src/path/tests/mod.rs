use ssgen_config::{CrossTraffic, Period, Policer, QuickStartPolicy, sim_plan};
use ssgen_tcp::{Burst, Content, Ecn, QuickStart, Seq};

use super::line::Line;
use super::sizing::Sizing;
use super::*;

/// Makes packets of 1,000 bytes, which take a millisecond each at `RATE`.
const MSS: u32 = 960;
const RATE: Rate = Rate(8_000_000);
const RTT: Span = Span::from_millis(100);

fn ms(millis: u64) -> Instant {
    Instant::ZERO + Span::from_millis(millis)
}

fn delay_only() -> PathPlan {
    PathPlan { rtt: RTT, ..PathPlan::default() }
}

fn link(buffer_packets: u64) -> PathPlan {
    PathPlan { link_rate: Some(RATE), buffer: Bytes(buffer_packets * 1000), ..delay_only() }
}

fn plan(path: PathPlan) -> Plan {
    Plan { path: Some(path), mtu: 1000, ..sim_plan("").unwrap() }
}

fn open(plan: &Plan) -> Path {
    Path::new(plan, SharedPath::new(plan), 0)
}

/// Packets numbered from `first`.
fn data(at: Instant, first: u32, count: u32) -> Departure {
    let content = Content::Data { offset: 0, len: count * MSS, mss: MSS as u16, count: count as u16 };
    let burst = Burst { seq: Seq(first.wrapping_mul(MSS)), content, ecn: Ecn::Ect0, ..Burst::default() };
    Departure { at, burst, ..Departure::default() }
}

fn ack(at: Instant) -> Captured {
    Captured { at, frame_len: 14 + 40, ..Captured::default() }
}

/// Every packet, each taken at its own deadline.
fn drain(path: &mut Path) -> Vec<Departure> {
    let mut packets = Vec::new();
    while !path.is_empty() {
        let due = path.next_deadline();
        if path.needs_time {
            path.begin_turn(due);
        }
        assert!(path.release(due - Span(1), u32::MAX).is_none());
        packets.extend(path.release(due, 1).map(Departure::from));
    }
    packets
}

fn times(path: &mut Path) -> Vec<Instant> {
    drain(path).iter().map(|packet| packet.at).collect()
}

fn number(packet: &Departure) -> u32 {
    packet.burst.seq.0 / MSS
}

fn counters(path: &Path) -> PathCounters {
    path.stats(Instant::ZERO).counters
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value / expected - 1.0).abs() <= tolerance, "{value} is not near {expected}");
}

mod bottleneck;
mod impairments;
mod overload;
