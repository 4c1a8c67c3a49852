//! The common cases, on a connection where nothing is amiss: ACKs that only move the cumulative ACK, and full
//! segments of new data. Each does what the general way would, with fewer questions.

use ssgen_congestion::{Instant, SendStamp, Span};

use super::acknowledge::News;
use super::recovery::Phase;
use super::{Quota, Sender, Sending, Status};
use crate::tcb::{Owed, TcbFlags, Timer};
use crate::{Burst, Content, Ecn, Flags, Outcome, Segment, Seq, State};

/// All that matters of a segment with no payload, no SACK block and no flag but ACK.
#[derive(Clone, Copy, Debug, Default)]
pub struct PlainAck {
    pub arrival: Instant,
    seq: Seq,
    ack: Seq,
    timestamp: u32,
    window: u16,
    has_timestamp: bool,
}

/// What came of trying to send a burst of the common kind.
#[derive(Clone, Copy, Debug)]
pub enum PlainBurst {
    /// `has_more` if the window has room for another.
    Sent { burst: Burst, has_more: bool },
    /// It waits for an ACK.
    Blocked,
    /// Nothing was done: ask `transmit`.
    Unusual,
}

impl Sender {
    /// Whether `ack`, if it is taken, begins a round.
    #[inline(always)]
    pub fn begins_round(&self, ack: &PlainAck) -> bool {
        ack.ack.since(self.round_end) > 0
    }
}

impl PlainAck {
    #[inline(always)]
    pub fn of(segment: &Segment, arrival: Instant) -> Option<Self> {
        (segment.flags == Flags::ACK && segment.payload_len == 0 && segment.sacks.is_empty()).then_some(
            Self {
                arrival,
                seq: segment.seq,
                ack: segment.ack,
                timestamp: segment.timestamps.map_or(0, |stamps| stamps.value),
                window: segment.window,
                has_timestamp: segment.timestamps.is_some(),
            },
        )
    }
}

impl Sending<'_> {
    /// No loss, timeout or probe is being dealt with.
    #[inline(always)]
    fn is_untroubled(&self) -> bool {
        self.tcb.state == State::Established
            && self.tcb.backoff == 0
            && self.sender.phase == Phase::Open
            && self.sender.out.is_in_order()
            && !self.sender.status.intersects(Status::PROBING)
    }

    /// As `transmit`, in the common cases. With `STEADY`, the caller knows that the window is steady.
    #[inline(always)]
    pub fn transmit_plain<const STEADY: bool>(&mut self, now: Instant, quota: Quota) -> PlainBurst {
        let (sender, mss) = (&*self.sender, self.mss());
        let (outstanding, offset) = (sender.out.len(), sender.out.sent_to());
        let is_plain = self.tcb.state == State::Established
            && sender.out.is_in_order()
            && !sender.status.intersects(Status::SEND_LOSS_PROBE | Status::FORCE_SEGMENT | Status::SEND_CWR)
            && matches!(self.tcb.timer, Timer::LossProbe | Timer::Retransmit)
            && self.storage.log.has_free_chunk();
        if !is_plain {
            return PlainBurst::Unusual;
        }
        let (room, mut count) = (self.room_beyond(outstanding), u32::from(quota.segments));
        let is_short = room < count;
        if is_short {
            if room == 0 {
                let is_blocked = self.sender.has_unsent() && self.room_to_send().is_err();
                return if is_blocked { PlainBurst::Blocked } else { PlainBurst::Unusual };
            }
            count = room;
        }
        let len = count * mss;
        if offset + u64::from(len) >= sender.limit
            || u64::from(outstanding) + u64::from(len) > self.tcb.peer_window.into()
        {
            return PlainBurst::Unusual;
        }
        if is_short && quota.prefer_whole && self.should_defer(now, len) {
            self.note_usage(true);
            return PlainBurst::Blocked;
        }
        let has_room = count < room;
        self.sender.status.set(Status::APP_LIMITED, quota.capped && has_room);
        let stamp = if STEADY { SendStamp::default() } else { self.tell_controller_of_send(now, len) };
        self.sender.out.append(&mut self.storage.log, len, now, stamp);
        self.note_usage(!has_room);
        let header = self.tcb.header(self.settings, now, self.tcb.seq(offset));
        let burst = Burst {
            flags: if count > 1 { header.flags | Flags::PSH } else { header.flags },
            ecn: if self.tcb.has(TcbFlags::ECN) { Ecn::Ect0 } else { Ecn::NotEct },
            content: Content::Data { offset: offset as u32, len, mss: mss as u16, count: count as u16 },
            ..header
        };
        PlainBurst::Sent { burst, has_more: has_room || self.has_only_the_fin_segment() }
    }

    /// Takes the ACK of a stream's last byte and its FIN, if nothing was ever amiss. Short transfers thus never
    /// need a record of losses.
    #[inline(always)]
    pub(super) fn on_last_ack(&mut self, now: Instant, segment: &Segment) -> Option<Outcome> {
        let end = self.tcb.seq(self.sender.out.sent_to());
        let is_last = self.cold.rare.is_none()
            && segment.ack == end + 1
            && segment.sacks.is_empty()
            && !segment.flags.contains(Flags::ECE);
        if !is_last {
            return None;
        }
        let window = self.tcb.peer_window.max(self.tcb.scaled(segment.window));
        let (seq, ack) = (self.tcb.expected, end);
        let ack = PlainAck { arrival: now, seq, ack, window: segment.window, ..PlainAck::default() };
        let (1, outcome) = self.on_plain_acks::<false>(&[ack], |_, _| {}, |_| false) else { return None };
        self.cold.largest_window = self.cold.largest_window.max(window);
        self.cold.stalled_since = Instant::NEVER;
        Some(outcome)
    }

    /// Takes as many of the leading `acks` as are the common case, and returns how many that is.
    ///
    /// Each gives the estimator an RTT by its own arrival time; `sample` gets each RTT and how often it recurs.
    /// To the controller they are one ACK with the least of those RTTs, as if the receiver had stretched it.
    /// That RTT is left out if `withholds` says so of its arrival time.
    ///
    /// With `STEADY`, the caller knows that the window is steady, and has set no filter.
    #[inline(always)]
    pub fn on_plain_acks<const STEADY: bool>(
        &mut self,
        acks: &[PlainAck],
        mut sample: impl FnMut(Span, u64),
        withholds: impl FnOnce(Instant) -> bool,
    ) -> (usize, Outcome) {
        if !self.is_untroubled() {
            return (0, Outcome::default());
        }
        let (sender, log) = (&mut *self.sender, &mut self.storage.log);
        let (first, outstanding, expected) =
            (self.tcb.seq(sender.out.acked_to), sender.out.len(), self.tcb.expected);
        let has_timestamps = self.tcb.has(TcbFlags::TIMESTAMPS);
        let (mut now, mut timestamp) = (sender.last_event, self.tcb.recent_timestamp);
        let (mut taken, mut advance, mut least_rtt) = (0, 0, Span::MAX);
        let (mut last, mut last_rtt, mut alike) = (None, Span::ZERO, 0);
        for ack in acks {
            let total = ack.ack.since(first) as u32;
            // PAWS (RFC 7323 §5.3).
            let is_stale =
                has_timestamps && ack.has_timestamp && (ack.timestamp.wrapping_sub(timestamp) as i32) < 0;
            if ack.seq != expected || total <= advance || total > outstanding || is_stale {
                break;
            }
            let Some(burst) = sender.out.skip_to(log, total) else { break };
            last = Some((burst, ack.window));
            now = now.max(ack.arrival);
            let rtt = (now - burst.at()).max(Span(1));
            if alike > 0 && rtt != last_rtt {
                sample(last_rtt, std::mem::take(&mut alike));
            }
            (last_rtt, alike) = (rtt, alike + 1);
            sender.rtt.sample(rtt);
            timestamp = if ack.has_timestamp { ack.timestamp } else { timestamp };
            (taken, advance, least_rtt) = (taken + 1, total, least_rtt.min(rtt));
        }
        let Some((burst, window)) = last else { return (0, Outcome::default()) };
        sample(last_rtt, alike);
        let newest = Some(sender.out.acknowledge_skipped(log, advance, burst));

        sender.last_event = now;
        // RFC 7323 §4.3: a delayed ACK echoes the data that it answers.
        if !self.tcb.owed.contains(Owed::DELAYED_ACK) {
            self.tcb.recent_timestamp = timestamp;
        }
        self.tcb.peer_window = self.tcb.scaled(window);
        let highest = sender.out.acked_to;
        let news = News { advanced: advance, delivered: advance, newest, highest, ..News::default() };
        let events = self.tell_controller::<STEADY>(now, &news, (!withholds(now)).then_some(least_rtt));
        self.restart_untroubled_timer(now);
        self.close_if_done(now);
        (taken, Outcome { events, rtt: Some(least_rtt), received: 0 })
    }
}
