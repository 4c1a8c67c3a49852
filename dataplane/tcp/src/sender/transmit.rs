//! Choosing what to send next, and sending new data. When to send it is the pacer's business.

use ssgen_congestion::float::{greater, lesser, truncate};
use ssgen_congestion::{Bytes, Instant, Send, SendStamp, Span};

use super::recovery::Phase;
use super::{Sending, Status};
use crate::tcb::{TcbFlags, Timer};
use crate::{Burst, Content, Ecn, Flags};

/// A part-filled burst waits for the next ACK only if that is due within this.
const LONGEST_DEFERRAL: Span = Span::from_millis(1);

/// Nor does it wait if it is at least this part of the window, as with Linux's `tcp_tso_win_divisor`.
const DEFERRAL_DIVISOR: u32 = 3;

/// What the pacer allows one burst.
#[derive(Clone, Copy, Debug)]
pub struct Quota {
    pub segments: u16,
    /// Rather than send less, wait for an ACK that is about to open the window further.
    pub prefer_whole: bool,
    /// A rate cap, not the controller, sets the flow's pace.
    pub capped: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transmission {
    pub burst: Burst,
    pub retransmission: bool,
    pub loss_probe: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blocked {
    NoData,
    CongestionWindow,
    PeerWindow,
    /// The arena is full. No event will say when it has room, so ask again later.
    Memory,
}

impl Sending<'_> {
    /// The next burst of data: what was lost, else new data (RFC 6675 §4, NextSeg).
    #[inline(always)]
    pub fn transmit(&mut self, now: Instant, quota: Quota) -> Result<Transmission, Blocked> {
        if !self.has_data() {
            return Err(Blocked::NoData);
        }
        if self.sender.out.hole_bytes > 0 || self.sender.status.contains(Status::SEND_LOSS_PROBE) {
            return self.repair().transmit_repairing(now, quota).inspect(|_| self.owe_small_probe());
        }
        let room = self.room_to_send()?;
        self.send_new(now, now, room, quota)
    }
}

impl<R> Sending<'_, R> {
    /// The whole segments that the congestion window has room for.
    #[inline(always)]
    pub fn window_room(&self) -> u32 {
        self.room_beyond(self.sender.out.in_flight()).max(self.has_only_the_fin_segment().into())
    }

    #[inline(always)]
    pub(super) fn room_beyond(&self, in_flight: u32) -> u32 {
        let in_flight = f64::from(in_flight) / f64::from(self.tcb.mss);
        // The margin absorbs rounding in a window that is meant to be a whole number.
        let room = self.congestion.window.cwnd() - in_flight + 1e-6;
        truncate(lesser(greater(room, 0.0), u32::MAX.into())) as u32
    }

    /// As in Linux, the congestion window does not hold back a last segment that carries the FIN.
    #[inline(always)]
    pub(super) fn has_only_the_fin_segment(&self) -> bool {
        let sender = &*self.sender;
        (sender.limit - sender.out.sent_to()).wrapping_sub(1) < self.mss().into()
            && self.tcb.has(TcbFlags::CLOSING)
            && sender.out.lost == 0
            && sender.detection.follows_linux()
    }

    /// The segments that may leave now, if any.
    #[inline(always)]
    pub(super) fn room_to_send(&mut self) -> Result<u32, Blocked> {
        let room = self.window_room().max(self.sender.status.contains(Status::FORCE_SEGMENT).into());
        if room == 0 {
            self.sender.status -= Status::APP_LIMITED;
            self.note_usage(true);
            return Err(Blocked::CongestionWindow);
        }
        Ok(room)
    }

    /// Sends up to `room` segments, which are logged as sent at `logged_at`.
    #[inline(always)]
    pub(super) fn send_new(
        &mut self,
        now: Instant,
        logged_at: Instant,
        room: u32,
        quota: Quota,
    ) -> Result<Transmission, Blocked> {
        let (mss, sender) = (self.mss(), &*self.sender);
        let offset = sender.out.sent_to();
        let offered = (sender.limit - offset).min(u32::MAX.into()) as u32;
        let mut len = offered.min(room.min(quota.segments.into()) * mss);
        let peer_room = self.tcb.peer_window.saturating_sub(sender.out.len());
        let peer_limited = len > peer_room;
        if peer_limited {
            len = self.fit_peer_window(now, peer_room)?;
        }
        if quota.prefer_whole
            && len < offered
            && len < u32::from(quota.segments) * mss
            && self.should_defer(now, len)
        {
            self.note_usage(!peer_limited);
            return Err(if peer_limited { Blocked::PeerWindow } else { Blocked::CongestionWindow });
        }
        if !self.storage.log.has_free_chunk() {
            return Err(Blocked::Memory);
        }

        let mut burst = self.data(now, offset, len);
        let window_limited = burst.segments() >= room;
        self.sender.status.set(Status::APP_LIMITED, quota.capped && !window_limited);
        let stamp = self.tell_controller_of_send(now, len);
        let sender = &mut *self.sender;
        sender.out.append(&mut self.storage.log, len, logged_at, stamp);
        if self.tcb.has(TcbFlags::ECN) {
            burst.ecn = Ecn::Ect0;
            burst.flags.set(Flags::CWR, sender.status.contains(Status::SEND_CWR));
        }
        sender.status -= Status::SEND_CWR | Status::FORCE_SEGMENT;
        if !window_limited && (len == offered || peer_limited) {
            sender.status |= Status::APP_LIMITED;
        }
        self.note_usage(window_limited);
        if matches!(self.tcb.timer, Timer::Idle | Timer::Persist) {
            if self.tcb.timer == Timer::Persist {
                self.tcb.backoff = 0;
            }
            self.restart_timer(now);
        }
        Ok(Transmission { burst, retransmission: false, loss_probe: false })
    }

    #[inline(always)]
    pub(super) fn data(&mut self, now: Instant, offset: u64, len: u32) -> Burst {
        let tcb = &mut *self.tcb;
        let mut burst = tcb.header(self.settings, now, tcb.seq(offset));
        let count = len.div_ceil(tcb.mss.into()) as u16;
        burst.content = Content::Data { offset: offset as u32, len, mss: tcb.mss, count };
        // As in Linux, so that a receiver that merges segments hands the burst on at once.
        burst.flags.set(Flags::PSH, count > 1);
        if tcb.has(TcbFlags::ECN) && self.congestion.window.needs_ecn() {
            burst.ecn = Ecn::Ect0;
        }
        if offset + u64::from(len) == self.sender.limit {
            burst.flags |= Flags::PSH;
            if tcb.has(TcbFlags::CLOSING) {
                burst.flags |= Flags::FIN;
                tcb.flags |= TcbFlags::FIN_SENT;
            }
        }
        burst
    }

    /// How much to send into a window that cannot take all we have (RFC 9293 §3.8.6.2.1).
    fn fit_peer_window(&mut self, now: Instant, peer_room: u32) -> Result<u32, Blocked> {
        self.sender.status |= Status::PEER_LIMITED;
        if peer_room >= self.mss() {
            return Ok(peer_room - peer_room % self.mss());
        }
        let idle = self.sender.out.len() == 0;
        if idle
            && peer_room > 0
            && (peer_room >= self.cold.largest_window / 2
                || self.sender.status.contains(Status::FORCE_SEGMENT))
        {
            return Ok(peer_room);
        }
        if idle && self.tcb.timer != Timer::Persist {
            self.tcb.backoff = 0;
            self.tcb.arm(Timer::Persist, now + self.rto());
        }
        self.sender.status |= Status::APP_LIMITED;
        self.note_usage(false);
        Err(Blocked::PeerWindow)
    }

    /// Without this, each ACK would release a sliver, and bursts would crumble to the size of an ACK's worth.
    #[inline(always)]
    pub(super) fn should_defer(&self, now: Instant, len: u32) -> bool {
        let sender = &*self.sender;
        let small = len * DEFERRAL_DIVISOR < sender.out.in_flight() && sender.phase == Phase::Open;
        let is_due_soon = |sent| sent + sender.rtt.smoothed() <= now + LONGEST_DEFERRAL;
        small && sender.out.oldest_logged(&self.storage.log).is_some_and(is_due_soon)
    }

    /// Tracks whether the window is in use, as Linux does for RFC 7661's purpose.
    #[inline(always)]
    pub(super) fn note_usage(&mut self, window_limited: bool) {
        let sender = &mut *self.sender;
        let outstanding = sender.out.len();
        let expired = self.tcb.seq(sender.out.acked_to).since(sender.usage_end) >= 0;
        let grew = !sender.status.contains(Status::WINDOW_LIMITED) && outstanding > sender.peak_outstanding;
        if window_limited || expired || grew {
            sender.status.set(Status::WINDOW_LIMITED, window_limited);
            sender.peak_outstanding = outstanding;
            sender.usage_end = self.tcb.seq(sender.out.sent_to());
        }
    }

    /// Returns the stamp to keep for the burst.
    #[inline(always)]
    pub(super) fn tell_controller_of_send(&mut self, now: Instant, len: u32) -> SendStamp {
        if self.congestion.window.is_steady() {
            return SendStamp::default();
        }
        self.congestion.on_send(&Send { flight: self.flight(now), bytes: Bytes(len.into()) })
    }
}
