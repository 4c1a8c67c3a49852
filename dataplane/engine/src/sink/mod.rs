//! A listener on a port: the built-in far end, and `ssgen sink`.

mod plan;
mod spacing;
#[cfg(test)]
mod tests;

use std::net::{Ipv4Addr, SocketAddr};

pub use plan::SinkPlan;
pub(crate) use plan::{MAX_RANGES, ack_policy};
pub use spacing::Spacing;
use ssgen_congestion::Instant;
use ssgen_tcp::listener::{Hint, Listener, Outgoing};
pub use ssgen_tcp::receiver::Counters as SinkCounters;
use ssgen_tcp::wire::{self, Ethernet, Packet, Rejected, Route, Template, UsualTemplate};
use ssgen_tcp::{Flags, Segment};

use self::spacing::Recorder;
use crate::neighbour::Host;
use crate::outbox::Outbox;
use crate::port::{AHEAD, Batch, Clock, FRAMES_AHEAD, Frame, Port};

/// Enough that an overshoot on a 10 Gbit/s path takes no page fault.
const WARM_RANGES: usize = 1 << 17;

#[derive(Debug)]
pub struct Sink {
    pub(crate) plan: SinkPlan,
    pub(crate) listener: Listener,
    /// The tag of answers to untagged frames: a port may strip it on the way in.
    vlan: Option<u16>,
    way_back: WayBack,
    /// For ACKs of the usual frames, unless they are to be tagged.
    usual: Option<UsualTemplate>,
    spacing: Option<Recorder>,
    /// While it holds anything no frame is read, so a full transmit queue pushes back on the sender.
    pub(crate) outbox: Box<Outbox>,
}

/// The headers of the route last answered on. Most frames come the same way as the one before.
#[derive(Debug)]
struct WayBack {
    /// Its target's port is zero.
    route: Route,
    template: Template,
}

impl WayBack {
    #[inline(never)]
    fn new(route: Route) -> Self {
        Self { route, template: Template::new(&route) }
    }

    /// Turns towards `route`'s addresses.
    #[inline(always)]
    fn follow(&mut self, mut route: Route) -> &Template {
        route.target.set_port(0);
        if self.route != route {
            *self = Self::new(route);
        }
        &self.template
    }
}

impl Sink {
    pub fn new(plan: SinkPlan) -> Self {
        let (nobody, target) = ([0; 6], SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)));
        let nowhere = Route {
            source_mac: nobody,
            destination_mac: nobody,
            vlan: None,
            source: target.ip(),
            target,
            dscp: 0,
        };
        let vlan = plan.host.as_ref().and_then(Host::vlan);
        Self {
            listener: Listener::new(plan.config()),
            vlan,
            usual: Template::new(&nowhere).usual().filter(|_| vlan.is_none()),
            spacing: plan.spacing.clone().map(Recorder::new),
            plan,
            way_back: WayBack::new(nowhere),
            outbox: Outbox::new(),
        }
    }

    /// Touches its memory, on its own core and before the first frame.
    pub fn warm_up(&mut self) {
        self.listener.warm_up(self.plan.expected_connections, WARM_RANGES);
    }

    pub fn counters(&self) -> SinkCounters {
        self.listener.counters()
    }

    /// When a turn is due even if no frame arrives.
    #[inline]
    pub fn next_deadline(&self) -> Instant {
        if self.outbox.is_empty() { self.listener.next_deadline() } else { Instant::ZERO }
    }

    /// Answers one batch of frames and fires the timers that are due. Returns whether there was any work.
    pub fn turn<P: Port>(&mut self, port: &mut P, clock: &impl Clock) -> bool {
        if !self.outbox.is_empty() {
            return self.outbox.flush(port);
        }
        let mut frames = Batch::new();
        port.receive(&mut frames);
        let now = clock.now();
        self.listener.set_time(now);
        let mut worked = !frames.is_empty();
        if worked {
            if let Some(spacing) = &mut self.spacing {
                spacing.record(port, &frames, now);
            }
            self.answer_batch(port, &mut frames);
        }
        if self.listener.next_deadline() <= now {
            self.fire_timers();
            worked = true;
        }
        if !self.outbox.is_empty() {
            self.outbox.flush(port);
            self.listener.counters_mut().transmit_waits += u64::from(!self.outbox.is_empty());
        }
        worked
    }

    #[inline(never)]
    fn answer_batch<P: Port>(&mut self, port: &mut P, frames: &mut Batch<P::Frame>) {
        let (mut next, mut stretches) = (0, Batch::new());
        self.find_stretches(frames, &mut stretches);
        stretches.iter().take(AHEAD).for_each(|&(_, hint)| self.listener.prefetch(hint));
        for (place, &(_, hint)) in stretches.iter().enumerate() {
            stretches.get(place + AHEAD).inspect(|&&(_, hint)| self.listener.prefetch(hint));
            let end = stretches.get(place + 1).map_or(frames.len(), |&(start, _)| start as usize);
            while next < end {
                let taken = match &frames[next..end] {
                    // Paced packets come one to a connection, and this case compiles without a loop.
                    [only] => self.take_predicted(std::slice::from_ref(only), hint),
                    several => self.take_several(several, hint),
                };
                next += if taken > 0 { taken } else { self.take_unpredicted(port, &frames[next..end], hint) };
            }
        }
        port.release(frames);
    }

    /// Where each stretch of one connection's frames starts. This begins the loads that finding the connections
    /// needs, so the batch's cache misses overlap.
    #[inline(always)]
    pub(crate) fn find_stretches<F: Frame>(&self, frames: &[F], stretches: &mut Batch<(u32, Hint)>) {
        frames.iter().take(FRAMES_AHEAD).for_each(F::prefetch);
        let mut last = None;
        for (place, bytes) in frames.iter().map(F::bytes).enumerate() {
            frames.get(place + FRAMES_AHEAD).inspect(|frame| frame.prefetch());
            let tuple = wire::plain_tuple(bytes);
            if std::mem::replace(&mut last, tuple) != tuple || tuple.is_none() {
                let hint =
                    tuple.map_or_else(|| self.locate_any(bytes), |tuple| self.listener.locate_tuple(tuple));
                stretches.push((place as u32, hint));
            }
        }
    }

    #[inline(never)]
    fn locate_any(&self, frame: &[u8]) -> Hint {
        wire::parse(frame).map_or(Hint::default(), |packet| self.listener.locate(&packet))
    }

    #[inline(never)]
    fn take_several<F: Frame>(&mut self, stretch: &[F], hint: Hint) -> usize {
        self.take_predicted(stretch, hint)
    }

    /// The path of nearly every frame: plain headers, and the next data of a known connection.
    #[inline(always)]
    pub(crate) fn take_predicted<F: Frame>(&mut self, stretch: &[F], hint: Hint) -> usize {
        let (Some(usual), Some(head)) = (&self.usual, stretch[0].bytes().first_chunk()) else { return 0 };
        let Some(first) = wire::parse_plain(stretch[0].bytes()) else { return 0 };
        let ports = (first.destination_port, first.source_port);
        let later = stretch[1..].iter().map_while(|frame| Some(wire::parse_plain(frame.bytes())?.segment));
        self.listener.take_predicted(
            &first,
            hint,
            (first.segment, later),
            #[inline(always)]
            |ack| self.outbox.push_usual(&usual.towards_sender_of(head), ports, ack),
        )
    }

    /// Takes the data that follows a loss or repairs it, or else one frame. Returns how many frames that is.
    #[inline(never)]
    fn take_unpredicted<P: Port>(&mut self, port: &mut P, stretch: &[P::Frame], hint: Hint) -> usize {
        if let (Some(usual), Some(head)) = (&self.usual, stretch[0].bytes().first_chunk())
            && let Some(first) = wire::parse_plain(stretch[0].bytes())
            && first.segment.flags - Flags::PSH == Flags::ACK
            && first.segment.payload_len > 0
        {
            let ports = (first.destination_port, first.source_port);
            let all = stretch.iter().map_while(|frame| Some(wire::parse_plain(frame.bytes())?.segment));
            let taken = self.listener.take_among_gaps(
                &first,
                hint,
                all,
                #[inline(always)]
                |ack| {
                    let stamps = ack.timestamps.unwrap_or_default();
                    self.outbox.push_sacking(&usual.towards_sender_of(head), ports, ack, stamps)
                },
            );
            if taken > 0 {
                return taken;
            }
        }
        self.take_one(port, &stretch[0], hint);
        1
    }

    /// Most frames that come here have plain headers all the same, as at a close.
    #[inline(never)]
    fn take_one<P: Port>(&mut self, port: &mut P, frame: &P::Frame, hint: Hint) {
        if let (Some(usual), Some(head)) = (&self.usual, frame.bytes().first_chunk())
            && let Some(packet) = wire::parse_plain(frame.bytes())
            && !packet.segment.flags.contains(Flags::SYN)
            && let Some(slot) = self.listener.find_usual(&packet, hint)
        {
            let Some(answer) = self.listener.on_packet_of(slot, &packet, |_| {}) else { return };
            let ports = (packet.destination_port, packet.source_port);
            if let Some(stamps) = answer.timestamps.filter(|_| !answer.flags.contains(Flags::SYN)) {
                self.outbox.push_sacking(&usual.towards_sender_of(head), ports, &answer, stamps);
            } else if let Ok((ethernet, _)) = Ethernet::parse(head) {
                self.answer(route_back(&ethernet, &packet), ports.0, &{ answer });
            }
        } else {
            self.take_any(port, frame);
        }
    }

    #[inline(never)]
    fn take_any<P: Port>(&mut self, port: &mut P, frame: &P::Frame) {
        let Some((ethernet, packet)) = self.screen(port, frame) else { return };
        let answer = if self.plan.ports.contains(&packet.destination_port) {
            self.listener.on_packet(&ethernet, &packet)
        } else {
            self.listener.refuse(&packet.segment)
        };
        if let Some(answer) = answer {
            self.answer(route_back(&ethernet, &packet), packet.destination_port, &answer);
        }
    }

    /// The frame's headers, if it is sound TCP for one of our addresses. It answers ARP and the like.
    #[inline(always)]
    pub(crate) fn screen<'a, P: Port>(
        &mut self,
        port: &mut P,
        frame: &'a P::Frame,
    ) -> Option<(Ethernet, Packet<'a>)> {
        let bytes = frame.bytes();
        let parsed = wire::parse_opening(bytes).map_or_else(|| wire::parse(bytes), Ok);
        let (mut ethernet, packet) = match (Ethernet::parse(bytes), parsed) {
            (Ok((ethernet, _)), Ok(packet)) => (ethernet, packet),
            (_, Err(Rejected::Other)) => {
                self.plan.host.iter().for_each(|host| host.answer_on(port, bytes));
                return None;
            }
            _ => {
                self.listener.counters_mut().malformed_frames += 1;
                return None;
            }
        };
        if self.plan.host.as_ref().is_some_and(|host| !host.is_addressed(&ethernet, packet.destination)) {
            return None;
        }
        ethernet.vlan = ethernet.vlan.or(self.vlan);
        if self.plan.verify && !frame.checksum_verified() && !wire::checksums_hold(bytes) {
            self.listener.counters_mut().bad_checksums += 1;
            return None;
        }
        Some((ethernet, packet))
    }

    #[inline(always)]
    pub(crate) fn answer(&mut self, route: Route, from: u16, answer: &Segment) {
        let template = self.way_back.follow(route);
        self.outbox.push(template, (from, route.target.port()), answer);
    }

    #[inline(never)]
    pub(crate) fn fire_timers(&mut self) {
        while !self.outbox.is_full()
            && let Some(Outgoing { route, source_port, segment }) = self.listener.poll_timers()
        {
            self.answer(route, source_port, &segment);
        }
    }
}

#[inline(always)]
pub(crate) fn route_back(ethernet: &Ethernet, packet: &Packet) -> Route {
    Route {
        source_mac: ethernet.destination,
        destination_mac: ethernet.source,
        vlan: ethernet.vlan,
        source: packet.destination,
        target: SocketAddr::new(packet.source, packet.source_port),
        dscp: 0,
    }
}
