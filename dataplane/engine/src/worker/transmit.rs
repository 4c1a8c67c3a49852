//! From the path to the port: building frames for what is due, and handing them over.

use arrayvec::ArrayVec;
use ssgen_congestion::{Instant, Span};

use super::accounts::{Meter, Recorder};
use super::preambles::Preambles;
use crate::departure::Departure;
use crate::framer::Framer;
use crate::path::{Path, Train};
use crate::port::{BATCH, Batch, Frame, Port};

/// A turn takes from the flows a little more than it can give the port, so that the port never starves.
pub const FRAMES_PER_TURN: usize = BATCH + BATCH / 2;

pub struct Transmit {
    /// Bursts that flows have sent in this turn, and that enter the path together.
    pub departing: ArrayVec<Train, FRAMES_PER_TURN>,
    pub path: Path,
    pub framer: Framer,
    /// How early frames are handed to a NIC that sends them on time itself; else zero.
    pub launch_lead: Span,
    pub preambles: Preambles,
    /// For each group, where the framer's routes for its DSCP begin.
    pub first_routes: Vec<u16>,
    /// Not all of those are zero.
    pub has_classes: bool,
    /// The payload is the pattern, on a port whose own buffers must keep their filler.
    pub uses_scratch: bool,
}

/// What has left the path and not yet been taken by the port.
pub struct Outgoing<F> {
    pub frames: Batch<F>,
    /// Waiting for buffers.
    unframed: ArrayVec<Train, BATCH>,
}

impl<F> Default for Outgoing<F> {
    fn default() -> Self {
        Self { frames: Batch::new(), unframed: ArrayVec::new() }
    }
}

impl<F> Outgoing<F> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.frames.is_empty() && self.unframed.is_empty()
    }
}

impl Transmit {
    /// Says whether it sent anything. What the port cannot take stays in `outgoing`, and the path backs up.
    /// `origin` is the clock's reading at the run's time zero.
    #[inline]
    pub fn flush<P: Port>(
        &mut self,
        port: &mut P,
        outgoing: &mut Outgoing<P::Frame>,
        now: Instant,
        origin: Instant,
        meter: &mut Meter,
    ) -> bool {
        let horizon = now + self.launch_lead;
        if horizon >= self.path.next_deadline() || !outgoing.unframed.is_empty() {
            meter.longest_path_lag = meter.longest_path_lag.max(self.path.lag(now));
            if outgoing.frames.is_empty() {
                self.build(port, outgoing, horizon, origin, meter);
            }
        }
        let offered = outgoing.frames.len();
        if offered == 0 {
            return false;
        }
        port.transmit(&mut outgoing.frames);
        meter.counters.frames_sent += (offered - outgoing.frames.len()) as u64;
        meter.counters.tx_ring_full += u64::from(!outgoing.frames.is_empty());
        offered > outgoing.frames.len()
    }

    /// Puts one burst into the path, at once. Returns how many of its segments the path dropped.
    #[inline(always)]
    pub fn admit(&mut self, group: u16, mut departure: Departure, recorder: &mut Recorder) -> u32 {
        debug_assert!(self.departing.is_empty());
        departure.endpoint.route += self.first_routes[usize::from(group)];
        if recorder.is_capturing {
            capture(&self.framer, departure, recorder);
        }
        self.path.admit(group, departure)
    }

    /// The same for all of `departing`.
    #[inline(never)]
    pub fn admit_departing(&mut self, recorder: &mut Recorder) -> u32 {
        if self.has_classes || recorder.is_capturing {
            for train in self.departing.iter_mut() {
                train.endpoint.route += self.first_routes[usize::from(train.group)];
                if recorder.is_capturing {
                    capture(&self.framer, (*train).into(), recorder);
                }
            }
        }
        let dropped = self.path.admit_all(&mut self.departing);
        self.departing.clear();
        dropped
    }

    #[inline(never)]
    fn build<P: Port>(
        &mut self,
        port: &mut P,
        outgoing: &mut Outgoing<P::Frame>,
        horizon: Instant,
        origin: Instant,
        meter: &mut Meter,
    ) {
        let frames = self.take_due(&mut outgoing.unframed, horizon);
        if frames == 0 {
            return;
        }
        let has_buffers = if self.uses_scratch {
            allocate_scratch(port, frames, &mut outgoing.frames)
        } else {
            port.allocate(frames, &mut outgoing.frames)
        };
        if !has_buffers {
            return meter.counters.pool_exhausted += 1;
        }
        write_all(&self.framer, &outgoing.unframed, &mut outgoing.frames);
        if !self.preambles.is_empty() || self.launch_lead > Span::ZERO {
            self.finish_frames(port, outgoing, origin, meter);
        }
        outgoing.unframed.clear();
    }

    /// Adds what the path has let go, up to a batch of frames. Returns how many all of `unframed` will take.
    #[inline(always)]
    fn take_due(&mut self, unframed: &mut ArrayVec<Train, BATCH>, horizon: Instant) -> usize {
        let mut frames = unframed.iter().map(|train| self.framer.frames_for(&train.burst)).sum();
        loop {
            if self.preambles.is_empty() {
                frames = take_whole(&mut self.path, &self.framer, horizon, frames, unframed);
            }
            let Some(mut train) = self.path.release(horizon, (BATCH - frames) as u32) else { return frames };
            while !self.preambles.is_empty()
                && train.packets() > 1
                && self.preambles.rest_at(&train.into()).is_some()
            {
                let mut first = train;
                first.burst = train.burst.split_front(1);
                unframed.push(first);
                frames += 1;
            }
            frames += self.framer.frames_for(&train.burst);
            unframed.push(train);
        }
    }

    /// Gives written frames their preambles and their times of departure.
    #[inline(never)]
    fn finish_frames<P: Port>(
        &self,
        port: &mut P,
        outgoing: &mut Outgoing<P::Frame>,
        origin: Instant,
        meter: &mut Meter,
    ) {
        let mut rest = &mut outgoing.frames[..];
        for &train in &outgoing.unframed {
            let own;
            (own, rest) = rest.split_at_mut(self.framer.frames_for(&train.burst));
            if !self.preambles.is_empty()
                && !self.preambles.write(port, &self.framer, &train.into(), &mut own[0])
            {
                meter.counters.pool_exhausted += 1;
            }
            if self.launch_lead > Span::ZERO {
                own.iter_mut().for_each(|frame| port.schedule(frame, train.at + Span(origin.0)));
            }
        }
    }
}

/// Adds the bursts that are wholly due and fit to `unframed`, which takes so many `frames`. Returns the new number.
#[inline]
fn take_whole(
    path: &mut Path,
    framer: &Framer,
    horizon: Instant,
    mut frames: usize,
    unframed: &mut ArrayVec<Train, BATCH>,
) -> usize {
    let mut keep = |trains: &[Train]| unframed.try_extend_from_slice(trains).expect("each takes a frame");
    frames += path.release_singles(horizon, (BATCH - frames) as u32, &mut keep) as usize;
    path.release_whole(
        horizon,
        #[inline(always)]
        |burst| {
            let fits = frames + burst.segments() as usize <= BATCH;
            if fits {
                frames += framer.frames_for(burst);
            }
            fits
        },
        keep,
    );
    frames
}

#[inline(always)]
fn write_all<F: Frame>(framer: &Framer, mut trains: &[Train], mut frames: &mut [F]) {
    while let Some(train) = trains.first() {
        let singles = match train.packets() {
            1 => framer.write_singles(trains.iter().map(|train| (train.endpoint, &train.burst)), frames),
            _ => 0,
        };
        let written = if singles > 0 { singles } else { write_burst(framer, train, frames) };
        (trains, frames) = (&trains[singles.max(1)..], &mut frames[written..]);
    }
}

/// Writes into the first of `frames`, and returns how many it took.
#[inline(never)]
fn write_burst<F: Frame>(framer: &Framer, train: &Train, frames: &mut [F]) -> usize {
    let count = framer.frames_for(&train.burst);
    framer.write(&(*train).into(), &mut frames[..count]);
    count
}

#[inline(never)]
fn capture(framer: &Framer, departure: Departure, recorder: &mut Recorder) {
    framer.capture(&departure, |headers| recorder.capture(headers));
}

/// Fills an empty batch with `count` scratch frames, or with none.
#[cold]
fn allocate_scratch<P: Port>(port: &mut P, count: usize, into: &mut Batch<P::Frame>) -> bool {
    into.extend(std::iter::from_fn(|| port.allocate_scratch()).take(count));
    if into.len() < count {
        port.release(into);
    }
    !into.is_empty()
}
