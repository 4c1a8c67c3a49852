//! The slow starts that measure the path's rate.

use ssgen_congestion::{ExitReason, Signal};

use crate::flow::{Flow, assert_near, ms};

#[test]
fn hoe_sets_ssthresh_to_the_bdp_for_those_that_need_one() {
    for words in ["hoe iw=1", "hoe ssthresh=32", "dbc", "smooth"] {
        let exit = Flow::through(words, 500.0).run_to_exit();
        assert_eq!(exit.reason, ExitReason::Threshold);
        assert_near(exit.cwnd, 500.0, 0.001);
    }
    assert_eq!(Flow::through("dbc ssthresh=77", 500.0).run_to_exit().cwnd, 77.0);
}

#[test]
fn hoe_fits_three_close_acks_by_least_squares() {
    let mut flow = Flow::new("hoe");
    for gap in [1.0, 1.0, 40.0, 1.0] {
        flow.ack_with(ms(gap), 1, ms(100.0), |_| {});
    }
    assert_eq!(flow.window.ssthresh(), None);
    flow.ack_with(ms(3.0), 1, ms(100.0), |_| {});
    // Through (0, 0), (1, 1) and (4, 2), the slope is 6/13 of a segment a millisecond.
    assert_near(flow.window.ssthresh().unwrap(), 600.0 / 13.0, 1e-9);
}

#[test]
fn vegas_doubles_every_other_round() {
    assert_eq!(Flow::new("vegas iw=2").rounds(6), [2, 4, 4, 8, 8, 16]);
}

#[test]
fn vegas_leaves_when_more_than_gamma_is_queued_and_gives_back_an_eighth() {
    for (rtt, reason, cwnd) in [(101.5, None, 81.0), (102.5, Some(ExitReason::Delay), 70.0)] {
        let mut flow = Flow::new("vegas iw=80");
        flow.round(1, ms(0.1), ms(100.0));
        (1..80).for_each(|_| flow.ack_with(ms(0.1), 1, ms(rtt), |_| {}));
        flow.round(1, ms(0.1), ms(100.0));
        assert_eq!((flow.exit_reason(), flow.cwnd()), (reason, cwnd));
    }
}

#[test]
fn astart_climbs_from_32_to_the_bdp_with_a_short_queue() {
    for bdp in [125.0, 500.0, 4000.0] {
        let mut flow = Flow::through("astart iw=1", bdp);
        assert_eq!(flow.window.ssthresh(), Some(32.0));
        let exit = flow.run_to_exit();
        assert_near(exit.cwnd, bdp, 0.15);
        assert!(flow.peak_queue < bdp / 4.0, "a queue of {} at {bdp}", flow.peak_queue);
    }
}

#[test]
fn astart_probes_again_after_a_timeout() {
    let mut flow = Flow::through("astart", 100.0);
    flow.run_to_exit();
    flow.time_out(false);
    flow.packets_per_second *= 10.0;
    flow.run_for(ms(4000.0));
    assert_near(flow.cwnd(), 1000.0, 0.15);
}

#[test]
fn search_leaves_past_the_bdp_and_drains_back_to_it() {
    let mut flow = Flow::through("search", 1000.0);
    let exit = flow.run_to_exit();
    assert_eq!(exit.reason, ExitReason::DeliveryLag);
    assert!((2000.0..7000.0).contains(&exit.cwnd), "{exit:?}");
    flow.run_until(|flow| flow.window.ssthresh().is_some());
    assert_near(flow.cwnd(), 1250.0, 0.1);
    assert_eq!(flow.cold.drained_window(&flow.window), Some(flow.cwnd()));
}

#[test]
fn search_leaves_however_far_the_queue_has_stretched_the_rtt() {
    for (bdp, iw) in [(4.0, 10), (1.0, 10), (4.0, 40)] {
        let mut flow = Flow::through(&format!("search iw={iw}"), bdp);
        let exit = flow.run_to_exit();
        assert!(exit.cwnd < 8.0 * f64::from(iw), "{bdp}, {iw}: {exit:?}");
        flow.run_until(|flow| flow.window.ssthresh().is_some());
        assert_eq!(flow.cwnd(), 10.0);
    }
}

#[test]
fn search_stays_while_the_application_limits_the_flow() {
    let mut flow = Flow::through("search", 100.0);
    flow.flight.app_limited = true;
    flow.run_until(|flow| flow.cwnd() > 2000.0);
    assert_eq!(flow.exit_reason(), None);
}

#[test]
fn search_follows_its_parameters() {
    let mut flow = Flow::through("search threshold=0.05 drain=off", 1000.0);
    let exit = flow.run_to_exit();
    assert_eq!(flow.window.ssthresh(), Some(exit.cwnd));
    assert!(exit.cwnd < Flow::through("search", 1000.0).run_to_exit().cwnd);
    let sooner = Flow::through("search least-rtt=on", 1000.0).run_to_exit();
    // The draft expects to notice two RTTs after the path fills, and each adds a BDP to the window.
    assert_near(sooner.cwnd, 3000.0, 0.1);
}

#[test]
fn search_stays_while_the_path_keeps_up() {
    for words in ["search", "search pacing=off"] {
        let mut flow = Flow::new(words);
        flow.run_until(|flow| flow.cwnd() > 200_000.0 || flow.window.has_exited());
        assert_eq!(flow.exit_reason(), None, "{words}");
    }
}

#[test]
fn rapid_start_paces_a_double_first_window_over_one_rtt() {
    let mut flow = Flow::new("rapid-start");
    assert_eq!((flow.cwnd(), flow.pace()), (20.0, Some(20.0)));
}

#[test]
fn rapid_start_triples_until_a_whole_round_trip_shows_a_queue() {
    let mut flow = Flow::new("rapid-start");
    let mut added = |gap, rtt| {
        let before = flow.cwnd();
        flow.ack_with(ms(gap), 1, ms(rtt), |_| {});
        flow.cwnd() - before
    };
    let acks = [(1.0, 100.0), (200.0, 104.0), (100.0, 104.1), (1.0, 104.1), (1.0, 100.0)];
    assert_eq!(acks.map(|(gap, rtt)| added(gap, rtt)), [2.0, 2.0, 2.0, 1.0, 2.0]);
}

#[test]
fn rapid_start_recovers_to_beta_times_what_got_through() {
    for (ca, silence, beta) in [("cubic", 0.9, 0.7), ("newreno", 5.0 / 6.0, 0.5)] {
        let mut flow = Flow::new(&format!("rapid-start ca={ca} iw=450 pacing=off"));
        flow.send_until(flow.flight.now);
        flow.signal(Signal::Loss);
        assert_near(flow.cwnd(), 900.0 * silence, 1e-6);
        for _ in 0..450 {
            flow.lose();
            flow.step();
        }
        flow.run_until(|flow| flow.window.ssthresh().is_some());
        assert_near(flow.cwnd(), 450.0 * beta, 0.01);
    }
}
