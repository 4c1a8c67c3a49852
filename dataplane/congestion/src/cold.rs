//! The state that a flow in steady avoidance does not touch.
//!
//! Models differ twofold in size, so each has a slab of its own, and a flow pays only for the one that it runs.

use ssgen_arena::{Slab, SlabId};

use crate::bbr::v1::Bbr1;
use crate::bbr::v3::Bbr;
use crate::ere::EligibleRate;
use crate::slow_start::SlowStart;
use crate::windowed::{Extras, Windowed};
use crate::{Profile, Window};

/// Which slab has a flow's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Model {
    Windowed,
    Bbr,
    Bbr1,
}

/// The state that a flow starts from.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Initial {
    Windowed(Windowed, Option<EligibleRate>),
    Bbr(Bbr),
    Bbr1(Bbr1),
}

/// That of many flows. Each one's [`Window`] says where its own is.
#[derive(Debug)]
pub struct ColdStates {
    pub(crate) windowed: Slab<Windowed>,
    pub(crate) extras: Slab<Extras>,
    pub(crate) bbr: Slab<Bbr>,
    pub(crate) bbr1: Slab<Bbr1>,
}

impl ColdStates {
    /// With room for this many flows at once, of any algorithms.
    pub fn new(flows: usize) -> Self {
        Self {
            windowed: Slab::new(flows),
            extras: Slab::new(flows),
            bbr: Slab::new(flows),
            bbr1: Slab::new(flows),
        }
    }

    /// Touches the memory of so many flows of each profile, so that their start takes no page fault.
    pub fn warm_up<'a>(&mut self, groups: impl Iterator<Item = (&'a Profile, usize)>) {
        let (mut windowed, mut bbr, mut bbr1) = (None, None, None);
        for (profile, flows) in groups {
            match profile.initial {
                Initial::Windowed(state, _) => windowed.get_or_insert((0, state)).0 += flows,
                Initial::Bbr(state) => bbr.get_or_insert((0, state)).0 += flows,
                Initial::Bbr1(state) => bbr1.get_or_insert((0, state)).0 += flows,
            }
        }
        windowed.inspect(|&(flows, state)| self.windowed.warm_up(flows, state));
        bbr.inspect(|&(flows, state)| self.bbr.warm_up(flows, state));
        bbr1.inspect(|&(flows, state)| self.bbr1.warm_up(flows, state));
    }

    #[inline(always)]
    pub(crate) fn insert(&mut self, initial: &Initial, seed: u64) -> (Model, SlabId) {
        match initial {
            Initial::Windowed(windowed, estimator) => {
                let id = self.windowed.insert(*windowed);
                if let Some(estimator) = estimator {
                    self.windowed[id].add_estimator(&mut self.extras, estimator);
                }
                (Model::Windowed, id)
            }
            Initial::Bbr(bbr) => {
                let id = self.bbr.insert(*bbr);
                self.bbr[id].seed(seed);
                (Model::Bbr, id)
            }
            Initial::Bbr1(bbr) => {
                let id = self.bbr1.insert(*bbr);
                self.bbr1[id].seed(seed);
                (Model::Bbr1, id)
            }
        }
    }

    /// Gives back the state of a flow that has ended. Its window must not reach a controller again.
    #[inline]
    pub fn remove(&mut self, window: &Window) {
        match window.model {
            Model::Windowed => {
                self.windowed[window.cold].extras.inspect(|&id| self.extras.give_back(id));
                self.windowed.give_back(window.cold);
            }
            Model::Bbr => self.bbr.give_back(window.cold),
            Model::Bbr1 => self.bbr1.give_back(window.cold),
        }
    }

    /// Nothing is lent out.
    pub fn is_whole(&self) -> bool {
        self.windowed.in_use() + self.extras.in_use() + self.bbr.in_use() + self.bbr1.in_use() == 0
    }

    /// The window after the drain with which some slow starts follow their exit.
    pub fn drained_window(&self, window: &Window) -> Option<f64> {
        (window.model == Model::Windowed).then(|| self.windowed[window.cold].slow_start.drained_window())?
    }

    #[inline(always)]
    pub fn prefetch_for_ack(&self, window: &Window) {
        match window.model {
            Model::Windowed => self.windowed.prefetch(window.cold),
            Model::Bbr => self.bbr.prefetch(window.cold),
            Model::Bbr1 => self.bbr1.prefetch(window.cold),
        }
    }

    #[inline(always)]
    pub fn prefetch_for_burst(&self, window: &Window) {
        match window.model {
            Model::Bbr => self.bbr.prefetch_start(window.cold),
            _ => self.prefetch_for_ack(window),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn state_keeps_to_its_size() {
        assert_eq!([size_of::<Window>(), size_of::<Windowed>(), size_of::<Bbr>()], [104, 144, 256]);
    }
}
