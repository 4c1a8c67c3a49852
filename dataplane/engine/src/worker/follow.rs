//! Keeps the timers and the pacer in step with a flow's TCP.

use ssgen_congestion::Instant;

use super::pacer::Pacer;
use super::table::{Flow, Slot};
use super::timers::Timers;

/// `now` is the earliest time of departure.
#[inline(always)]
pub fn follow(slot: Slot, flow: &mut Flow, pacer: &mut Pacer, timers: &mut Timers, now: Instant) {
    arm_timer(slot, flow, timers);
    if !flow.queued && flow.has_data() {
        pacer.wake(slot, flow, now);
    }
}

/// A deadline that moves later is left as it was set: the early wake-up costs less than moving it each ACK.
#[inline(always)]
pub fn arm_timer(slot: Slot, flow: &mut Flow, timers: &mut Timers) {
    if flow.tcb.deadline() < flow.armed {
        flow.armed = flow.tcb.deadline();
        timers.set(slot, flow.armed);
    }
}
