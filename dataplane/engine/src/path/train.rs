//! A burst in the delay line, with the time at which each of its packets is due.

use ssgen_congestion::float::truncate;
use ssgen_congestion::{Instant, Span};
use ssgen_tcp::{Burst, Content};

use super::line::Timed;
use crate::departure::{Departure, Endpoint};

const FRACTION_BITS: u32 = 12;

/// The MSS and window scale options.
const SYN_OPTIONS_LEN: u32 = 8;
const QUICK_START_LEN: u32 = 8;

#[derive(Clone, Copy, Debug, Default)]
pub struct Train {
    /// When the first packet is due.
    pub at: Instant,
    /// Nanoseconds from each packet to the next, in fixed point.
    spacing: u64,
    /// The part of a nanosecond that `at` leaves out.
    fraction: u16,
    pub group: u16,
    pub endpoint: Endpoint,
    pub burst: Burst,
}

const _: () = assert!(size_of::<Train>() <= 64);

impl Timed for Train {
    #[inline]
    fn due(&self) -> Instant {
        self.at
    }
}

impl From<Train> for Departure {
    #[inline]
    fn from(Train { at, endpoint, burst, .. }: Train) -> Self {
        Self { at, endpoint, burst }
    }
}

/// Adds `delay` to the leading trains that are of `group`, are plain, and that `pass` lets through. Returns how many
/// those are, and their packets.
#[inline(always)]
pub(super) fn delay_leading(
    trains: &mut [Train],
    group: u16,
    delay: Span,
    mut pass: impl FnMut(&mut Train) -> bool,
) -> (usize, u32) {
    let (mut taken, mut packets) = (0, 0);
    for train in trains.iter_mut().take_while(|train| train.group == group) {
        // Each branch is compiled for what it knows of the train.
        if matches!(train.burst.content, Content::Data { count: 1, .. }) {
            if !pass(train) {
                break;
            }
            packets += 1;
        } else if train.is_plain() && pass(train) {
            packets += train.packets();
        } else {
            break;
        }
        train.at += delay;
        taken += 1;
    }
    (taken, packets)
}

impl Train {
    #[inline(always)]
    pub fn new(group: u16, Departure { at, endpoint, burst }: Departure) -> Self {
        Self { at, spacing: 0, fraction: 0, group, endpoint, burst }
    }

    /// Its last packet is smaller than the others.
    #[inline(always)]
    pub fn has_short_tail(&self) -> bool {
        matches!(self.burst.content, Content::Data { len, mss, count, .. } if count > 1 && len < u32::from(mss) * u32::from(count))
    }

    #[inline(always)]
    pub fn asks_for_quick_start(&self) -> bool {
        matches!(self.burst.content, Content::Syn { quick_start, .. } if quick_start.rate > 0)
    }

    /// Its packets are of one size, and no router has to look at them.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        !self.has_short_tail() && !self.asks_for_quick_start()
    }

    /// The first packet's size, less the fixed IP header.
    #[inline(always)]
    pub fn tcp_len(&self) -> u32 {
        self.burst.header_len()
            + match self.burst.content {
                Content::Data { len, mss, .. } => len.min(mss.into()),
                Content::Empty => 0,
                Content::Syn { quick_start, .. } if quick_start.rate == 0 => SYN_OPTIONS_LEN,
                Content::Syn { .. } => SYN_OPTIONS_LEN + QUICK_START_LEN,
                Content::QuickStartReport(_) => QUICK_START_LEN,
            }
    }

    /// The first `packets`, if that is any.
    #[inline(always)]
    pub fn front(mut self, packets: u32) -> Option<Self> {
        (packets > 0).then(|| if packets < self.packets() { self.split_front(packets) } else { self })
    }

    /// Hands over each packet with its place in the train.
    #[inline]
    pub fn one_by_one(self, mut each: impl FnMut(Self, u32)) {
        let packets = self.packets();
        self.in_parts(&mut (), |(), left| (1, packets - left), |(), packet, index| each(packet, index));
    }

    #[inline]
    pub fn packets(&self) -> u32 {
        self.burst.segments()
    }

    #[inline]
    pub fn space_by(&mut self, nanos: f64) {
        self.spacing = truncate(nanos * f64::from(1 << FRACTION_BITS));
    }

    /// How many packets are due, given that the first is.
    #[inline]
    pub fn due_by(&self, now: Instant) -> u32 {
        // Everything short of the next whole nanosecond is due.
        let elapsed =
            (now - self.at + Span(1)).0.saturating_mul(1 << FRACTION_BITS) - 1 - u64::from(self.fraction);
        if elapsed >= self.spacing * u64::from(self.packets() - 1) {
            self.packets()
        } else if elapsed < self.spacing {
            1
        } else {
            (elapsed / self.spacing) as u32 + 1
        }
    }

    /// Removes and returns the first `packets`, which must be some but not all.
    #[inline(always)]
    pub fn split_front(&mut self, packets: u32) -> Self {
        let front = Self { burst: self.burst.split_front(packets), ..*self };
        let offset = self.spacing * u64::from(packets) + u64::from(self.fraction);
        self.at += Span(offset >> FRACTION_BITS);
        self.fraction = (offset % (1 << FRACTION_BITS)) as u16;
        front
    }

    /// Hands over the train in parts; `next` is given the packets left, and says how many go next and how.
    #[inline]
    pub fn in_parts<C, K>(
        mut self,
        context: &mut C,
        mut next: impl FnMut(&mut C, u32) -> (u32, K),
        mut each: impl FnMut(&mut C, Self, K),
    ) {
        loop {
            let left = self.packets();
            let (packets, kind) = next(context, left);
            let is_last = packets >= left;
            each(context, if is_last { self } else { self.split_front(packets) }, kind);
            if is_last {
                return;
            }
        }
    }
}
