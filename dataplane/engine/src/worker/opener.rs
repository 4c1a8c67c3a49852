//! The first state of a new connection.

use rand::{Rng, RngCore};
use rand_xoshiro::Xoshiro256PlusPlus;
use ssgen_config::{GroupPlan, Recovery};
use ssgen_congestion::{Bytes, ColdStates, Instant};
use ssgen_tcp::sender::{Detection, Sender};
use ssgen_tcp::{ColdTcb, Opening, QuickStart, Seq, Tcb};

use super::table::{Flow, NewFlow};

#[derive(Clone)]
pub struct Opener {
    random: Xoshiro256PlusPlus,
}

impl Opener {
    pub fn new(random: Xoshiro256PlusPlus) -> Self {
        Self { random }
    }

    /// A plain connection.
    #[inline(always)]
    pub fn draw(&mut self, path_mss: u16) -> Opening {
        Opening {
            initial_seq: Seq(self.random.next_u32()),
            path_mss,
            sack: true,
            timestamps: true,
            ecn: false,
        }
    }

    /// One with the options that the sender of `group` wants.
    #[inline(always)]
    pub fn draw_for(&mut self, group: &GroupPlan, path_mss: u16) -> Opening {
        Opening { sack: detection(group.recovery).uses_sack(), ecn: group.ecn, ..self.draw(path_mss) }
    }

    /// A flow of `group` that sends `size` bytes, or else until it is stopped.
    #[inline(always)]
    pub fn flow(
        &mut self,
        group: &GroupPlan,
        size: Option<Bytes>,
        path_mss: u16,
        now: Instant,
        cold: &mut ColdStates,
    ) -> NewFlow {
        let opening = self.draw_for(group, path_mss);
        let quick_start = group.profile.wants_quick_start().map(|rate| QuickStart {
            rate,
            ttl_diff: self.random.random(),
            nonce: self.random.next_u32() >> 2,
        });
        NewFlow { quick_start, ..self.flow_on(group, size, Tcb::connect(now, &opening), cold) }
    }

    /// The same on a connection that is there already.
    #[inline(always)]
    pub fn flow_on(
        &mut self,
        group: &GroupPlan,
        size: Option<Bytes>,
        (tcb, cold_tcb): (Tcb, ColdTcb),
        cold: &mut ColdStates,
    ) -> NewFlow {
        let mut sender = Sender::new(detection(group.recovery));
        sender.offer(size.unwrap_or(Bytes(u64::MAX)));
        let window = group.profile.start(self.random.next_u64(), cold);
        NewFlow { flow: Flow::new(tcb, sender, window), cold_tcb, quick_start: None }
    }
}

fn detection(recovery: Recovery) -> Detection {
    match recovery {
        Recovery::Rack => Detection::Rack,
        Recovery::Sack => Detection::Sack,
        Recovery::NewReno => Detection::NewReno,
        Recovery::Impatient => Detection::Impatient,
    }
}
