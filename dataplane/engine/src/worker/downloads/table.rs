//! The state of a worker's downloads.

use ssgen_congestion::{Bytes, Instant};
use ssgen_tcp::receiver::{self, Receiver, ReceivingHalf};
use ssgen_tcp::{ColdTcb, Connection, Settings, Tcb};

use crate::byte_stream::{ByteStream, ByteStreams};
use crate::departure::Endpoint;
use crate::worker::table::Slot;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Connecting,
    Receiving,
    /// It wants no more, and takes what is still on its way.
    Closing,
    Ended,
}

#[derive(Clone, Copy, Debug)]
pub struct Download {
    pub tcb: Tcb,
    pub receiver: Receiver,
    pub endpoint: Endpoint,
    pub group: u16,
    pub stage: Stage,
    /// Its request is not yet acknowledged, so it has a sending half.
    pub is_asking: bool,
    /// Its place in the timer wheel, which may be earlier than its deadline but never later.
    pub armed: Instant,
    pub heard: Instant,
    pub size: Option<Bytes>,
    pub cold_tcb: ColdTcb,
    pub id: u64,
    pub started: Instant,
    /// When its own duration ends.
    pub stop_at: Instant,
}

impl Download {
    #[inline(always)]
    pub fn has_all(&self) -> bool {
        self.size.is_some_and(|size| self.receiver.bytes_received() >= size)
    }
}

pub struct Table {
    pub all: Vec<Download>,
    requests: Vec<ByteStream>,
    free: Vec<Slot>,
    streams: ByteStreams,
    pub shared: receiver::Shared,
    pub has_timestamps: bool,
    pub settings: Settings,
}

impl Table {
    pub fn new(slots: usize, shared: receiver::Shared, has_timestamps: bool, settings: Settings) -> Self {
        let streams = ByteStreams::new(slots, 2 * slots);
        let (all, requests, free) =
            (Vec::with_capacity(slots), Vec::with_capacity(slots), Vec::with_capacity(slots));
        Self { all, requests, free, streams, shared, has_timestamps, settings }
    }

    /// The slot that `insert` will fill next.
    pub fn vacancy(&self) -> Option<Slot> {
        let unused = (self.all.len() < self.all.capacity()).then_some(Slot(self.all.len() as u32));
        self.free.last().copied().or(unused)
    }

    pub fn insert(&mut self, download: Download, request_len: Bytes) {
        let mut request = self.streams.open();
        request.sender.offer(request_len);
        if let Some(slot) = self.free.pop() {
            (self.all[slot.index()], self.requests[slot.index()]) = (download, request);
        } else {
            self.all.push(download);
            self.requests.push(request);
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        let download = &mut self.all[slot.index()];
        (download.stage, download.is_asking) = (Stage::Ended, false);
        self.streams.close(&self.requests[slot.index()]);
        self.free.push(slot);
    }

    #[inline(always)]
    pub fn connection(&mut self, slot: Slot) -> Connection<'_> {
        let Download { tcb, cold_tcb: cold, receiver, is_asking, .. } = &mut self.all[slot.index()];
        let sending = is_asking.then(|| self.streams.half(&mut self.requests[slot.index()]));
        let receiving = Some(ReceivingHalf { receiver, shared: &mut self.shared });
        Connection { tcb, cold, settings: &self.settings, sending, receiving }
    }
}
