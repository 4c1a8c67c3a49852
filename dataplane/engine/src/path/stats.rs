//! What the emulated path counts.

use ssgen_congestion::{Bytes, Instant};

use crate::counters::counters;

counters! {
    /// What the emulated path did, in packets.
    PathCounters {
        queue_drops,
        /// The part of `queue_drops` that a discipline chose, with room left in the buffer.
        early_drops,
        random_drops,
        outage_drops,
        policer_drops,
        oversize_drops,
        ack_drops,
        cross_traffic_drops,
        ecn_marks,
        reordered,
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PathStats {
    pub counters: PathCounters,
    /// Of the forward bottleneck, as is its peak.
    pub queue: Bytes,
    pub peak_queue: Bytes,
    /// Of our own packets on their way out, by any cause.
    pub first_drop: Option<Instant>,
}

impl PathStats {
    #[inline(always)]
    pub(crate) fn count_drops(
        &mut self,
        at: Instant,
        packets: u32,
        cause: fn(&mut PathCounters) -> &mut u64,
    ) {
        if packets > 0 {
            *cause(&mut self.counters) += u64::from(packets);
            self.first_drop.get_or_insert(at);
        }
    }
}

/// How one group's packets fared at the bottleneck that they cross.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct QueueStats {
    pub drops: u64,
    pub marks: u64,
    /// The packets that left, and the nanoseconds from their arrival until the link began to send them.
    pub packets: u64,
    pub waited: f64,
    pub longest_wait: f64,
}

impl QueueStats {
    /// Each packet waited `step` longer than the one before.
    #[inline(always)]
    pub(crate) fn count_waits(&mut self, packets: u32, first: f64, step: f64) {
        let last = if packets == 1 { first } else { first + step * f64::from(packets - 1) };
        self.packets += u64::from(packets);
        self.waited += if packets == 1 { first } else { (first + last) * 0.5 * f64::from(packets) };
        if last > self.longest_wait {
            self.longest_wait = last;
        }
    }
}

impl std::ops::AddAssign for QueueStats {
    fn add_assign(&mut self, other: Self) {
        (self.drops, self.marks) = (self.drops + other.drops, self.marks + other.marks);
        (self.packets, self.waited) = (self.packets + other.packets, self.waited + other.waited);
        self.longest_wait = self.longest_wait.max(other.longest_wait);
    }
}
