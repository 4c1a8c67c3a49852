//! A sending half for real bytes, which its owner keeps: a protocol's messages, or a request.

use std::ops::Range;

use ssgen_congestion::{ColdStates, Controller, Instant, Profile, Window};
use ssgen_tcp::sender::{Arenas, Detection, Quota, Sender, SendingHalf};
use ssgen_tcp::{Burst, Connection, Content};

#[derive(Debug)]
pub(crate) struct ByteStream {
    pub sender: Sender,
    window: Window,
}

/// What one owner's streams share.
pub(crate) struct ByteStreams {
    profile: Profile,
    cold: ColdStates,
    arenas: Arenas,
}

impl ByteStreams {
    /// With room for this many `streams`, and `segments` in flight of all together.
    pub fn new(streams: usize, segments: usize) -> Self {
        let (cold, arenas) = (ColdStates::new(streams), Arenas::new(streams, segments, segments));
        Self { profile: Profile::default(), cold, arenas }
    }

    pub fn open(&mut self) -> ByteStream {
        ByteStream { sender: Sender::new(Detection::Rack), window: self.profile.start(0, &mut self.cold) }
    }

    /// Its connection must have ended, or have retired it.
    pub fn close(&mut self, stream: &ByteStream) {
        self.cold.remove(&stream.window);
    }

    pub fn half<'a>(&'a mut self, stream: &'a mut ByteStream) -> SendingHalf<'a> {
        let congestion = Controller { window: &mut stream.window, cold: &mut self.cold, filter: None };
        SendingHalf { sender: &mut stream.sender, congestion, arenas: &mut self.arenas }
    }
}

/// The next segment of data that may leave, unpaced, and where its payload lies in the stream.
pub(crate) fn next_data(connection: &mut Connection, now: Instant) -> Option<(Burst, Range<usize>)> {
    let quota = Quota { segments: 1, prefer_whole: false, capped: false };
    let burst = connection.sending()?.transmit(now, quota).ok()?.burst;
    let Content::Data { offset, len, .. } = burst.content else { return None };
    Some((burst, offset as usize..(offset + len) as usize))
}

/// The same, but first a segment without payload that is due. The connection must have no receiving half.
pub(crate) fn next_segment(connection: &mut Connection, now: Instant) -> Option<(Burst, Range<usize>)> {
    let control = connection.control_segment(now);
    control.map(|segment| (Burst::of_control(&segment), 0..0)).or_else(|| next_data(connection, now))
}
