//! What a window does after slow start.

mod cubic;
mod dctcp;
mod htcp;
mod newreno;
mod vegas;
mod westwood;

pub(crate) use vegas::backlog;

use crate::ere::EligibleRate;
use crate::float::{lesser, truncate_signed};
use crate::parameter::Values;
use crate::{About, Ack, Bytes, Flight, Signal};

pub(crate) const ALL: [About; 6] =
    [cubic::ABOUT, newreno::ABOUT, westwood::ABOUT, vegas::ABOUT, htcp::ABOUT, dctcp::ABOUT];

#[derive(Clone, Copy, Debug)]
pub(crate) enum Avoidance {
    Cubic(cubic::Cubic),
    NewReno,
    PlainNewReno,
    Westwood,
    Vegas(vegas::Vegas),
    Htcp(htcp::Htcp),
    Dctcp(dctcp::Dctcp),
}

impl Avoidance {
    pub fn new(name: &str, values: &Values) -> Result<Self, String> {
        match name {
            "cubic" => Ok(Self::Cubic(cubic::Cubic::new(values))),
            "newreno" if values.is_on(&newreno::PLAIN) => Ok(Self::PlainNewReno),
            "newreno" => Ok(Self::NewReno),
            "westwood" => Ok(Self::Westwood),
            "vegas" => vegas::Vegas::new(values).map(Self::Vegas),
            "htcp" => Ok(Self::Htcp(htcp::Htcp::new())),
            "dctcp" => Ok(Self::Dctcp(dctcp::Dctcp::new(values))),
            _ => Err("is not an avoidance".to_owned()),
        }
    }

    /// The estimator whose rate, once it has one, replaces [`Self::reduce`].
    pub fn estimator(&self, values: &Values) -> Option<EligibleRate> {
        matches!(self, Self::Westwood).then(|| EligibleRate::new(values))
    }

    #[inline]
    pub fn watch_slow_start(&mut self, cwnd: f64, ack: &Ack) {
        match self {
            Self::Vegas(vegas) => vegas.watch_slow_start(ack),
            Self::Htcp(htcp) => htcp.measure(cwnd, ack),
            Self::Dctcp(dctcp) => dctcp.measure(ack),
            _ => {}
        }
    }

    #[inline]
    pub fn watch_reduction(&mut self, ack: &Ack) {
        if let Self::Dctcp(dctcp) = self {
            dctcp.measure(ack);
        }
    }

    /// Avoidance begins, after slow start or a reduction.
    pub fn begin(&mut self, cwnd: f64, flight: &Flight) {
        match self {
            Self::Cubic(cubic) => cubic.begin(cwnd, flight.now),
            Self::Vegas(vegas) => vegas.begin(),
            _ => {}
        }
    }

    /// The window after an ACK. It is made where it is used, so that for CUBIC it stays in registers.
    #[inline(always)]
    pub fn grow(&mut self, cwnd: f64, ack: impl Fn() -> Ack) -> f64 {
        if let Self::Cubic(cubic) = self {
            return cubic.grow(cwnd, &ack());
        }
        // The call gets a copy, or the compiler would have to assume that any store may change the caller's flow.
        let mut copy = *self;
        let cwnd = copy.grow_any(cwnd, &ack());
        *self = copy;
        cwnd
    }

    #[inline(never)]
    pub fn grow_any(&mut self, cwnd: f64, ack: &Ack) -> f64 {
        match self {
            Self::Cubic(cubic) => cubic.grow(cwnd, ack),
            Self::NewReno => newreno::grow(cwnd, ack),
            Self::PlainNewReno | Self::Westwood => newreno::grow_plainly(cwnd, ack),
            Self::Vegas(vegas) => vegas.grow(cwnd, ack),
            Self::Htcp(htcp) => htcp.grow(cwnd, ack),
            Self::Dctcp(dctcp) => {
                dctcp.measure(ack);
                newreno::grow(cwnd, ack)
            }
        }
    }

    /// The ssthresh after congestion.
    pub fn reduce(&mut self, cwnd: f64, signal: Signal, flight: &Flight) -> f64 {
        match self {
            Self::Cubic(cubic) => cubic.reduce(cwnd),
            Self::NewReno => newreno::halve(cwnd),
            Self::PlainNewReno | Self::Westwood => newreno::halve_flight(cwnd, flight),
            Self::Vegas(_) => cwnd * vegas::DECREASE,
            Self::Htcp(htcp) => htcp.reduce(cwnd, flight.min_rtt),
            Self::Dctcp(dctcp) => dctcp.reduce(cwnd, signal),
        }
    }

    /// A new ssthresh, if a loss during a reduction calls for one.
    pub fn reduce_further(&mut self, cwnd: f64) -> Option<f64> {
        if let Self::Dctcp(dctcp) = self { dctcp.reduce_further(cwnd) } else { None }
    }

    /// The share of the window that a reduction for loss keeps.
    pub fn beta(&self) -> f64 {
        match self {
            Self::Cubic(cubic) => cubic.beta(),
            Self::Vegas(_) => vegas::DECREASE,
            Self::Htcp(htcp) => htcp.beta(),
            Self::NewReno | Self::PlainNewReno | Self::Westwood | Self::Dctcp(_) => newreno::DECREASE,
        }
    }

    pub fn on_timeout(&mut self) {
        if let Self::Cubic(cubic) = self {
            cubic.forget();
        }
    }

    /// The last reduction was needless, and the window is back at `cwnd`.
    pub fn undo(&mut self, before: &Self, cwnd: f64) {
        match (self, before) {
            (Self::Cubic(cubic), Self::Cubic(before)) => cubic.undo(before, cwnd),
            (Self::Dctcp(_), _) => {}
            (this, _) => *this = *before,
        }
    }
}

/// Drops the fraction of a segment, as Linux's integers do. The margin absorbs rounding in sums of fractions.
#[inline(always)]
fn whole(segments: f64) -> f64 {
    truncate_signed(segments + 1e-6) as f64
}

/// The segments of this ACK that count towards growth in Linux, where a SACK alone does so only on a path
/// that reorders.
#[inline(always)]
fn counted(cwnd: f64, ack: &Ack) -> f64 {
    let counts = ack.window_limited && (ack.advanced > Bytes::ZERO || ack.path_reorders);
    if counts { lesser(ack.flight.segments(ack.delivered), cwnd) } else { 0.0 }
}

/// The share of the window that this ACK delivers: the one division that an ACK costs.
#[inline(always)]
pub(crate) fn share_of_window(cwnd: f64, ack: &Ack) -> f64 {
    ack.delivered.0 as i64 as f64 / (cwnd * f64::from(ack.flight.mss.max(1)))
}
