//! What TCP calls. In steady avoidance every method stays within [`Window`].

use crate::cold::Model;
use crate::{
    Ack, ColdStates, Flight, Handshake, Instant, Loss, Pacing, Rate, SavedPath, Send, SendStamp, Signal,
    Window,
};

/// What a controller asks of the pacer for a flow's next burst. The window limits it as well.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NextBurst {
    /// Payload bits per second, which set the gap after the burst; `None` leaves no gap.
    pub rate: Option<Rate>,
    /// The most segments to send back to back; `None` lets the pacer choose.
    pub segments: Option<u16>,
    /// The burst waits until this time, and the controller is then asked again.
    pub not_before: Instant,
}

impl NextBurst {
    #[inline(always)]
    pub(crate) fn paced(rate: Option<Rate>) -> Self {
        Self { rate, ..Self::default() }
    }

    /// Exactly timed: `segments` back to back, at `departure`.
    pub fn at(departure: Instant, segments: u16) -> Self {
        Self { rate: None, segments: Some(segments), not_before: departure }
    }
}

/// One flow's congestion control.
pub struct Controller<'a> {
    pub window: &'a mut Window,
    pub cold: &'a mut ColdStates,
    pub filter: Option<&'a mut dyn AckFilter>,
}

/// Changes what any algorithm is shown of an ACK. The engine hides its own stalls with one.
pub trait AckFilter {
    fn filter(&mut self, ack: &mut Ack);
}

/// Calls a method of the flow's model. With `extras`, a windowed one also gets the slab of those.
macro_rules! dispatch {
    ($cold:expr, $window:expr, $method:ident($($argument:expr),*) $(, $extras:ident)?) => {{
        let id = $window.cold;
        match $window.model {
            Model::Windowed => $cold.windowed[id].$method($(&mut $cold.$extras,)? $window $(, $argument)*),
            Model::Bbr => $cold.bbr[id].$method($window $(, $argument)*),
            Model::Bbr1 => $cold.bbr1[id].$method($window $(, $argument)*),
        }
    }};
}

impl Controller<'_> {
    /// The same controller, borrowed for a shorter time.
    #[inline(always)]
    pub fn reborrow(&mut self) -> Controller<'_> {
        let filter = self.filter.as_mut().map(|filter| &mut **filter as &mut dyn AckFilter);
        Controller { window: self.window, cold: self.cold, filter }
    }

    #[inline]
    pub fn on_established(&mut self, handshake: &Handshake) {
        dispatch!(self.cold, self.window, on_established(handshake));
    }

    /// The connection has no SACK, so at most one loss shows in a round.
    pub fn without_sack(&mut self) {
        self.window.without_sack = true;
        if self.window.model == Model::Bbr {
            self.cold.bbr[self.window.cold].without_sack = true;
        }
    }

    /// Once per burst.
    #[inline(always)]
    pub fn on_send(&mut self, send: &Send) -> SendStamp {
        if self.window.is_steady() {
            return SendStamp::default();
        }
        let (id, window) = (self.window.cold, &mut *self.window);
        // A stamp that a call returns is taken word by word. BBR's would otherwise meet it in memory, and be read
        // wider than it was written, which waits for every earlier store.
        let SendStamp([a, b, c, d, e]) = match window.model {
            Model::Bbr => return self.cold.bbr[id].on_send(window, send),
            Model::Bbr1 => self.cold.bbr1[id].on_send(window, send),
            Model::Windowed => self.cold.windowed[id].on_send(window, send),
        };
        SendStamp([a, b, c, d, e])
    }

    /// Every acceptable ACK, in recovery too.
    #[inline(always)]
    pub fn on_ack(&mut self, ack: &Ack) {
        match &mut self.filter {
            None => take_ack(self.window, self.cold, ack),
            Some(filter) => take_filtered_ack(self.window, self.cold, *filter, *ack),
        }
    }

    /// Once per range deemed lost.
    #[inline]
    pub fn on_loss(&mut self, loss: &Loss) {
        if !self.window.is_steady() {
            dispatch!(self.cold, self.window, on_loss(loss));
        }
    }

    /// A reduction begins. TCP sends its first retransmission whatever the window then allows.
    pub fn on_congestion(&mut self, signal: Signal, flight: &Flight) {
        dispatch!(self.cold, self.window, on_congestion(signal, flight), extras);
    }

    /// The reduction, or the recovery after a timeout, has ended.
    pub fn on_recovered(&mut self, flight: &Flight) {
        dispatch!(self.cold, self.window, on_recovered(flight));
    }

    /// `flight` is as it was before everything was marked lost.
    pub fn on_timeout(&mut self, flight: &Flight, repeated: bool) {
        dispatch!(self.cold, self.window, on_timeout(flight, repeated), extras);
    }

    /// After `on_timeout`: widens the window by what the timeout did not deem lost, as Linux does.
    pub fn make_room_for(&mut self, flight: &Flight) {
        self.window.cwnd += flight.segments(flight.in_flight);
    }

    /// The last loss reduction or timeout was spurious.
    pub fn undo(&mut self) {
        dispatch!(self.cold, self.window, undo(), extras);
    }

    /// Before each burst, and again if it had to wait.
    #[inline(always)]
    pub fn next_burst(&self, flight: &Flight) -> NextBurst {
        if self.window.pacing == Pacing::Off {
            NextBurst::default()
        } else if self.window.is_steady() {
            NextBurst::paced(Some(self.window.usual_pace(flight)))
        } else {
            dispatch!(self.cold, self.window, next_burst(flight))
        }
    }

    /// What a later flow to the same destination may start from.
    #[inline]
    pub fn saved_path(&self, flight: &Flight) -> Option<SavedPath> {
        let rtt = flight.measured_min_rtt().filter(|_| flight.acked_to.0 > 0)?;
        let (cwnd, capacity) = dispatch!(self.cold, self.window, proven_window(flight));
        Some(SavedPath { cwnd, capacity, ssthresh: self.window.ssthresh(), rtt, saved_at: flight.now })
    }
}

#[inline(always)]
fn take_ack(window: &mut Window, cold: &mut ColdStates, ack: &Ack) {
    if window.is_steady() {
        window.grow(|| *ack);
    } else {
        dispatch!(cold, window, on_ack(ack), extras);
    }
}

#[inline(never)]
fn take_filtered_ack(window: &mut Window, cold: &mut ColdStates, filter: &mut dyn AckFilter, mut ack: Ack) {
    filter.filter(&mut ack);
    take_ack(window, cold, &ack);
}
