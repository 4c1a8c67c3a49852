//! A drop-tail FIFO in front of a link, as one number that workers share.
//!
//! The number is a position: how much the link could have sent from time zero until it falls idle.
//! Positions count bytes exactly, and a change of rate applies to what is already queued.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use ssgen_config::LinkTrace;
use ssgen_congestion::{Bytes, Instant, Rate, Span};

/// A position advances by at least this much per nanosecond at the highest rate, and lasts for a year.
const STEPS_PER_NANO: f64 = 256.0;
const SPEED_FRACTION_BITS: u32 = 48;

/// With a trace, a step is a whole number of its units.
const TRACE_SHIFT: u32 = 8;
const NANOBITS_PER_STEP: u128 = LinkTrace::NANOBITS_PER_BYTE >> TRACE_SHIFT;

/// A stretch of time with one rate.
#[derive(Debug)]
struct Epoch {
    start: Instant,
    position: u64,
    rate: Rate,
    /// Steps per nanosecond, in fixed point.
    speed: u64,
    nanos_per_step: f64,
}

impl Epoch {
    #[inline]
    fn position_at(&self, at: Instant) -> u64 {
        let steps = (u128::from((at - self.start).0) * u128::from(self.speed)) >> SPEED_FRACTION_BITS;
        self.position.wrapping_add(steps as u64)
    }
}

#[derive(Debug, Default)]
struct State {
    busy_until: AtomicU64,
    /// The latest arrival, so that a worker that was descheduled with an old time sees the true queue.
    latest: AtomicU64,
}

#[derive(Debug)]
pub struct Wire {
    state: CachePadded<State>,
    epochs: Vec<Epoch>,
    /// Takes the place of the epochs, which then have its mean rate.
    trace: Option<Arc<LinkTrace>>,
    /// A byte is `1 << shift` steps.
    shift: u32,
    contended: bool,
}

pub struct ConstantWire<'a> {
    state: &'a State,
    speed: u64,
    nanos_per_step: f64,
    shift: u32,
    contended: bool,
}

/// The packets that a [`Wire`] took.
#[derive(Clone, Copy, Debug)]
pub struct Taken {
    pub packets: u32,
    /// What the first one found ahead of it.
    pub queue: Bytes,
    start: u64,
    steps_each: u64,
}

/// A train that a [`Wire`] took whole. Times are in nanoseconds.
pub struct Whole {
    pub first_leaves: f64,
    pub spacing: f64,
    /// With the train in it.
    pub queue: Bytes,
}

impl Wire {
    pub fn new(rate: Rate, changes: &[(Instant, Rate)], contended: bool) -> Self {
        let bytes_per_nano = |rate: Rate| rate.0.max(1) as f64 / 8e9;
        let highest = changes.iter().map(|change| change.1).fold(rate, Rate::max);
        let shift = (STEPS_PER_NANO / bytes_per_nano(highest)).log2().ceil().clamp(0.0, 32.0) as u32;
        let mut epochs: Vec<Epoch> = Vec::new();
        for &(start, rate) in [(Instant::ZERO, rate)].iter().chain(changes) {
            let steps_per_nano = bytes_per_nano(rate) * (1u64 << shift) as f64;
            epochs.push(Epoch {
                start,
                position: epochs.last().map_or(0, |last| last.position_at(start)),
                rate,
                speed: (steps_per_nano * (1u64 << SPEED_FRACTION_BITS) as f64).ceil() as u64,
                nanos_per_step: 1.0 / steps_per_nano,
            });
        }
        Self { state: CachePadded::default(), epochs, trace: None, shift, contended }
    }

    pub fn of_trace(trace: Arc<LinkTrace>, contended: bool) -> Self {
        Self {
            shift: TRACE_SHIFT,
            trace: Some(trace.clone()),
            ..Self::new(trace.mean_rate(), &[], contended)
        }
    }

    /// Takes as many of `packets` as fit in `buffer`, which includes the one being sent.
    /// An idle link takes one packet whatever its buffer.
    #[inline]
    pub fn offer(&self, at: Instant, size: u32, packets: u32, buffer: Bytes) -> Taken {
        let State { busy_until, latest } = &*self.state;
        let steps_each = u64::from(size) << self.shift;
        let mut arrival = self.position_at(at);
        let mut busy = busy_until.load(Relaxed);
        loop {
            if self.contended {
                arrival = arrival.max(latest.load(Relaxed));
            }
            let start = busy.max(arrival);
            let queue = self.bytes(start - arrival);
            let room = (buffer - queue).0;
            let packets = if u64::from(size) * u64::from(packets) <= room {
                packets
            } else {
                ((room / u64::from(size)) as u32).max(u32::from(queue == Bytes::ZERO))
            };
            let taken = Taken { packets, queue, start, steps_each };
            let end = start.saturating_add(steps_each * u64::from(packets));
            if !self.contended {
                busy_until.store(end, Relaxed);
                return taken;
            }
            latest.store(arrival, Relaxed);
            match busy_until.compare_exchange_weak(busy, end, Relaxed, Relaxed) {
                Ok(_) => return taken,
                Err(moved) => busy = moved,
            }
        }
    }

    pub fn is_constant(&self) -> bool {
        self.epochs.len() == 1 && self.trace.is_none()
    }

    /// What a wire that `is_constant` needs for each packet, at hand.
    #[inline(always)]
    pub fn constant(&self) -> ConstantWire<'_> {
        let Epoch { speed, nanos_per_step, .. } = self.epochs[0];
        ConstantWire {
            state: &self.state,
            speed,
            nanos_per_step,
            shift: self.shift,
            contended: self.contended,
        }
    }

    /// When the last bit of packet `index` leaves.
    #[inline]
    pub fn departure(&self, taken: &Taken, index: u32) -> Instant {
        self.time_of(taken.start + taken.steps_each * u64::from(index + 1))
    }

    /// When the link finished with the packets ahead of these, or else a moment up to their arrival.
    pub fn start(&self, taken: &Taken) -> Instant {
        self.time_of(taken.start)
    }

    /// The nanoseconds from each packet to the next, unless the rate changes among them.
    #[inline]
    pub fn spacing(&self, taken: &Taken) -> Option<f64> {
        let epoch = self.epoch_of(taken.start);
        let last = self.epoch_of(taken.start + taken.steps_each * u64::from(taken.packets));
        (std::ptr::eq(epoch, last) && self.trace.is_none())
            .then_some(taken.steps_each as i64 as f64 * epoch.nanos_per_step)
    }

    pub fn idle_from(&self) -> Instant {
        self.time_of(self.state.busy_until.load(Relaxed))
    }

    #[inline]
    pub fn queue(&self, now: Instant) -> Bytes {
        self.bytes(self.state.busy_until.load(Relaxed).saturating_sub(self.position_at(now)))
    }

    pub fn rate(&self, now: Instant) -> Rate {
        self.epoch_at(now).rate
    }

    #[inline]
    fn bytes(&self, steps: u64) -> Bytes {
        Bytes(steps.saturating_add((1 << self.shift) - 1) >> self.shift)
    }

    /// A trace's chance to deliver at this very moment is still to be had.
    #[inline]
    fn position_at(&self, at: Instant) -> u64 {
        match &self.trace {
            Some(trace) => (trace.offered_by(at - Span(1)) / NANOBITS_PER_STEP) as u64,
            None => self.epoch_at(at).position_at(at),
        }
    }

    #[inline]
    fn time_of(&self, position: u64) -> Instant {
        if let Some(trace) = &self.trace {
            return trace.time_to_offer(u128::from(position) * NANOBITS_PER_STEP);
        }
        let epoch = self.epoch_of(position);
        epoch.start + Span(((position - epoch.position) as f64 * epoch.nanos_per_step + 0.5) as u64)
    }

    #[inline]
    fn epoch_at(&self, at: Instant) -> &Epoch {
        self.last_epoch(|epoch| epoch.start <= at)
    }

    #[inline]
    fn epoch_of(&self, position: u64) -> &Epoch {
        self.last_epoch(|epoch| epoch.position <= position)
    }

    #[inline]
    fn last_epoch(&self, has_begun: impl Fn(&Epoch) -> bool) -> &Epoch {
        match self.epochs.as_slice() {
            [only] => only,
            all => &all[all.partition_point(has_begun) - 1],
        }
    }
}

impl ConstantWire<'_> {
    /// As [`Wire::offer`], if all of `packets` fit.
    #[inline(always)]
    pub fn offer_whole(&self, at: Instant, size: u32, packets: u32, buffer: Bytes) -> Option<Whole> {
        let State { busy_until, latest } = self.state;
        let steps_each = u64::from(size) << self.shift;
        let mut arrival = ((u128::from(at.0) * u128::from(self.speed)) >> SPEED_FRACTION_BITS) as u64;
        if self.contended {
            arrival = arrival.max(latest.load(Relaxed));
            latest.store(arrival, Relaxed);
        }
        let busy = busy_until.load(Relaxed);
        let start = busy.max(arrival);
        let end = start.wrapping_add(steps_each * u64::from(packets));
        let queue = Bytes((end.wrapping_sub(arrival).wrapping_sub(1) >> self.shift) + 1);
        if queue > buffer {
            return None;
        } else if self.contended {
            busy_until.compare_exchange(busy, end, Relaxed, Relaxed).ok()?;
        } else {
            busy_until.store(end, Relaxed);
        }
        let nanos = |steps: u64| steps as f64 * self.nanos_per_step;
        Some(Whole {
            first_leaves: nanos(start + steps_each),
            spacing: steps_each as i64 as f64 * self.nanos_per_step,
            queue,
        })
    }
}
