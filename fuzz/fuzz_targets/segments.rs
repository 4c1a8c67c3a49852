//! Two connections joined by a network that drops, reorders, repeats and forges as the input says. One opens
//! actively and the other passively, and each has whichever halves the input picks.
#![no_main]

use std::collections::VecDeque;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use ssgen_congestion::{Bytes, Choice, ColdStates, Controller, Instant, Profile, Span, Window, catalogue};
use ssgen_fuzz::{addresses, deliver, listener};
use ssgen_tcp::listener::Listener;
use ssgen_tcp::receiver::{AckPolicy, Receiver, ReceivingHalf, Shared};
use ssgen_tcp::sender::{Arenas, Detection, Quota, Sender, SendingHalf};
use ssgen_tcp::wire::Packet;
use ssgen_tcp::{
    ColdTcb, Connection, Ecn, Failure, Flags, Opening, ReceiveWindow, SackBlock, Segment, Seq, Settings, Tcb,
    Timestamps,
};

const MSS: u16 = 1460;
/// Segments past this many on the way are lost.
const QUEUE: usize = 64;

fuzz_target!(|bytes: &[u8]| {
    let _ = run(&mut Unstructured::new(bytes));
});

fn run(input: &mut Unstructured) -> Result<()> {
    let mut near = End::new(input)?;
    near.open(Instant::ZERO, None);
    let far = match input.arbitrary()? {
        true => Far::End(Box::new(End::new(input)?)),
        false => Far::Listener(Box::new(listener(
            Bytes(*input.choose(&[1 << 30, 4000])?),
            input.int_in_range(1..=4)?,
        ))),
    };
    let mut link = Link {
        near,
        far,
        now: Instant::ZERO,
        forward: VecDeque::new(),
        back: VecDeque::new(),
        is_honest: true,
    };
    while !input.is_empty() {
        link.send();
        link.step(input)?;
        link.check();
    }
    Ok(())
}

/// One connection and all that it borrows.
struct End {
    opening: Opening,
    settings: Settings,
    tcb: Option<(Tcb, ColdTcb)>,
    sending: Option<(Sender, Window, ColdStates)>,
    receiver: Option<Receiver>,
    arenas: Arenas,
    shared: Shared,
    closes_at_once: bool,
    /// What the segments that it took said was new and in order.
    received: u64,
    delivered: Bytes,
}

impl End {
    fn new(input: &mut Unstructured) -> Result<Self> {
        let cc = input.choose(&catalogue().slow_starts)?.about.name.to_owned();
        let mut cold = ColdStates::new(1);
        let window = Profile::new(&Choice { cc, ..Choice::default() }).unwrap().start(1, &mut cold);
        let detection =
            *input.choose(&[Detection::Rack, Detection::Sack, Detection::NewReno, Detection::Impatient])?;
        let mut sender = Sender::new(detection);
        sender.offer(Bytes(*input.choose(&[1, 30_000, u64::MAX])?));
        let policy = AckPolicy {
            starts_quick: true,
            follows_linux: true,
            segments_per_ack: 2,
            delay: Span::from_millis(40),
        };
        let (shared, user_timeout) = (Shared::new(policy, 1500, 1, 8), Span::from_secs(20));
        Ok(Self {
            opening: Opening {
                timestamps: true,
                initial_seq: Seq(u32::MAX - u32::from(input.arbitrary::<u16>()?)),
                path_mss: MSS,
                sack: detection.uses_sack(),
                ecn: input.arbitrary()?,
            },
            settings: Settings {
                mss: MSS,
                ipv6: false,
                window: ReceiveWindow::of(Bytes(*input.choose(&[1 << 30, 4000])?)),
                timestamp_offset: u32::MAX - 1000,
                user_timeout,
                closed_window_timeout: user_timeout,
            },
            tcb: None,
            sending: input.ratio(3, 4)?.then_some((sender, window, cold)),
            receiver: input.ratio(3, 4)?.then(|| Receiver::new(&shared)),
            arenas: Arenas::new(1, 64, *input.choose(&[0, 64])?),
            shared,
            closes_at_once: input.arbitrary()?,
            received: 0,
            delivered: Bytes::ZERO,
        })
    }

    /// Passively, if there is a `syn`.
    fn open(&mut self, now: Instant, syn: Option<&Segment>) {
        let accept = |syn| Tcb::accept(now, &self.opening, &self.settings, syn);
        self.tcb = Some(syn.map_or_else(|| Tcb::connect(now, &self.opening), accept));
        if self.closes_at_once
            && let Some(mut connection) = self.connection()
        {
            connection.close(now);
        }
    }

    fn connection(&mut self) -> Option<Connection<'_>> {
        let (tcb, cold) = self.tcb.as_mut()?;
        let sending = self.sending.as_mut().map(|(sender, window, cold)| SendingHalf {
            sender,
            congestion: Controller { window, cold, filter: None },
            arenas: &mut self.arenas,
        });
        let receiving =
            self.receiver.as_mut().map(|receiver| ReceivingHalf { receiver, shared: &mut self.shared });
        Some(Connection { tcb, cold, settings: &self.settings, sending, receiving })
    }

    fn send(&mut self, now: Instant, queue: &mut VecDeque<Segment>) {
        let Some(mut connection) = self.connection() else { return };
        queue.extend(std::iter::from_fn(|| connection.control_segment(now)));
        let quota = Quota { segments: 4, prefer_whole: false, capped: false };
        while queue.len() < QUEUE
            && let Some(Ok(mut sent)) = connection.sending().map(|mut it| it.transmit(now, quota))
        {
            while sent.burst.segments() > 1 {
                queue.push_back(sent.burst.split_front(1).into());
            }
            queue.push_back(sent.burst.into());
        }
    }

    fn take(&mut self, now: Instant, segment: Segment, answers: &mut VecDeque<Segment>) {
        let Some(mut connection) = self.connection() else {
            if segment.flags.contains(Flags::SYN) {
                self.open(now, Some(&segment));
            }
            return;
        };
        if connection.on_predicted_data(now, (segment, std::iter::empty()), |ack| answers.push_back(*ack))
            == 0
        {
            self.received += u64::from(connection.on_segment(now, &segment, || None).received);
        }
    }

    fn on_deadline(&mut self, now: Instant) {
        self.connection().map(|mut it| it.on_deadline(now));
    }

    fn acked(&self) -> u64 {
        self.sending.as_ref().map_or(0, |(sender, ..)| sender.bytes_acked().0)
    }

    fn received(&self) -> u64 {
        self.receiver.map_or(self.received, |receiver| receiver.bytes_received().0)
    }

    fn check(&mut self, now: Instant) {
        let before = self.delivered;
        let Some(mut connection) = self.connection() else { return };
        let Some(sending) = connection.sending() else { return };
        let (flight, delivered) = (sending.flight(now), sending.bytes_delivered());
        let cwnd = sending.congestion.window.cwnd();
        assert!(cwnd.is_finite() && cwnd >= 0.0, "cwnd is {cwnd}");
        assert!(flight.acked_to <= flight.sent_to && (before..=flight.sent_to).contains(&delivered));
        self.delivered = delivered;
    }
}

/// A connection that has ended holds no memory.
impl Drop for End {
    fn drop(&mut self) {
        if let Some(mut connection) = self.connection() {
            connection.abort(Failure::DrainExpired);
        }
        assert!(self.arenas.is_whole() && self.shared.is_whole());
    }
}

enum Far {
    End(Box<End>),
    Listener(Box<Listener>),
}

struct Link {
    near: End,
    far: Far,
    now: Instant,
    forward: VecDeque<Segment>,
    back: VecDeque<Segment>,
    /// No segment has been forged.
    is_honest: bool,
}

impl Link {
    fn send(&mut self) {
        self.near.send(self.now, &mut self.forward);
        if let Far::End(far) = &mut self.far {
            far.send(self.now, &mut self.back);
        }
    }

    fn step(&mut self, input: &mut Unstructured) -> Result<()> {
        let byte: u8 = input.arbitrary()?;
        let (action, is_forward, amount) = (byte & 7, byte & 8 == 0, usize::from(byte >> 4));
        let queue = if is_forward { &mut self.forward } else { &mut self.back };
        match action {
            0 | 1 => (0..=amount).for_each(|_| self.arrive(is_forward)),
            2 => drop(queue.remove(amount)),
            3 if amount < queue.len() => queue.swap(0, amount),
            4 if queue.len() < QUEUE => queue.extend(queue.get(amount).copied()),
            5 => self.wait(Span::from_micros(100 << amount)),
            6 if !queue.is_empty() => {
                self.is_honest = false;
                forge(&mut queue[0], amount, input)?;
            }
            7 if amount == 0 => {
                let end = match &mut self.far {
                    Far::End(far) if !is_forward => far,
                    _ => &mut self.near,
                };
                if let Some(mut connection) = end.connection() {
                    connection.stop(self.now);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn arrive(&mut self, is_forward: bool) {
        let queue = if is_forward { &mut self.forward } else { &mut self.back };
        let Some(segment) = queue.pop_front() else { return };
        match &mut self.far {
            _ if !is_forward => self.near.take(self.now, segment, &mut self.forward),
            Far::End(far) => far.take(self.now, segment, &mut self.back),
            Far::Listener(listener) => {
                let (source, destination) = addresses(false);
                let payload = &[0; MSS as usize][..segment.payload_len as usize];
                let packet =
                    Packet { source, destination, source_port: 1, destination_port: 2, segment, payload };
                self.back.extend(deliver(listener, &packet));
            }
        }
    }

    fn wait(&mut self, span: Span) {
        self.now += span;
        self.near.on_deadline(self.now);
        match &mut self.far {
            Far::End(far) => far.on_deadline(self.now),
            Far::Listener(listener) => {
                listener.set_time(self.now);
                self.back.extend(std::iter::from_fn(|| Some(listener.poll_timers()?.segment)));
            }
        }
    }

    fn check(&mut self) {
        self.near.check(self.now);
        let (acked, received) = match &mut self.far {
            Far::End(far) => {
                far.check(self.now);
                (far.acked(), far.received())
            }
            Far::Listener(listener) => (0, listener.counters().bytes_received),
        };
        assert!(!self.is_honest || (self.near.acked() <= received && acked <= self.near.received()));
    }
}

/// Changes one field; sequence numbers mostly stay near the window, where the rules are.
fn forge(segment: &mut Segment, field: usize, input: &mut Unstructured) -> Result<()> {
    let near = |seq: Seq, input: &mut Unstructured| Ok(seq + i32::from(input.arbitrary::<i16>()?) as u32);
    match field {
        0 => segment.seq = near(segment.seq, input)?,
        1 => segment.ack = near(segment.ack, input)?,
        2 => segment.seq = Seq(input.arbitrary()?),
        3 => segment.ack = Seq(input.arbitrary()?),
        4 => segment.flags = Flags::from_bits_retain(input.arbitrary()?),
        5 => segment.window = input.arbitrary()?,
        6 => segment.payload_len = input.int_in_range(0..=MSS.into())?,
        7 => {
            segment.timestamps =
                input.arbitrary::<Option<_>>()?.map(|(value, echo)| Timestamps { value, echo })
        }
        8 => segment.ecn = Ecn::Ce,
        9 => segment.syn.mss = input.arbitrary()?,
        10 => (segment.syn.window_scale, segment.syn.sack_permitted) = input.arbitrary()?,
        11 => segment.sacks = Default::default(),
        12 => segment.sacks.push(SackBlock { start: Seq(input.arbitrary()?), end: Seq(input.arbitrary()?) }),
        _ => {
            segment.sacks.push(SackBlock { start: near(segment.ack, input)?, end: near(segment.ack, input)? })
        }
    }
    Ok(())
}
