//! What travels from a flow to the port, through the emulated path, before any frame is built.

use ssgen_congestion::Instant;
use ssgen_tcp::Burst;

/// A connection's four-tuple in brief.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(align(4))]
pub struct Endpoint {
    /// `source index × number of targets + target index`. On the way out, each further DSCP has a set of its own.
    pub route: u16,
    /// The port of the end that connected: ours, unless we are the server.
    pub port: u16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Departure {
    /// Into the path: when the flow sent it. Out of the path: when its first segment was due.
    pub at: Instant,
    pub endpoint: Endpoint,
    pub burst: Burst,
}
