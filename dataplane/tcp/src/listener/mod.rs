//! A server that accepts every connection, reads all that arrives, and closes when the peer does.
//!
//! Its connections have a receiving half and no sending half. It adds a table to find them by, and timers.

mod lending;
mod table;
#[cfg(test)]
mod tests;
mod timers;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use ssgen_congestion::{Bytes, Instant, Span};

pub use self::table::Slot;
use self::table::{Entry, Key, Table};
use self::timers::{Timer, Timers};
use crate::receiver::{AckPolicy, Counters, Receiver, Shared};
use crate::tcb::{FIRST_RTO, TcbFlags};
use crate::wire::{Ethernet, Packet, Route, pattern};
use crate::{
    Connection, Events, Failure, Flags, Opening, Outcome, ReceiveWindow, Segment, Seq, Settings, State, Tcb,
};

/// A SYN-ACK or FIN is sent six times in all (RFC 6298 §5.5).
const USER_TIMEOUT: Span = Span::from_secs(63);

/// The search for dead connections covers the table in this many steps, about once a minute.
const SWEEP_STEPS: usize = 1024;
const SWEEP_STEP: Span = Span::from_millis(60);

#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub mtu: u16,
    pub window: Bytes,
    pub acks: AckPolicy,
    pub timestamps: bool,
    /// Keeps initial sequence numbers from being guessed.
    pub secret: u64,
    /// Compare every byte with the pattern.
    pub verify: bool,
    pub max_connections: usize,
    /// The most out-of-order ranges of all connections together.
    pub max_ranges: usize,
    /// A connection that is silent for this long is forgotten.
    pub idle_timeout: Span,
}

/// A segment that a timer sends.
#[derive(Clone, Copy, Debug)]
pub struct Outgoing {
    pub route: Route,
    pub source_port: u16,
    pub segment: Segment,
}

/// Where a connection will be looked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hint(u32);

#[derive(Debug)]
pub struct Listener {
    config: Config,
    /// For IPv4, and for IPv6.
    settings: [Settings; 2],
    shared: Shared,
    table: Table,
    timers: Timers,
    now: Instant,
    sweep_at: Instant,
    swept: Slot,
}

impl Listener {
    pub fn new(config: Config) -> Self {
        let settings = |ipv6| Settings {
            mss: config.mtu.saturating_sub(if ipv6 { 60 } else { 40 }),
            ipv6,
            window: ReceiveWindow::of(config.window),
            timestamp_offset: 0,
            user_timeout: USER_TIMEOUT,
            closed_window_timeout: USER_TIMEOUT,
        };
        Self {
            config,
            settings: [false, true].map(settings),
            shared: Shared::new(config.acks, config.mtu, config.max_connections, config.max_ranges),
            table: Table::new(config.max_connections),
            timers: Timers::new(config.max_connections),
            now: Instant::ZERO,
            sweep_at: Instant::NEVER,
            swept: 0,
        }
    }

    /// Before the first packet: touches the memory of this many connections and out-of-order ranges.
    pub fn warm_up(&mut self, connections: usize, ranges: usize) {
        let connections = connections.min(self.config.max_connections);
        self.table
            .warm_up(connections, self.entry_for(Key::default(), &Ethernet::default(), &Segment::default()));
        self.timers.cover(connections);
        self.shared.warm_up(ranges);
    }

    pub fn counters(&self) -> Counters {
        self.shared.counters
    }

    /// For what the caller drops or delays on the listener's behalf.
    pub fn counters_mut(&mut self) -> &mut Counters {
        &mut self.shared.counters
    }

    /// Sets the time for the calls that follow. It must not go back.
    #[inline]
    pub fn set_time(&mut self, now: Instant) {
        self.now = now;
    }

    /// The first step of loading a packet's connection ahead of its use.
    #[inline(always)]
    pub fn locate(&self, packet: &Packet) -> Hint {
        Hint(self.table.prefetch_bucket(&Key::of(packet)))
    }

    /// The same from a frame's `plain_tuple`.
    #[inline(always)]
    pub fn locate_tuple(&self, tuple: [u8; 12]) -> Hint {
        Hint(self.table.prefetch_bucket(&Key::of_tuple(tuple)))
    }

    /// The second step, best taken some time after the first.
    #[inline(always)]
    pub fn prefetch(&self, hint: Hint) {
        if let Some(slot) = self.table.prefetch_entry(hint.0) {
            self.timers.prefetch(slot);
        }
    }

    /// Takes `segments`, all of `first`'s connection, while each is its next piece of data and nothing else
    /// is going on. Returns how many it took.
    #[inline(always)]
    pub fn take_predicted(
        &mut self,
        first: &Packet,
        hint: Hint,
        segments: (Segment, impl Iterator<Item = Segment>),
        answer: impl FnMut(&Segment),
    ) -> usize {
        let Some(slot) = self.find_usual(first, hint) else { return 0 };
        let (now, entry) = (self.now, &mut self.table[slot]);
        entry.note_heard(now);
        let was_due = entry.receiver.ack_deadline(&entry.tcb);
        let settings = &self.settings[usize::from(first.source.is_ipv6())];
        let taken = entry.connection(settings, &mut self.shared).on_predicted_data(now, segments, answer);
        let due = entry.receiver.ack_deadline(&entry.tcb);
        if due != was_due {
            if was_due != Instant::NEVER {
                self.timers.cancel(slot);
            }
            if due != Instant::NEVER {
                self.timers.start(slot, Timer::DelayedAck, due);
            }
        }
        taken
    }

    /// The same while each is data that follows a loss or repairs it.
    #[inline(always)]
    pub fn take_among_gaps(
        &mut self,
        first: &Packet,
        hint: Hint,
        segments: impl Iterator<Item = Segment>,
        answer: impl FnMut(&Segment),
    ) -> usize {
        let Some(slot) = self.find_usual(first, hint) else { return 0 };
        let (now, timer) = (self.now, wanted_timer(&self.table[slot]));
        self.table[slot].note_heard(now);
        let taken = self.connection(slot, first.source.is_ipv6()).on_data_among_gaps(now, segments, answer);
        self.settle(slot, timer);
        taken
    }

    /// The packet's connection, if it has agreed on timestamps and its bytes need no checking.
    #[inline(always)]
    pub fn find_usual(&self, packet: &Packet, hint: Hint) -> Option<Slot> {
        let is_usual = |&slot: &Slot| !self.config.verify && self.table[slot].tcb.has(TcbFlags::TIMESTAMPS);
        self.table.find_in(hint.0, &Key::of(packet)).filter(is_usual)
    }

    /// Takes any packet, and returns what to send back.
    #[inline]
    pub fn on_packet(&mut self, ethernet: &Ethernet, packet: &Packet) -> Option<Segment> {
        self.on_packet_with(ethernet, packet, |_| {})
    }

    /// The same, and tells `observe` what the packet did to a connection that was there.
    #[inline]
    pub fn on_packet_with(
        &mut self,
        ethernet: &Ethernet,
        packet: &Packet,
        observe: impl FnOnce(Outcome),
    ) -> Option<Segment> {
        let (key, segment) = (Key::of(packet), &packet.segment);
        let opens = segment.flags & (Flags::SYN | Flags::ACK | Flags::RST | Flags::FIN) == Flags::SYN;
        let Some(slot) = self.table.find(&key) else {
            return if opens { self.accept(key, ethernet, segment) } else { self.refuse(segment) };
        };
        let tcb = &self.table[slot].tcb;
        if opens && tcb.state() != State::Established && !tcb.is_answering(segment) {
            // The peer has moved on and reuses its port; no data is at stake.
            self.forget(slot);
            return self.accept(key, ethernet, segment);
        }
        self.on_packet_of(slot, packet, observe)
    }

    /// The same where the connection is known, and the packet opens no new one in its place.
    #[inline(always)]
    pub fn on_packet_of(
        &mut self,
        slot: Slot,
        packet: &Packet,
        observe: impl FnOnce(Outcome),
    ) -> Option<Segment> {
        let (segment, now, entry) = (&packet.segment, self.now, &mut self.table[slot]);
        let (state, timer) = (entry.tcb.state(), wanted_timer(entry));
        entry.note_heard(now);
        let offset = entry.receiver.offset_of(&entry.tcb, segment.seq);
        let mut connection = self.connection(slot, packet.source.is_ipv6());
        let outcome @ Outcome { events, .. } = connection.on_segment(now, segment, || None);
        observe(outcome);
        let closes = connection.tcb.peer_has_closed() && connection.tcb.state() == State::Established;
        if closes {
            connection.close(now);
        }
        let answer = connection.control_segment(now);
        let was_reset = state == State::Established && connection.tcb.state().has_ended();

        let counters = &mut self.shared.counters;
        counters.connections_accepted += u64::from(events.contains(Events::ESTABLISHED));
        counters.connections_closed += u64::from(closes);
        counters.connections_reset += u64::from(was_reset);
        counters.resets_sent += u64::from(answer.is_some_and(|answer| answer.flags.contains(Flags::RST)));
        if self.config.verify && events.contains(Events::PAYLOAD) {
            counters.wrong_bytes += pattern::wrong_bytes(offset as u32, packet.payload);
        }
        self.settle(slot, timer);
        answer
    }

    fn accept(&mut self, key: Key, ethernet: &Ethernet, syn: &Segment) -> Option<Segment> {
        if self.table.is_full() {
            // One that waits only for its last ACK has nothing to lose.
            let Some(closing) = self.timers.oldest(Timer::Close) else {
                self.shared.counters.table_full_drops += 1;
                return None;
            };
            self.forget(closing);
        }
        let (now, slot) = (self.now, self.table.insert(self.entry_for(key, ethernet, syn)));
        self.timers.cover(self.table.slots());
        self.sweep_at = self.sweep_at.min(now + SWEEP_STEP);
        let mut connection = self.connection(slot, key.is_ipv6());
        let mut answer = connection.control_segment(now)?;
        // RFC 4782 §4.3.
        answer.syn.quick_start = syn.syn.quick_start.filter(|request| request.rate != 0);
        if answer.syn.quick_start.is_some() {
            // Or the approved first flight would be cut short.
            connection.update_window();
        }
        self.settle(slot, None);
        Some(answer)
    }

    fn entry_for(&self, key: Key, ethernet: &Ethernet, syn: &Segment) -> Entry {
        let settings = &self.settings[usize::from(key.is_ipv6())];
        // A hash of the four-tuple and a secret, plus a 4 µs clock (RFC 9293 §3.4.1).
        let initial_seq =
            Seq(BuildHasherDefault::<DefaultHasher>::new().hash_one((self.config.secret, key.hash())) as u32)
                + (self.now.0 >> 12) as u32;
        let opening = Opening {
            initial_seq,
            path_mss: settings.mss,
            sack: true,
            timestamps: self.config.timestamps,
            ecn: true,
        };
        Entry::new(
            key,
            ethernet,
            Tcb::accept(self.now, &opening, settings, syn),
            Receiver::answering(syn, &self.shared),
        )
    }

    /// The reset for a segment that belongs to no connection.
    pub fn refuse(&mut self, segment: &Segment) -> Option<Segment> {
        segment.reset_in_reply().inspect(|_| self.shared.counters.resets_sent += 1)
    }

    #[inline(always)]
    fn connection(&mut self, slot: Slot, ipv6: bool) -> Connection<'_> {
        self.table[slot].connection(&self.settings[usize::from(ipv6)], &mut self.shared)
    }

    /// Brings the table and the timers into step with a connection, whose timer has been `running`.
    #[inline(always)]
    fn settle(&mut self, slot: Slot, running: Option<(Timer, Instant)>) {
        let entry = &self.table[slot];
        let wanted = wanted_timer(entry);
        if entry.tcb.state().has_ended() {
            self.timers.cancel(slot);
            self.table.remove(slot);
        } else if wanted != running {
            self.timers.cancel(slot);
            match wanted {
                Some((timer @ (Timer::DelayedAck | Timer::HeldSack), due)) => {
                    self.timers.start(slot, timer, due)
                }
                Some((timer @ Timer::Owed, _)) => self.timers.start(slot, timer, self.now),
                // Their timeouts are multiples of the first, so looking that often meets each deadline.
                Some((timer, _)) => self.timers.start(slot, timer, self.now + FIRST_RTO),
                None => {}
            }
        }
    }

    /// Drops a connection without a word to its peer.
    pub fn forget(&mut self, slot: Slot) {
        self.connection(slot, false).abort(Failure::Silent);
        self.settle(slot, None);
    }

    /// When [`Listener::poll_timers`] next has work.
    #[inline]
    pub fn next_deadline(&self) -> Instant {
        self.timers.next_deadline().min(self.sweep_at)
    }

    /// Fires the timers that are due, up to the first that sends something.
    pub fn poll_timers(&mut self) -> Option<Outgoing> {
        let now = self.now;
        if self.sweep_at <= now {
            self.sweep();
        }
        loop {
            let slot = self.timers.take_due(now)?;
            let (route, source_port) = self.table[slot].way_back();
            let mut connection = self.connection(slot, route.source.is_ipv6());
            connection.on_deadline(now);
            let segment = connection.control_segment(now);
            self.settle(slot, None);
            if let Some(segment) = segment {
                return Some(Outgoing { route, source_port, segment });
            }
        }
    }

    /// Looks through the next part of the table for connections whose peer has vanished.
    fn sweep(&mut self) {
        for _ in 0..self.table.slots().div_ceil(SWEEP_STEPS) {
            self.swept = (self.swept + 1) % self.table.slots() as Slot;
            let entry = &self.table[self.swept];
            if entry.tcb.state() == State::Established && entry.silence(self.now) >= self.config.idle_timeout
            {
                self.shared.counters.connections_expired += 1;
                self.forget(self.swept);
            }
        }
        self.sweep_at = if self.table.len() == 0 { Instant::NEVER } else { self.now + SWEEP_STEP };
    }
}

/// The timer that a connection needs, and its deadline.
#[inline(always)]
fn wanted_timer(Entry { tcb, receiver, .. }: &Entry) -> Option<(Timer, Instant)> {
    match tcb.state() {
        _ if tcb.owes_control() => Some((Timer::Owed, Instant::ZERO)),
        State::SynReceived => Some((Timer::Handshake, tcb.deadline())),
        State::FinSent => Some((Timer::Close, tcb.deadline())),
        _ => {
            let timer = if receiver.has_gaps() { Timer::HeldSack } else { Timer::DelayedAck };
            Some((timer, receiver.ack_deadline(tcb))).filter(|&(_, due)| due != Instant::NEVER)
        }
    }
}
