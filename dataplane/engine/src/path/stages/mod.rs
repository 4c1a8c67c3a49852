//! The stages, and their order. To add one, write it here and give it a line in a chain below.

mod access;
mod acks;
mod disturbance;
mod faults;
mod policer;

use rand_xoshiro::Xoshiro256PlusPlus;
use ssgen_config::{PathPlan, Plan};

use self::access::AccessLink;
use self::acks::{AckAggregation, AckLoss};
use self::disturbance::Disturbance;
use self::faults::{Outages, RandomLoss, SmallHop};
use self::policer::Policer;
use super::delay::Route;
use super::shared::SharedPath;
use super::stage::Chain;
use super::train::Train;
use crate::channel::Captured;

/// The stages on one side of the bottlenecks: for forward groups, then for reverse groups.
pub struct Stages {
    pub data: [Chain<Train>; 2],
    pub acks: [Chain<Captured>; 2],
}

/// Those before the bottlenecks, and those after them.
pub fn chains(
    plan: &Plan,
    path: &PathPlan,
    shared: &SharedPath,
    routes: &[Route],
    rng: &mut Xoshiro256PlusPlus,
) -> [Stages; 2] {
    let acks = Chain::new().then(AckLoss::new(path, rng));
    let forward = Chain::new()
        .then(shared.access.clone().map(AccessLink))
        .then(path.mtu.map(SmallHop))
        .then(Outages::new(path))
        .then(RandomLoss::new(plan, path, shared, rng))
        .then(Policer::new(path, shared));
    let reverse = Chain::new().then(path.mtu.map(SmallHop)).then(Outages::new(path));
    let before = Stages { data: [forward, reverse], acks: [acks, Chain::new()] };
    let after = Stages {
        data: [Chain::new().then(Disturbance::new(path, routes, rng)), Chain::new()],
        acks: [Chain::new().then(AckAggregation::new(path)), Chain::new()],
    };
    [before, after]
}
