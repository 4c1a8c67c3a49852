//! A stand-in for TCP: scripted ACKs, or a loss-free bottleneck that answers what the window lets out.

use std::collections::VecDeque;

use ssgen_congestion::*;

pub const MSS: u64 = 1000;

pub fn ms(millis: f64) -> Span {
    Span::from_secs_f64(millis / 1e3)
}

pub fn bytes(segments: u64) -> Bytes {
    Bytes(segments * MSS)
}

#[track_caller]
pub fn assert_near(actual: f64, expected: f64, share: f64) {
    assert!((actual - expected).abs() <= share * expected, "{actual} is not within {share} of {expected}");
}

/// From words such as `hystart ca=newreno iw=1 pacing=off ack-gap=1ms`.
pub fn choice(words: &str) -> Choice {
    let mut words = words.split_whitespace();
    let mut choice = Choice { cc: words.next().unwrap().to_owned(), ..Choice::default() };
    for (key, value) in words.map(|word| word.split_once('=').unwrap()) {
        match key {
            "ca" => choice.ca = Some(value.to_owned()),
            "iw" => choice.iw = value.parse().ok(),
            "ssthresh" => choice.ssthresh = value.parse().ok(),
            "abc" => choice.abc_limit = value.parse().ok(),
            "pacing" => choice.pacing = if value == "on" { Pacing::On } else { Pacing::Off },
            _ => choice.params.push((key.to_owned(), value.to_owned())),
        }
    }
    choice
}

#[derive(Clone, Copy)]
struct Packet {
    sent: Instant,
    stamp: SendStamp,
    acked: Instant,
}

pub struct Flow {
    pub window: Window,
    pub cold: ColdStates,
    pub flight: Flight,
    /// Of the bottleneck; zero is none.
    pub packets_per_second: f64,
    pub rtt: Span,
    pub peak_queue: f64,
    packets: VecDeque<Packet>,
    link_free: Instant,
    next_send: Instant,
    round_ends: Option<Instant>,
}

impl Flow {
    /// A flow with an RTT of 100 ms.
    pub fn new(words: &str) -> Self {
        Self::with(words, ms(100.0), Handshake::default())
    }

    /// The same, behind a bottleneck of this BDP.
    pub fn through(words: &str, bdp: f64) -> Self {
        Self { packets_per_second: bdp * 10.0, ..Self::new(words) }
    }

    pub fn with(words: &str, rtt: Span, handshake: Handshake) -> Self {
        let mut cold = ColdStates::new(1);
        let window = Profile::new(&choice(words)).unwrap().start(1, &mut cold);
        let now = Instant::ZERO + rtt;
        let flight = Flight { now, mss: MSS as u32, smoothed_rtt: rtt, min_rtt: rtt, ..Flight::default() };
        let mut flow = Self {
            window,
            cold,
            flight,
            packets_per_second: 0.0,
            rtt,
            peak_queue: 0.0,
            packets: VecDeque::new(),
            link_free: now,
            next_send: now,
            round_ends: None,
        };
        flow.controller().on_established(&Handshake { flight, ..handshake });
        flow
    }

    pub fn controller(&mut self) -> Controller<'_> {
        Controller { window: &mut self.window, cold: &mut self.cold, filter: None }
    }

    pub fn cwnd(&self) -> f64 {
        self.window.cwnd()
    }

    pub fn in_flight(&self) -> f64 {
        (self.flight.in_flight.0 / MSS) as f64
    }

    /// In segments per 100 ms.
    pub fn pace(&mut self) -> Option<f64> {
        let flight = self.flight;
        self.controller().next_burst(&flight).rate.map(|rate| rate.0 as f64 / (80 * MSS) as f64)
    }

    /// BBR's pacing gain, to a twentieth, if its estimate is right.
    pub fn gain(&mut self, bdp: f64) -> f64 {
        (self.pace().unwrap() / (0.99 * bdp) * 20.0).round() / 20.0
    }

    pub fn exit_reason(&mut self) -> Option<ExitReason> {
        self.window.take_exit().map(|exit| exit.reason)
    }

    pub fn signal(&mut self, signal: Signal) {
        let flight = self.flight;
        self.controller().on_congestion(signal, &flight);
    }

    pub fn recover(&mut self) {
        let flight = self.flight;
        self.controller().on_recovered(&flight);
    }

    pub fn time_out(&mut self, repeated: bool) {
        let flight = self.flight;
        self.controller().on_timeout(&flight, repeated);
        self.flight.in_flight = Bytes::ZERO;
        self.packets.clear();
    }

    /// A scripted ACK of a window-limited flow, `gap` after the last.
    pub fn ack_with(&mut self, gap: Span, segments: u64, rtt: Span, adjust: impl FnOnce(&mut Ack)) {
        self.flight.now += gap;
        self.flight.min_rtt = self.flight.min_rtt.min(rtt);
        self.flight.acked_to += bytes(segments);
        self.flight.in_flight = bytes(self.cwnd() as u64) - bytes(segments);
        self.flight.sent_to = self.flight.acked_to + self.flight.in_flight;
        let mut ack = Ack {
            flight: self.flight,
            delivered: bytes(segments),
            advanced: bytes(segments),
            rtt: Some(rtt),
            window_limited: true,
            ..Ack::default()
        };
        adjust(&mut ack);
        self.controller().on_ack(&ack);
    }

    pub fn ack(&mut self, segments: u64) {
        self.ack_with(ms(5.0), segments, self.rtt, |_| {});
    }

    /// A scripted round: after a pause, `acks` ACKs of one segment each, `gap` apart.
    pub fn round(&mut self, acks: u32, gap: Span, rtt: Span) {
        self.ack_with(ms(50.0), 1, rtt, |ack| ack.round_start = true);
        (1..acks).for_each(|_| self.ack_with(gap, 1, rtt, |_| {}));
    }

    /// Sends what the window and the pacing rate allow before `until` or the next ACK.
    pub fn send_until(&mut self, until: Instant) {
        while self.in_flight() + 1.0 <= self.cwnd() {
            let flight = self.flight;
            let at = self.next_send.max(flight.now).max(self.controller().next_burst(&flight).not_before);
            if at > until || self.packets.front().is_some_and(|next| next.acked < at) {
                return;
            }
            self.flight.now = at;
            let flight = self.flight;
            let rate = self.controller().next_burst(&flight).rate;
            self.next_send = at + rate.map_or(Span::ZERO, |rate| rate.time_for(bytes(1)));
            let stamp = self.controller().on_send(&Send { flight, bytes: bytes(1) });
            self.link_free = self.link_free.max(at);
            if self.packets_per_second > 0.0 {
                self.link_free += Span::from_secs_f64(self.packets_per_second.recip());
                self.peak_queue =
                    self.peak_queue.max((self.link_free - at).as_secs_f64() * self.packets_per_second);
            }
            self.packets.push_back(Packet { sent: at, stamp, acked: self.link_free + self.rtt });
            self.flight.in_flight += bytes(1);
            self.flight.sent_to += bytes(1);
        }
    }

    /// Sends what it may, then takes the next ACK.
    pub fn step(&mut self) {
        self.send_until(Instant::NEVER);
        let packet = self.packets.pop_front().unwrap();
        let flight = &mut self.flight;
        flight.now = flight.now.max(packet.acked);
        let rtt = flight.now - packet.sent;
        flight.smoothed_rtt = (flight.smoothed_rtt * 7 + rtt) / 8;
        flight.in_flight -= bytes(1);
        flight.acked_to += bytes(1);
        let round_start = self.round_ends.is_none_or(|end| packet.sent >= end);
        if round_start {
            self.round_ends = Some(flight.now);
        }
        let ack = Ack {
            flight: *flight,
            delivered: bytes(1),
            advanced: bytes(1),
            rtt: Some(rtt),
            sent: Some((packet.sent, packet.stamp)),
            round_start,
            window_limited: true,
            ..Ack::default()
        };
        self.controller().on_ack(&ack);
    }

    /// The oldest packet in flight turns out to be lost.
    pub fn lose(&mut self) {
        self.send_until(Instant::NEVER);
        let stamp = self.packets.pop_front().unwrap().stamp;
        self.flight.in_flight -= bytes(1);
        let flight = self.flight;
        self.controller().on_loss(&Loss { flight, bytes: bytes(1), stamp });
    }

    #[track_caller]
    pub fn run_until(&mut self, mut done: impl FnMut(&mut Self) -> bool) {
        while !done(self) {
            assert!(self.flight.acked_to < bytes(2_000_000), "it never happened; cwnd is {}", self.cwnd());
            self.step();
        }
    }

    pub fn run_for(&mut self, span: Span) {
        let end = self.flight.now + span;
        self.run_until(|flow| flow.flight.now >= end);
    }

    #[track_caller]
    pub fn run_to_exit(&mut self) -> Exit {
        self.run_until(|flow| flow.window.has_exited());
        self.window.take_exit().unwrap()
    }

    /// The window after each of the next rounds of ACKs.
    pub fn rounds(&mut self, count: usize) -> Vec<u64> {
        let round = |_| {
            self.send_until(Instant::NEVER);
            (0..self.packets.len()).for_each(|_| self.step());
            (self.cwnd() + 1e-6) as u64
        };
        (0..count).map(round).collect()
    }
}
