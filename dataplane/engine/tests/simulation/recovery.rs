//! Loss recovery over whole runs, where a needless timeout or retransmission would show in a user's figures.

use ssgen_congestion::Span;
use ssgen_tcp::Flags;

use crate::lab::Lab;
use crate::outcome::{ms, simulate};
use crate::peers::{no_sack, no_timestamps};
use crate::transit::Transit;

/// Holds back the receiver's segments from `start` to `end` milliseconds, and then lets them all go.
fn stall(start: u64, end: u64) -> impl FnMut(&mut Transit) {
    move |transit| {
        if !transit.from_sender && (ms(start)..ms(end)).contains(&transit.now) {
            transit.also(ms(end) - transit.now, transit.segment);
            transit.dropped = true;
        }
    }
}

#[test]
fn picoquic_1222_a_few_drops_on_a_satellite_path_cost_as_few_retransmissions() {
    for seed in 1..=6 {
        let outcome = simulate(&format!("preset=geo cc=cubic loss=0.01% seed={seed} duration=20s"));
        assert_eq!(outcome.assert_exact().lifecycle.timeouts, 0, "{outcome}");
        assert!(outcome.traffic.segments_retransmitted <= outcome.path_drops() + 1, "{outcome}");
    }
}

#[test]
fn no_transfer_waits_for_a_delayed_ack_of_its_last_segment() {
    for segments in 11..30 {
        let outcome = simulate(&format!("cc=cubic rtt=2ms link_rate=1G bytes={}", segments * 1448 - 408));
        let completion = outcome.assert_exact().flows[0].completion.unwrap();
        assert!(completion < Span::from_millis(8), "{segments} segments took {completion:?}");
    }
}

#[test]
fn one_lost_syn_leaves_the_first_window_whole() {
    let mut is_first = true;
    let lose_first_syn = |transit: &mut Transit| {
        transit.dropped = transit.segment.flags.contains(Flags::SYN) && std::mem::take(&mut is_first);
    };
    let outcome = Lab::new("cc=cubic rtt=100ms link_rate=1G bytes=14000").through(lose_first_syn).run();
    assert_eq!(outcome.assert_moved(1, 14_000).lifecycle.syn_retries, 1);
    assert!(outcome.flows[0].completion.unwrap() < Span::from_millis(1300), "{outcome}");
}

#[test]
fn a_stall_costs_one_retransmission_even_without_timestamps() {
    for sack in [true, false] {
        let lab = Lab::new("cc=cubic link_rate=20M rtt=100ms buffer=4bdp flow_rate=15M duration=5s");
        let lab = if sack { lab } else { lab.through(no_sack) };
        let outcome = lab.through(no_timestamps).through(stall(3000, 3800)).run();
        let lifecycle = outcome.assert_exact().lifecycle;
        assert_eq!((lifecycle.timeouts, lifecycle.spurious_recoveries), (1, 1), "{outcome}");
        assert_eq!(outcome.traffic.segments_retransmitted, 1, "{outcome}");
    }
}

#[test]
fn without_sack_only_what_was_dropped_is_sent_again() {
    let path = "cc=cubic link_rate=20M rtt=40ms buffer=1bdp duration=20s";
    let outcome = Lab::new(path).through(no_sack).run();
    assert!(outcome.assert_exact().path_drops() > 10, "{outcome}");
    assert!(outcome.traffic.segments_retransmitted <= outcome.path_drops() + 5, "{outcome}");
}

/// Every SYN is lost until the outage ends, so each flow's timer expires after 1 s and again after 3 s.
#[test]
fn timers_expire_on_time_among_few_flows_and_among_many() {
    for flows in [10, 9000] {
        let outcome = simulate(&format!("flows={flows} link_rate=100G rtt=10ms bytes=1 outage=0s..2s"));
        assert_eq!(outcome.lifecycle.syn_retries, 2 * flows, "{outcome}");
        for flow in &outcome.flows {
            let late = flow.completion.unwrap() - Span::from_millis(3020);
            assert!(late > Span::ZERO && late < Span::from_millis(1), "{flow:?}");
        }
    }
}
