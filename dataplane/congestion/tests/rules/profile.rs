//! Names, parameters and sizes, and what holds for every algorithm.

use proptest::prelude::*;
use ssgen_congestion::*;

use crate::flow::{Flow, choice, ms};

fn refusal(words: &str) -> String {
    Profile::new(&choice(words)).unwrap_err().to_string()
}

/// Every slow start over every avoidance that it takes.
fn pairings() -> Vec<String> {
    let Catalogue { slow_starts, avoidances } = catalogue();
    let mut all = vec!["bbr".to_owned(), "bbr1".to_owned()];
    for cc in slow_starts.iter().filter(|cc| cc.avoidance.is_some()) {
        all.extend(avoidances.iter().map(|ca| format!("{} ca={}", cc.about.name, ca.name)));
    }
    all
}

#[test]
fn aliases_and_letter_case_resolve() {
    for (words, names) in [
        ("reno", ("standard", "newreno")),
        ("reno ca=cubic", ("standard", "cubic")),
        ("CUBIC", ("hystart-linux", "cubic")),
        ("Large_IW", ("large-iw", "newreno")),
        ("astart", ("astart", "westwood")),
        ("bbr ca=bbr", ("bbr", "bbr")),
    ] {
        let profile = Profile::new(&choice(words)).unwrap();
        assert_eq!((profile.cc_name(), profile.ca_name()), names);
    }
}

#[test]
fn a_wrong_name_gets_the_nearest() {
    assert!(refusal("histart").contains("did you mean `hystart`?"));
    assert!(refusal("bbr3").contains("did you mean `bbr`?"));
    assert!(refusal("hoe ca=westwod").contains("did you mean `westwood`?"));
    assert!(refusal("limited max_sthresh=5").contains("did you mean `max-ssthresh`?"));
    assert!(refusal("zzz").contains("the choices are standard, reno, htcp, dctcp, hystart"));
    assert_eq!(
        refusal("reno tau=1ms"),
        "standard over newreno has no parameter `tau`: the choices are rfc5681"
    );
}

#[test]
fn senseless_settings_are_refused() {
    for (words, cause) in [
        ("dbc dmax=0.5", "a number from 1 to 100"),
        ("dbc dmax=NaN", "a number from 1 to 100"),
        ("limited max-ssthresh=10.5", "a whole number"),
        ("delay-based tau=20", "a time with its unit"),
        ("delay-based tau=-1ms", "a time with its unit"),
        ("hystart train=maybe", "on or off"),
        ("vegas alpha=5", "alpha (5) must not exceed beta (3)"),
        ("hystart++ min-rise=1s", "must not exceed max-rise"),
        ("bbr ca=cubic", "leave the avoidance out"),
        ("standard iw=0", "iw must be at least 1"),
        ("standard ssthresh=1", "ssthresh must be at least 2"),
        ("standard abc=0", "abc_limit must be at least 1"),
    ] {
        assert!(refusal(words).contains(cause), "{words}: {}", refusal(words));
    }
}

#[test]
fn resolved_parameters_read_back_the_same() {
    for words in pairings() {
        let params = Profile::new(&choice(&words)).unwrap().params();
        let typed = params.iter().map(|(key, value)| (key.to_string(), value.clone())).collect();
        assert_eq!(Profile::new(&Choice { params: typed, ..choice(&words) }).unwrap().params(), params);
    }
    let profile = Profile::new(&choice("delay-based ca=newreno tau=1s tau=1500us")).unwrap();
    assert_eq!(profile.params(), [("tau", "1.5ms".to_owned()), ("rfc5681", "off".to_owned())]);
}

#[test]
fn a_key_means_one_thing_in_any_pairing() {
    let Catalogue { slow_starts, avoidances } = catalogue();
    for own in slow_starts.iter().filter(|cc| cc.avoidance.is_some()).flat_map(|cc| cc.about.parameters) {
        for other in avoidances.iter().flat_map(|ca| ca.parameters) {
            assert!(own.key != other.key || own == other, "{}", own.key);
        }
    }
}

#[test]
fn settings_that_defeat_an_algorithm_warn() {
    let warns = |words: &str| !Profile::new(&choice(words)).unwrap().warnings().is_empty();
    for words in
        ["hystart pacing=on", "hoe pacing=on", "astart pacing=on", "bbr pacing=off", "bbr ssthresh=9"]
    {
        assert!(warns(words), "{words}");
    }
    assert!(!warns("hystart-linux pacing=on") && !warns("dbc pacing=on ssthresh=50"));
    assert!(!pairings().iter().any(|words| warns(words)));
}

#[test]
fn the_manual_lists_every_parameter_with_its_default() {
    let manual = include_str!("../../../../docs/algorithms.md");
    let Catalogue { slow_starts, avoidances } = catalogue();
    for about in slow_starts.iter().map(|cc| cc.about).chain(avoidances) {
        let row = format!("| `{}`", about.name);
        let rows: String = manual.lines().filter(|line| line.starts_with(&row)).collect();
        assert!(!rows.is_empty(), "{}", about.name);
        for parameter in about.parameters {
            let setting = format!("`{}={}`", parameter.key, parameter.default_text());
            assert!(rows.contains(&setting), "{} lacks {setting}", about.name);
        }
    }
}

proptest! {
    #[test]
    fn any_order_of_events_leaves_a_usable_window(
        words in proptest::sample::select(pairings()),
        rtt_exponent in 0..34u32,
        events in proptest::collection::vec((0..16u8, 0..34u32, 0..40u64), 1..300),
    ) {
        let saved = SavedPath { cwnd: 500.0, capacity: 500.0, ssthresh: Some(300.0), rtt: ms(100.0), saved_at: Instant::ZERO };
        let handshake = Handshake { saved: Some(saved), quick_start: Some(9), ..Handshake::default() };
        let mut flow = Flow::with(&words, Span((1 << rtt_exponent) - 1), handshake);
        for (event, exponent, segments) in events {
            let span = Span((1 << exponent) - 1);
            let flight = flow.flight;
            match event {
                0 => flow.signal(Signal::Loss),
                1 => flow.signal(Signal::Ecn),
                2 => flow.recover(),
                3 => flow.time_out(segments % 2 == 0),
                4 => flow.controller().undo(),
                5 => flow.controller().on_loss(&Loss { flight, bytes: Bytes(segments * 999), ..Loss::default() }),
                _ => {
                    let stamp = flow.controller().on_send(&Send { flight, bytes: Bytes(1000) });
                    flow.ack_with(span, segments, span + Span(1), |ack| {
                        ack.round_start = event > 12;
                        ack.sent = Some((flight.now, stamp));
                    });
                }
            }
            prop_assert!(flow.cwnd().is_finite() && flow.cwnd() >= 1.0, "cwnd {}", flow.cwnd());
            prop_assert!(flow.pace().is_none_or(|pace| pace > 0.0));
        }
    }
}
