//! Runs a packet script against one connection.
//!
//! ```text
//!      connect size=10 / no-ts    SYN at 0 and SYN-ACK at 100, with our options / the peer's
//!      > 0:10                     we must send this next, and nothing that the script leaves out
//! 200  < ack=1 sack=2:5           the peer sends this, at 200 ms
//!      > 1:2 again !ect           a retransmission; further words must be true of it, or with ! false
//!      = ssthresh=5 RECOVERY      this must be true now; events are those since the last such line
//! ```
//! `accept` in place of `connect` has the peer open; after `open` or `listen` the script has the handshake.
//! Our end has a sending half unless it is `mute`, and a receiving half if it `receives`.
//!
//! Positions and sizes are in segments of 1,000 bytes, so a SYN or FIN takes 0.001. Unless told
//! otherwise, the peer echoes the timestamp of the last copy of the first byte that it newly acknowledges.
//! Every script also runs across wraps of the sequence numbers and timestamp clocks of both ends.

use std::collections::VecDeque;
use std::ops::Range;

use ssgen_congestion::{Bytes, Choice, ColdStates, Controller, Instant, Profile, Span, Window};
use ssgen_tcp::receiver::{AckPolicy, Receiver, ReceivingHalf, Shared};
use ssgen_tcp::sender::{Arenas, Detection, Quota, Sender, Sending, SendingHalf};
use ssgen_tcp::{
    ColdTcb, Connection, Ecn, Events, Failure, Flags, Opening, ReceiveWindow, SackBlock, Segment, Seq,
    Settings, SynOptions, Tcb, Timestamps,
};

use crate::words::{MSS, Words, bytes, segments};

const PEER_SCALE: u8 = 3;
const TOLERANCE: Span = Span::from_micros(500);

#[track_caller]
pub fn run(script: &str) {
    for origin in [1_000_000, u32::MAX - 250, u32::MAX - 2500] {
        let mut lines =
            script.lines().map(|line| line.split('#').next().unwrap().trim()).filter(|l| !l.is_empty());
        let (verb, options) = first_word(lines.next().unwrap());
        let (ours, theirs) = options.split_once('/').unwrap_or((options, ""));
        let handshake = match verb {
            "connect" => format!("> SYN\n100 < SYN ack=0 {theirs}\n> empty"),
            "accept" => "> SYN ACK\n100 < ack=0".into(),
            _ => String::new(),
        };
        let syn = matches!(verb, "accept" | "listen").then(|| format!("SYN {theirs}"));
        let mut bench = Bench::open(Words(ours), origin, syn.as_deref().map(Words));
        for line in handshake.lines().chain(lines).chain(["="]) {
            if let Err(fault) = bench.step(line) {
                panic!("at `{line}`: {fault}");
            }
        }
        bench.abort();
    }
}

fn first_word(line: &str) -> (&str, &str) {
    line.split_once(' ').map_or((line, ""), |(first, rest)| (first, rest.trim()))
}

fn instant(millis: f64) -> Instant {
    Instant::ZERO + Span::from_secs_f64(millis / 1e3)
}

/// Whether each of `claims` is among `facts`, or with `!` is not.
fn check(claims: &str, facts: &str) -> Result<(), String> {
    let holds = |claim: &str| Words(facts).has(claim.trim_start_matches('!')) != claim.starts_with('!');
    claims.split_whitespace().all(holds).then_some(()).ok_or_else(|| format!("found `{facts}`"))
}

#[derive(Debug)]
pub struct Sent {
    at: Instant,
    pub data: Range<i64>,
    facts: String,
}

pub struct Bench {
    pub tcb: Tcb,
    cold_tcb: ColdTcb,
    sends: bool,
    sender: Sender,
    receiver: Option<Receiver>,
    shared: Shared,
    window: Window,
    cold: ColdStates,
    arenas: Arenas,
    settings: Settings,
    /// Where both ends' sequence numbers and clocks start.
    origin: u32,
    pub now: Instant,
    events: Events,
    rtt: Option<Span>,
    handshake_rtt: Option<Span>,
    pub unchecked: VecDeque<Sent>,
    history: Vec<(Range<i64>, Instant)>,
    peer: Peer,
}

/// What the peer repeats unless told otherwise.
#[derive(Default)]
struct Peer {
    next: i64,
    acked: i64,
    echo: Instant,
    window: i64,
    scale: u8,
    stamps: bool,
}

impl Bench {
    /// Opens passively if there is a `syn` from the peer.
    pub fn open(options: Words, origin: u32, syn: Option<Words>) -> Self {
        let choice = Choice {
            cc: "standard".into(),
            ca: Some(options.text("ca").unwrap_or("newreno").into()),
            iw: options.number("iw").map(|iw| iw as u32),
            ssthresh: options.number("ssthresh").map(|ssthresh| ssthresh as u32),
            params: vec![(
                if options.text("ca") == Some("cubic") { "rfc9438" } else { "rfc5681" }.into(),
                "on".into(),
            )],
            ..Choice::default()
        };
        let mut cold = ColdStates::new(1);
        let window = Profile::new(&choice).unwrap().start(1, &mut cold);
        let detection = match options.text("recovery") {
            Some("sack") => Detection::Sack,
            Some("newreno") => Detection::NewReno,
            Some("impatient") => Detection::Impatient,
            _ => Detection::Rack,
        };
        let (sack, ecn) = (detection.uses_sack(), options.has("ecn"));
        let opening = Opening { initial_seq: Seq(origin) - 1, path_mss: 1460, sack, timestamps: true, ecn };
        let (tcb, cold_tcb) = Tcb::connect(Instant::ZERO, &opening);
        let room = |name| options.number(name).unwrap_or(1000.0) as usize;
        let policy = AckPolicy {
            starts_quick: false,
            follows_linux: false,
            segments_per_ack: 2,
            delay: Span::from_millis(40),
        };
        let shared = Shared::new(policy, 1500, 1, 100);
        let mut bench = Self {
            tcb,
            cold_tcb,
            sends: !options.has("mute"),
            sender: Sender::new(detection),
            receiver: options.has("receives").then(|| Receiver::new(&shared)),
            shared,
            window,
            cold,
            arenas: Arenas::new(1, room("bursts"), room("holes")),
            settings: Settings {
                mss: 1460,
                ipv6: options.has("ipv6"),
                window: ReceiveWindow::MODEST,
                timestamp_offset: origin,
                user_timeout: Span::from_secs(options.number("user_timeout").unwrap_or(200.0) as u64),
                closed_window_timeout: Span::from_secs(300),
            },
            origin,
            now: Instant::ZERO,
            events: Events::empty(),
            rtt: None,
            handshake_rtt: None,
            unchecked: VecDeque::new(),
            history: Vec::new(),
            peer: Peer { window: bytes("500"), ..Peer::default() },
        };
        if let Some(syn) = syn.map(|words| bench.segment(words)) {
            (bench.tcb, bench.cold_tcb) = Tcb::accept(Instant::ZERO, &opening, &bench.settings, &syn);
        }
        if bench.sends && !options.has("idle") {
            bench.sender.offer(Bytes(options.bytes("size").unwrap_or(i64::MAX) as u64));
            bench.connection().close(Instant::ZERO);
        }
        bench.collect();
        bench
    }

    pub fn connection(&mut self) -> Connection<'_> {
        let congestion = Controller { window: &mut self.window, cold: &mut self.cold, filter: None };
        let sending = SendingHalf { sender: &mut self.sender, congestion, arenas: &mut self.arenas };
        Connection {
            tcb: &mut self.tcb,
            cold: &mut self.cold_tcb,
            settings: &self.settings,
            sending: self.sends.then_some(sending),
            receiving: self
                .receiver
                .as_mut()
                .map(|receiver| ReceivingHalf { receiver, shared: &mut self.shared }),
        }
    }

    pub fn sending(&mut self) -> Sending<'_> {
        let congestion = Controller { window: &mut self.window, cold: &mut self.cold, filter: None };
        let half = SendingHalf { sender: &mut self.sender, congestion, arenas: &mut self.arenas };
        Sending::new(&mut self.tcb, &mut self.cold_tcb, &self.settings, half)
    }

    /// Ends the connection, which must then hold no memory.
    pub fn abort(&mut self) {
        self.connection().abort(Failure::DrainExpired);
        assert!(self.arenas.is_whole() && self.shared.is_whole());
    }

    fn step(&mut self, line: &str) -> Result<(), String> {
        let (mut verb, mut rest) = first_word(line);
        if let Ok(millis) = verb.parse() {
            self.wait_until(instant(millis));
            (verb, rest) = first_word(rest);
        }
        if verb == ">" {
            return self.expect(rest);
        }
        if let Some(sent) = self.unchecked.front() {
            return Err(format!("did not expect {sent:?}"));
        }
        let now = self.now;
        match verb {
            "=" => return check(rest, &self.facts()),
            "<" => self.receive(Words(rest)),
            "offer" => self.sender.offer(Bytes(bytes(rest) as u64)),
            "close" => self.connection().close(now),
            "start-sending" => {
                let rtt = self.handshake_rtt;
                self.sends = true;
                self.connection().start_sending(now, rtt, None);
            }
            "stop" => self.connection().stop(now),
            "lower-mss" => assert!(self.sending().lower_mss(now, bytes(rest) as u16)),
            _ => return Err("no such verb".into()),
        }
        self.collect();
        Ok(())
    }

    pub fn wait_until(&mut self, time: Instant) {
        while self.connection().deadline() <= time + TOLERANCE {
            let now = self.now.max(self.connection().deadline());
            self.now = now;
            let events = self.connection().on_deadline(now).events;
            self.events |= events;
            self.collect();
        }
        self.now = self.now.max(time);
    }

    fn expect(&mut self, claims: &str) -> Result<(), String> {
        let due = self.connection().deadline();
        let Sent { at, data, mut facts } =
            self.unchecked.pop_front().ok_or(format!("nothing before {due:?}"))?;
        if !data.is_empty() {
            facts += &format!(" {}:{}", segments(data.start), segments(data.end));
        }
        if self.now - at > TOLERANCE * 2 || Words(&facts).has("again") != Words(claims).has("again") {
            return Err(format!("found `{facts}` at {at:?}"));
        }
        check(claims, &facts)
    }

    fn facts(&mut self) -> String {
        let round = |value: f64| (value * 10.0).round() / 10.0;
        let mut facts = format!(
            "{:?} cwnd={} ssthresh={} acked={} delivered={} in-flight={} mss={} rtt={}",
            self.tcb.state(),
            round(self.window.cwnd()),
            self.window.ssthresh().map_or("none".into(), |ssthresh| round(ssthresh).to_string()),
            segments(self.sender.bytes_acked().0 as i64),
            segments(self.sending().bytes_delivered().0 as i64),
            segments(self.sender.flight(&self.tcb, self.now).in_flight.0 as i64),
            self.tcb.mss(),
            self.rtt.map_or("none".into(), |rtt| round(rtt.as_secs_f64() * 1e3).to_string()),
        );
        if let Some(receiver) = &self.receiver {
            facts += &format!(" received={}", segments(receiver.bytes_received().0 as i64));
        }
        std::mem::take(&mut self.events).iter_names().for_each(|(name, _)| facts += &format!(" {name}"));
        facts
    }

    fn seq(&self, offset: i64) -> Seq {
        Seq(self.origin) + offset as u32
    }

    pub fn receive(&mut self, words: Words) {
        let (now, segment) = (self.now, self.segment(words));
        let mut answer = None;
        if self.connection().on_predicted_data(now, (segment, std::iter::empty()), |ack| answer = Some(*ack))
            > 0
        {
            self.rtt = None;
            return answer.into_iter().for_each(|ack| self.note_control(&ack));
        }
        let outcome = self.connection().on_segment(now, &segment, || None);
        self.events |= outcome.events;
        self.rtt = outcome.rtt;
        self.handshake_rtt = self.handshake_rtt.or(outcome.rtt);
    }

    fn segment(&mut self, words: Words) -> Segment {
        let mut flags = if words.text("ack").is_some() { Flags::ACK } else { Flags::empty() };
        flags.extend(words.0.split_whitespace().filter_map(Flags::from_name));
        let is_syn = flags.contains(Flags::SYN);
        let (ack, payload_len) = (words.bytes("ack").unwrap_or(0), words.bytes("data").unwrap_or(0));
        let peer = &mut self.peer;
        let mut syn = SynOptions::default();
        if is_syn {
            peer.stamps = !words.has("no-ts");
            syn.mss =
                Some(words.number("mss").map_or(MSS as u16 + 12 * u16::from(peer.stamps), |n| n as u16));
            syn.mss.take_if(|_| words.has("no-mss"));
            syn.window_scale = Some(words.number("scale").map_or(PEER_SCALE, |scale| scale as u8));
            syn.window_scale.take_if(|_| words.has("no-scale"));
            syn.sack_permitted = !words.has("no-sack");
            peer.scale = syn.window_scale.unwrap_or(0).min(14);
        }
        let newly_acked = self.history.iter().rfind(|sent| ack > peer.acked && sent.0.contains(&peer.acked));
        peer.echo = words.number("echo").map(instant).or(newly_acked.map(|sent| sent.1)).unwrap_or(peer.echo);
        peer.acked = peer.acked.max(ack.min(self.history.iter().map(|sent| sent.0.end).max().unwrap_or(0)));
        peer.window = words.bytes("win").unwrap_or(peer.window);
        let start = words.bytes("seq").unwrap_or(if is_syn { -1 } else { peer.next });
        if start == peer.next {
            peer.next += payload_len + i64::from(flags.contains(Flags::FIN));
        }
        let clock = words.number("ts").unwrap_or(self.now.as_secs_f64() * 1e3) as u32;
        let stamps = Timestamps {
            value: self.origin.wrapping_add(clock),
            echo: self.origin.wrapping_add((peer.echo.0 >> 20) as u32),
        };
        let mut segment = Segment {
            flags,
            ecn: if words.has("ce") { Ecn::Ce } else { Ecn::NotEct },
            window: (peer.window >> if is_syn { 0 } else { peer.scale }).min(65_535) as u16,
            payload_len: payload_len as u32,
            timestamps: (peer.stamps && !words.has("no-ts")).then_some(stamps),
            syn,
            seq: self.seq(start),
            ack: self.seq(ack),
            ..Segment::default()
        };
        for block in words.ranges("sack") {
            segment.sacks.push(SackBlock { start: self.seq(block.start), end: self.seq(block.end) });
        }
        segment
    }

    fn note_control(&mut self, segment: &Segment) {
        self.unchecked.push_back(Sent { at: self.now, data: 0..0, facts: self.describe(segment) });
    }

    fn collect_control(&mut self) {
        let now = self.now;
        while let Some(segment) = self.connection().control_segment(now) {
            self.note_control(&segment);
        }
    }

    /// Takes all that the connection will send now, unpaced.
    pub fn collect(&mut self) {
        let now = self.now;
        self.collect_control();
        let quota = Quota { segments: 64, prefer_whole: false, capped: false };
        while let Ok(sent) = self.sending().transmit(now, quota) {
            let start = i64::from(sent.burst.seq.since(self.seq(0)));
            let data = start..start + i64::from(sent.burst.payload_len());
            self.history.push((data.clone(), now));
            let continues = |last: &&mut Sent| {
                last.at == now
                    && (last.data.end, Words(&last.facts).has("again")) == (start, sent.retransmission)
                    && !last.data.is_empty()
            };
            let facts = self.describe(&sent.burst.into())
                + &format!(" segments={}", sent.burst.segments())
                + if sent.retransmission { " again" } else { "" };
            match self.unchecked.back_mut().filter(continues) {
                Some(last) => {
                    last.data.end = data.end;
                    last.facts += if sent.burst.flags.contains(Flags::FIN) { " FIN" } else { "" };
                }
                None => self.unchecked.push_back(Sent { at: now, data, facts }),
            }
            self.collect_control();
        }
    }

    fn describe(&self, segment: &Segment) -> String {
        let position = |seq: Seq| segments(seq.since(self.seq(0)));
        let mut facts = format!("seq={} ack={}", position(segment.seq), position(segment.ack));
        segment.flags.iter_names().for_each(|(name, _)| facts += &format!(" {name}"));
        if let Some(stamps) = segment.timestamps {
            facts += &format!(" ts echo={}", stamps.echo.wrapping_sub(self.origin));
        }
        if segment.ecn != Ecn::NotEct {
            facts += " ect";
        }
        let block = |block: &SackBlock| format!("{}:{}", position(block.start), position(block.end));
        if !segment.sacks.is_empty() {
            facts += &format!(
                " sacks sack={}",
                Vec::from_iter(segment.sacks.as_slice().iter().map(block)).join(",")
            );
        }
        if let SynOptions { mss: Some(mss), window_scale, sack_permitted, .. } = segment.syn {
            let scale = window_scale.map_or("none".into(), |scale| scale.to_string());
            facts += &format!(" mss={mss} scale={scale} sack={sack_permitted}");
        }
        let is_empty = segment.payload_len == 0 && segment.flags - Flags::ECE == Flags::ACK;
        facts + if is_empty { " empty" } else { "" }
    }
}

/// Declares one test for each script.
macro_rules! scripts {
    ($($name:ident: $script:expr;)*) => {$(
        #[test]
        fn $name() {
            crate::script::run($script);
        }
    )*};
}
pub(crate) use scripts;
