use super::*;

#[test]
fn without_a_path_a_burst_leaves_at_once_and_whole() {
    let mut path = open(&Plan { path: None, ..plan(delay_only()) });
    path.admit(0, data(ms(5), 0, 10));
    assert_eq!(path.release(ms(5), 64).map(Departure::from), Some(data(ms(5), 0, 10)));
    assert!(!path.shapes_acks());
}

#[test]
fn packets_leave_at_the_link_rate_and_never_early() {
    let mut path = open(&plan(link(10)));
    path.admit(0, data(ms(0), 0, 6));
    assert_eq!(path.queue(ms(2)), Bytes(4000));
    assert_eq!(path.release(ms(103), 64).map(Departure::from), Some(data(ms(101), 0, 3)));
    assert_eq!(times(&mut path), [104, 105, 106].map(ms));
}

#[test]
fn a_short_last_segment_takes_only_its_own_time() {
    let mut path = open(&plan(link(10)));
    let mut burst = data(ms(0), 0, 2);
    burst.burst.content = Content::Data { offset: 0, len: MSS + 460, mss: MSS as u16, count: 2 };
    path.admit(0, burst);
    assert_eq!(times(&mut path), [ms(101), ms(101) + Span::from_micros(500)]);
}

#[test]
fn the_buffer_includes_the_packet_being_sent() {
    let mut path = open(&plan(link(5)));
    assert_eq!(path.admit(0, data(ms(7), 0, 8)), 3);
    assert_eq!(path.admit(0, data(ms(8) - Span::from_micros(1), 8, 1)), 1);
    assert_eq!(path.admit(0, data(ms(8), 9, 2)), 1);
    let stats = path.stats(ms(8));
    assert_eq!((stats.counters.queue_drops, stats.first_drop), (5, Some(ms(7))));
    assert_eq!(stats.peak_queue, Bytes(5000));
    assert_eq!(drain(&mut path).iter().map(number).collect::<Vec<_>>(), [0, 1, 2, 3, 4, 9]);
}

#[test]
fn an_idle_link_takes_a_packet_larger_than_its_buffer() {
    assert_eq!(open(&plan(link(0))).admit(0, data(ms(0), 0, 3)), 2);
}

#[test]
fn rates_are_exact_from_kilobits_to_terabits_and_late_in_a_run() {
    for rate in [9_600, 100_000, 34_000_000_007, 800_000_000_000, 3_000_000_000_000] {
        let mut path = open(&plan(PathPlan { link_rate: Some(Rate(rate)), ..link(20_000) }));
        let start = Instant::ZERO + Span::from_secs(30 * 86_400);
        (0..1000).for_each(|burst| assert_eq!(path.admit(0, data(start, burst * 20, 20)), 0));
        let took = *times(&mut path).last().unwrap() - (start + RTT);
        assert_near(took.as_secs_f64(), 20_000.0 * 8000.0 / rate as f64, 1e-4);
    }
}

#[test]
fn a_rate_change_applies_to_what_is_already_queued() {
    let rate_changes = vec![(ms(2), Rate(RATE.0 / 2)), (ms(7), RATE)];
    let mut path = open(&plan(PathPlan { rate_changes, ..link(10) }));
    path.admit(0, data(ms(0), 0, 5));
    assert_eq!(times(&mut path), [ms(101), ms(102), ms(104), ms(106), ms(107) + Span::from_micros(500)]);
}

#[test]
fn workers_share_one_queue_even_with_a_stale_clock() {
    let mut plan = plan(link(4));
    plan.host.cores = vec![0, 1];
    let shared = SharedPath::new(&plan);
    let [mut first, mut second] = [0, 1].map(|worker| Path::new(&plan, shared.clone(), worker));
    first.admit(0, data(ms(50), 0, 2));
    assert_eq!(second.admit(0, data(ms(10), 0, 3)), 1);
    assert_eq!(times(&mut second), [153, 154].map(ms));
}

#[test]
fn threads_never_take_the_same_link_time() {
    let mut plan = plan(link(100_000));
    plan.host.cores = vec![0, 1];
    let shared = SharedPath::new(&plan);
    let threads = [0, 1].map(|worker| {
        let mut path = Path::new(&plan, shared.clone(), worker);
        std::thread::spawn(move || {
            (0..50_000).for_each(|packet| assert_eq!(path.admit(0, data(ms(0), packet, 1)), 0));
            times(&mut path)
        })
    });
    let mut all = threads.map(|thread| thread.join().unwrap()).concat();
    all.sort();
    assert!(all.into_iter().eq((101..100_101).map(ms)));
}

#[test]
fn groups_with_different_delays_do_not_wait_for_each_other() {
    let mut plan = plan(link(10));
    plan.groups.push(plan.groups[0].clone());
    plan.groups[0].extra_rtt = Span::from_millis(50);
    let mut path = open(&plan);
    path.admit(0, data(ms(0), 0, 1));
    path.admit(1, data(ms(0), 1, 1));
    assert_eq!(times(&mut path), [102, 151].map(ms));
}

#[test]
fn the_access_link_spaces_a_burst_and_pushes_back() {
    let mut path = open(&plan(PathPlan { access_rate: Some(Rate(RATE.0 / 2)), ..link(1) }));
    assert_eq!(path.admit(0, data(ms(0), 0, 3)), 0);
    let Some(Hold::Access(until)) = path.hold(ms(0)) else { panic!("not held") };
    assert!(until > ms(5) && until <= ms(6));
    assert_eq!(path.hold(until), None);
    assert_eq!(times(&mut path), [103, 105, 107].map(ms));
}

#[test]
fn cross_traffic_takes_its_share_and_overflows_like_any_other() {
    let period = Period { start: ms(10), end: ms(20) };
    let cross_traffic = vec![CrossTraffic { rate: RATE, period, reverse: false }; 2];
    let mut path = open(&plan(PathPlan { cross_traffic, ..link(6) }));
    path.admit(0, data(ms(0), 0, 1));
    path.admit(0, data(ms(20), 1, 1));
    assert_eq!(times(&mut path), [101, 126].map(ms));
    assert_eq!(counters(&path).cross_traffic_drops, 5);
}

#[test]
fn acks_queue_behind_the_data_of_the_other_direction() {
    let mut plan = plan(link(10));
    assert!(!open(&plan).shapes_acks());
    plan.groups.push(ssgen_config::GroupPlan { reverse: true, ..plan.groups[0].clone() });
    let mut path = open(&plan);
    path.admit(0, data(ms(0), 0, 3));
    assert_eq!(path.admit(1, data(ms(0), 0, 7)), 0);
    (0..2).for_each(|group| path.admit_ack(group, Endpoint::default(), ack(ms(0))));
    let arrivals: Vec<_> = std::iter::from_fn(|| path.release_ack(ms(50))).map(|ack| ack.at).collect();
    assert_eq!(arrivals, [3, 7].map(|millis| ms(millis) + Span::from_micros(40)));
}

fn ask(path: &mut Path, at: Instant, rate: u8) -> QuickStart {
    let quick_start = QuickStart { rate, ttl_diff: 7, nonce: 0x2aaa_aaaa };
    let content = Content::Syn { mss: 960, window_scale: 0, sack_permitted: true, quick_start };
    path.admit(0, Departure { at, burst: Burst { content, ..Burst::default() }, ..Departure::default() });
    match drain(path).last().map(|syn| syn.burst.content) {
        Some(Content::Syn { quick_start, .. }) => quick_start,
        other => panic!("{other:?}"),
    }
}

#[test]
fn quick_start_is_lowered_to_what_is_spare_and_not_promised() {
    let mut path = open(&plan(link(1000)));
    let answers = [0, 1, 2].map(|at| ask(&mut path, ms(at), 15));
    // 5.12, 2.56 and 0.32 of the link's 8 Mbit/s; the SYNs themselves use a little.
    assert_eq!(answers.map(|answer| answer.rate), [7, 6, 2]);
    assert_eq!((answers[0].nonce & 0x3fff, answers[0].ttl_diff), (0x2aaa, 7));
    assert_ne!(answers[0].nonce, 0x2aaa_aaaa);
    assert_eq!(ask(&mut path, ms(1000), 5), QuickStart { rate: 5, ttl_diff: 7, nonce: 0x2aaa_aaaa });

    (2000..2500).for_each(|at| assert_eq!(path.admit(0, data(ms(at), 0, 1)), 0));
    assert_eq!(ask(&mut path, ms(2500), 15).rate, 0);
}

#[test]
fn quick_start_follows_the_policy() {
    use QuickStartPolicy::*;
    for (quick_start, rate) in [(Approve, 15), (Limit(Rate(1_000_000)), 4), (Deny, 0)] {
        assert_eq!(ask(&mut open(&plan(PathPlan { quick_start, ..delay_only() })), ms(0), 15).rate, rate);
    }
}

proptest::proptest! {
    #[test]
    fn bursts_that_enter_together_fare_as_one_by_one(
        buffer in 2..40u64,
        bursts in proptest::collection::vec((0..4000u64, 1..5u32), 1..30),
    ) {
        let (mut together, mut apart) = (open(&plan(link(buffer))), open(&plan(link(buffer))));
        let (mut trains, mut at, mut dropped) = (Vec::new(), Instant::ZERO, 0);
        for (first, (micros, count)) in (0..).step_by(5).zip(bursts) {
            at += Span::from_micros(micros);
            trains.push(Train::new(0, data(at, first, count)));
            dropped += apart.admit_any(Train::new(0, data(at, first, count)));
        }
        assert_eq!(together.admit_all(&mut trains), dropped);
        assert_eq!(together.stats(at), apart.stats(at));
        assert_eq!(drain(&mut together), drain(&mut apart));
    }
}
