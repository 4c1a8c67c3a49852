//! Answers that have no buffer yet, or that the transmit queue had no room for.

use ssgen_tcp::wire::{Template, USUAL_LEN, UsualTemplate};
use ssgen_tcp::{Segment, Timestamps};

use crate::framer::{copy_headers, header_room, usual_room};
use crate::port::{AHEAD, BATCH, Batch, Frame, HEADER_ROOM, Port, STEADY_BYTES};

/// A frame's headers, and their length.
pub(crate) type Answer = ([u8; HEADER_ROOM], u8);

#[derive(Debug)]
pub(crate) struct Outbox {
    headers: [[u8; HEADER_ROOM]; BATCH],
    lengths: [u8; BATCH],
    len: usize,
    /// Answers that found it full.
    pub drops: u64,
}

impl Outbox {
    pub fn new() -> Box<Self> {
        Box::new(Self { headers: [[0; HEADER_ROOM]; BATCH], lengths: [0; BATCH], len: 0, drops: 0 })
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn is_full(&self) -> bool {
        self.len == BATCH
    }

    #[inline(always)]
    pub fn push(&mut self, template: &Template, ports: (u16, u16), answer: &Segment) {
        let Some(headers) = self.headers.get_mut(self.len) else { return self.drops += 1 };
        // A shorter answer must not leave the end of a longer one to be copied along.
        *headers = [0; HEADER_ROOM];
        self.lengths[self.len] = template.write(ports, answer, headers).len as u8;
        self.len += 1;
    }

    /// The same for an ACK with timestamps and no other option.
    #[inline(always)]
    pub fn push_usual(&mut self, template: &UsualTemplate, ports: (u16, u16), ack: &Segment) {
        let Some(headers) = self.headers.get_mut(self.len) else { return self.drops += 1 };
        let (room, _) = headers.split_first_chunk_mut().expect("the usual headers are the shorter");
        template.headers(ports, ack, ack.timestamps.unwrap_or_default()).write(ack.seq, room);
        self.lengths[self.len] = USUAL_LEN as u8;
        self.len += 1;
    }

    /// The same, and with any SACK blocks.
    #[inline(always)]
    pub fn push_sacking(
        &mut self,
        template: &UsualTemplate,
        ports: (u16, u16),
        ack: &Segment,
        stamps: Timestamps,
    ) {
        let Some(headers) = self.headers.get_mut(self.len) else { return self.drops += 1 };
        headers[USUAL_LEN..].fill(0);
        self.lengths[self.len] = template.write_sacking(ports, ack, stamps, headers) as u8;
        self.len += 1;
    }

    /// Takes all that waits, oldest first.
    pub fn drain(&mut self) -> impl Iterator<Item = Answer> {
        (0..std::mem::take(&mut self.len)).map(|place| (self.headers[place], self.lengths[place]))
    }

    /// There must be room.
    pub fn push_written(&mut self, answer: Answer) {
        (self.headers[self.len], self.lengths[self.len]) = answer;
        self.len += 1;
    }

    /// Sends as much as the port takes, oldest first. Returns whether that was anything.
    pub fn flush<P: Port>(&mut self, port: &mut P) -> bool {
        let mut frames = Batch::new();
        if !port.allocate(self.len, &mut frames) {
            return false;
        }
        (0..AHEAD).for_each(|place| self.prefetch_if_long(&frames, place));
        for place in 0..frames.len() {
            self.prefetch_if_long(&frames, place + AHEAD);
            let (frame, headers, len) =
                (&mut frames[place], &self.headers[place], self.lengths[place].into());
            let room = header_room(frame);
            if len == USUAL_LEN && room[..STEADY_BYTES] == headers[..STEADY_BYTES] {
                usual_room(room)[STEADY_BYTES..].copy_from_slice(&headers[STEADY_BYTES..USUAL_LEN]);
            } else if len == USUAL_LEN {
                usual_room(room).copy_from_slice(&headers[..USUAL_LEN]);
            } else {
                copy_headers(room, headers);
            }
            frame.seal(len);
        }
        port.transmit(&mut frames);
        let sent = self.len - frames.len();
        if !frames.is_empty() {
            self.headers.copy_within(sent..self.len, 0);
            self.lengths.copy_within(sent..self.len, 0);
            port.release(&mut frames);
        }
        self.len -= sent;
        sent > 0
    }

    #[inline(always)]
    fn prefetch_if_long(&self, frames: &[impl Frame], place: usize) {
        if let Some(frame) = frames.get(place).filter(|_| usize::from(self.lengths[place]) > USUAL_LEN) {
            frame.prefetch_to_rewrite();
        }
    }
}
