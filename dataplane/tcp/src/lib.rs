//! TCP without I/O or a clock: segments and times in, segments and deadlines out.
//!
//! Start at [`Connection`]. Internal to ssgen; nothing here is a stable interface.
#![forbid(unsafe_code)]

mod connection;
mod events;
pub mod listener;
pub mod receiver;
mod segment;
pub mod sender;
mod seq;
mod settings;
mod tcb;
pub mod wire;

pub use connection::Connection;
pub use events::{Events, Outcome};
pub use segment::*;
pub use seq::Seq;
pub use settings::{Opening, ReceiveWindow, Settings};
pub use tcb::{ColdTcb, Failure, State, Tcb};
