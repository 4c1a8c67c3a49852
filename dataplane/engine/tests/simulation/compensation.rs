//! What ssgen does about its own load and stalls, with workers that are polled as in real time.

use ssgen_config::{Period, Plan, Recording};
use ssgen_congestion::{ExitReason, Span};
use ssgen_engine::sim::Polling;
use ssgen_engine::stats::Compensations;

use crate::outcome::{Outcome, assert_near, ms, plan, simulate_polled};

const BUSY: &str = "link_rate=1G rtt=4ms duration=400ms";

fn polling() -> Polling {
    Polling::every(Span::from_micros(100))
}

/// 8 ms of every 35, which no round trip here is a multiple of.
fn stalls() -> Vec<Period> {
    (1..20).map(|turn| Period { start: ms(35 * turn), end: ms(35 * turn + 8) }).collect()
}

fn mean_rtt(outcome: &Outcome) -> f64 {
    let buckets = || outcome.snapshots[0].variants[0].histograms.rtt_nanos.buckets();
    let sum = |of: fn((u64, u64)) -> u64| buckets().map(of).sum::<u64>() as f64;
    sum(|(nanos, count)| nanos * count) / sum(|(_, count)| count)
}

#[test]
fn merging_acks_moves_no_figure_by_two_percent() {
    for flows in ["cc=cubic", "cc=hystart flows=4", "cc=standard ca=newreno", "cc=hystart++ ack=every"] {
        // Long enough for many reductions, since which flow meets the full queue first is chance.
        let settings = format!("link_rate=1G rtt=4ms duration=3s {flows}");
        let run = |strict| simulate_polled(&plan(&format!("{settings} strict={strict}")), &polling());
        let (merged, apart) = (run(false), run(true));
        assert!(merged.compensations.acks_merged * 10 > merged.workers.acks_received, "{flows}: {merged}");
        assert_eq!(apart.compensations, Compensations::default());
        assert_eq!(merged.compensations.slow_starts_compensated, 0);
        assert_near(
            merged.before_drain.bytes_delivered as f64,
            apart.before_drain.bytes_delivered as f64,
            0.02,
        );
        assert_near(merged.traffic.segments_sent as f64, apart.traffic.segments_sent as f64, 0.02);
        assert_near(mean_rtt(&merged), mean_rtt(&apart), 0.02);
        for (merged, apart) in merged.flows.iter().zip(&apart.flows) {
            assert_near(merged.slow_start.unwrap().cwnd, apart.slow_start.unwrap().cwnd, 0.02);
        }
    }
}

/// The outage ends slow start and the transfer ends within the recovery, so only partial ACKs can be merged.
#[test]
fn only_a_late_worker_merges_partial_acks_and_it_repairs_the_same_losses_as_soon() {
    let on_time = Polling::every(Span::from_micros(20));
    let stalls = (0..500).map(|turn| Period { start: ms(2 * turn), end: ms(2 * turn + 1) }).collect();
    let late = Polling { worker_stalls: stalls, ..on_time.clone() };
    let run = |settings: &str, polling| {
        simulate_polled(&plan(&format!("link_rate=10G rtt=50ms cc=standard bytes=15MB {settings}")), polling)
    };
    let merged = run("outage=504ms..506ms", &late);
    let apart = run("outage=504ms..506ms strict=true", &late);
    assert!(merged.compensations.acks_merged * 10 > merged.traffic.segments_retransmitted, "{merged}");
    assert_eq!((merged.traffic, merged.lifecycle), (apart.traffic, apart.lifecycle));
    let completion = |outcome: &Outcome| outcome.flows[0].completion.unwrap().as_secs_f64();
    assert_near(completion(&merged), completion(&apart), 0.01);

    let prompt = run("outage=501ms..502ms", &on_time);
    assert!(prompt.traffic.segments_retransmitted > 100 && prompt.compensations.acks_merged == 0, "{prompt}");
}

#[test]
fn tracing_and_capturing_leave_tcp_as_it_is() {
    let polling = Polling { worker_stalls: stalls(), ..polling() };
    let plain = Plan { recording: Recording::default(), ..plan(&format!("{BUSY} flows=3 loss=0.01%")) };
    let unrecorded = simulate_polled(&plain, &polling);
    assert!(unrecorded.compensations.acks_merged > 0 && unrecorded.lifecycle.recoveries > 0);
    for (trace_flows, capture) in [(3, false), (0, true)] {
        let recording = Recording { trace_flows, capture, ..Recording::default() };
        let recorded = simulate_polled(&Plan { recording, ..plain.clone() }, &polling);
        assert_eq!(recorded.flows, unrecorded.flows);
        assert_eq!(
            (recorded.traffic, recorded.compensations),
            (unrecorded.traffic, unrecorded.compensations)
        );
    }
}

#[test]
fn stalls_are_made_up_for_and_counted_for_every_algorithm_unless_strict() {
    let polling = Polling { worker_stalls: stalls(), ..polling() };
    for cc in ssgen_congestion::catalogue().slow_starts.iter().map(|it| it.about.name) {
        let settings = format!("link_rate=100M rtt=24ms duration=250ms cc={cc}");
        let counts = simulate_polled(&plan(&settings), &polling).compensations;
        assert!(counts.rtt_samples_withheld > 0, "{cc}: {counts:?}");
        let strict = simulate_polled(&plan(&format!("{settings} strict=true")), &polling);
        assert_eq!(
            (strict.compensations, strict.workers.stalls > 5),
            (Compensations::default(), true),
            "{cc}"
        );
    }
}

#[test]
fn a_stall_at_either_end_does_not_end_a_slow_start_that_reads_delay() {
    let stalled = [
        Polling { worker_stalls: stalls(), ..polling() },
        Polling { receiver_stalls: stalls(), ..polling() },
    ];
    for cc in ["hystart", "hystart-linux", "hystart++"] {
        let settings = format!("link_rate=400M rtt=24ms duration=600ms cc={cc}");
        let exit = |outcome: &Outcome| outcome.flows[0].slow_start.unwrap();
        let undisturbed = exit(&simulate_polled(&plan(&settings), &polling()));
        for polling in &stalled {
            let outcome = simulate_polled(&plan(&settings), polling);
            let (exit, counts) = (exit(&outcome), outcome.compensations);
            assert!(exit.reason == ExitReason::Loss || exit.cwnd > undisturbed.cwnd / 2.0, "{cc}: {exit:?}");
            assert!(counts.slow_starts_compensated == 1 && counts.ack_gaps_closed > 0, "{cc}: {counts:?}");
        }
    }
}

#[test]
fn the_receivers_stalls_are_counted_even_when_strict() {
    let polling = Polling { receiver_stalls: stalls()[..5].to_vec(), ..polling() };
    for strict in [false, true] {
        let outcome = simulate_polled(&plan(&format!("link_rate=20M duration=1s strict={strict}")), &polling);
        assert_eq!((outcome.compensations.receiver_stalls, outcome.workers.stalls), (5, 0));
        assert_near(outcome.compensations.receiver_stalled_nanos as f64, 40e6, 0.02);
    }
}

#[test]
fn time_that_the_cap_makes_up_is_counted() {
    let polling = Polling {
        worker_stalls: vec![Period { start: ms(200), end: ms(208) }],
        ..Polling::every(Span::from_micros(25))
    };
    let run = |strict| simulate_polled(&plan(&format!("{BUSY} rate=100M strict={strict}")), &polling);
    let (made_up, strict) = (run(false), run(true));
    assert_near(made_up.compensations.rate_made_up_nanos as f64, 8e6, 0.02);
    assert_eq!(strict.compensations.rate_made_up_nanos, 0);
    let gained = made_up.before_drain.ip_bytes_sent - strict.before_drain.ip_bytes_sent;
    assert_near(gained as f64, 100e6 / 8.0 * 0.008, 0.2);
}

#[test]
fn a_worker_that_cannot_keep_up_counts_the_time_as_its_own() {
    let polling = Polling::every(Span::from_micros(500));
    let outcome = simulate_polled(&plan("link_rate=none rtt=1ms flows=20 duration=200ms"), &polling);
    assert!(outcome.limits.tester * 2 > outcome.limits.connected(), "{:?}", outcome.limits);
}
