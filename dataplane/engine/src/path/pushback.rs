//! Keeps flows from filling the delay line faster than the worker and its port can empty it.
//!
//! While the head of the line is late, each packet released earns a little less than one admission.

use arrayvec::ArrayVec;
use ssgen_congestion::{Instant, Span};

/// The lateness that is tolerated, and which keeps an overloaded port busy.
pub const SLACK: Span = Span::from_micros(200);
/// An admission shows at the head one delay later; above 1/e, the lag would swing and leave the port idle.
const GAIN: f64 = 1.0 / 3.0;
/// Admissions per release when an overloaded port has caught up, to find out if it can do more.
const PROBE: f64 = 1.125;
const STALLS_KEPT: usize = 16;
/// The most packets of credit or debt.
const MOST_CREDIT: f64 = 1024.0;

#[derive(Debug)]
pub struct Pushback {
    delay: Span,
    ration: Option<Ration>,
    /// The packets that may yet be admitted; endless while there is no ration.
    credit: f64,
}

#[derive(Debug)]
struct Ration {
    since: Instant,
    last_turn: Instant,
    /// The head has been late for longer than the delay, which no passing stall explains.
    overloaded: bool,
    /// By how much the time spent keeping up exceeds the time spent behind.
    calm: Span,
    /// Stalls that have yet to reach the head of the line as gaps: when they will, and their length.
    stalls: ArrayVec<(Instant, Span), STALLS_KEPT>,
    /// How long the head has been due with nothing released.
    stalled: Span,
    has_released: bool,
    ratio: f64,
}

impl Pushback {
    pub fn new(delay: Span) -> Self {
        Self { delay: delay.max(SLACK), ration: None, credit: f64::INFINITY }
    }

    #[inline]
    pub fn begin_turn(&mut self, now: Instant, lag: Span) {
        if lag > SLACK || self.ration.is_some() {
            self.adjust(now, lag);
        }
    }

    fn adjust(&mut self, now: Instant, lag: Span) {
        if self.ration.is_none() {
            self.credit = 0.0;
        }
        let ration = self.ration.get_or_insert(Ration {
            since: now,
            last_turn: now,
            overloaded: false,
            calm: Span::ZERO,
            stalls: ArrayVec::new(),
            stalled: Span::ZERO,
            has_released: false,
            ratio: 1.0,
        });
        let elapsed = now - std::mem::replace(&mut ration.last_turn, now);
        if std::mem::take(&mut ration.has_released) {
            let stalled = std::mem::take(&mut ration.stalled);
            if stalled > SLACK {
                let _ = ration.stalls.try_push((now - elapsed + self.delay, stalled));
            } else {
                ration.calm -= stalled;
            }
        }
        ration.stalls.retain(|stall| stall.0 > now - lag);
        if lag < SLACK / 2 {
            (ration.calm, ration.stalled) = (ration.calm + elapsed, Span::ZERO);
            ration.ratio = PROBE;
            // A stall is over once it has been made up. After an overload, flows have windows to spare
            // and would flood the line, so rationing goes on until the port has kept up for a while.
            if !ration.overloaded || ration.calm > self.delay * 2 {
                (self.ration, self.credit) = (None, f64::INFINITY);
            }
        } else {
            ration.stalled += elapsed.min(lag);
            ration.overloaded |= now - ration.since > self.delay;
            // Nothing was admitted during a stall, so the lag that it caused will go by itself.
            let lag = ration.stalls.iter().fold(lag - ration.stalled, |lag, stall| lag - stall.1);
            let delay = self.delay.0 as f64;
            ration.ratio = delay / (delay + GAIN * (lag.0 as f64 - SLACK.0 as f64));
        }
    }

    #[inline]
    pub fn holds(&self) -> bool {
        self.credit <= 0.0
    }

    /// The whole packets that may be admitted before it holds.
    #[inline]
    pub fn credit(&self) -> u64 {
        self.credit as u64
    }

    #[inline]
    pub fn admitted(&mut self, packets: u32) {
        self.credit -= f64::from(packets);
    }

    #[inline]
    pub fn released(&mut self, packets: u32) {
        if let Some(ration) = &mut self.ration {
            ration.has_released = true;
            self.credit =
                (self.credit.max(-MOST_CREDIT) + f64::from(packets) * ration.ratio).min(MOST_CREDIT);
        }
    }
}
