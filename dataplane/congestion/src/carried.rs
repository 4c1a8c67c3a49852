//! What a path has carried in one least RTT. Unlike a window, this counts nothing that queued or was lost.

use crate::float::greater;
use crate::{Ack, Flight, Instant};

/// Measured over each round of slow start, and over all the time since. Volumes are bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Carried {
    since: Instant,
    acked_to: f32,
    most: f32,
}

impl Carried {
    /// `ack` is the first of the new round.
    pub fn start_round(&mut self, ack: &Ack) {
        let before = Flight { acked_to: ack.flight.acked_to - ack.advanced, ..ack.flight };
        *self = Self { since: before.now, acked_to: before.acked_to.0 as f32, most: self.bytes(&before) };
    }

    #[inline]
    pub fn segments(&self, flight: &Flight) -> f64 {
        f64::from(self.bytes(flight)) / f64::from(flight.mss.max(1))
    }

    #[inline]
    fn bytes(&self, flight: &Flight) -> f32 {
        let round_trips = (flight.now - self.since).0 as f32 / flight.min_rtt.0.max(1) as f32;
        greater(self.most, (flight.acked_to.0 as f32 - self.acked_to) / greater(round_trips, 1.0))
    }
}
