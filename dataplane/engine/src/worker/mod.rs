//! One worker: a queue pair and the flows on it, run to completion. Start reading at `turn.rs`.

mod accounts;
mod build;
mod calendar;
mod classify;
mod commands;
mod compensation;
mod context;
mod control_connections;
mod downloads;
mod endpoints;
mod fine_time;
mod flows;
mod follow;
mod lifecycle;
mod lone_acks;
mod opener;
mod pacer;
mod preambles;
mod ready;
mod receive;
mod schedule;
mod send;
mod serving;
mod shared;
mod table;
mod targets;
mod timers;
mod transmit;
mod turn;
mod wheel;
mod workload;

pub use self::build::{BuildError, Wiring, build_both_ends, build_workers};
pub(crate) use self::serving::Accepted;
pub use self::turn::{Buffers, Worker};
