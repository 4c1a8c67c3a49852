//! Slow starts, congestion avoidance and rate estimators. No I/O and no clock: time is an argument.
//!
//! Internal to ssgen; nothing here is a stable interface.
#![forbid(unsafe_code)]

mod avoidance;
mod bbr;
mod carried;
mod catalogue;
mod cold;
mod controller;
mod ere;
mod events;
pub mod float;
mod parameter;
pub mod predict;
mod profile;
mod prr;
mod slow_start;
mod units;
mod window;
mod windowed;

pub use catalogue::{About, Algorithm, Alias, Catalogue, catalogue};
pub use cold::ColdStates;
pub use controller::{AckFilter, Controller, NextBurst};
pub use events::*;
pub use parameter::Parameter;
pub use profile::{Choice, Pacing, Profile, ProfileError};
pub use units::{Bytes, Instant, Rate, Span};
pub use window::Window;
