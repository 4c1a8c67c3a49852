//! Turns bursts into frames. Headers are built once per burst; a segment costs storing them, with its
//! sequence number and its checksum.

#[cfg(test)]
pub(crate) mod test_port;
#[cfg(test)]
mod tests;

use ssgen_tcp::wire::{
    MAX_HEADERS, Route, Template, USUAL_LEN, UsualHeaders, UsualTemplate, Written, checksum, pattern,
};
use ssgen_tcp::{Burst, Content, Flags, Segment, Seq, SynOptions};

use crate::channel::Captured;
use crate::departure::{Departure, Endpoint};
use crate::port::{AHEAD, Capabilities, Frame, HEADER_ROOM, STEADY_BYTES, TsoLimits, TxOffload};

const _: () = assert!(HEADER_ROOM == MAX_HEADERS);

/// What an IP packet's length field leaves for payload behind any headers.
const MAX_PAYLOAD: u32 = u16::MAX as u32 - HEADER_ROOM as u32;

const LAST_ONLY: Flags = Flags::PSH.union(Flags::FIN);

const USUAL_OFFLOAD: TxOffload =
    TxOffload { ipv6: false, link_len: 14, ip_len: 20, tcp_len: 32, segment_size: None };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload {
    /// Zeros, which are already in the buffer.
    Filler,
    /// What `--verify` sends. It stays in the buffers, which must be zeroed before they carry filler again.
    Pattern,
}

#[derive(Debug)]
pub struct Framer {
    /// Each route's headers and target port.
    routes: Vec<(Template, u16)>,
    /// The same in the quicker form, if the routes are untagged IPv4 and the payload is filler; else empty.
    usual_routes: Vec<(UsualTemplate, u16)>,
    checksum_offload: bool,
    tso: Option<TsoLimits>,
    payload: Payload,
    /// An endpoint's port is the peer's, and a route's is ours.
    is_server: bool,
}

/// Writes one segment that carries `payload` into a scratch frame, and seals it.
pub(crate) fn write_segment<F: Frame>(
    template: &Template,
    ports: (u16, u16),
    burst: &Burst,
    payload: &[u8],
    frame: &mut F,
) {
    let segment = header_of(burst, 0, payload.len() as u32, burst.flags);
    let written = template.write(ports, &segment, header_room(frame));
    written.adjust(header_room(frame), segment.seq, checksum::sum(payload));
    frame.buffer()[written.len..][..payload.len()].copy_from_slice(payload);
    frame.seal(written.len + payload.len());
}

/// The part of a frame that headers are written to.
#[inline(always)]
pub(crate) fn header_room<F: Frame>(frame: &mut F) -> &mut [u8; HEADER_ROOM] {
    frame.buffer().first_chunk_mut().expect("every buffer holds HEADER_ROOM")
}

/// Makes a frame's header room equal to `headers`, which wipes what a longer header left in the payload's
/// place. The usual headers end one cache line after `STEADY_BYTES`, and no other line is dirtied needlessly.
#[inline(always)]
pub(crate) fn copy_headers(room: &mut [u8; HEADER_ROOM], headers: &[u8; HEADER_ROOM]) {
    const END: usize = STEADY_BYTES + 64;
    let word = |bytes: &[u8; HEADER_ROOM], at: usize| {
        bytes[at..].first_chunk().map_or(0, |word| u128::from_ne_bytes(*word))
    };
    let difference = [END, END + 16, END + 32, HEADER_ROOM - 16].map(|at| word(room, at) ^ word(headers, at));
    if room[..STEADY_BYTES] != headers[..STEADY_BYTES] {
        *room = *headers;
    } else if difference.into_iter().fold(0, |all, bits| all | bits) != 0 {
        room[STEADY_BYTES..].copy_from_slice(&headers[STEADY_BYTES..]);
    } else {
        room[STEADY_BYTES..END].copy_from_slice(&headers[STEADY_BYTES..END]);
    }
}

/// The room for the usual headers, with whatever longer ones left in the payload's place wiped.
#[inline(always)]
pub(crate) fn usual_room(room: &mut [u8; HEADER_ROOM]) -> &mut [u8; USUAL_LEN] {
    let (usual, rest) = room.split_first_chunk_mut().expect("the usual headers are the shorter");
    let word = |at: usize| rest[at..].first_chunk().map_or(0, |word| u128::from_ne_bytes(*word));
    if word(0) | word(16) | word(32) | word(HEADER_ROOM - USUAL_LEN - 16) != 0 {
        rest.fill(0);
    }
    usual
}

/// Seals a frame for the usual headers. The checksum of one without payload is too cheap to `offload`.
#[inline(always)]
fn seal_usual<F: Frame>(frame: &mut F, payload_len: u32, offload: bool) -> &mut F {
    let len = USUAL_LEN + payload_len as usize;
    if offload && payload_len > 0 {
        frame.seal_with_offload(len, USUAL_OFFLOAD)
    } else {
        frame.seal(len)
    }
    frame
}

impl Framer {
    /// `Endpoint::route` indexes `routes`.
    pub fn new(routes: &[Route], capabilities: Capabilities, payload: Payload) -> Self {
        let routes: Vec<_> = routes.iter().map(|route| (Template::new(route), route.target.port())).collect();
        let usual: Option<_> =
            routes.iter().map(|(template, port)| Some((template.usual()?, *port))).collect();
        Self {
            routes,
            usual_routes: usual.filter(|_| payload == Payload::Filler).unwrap_or_default(),
            checksum_offload: capabilities.checksum_offload,
            tso: capabilities.tso,
            payload,
            is_server: false,
        }
    }

    /// For flows that a client opened, whose routes have our own port in place of the target's.
    pub fn serving(self, is_server: bool) -> Self {
        Self { is_server, ..self }
    }

    pub fn payload(&self) -> Payload {
        self.payload
    }

    #[inline(always)]
    fn ports(&self, endpoint: Endpoint, routes_port: u16) -> (u16, u16) {
        if self.is_server { (routes_port, endpoint.port) } else { (endpoint.port, routes_port) }
    }

    /// An endpoint's headers, and its ports from ours to the peer's.
    #[inline(always)]
    pub fn template(&self, endpoint: Endpoint) -> (&Template, (u16, u16)) {
        let (template, port) = &self.routes[usize::from(endpoint.route)];
        (template, self.ports(endpoint, *port))
    }

    /// The same in the quicker form, if it has one.
    #[inline(always)]
    pub fn usual_template(&self, endpoint: Endpoint) -> Option<(&UsualTemplate, (u16, u16))> {
        let (template, port) = self.usual_routes.get(usize::from(endpoint.route))?;
        Some((template, self.ports(endpoint, *port)))
    }

    /// How many frames [`Framer::write`] needs: one per segment, or fewer with TSO.
    #[inline(always)]
    pub fn frames_for(&self, burst: &Burst) -> usize {
        let Content::Data { mss, count: count @ 2.., .. } = burst.content else { return 1 };
        if self.tso.is_none() {
            return count.into();
        }
        let alone = u32::from(burst.flags.contains(Flags::CWR));
        (alone + (u32::from(count) - alone).div_ceil(self.segments_per_frame(mss))) as usize
    }

    #[inline]
    fn segments_per_frame(&self, mss: u16) -> u32 {
        match self.tso {
            Some(tso) if mss >= tso.min_mss.max(1) => {
                (tso.max_payload.min(MAX_PAYLOAD) / u32::from(mss)).max(1)
            }
            _ => 1,
        }
    }

    /// As `write`, for the leading `bursts` that are one usual segment each. Returns how many that is.
    #[inline(always)]
    pub fn write_singles<'a, F: Frame>(
        &self,
        bursts: impl Iterator<Item = (Endpoint, &'a Burst)>,
        frames: &mut [F],
    ) -> usize {
        if self.checksum_offload {
            self.write_singles_with::<true, F>(bursts, frames)
        } else {
            self.write_singles_with::<false, F>(bursts, frames)
        }
    }

    #[inline(never)]
    fn write_singles_with<'a, const OFFLOAD: bool, F: Frame>(
        &self,
        bursts: impl Iterator<Item = (Endpoint, &'a Burst)>,
        frames: &mut [F],
    ) -> usize {
        let mut written = 0;
        for (endpoint, burst) in bursts {
            // The port claimed these lines a turn ago, and stores still wait for them without this.
            frames.get(written + AHEAD).inspect(|frame| frame.prefetch_to_write());
            let Some(frame) = frames.get_mut(written) else { break };
            let payload_len = match burst.content {
                Content::Data { len, count: 1, .. } => len,
                Content::Empty => 0,
                _ => break,
            };
            if burst.timestamps.is_none() || usize::from(endpoint.route) >= self.usual_routes.len() {
                break;
            }
            // The frame is made ready first, so that no field has to be kept across its checks.
            let room = usual_room(header_room(seal_usual(frame, payload_len, OFFLOAD)));
            let (Some((template, ports)), Some(stamps)) = (self.usual_template(endpoint), burst.timestamps)
            else {
                break;
            };
            let headers = template.headers(ports, &header_of(burst, 0, payload_len, burst.flags), stamps);
            if OFFLOAD && payload_len > 0 {
                headers.write_seeded(burst.seq, room)
            } else {
                headers.write(burst.seq, room)
            }
            written += 1;
        }
        written
    }

    /// Writes and seals `frames`, which are exactly [`Framer::frames_for`] filler frames.
    #[inline(always)]
    pub fn write<F: Frame>(&self, departure: &Departure, frames: &mut [F]) {
        let Departure { endpoint, burst, .. } = departure;
        debug_assert_eq!(frames.len(), self.frames_for(burst));
        let (Some((template, ports)), Some(stamps)) = (self.usual_template(*endpoint), burst.timestamps)
        else {
            return self.write_any(departure, frames);
        };
        let payload_len = match burst.content {
            Content::Data { len, count: 1, .. } => len,
            Content::Data { len, mss, .. }
                if len == u32::from(mss) * frames.len() as u32 && !burst.flags.contains(Flags::CWR) =>
            {
                mss.into()
            }
            Content::Empty => 0,
            _ => return self.write_any(departure, frames),
        };
        let Some((last, others)) = frames.split_last_mut() else { return };
        let first = header_of(burst, 0, payload_len, burst.flags - LAST_ONLY);
        let headers = template.headers(ports, &first, stamps);
        let mut seq = first.seq;
        for frame in others {
            self.write_usual(&headers, seq, payload_len, frame);
            seq = seq + payload_len;
        }
        self.write_usual(&headers.with(burst.flags & LAST_ONLY), seq, payload_len, last);
    }

    #[inline(always)]
    fn write_usual<F: Frame>(&self, headers: &UsualHeaders, seq: Seq, payload_len: u32, frame: &mut F) {
        let room = usual_room(header_room(seal_usual(frame, payload_len, self.checksum_offload)));
        if self.checksum_offload && payload_len > 0 {
            headers.write_seeded(seq, room)
        } else {
            headers.write(seq, room)
        }
    }

    #[inline(never)]
    fn write_any<F: Frame>(&self, departure: &Departure, frames: &mut [F]) {
        let burst = &departure.burst;
        let Content::Data { offset, len, mss, .. } = burst.content else {
            for frame in frames {
                let written = self.write_control(departure, header_room(frame));
                frame.seal(written.len);
            }
            return;
        };
        if self.payload == Payload::Pattern || burst.flags.contains(Flags::CWR) || self.tso.is_some() {
            return self.write_each(departure, (offset, len, mss), frames);
        }
        // All frames are alike, except that the last may be short or have flags of its own.
        let mss = u32::from(mss);
        let last_differs = burst.flags.intersects(LAST_ONLY) || len != mss * frames.len() as u32;
        let (alike, last) = frames.split_at_mut(frames.len() - usize::from(last_differs));
        if !alike.is_empty() {
            self.write_alike(departure, &header_of(burst, 0, mss, burst.flags - LAST_ONLY), alike);
        }
        if !last.is_empty() {
            let before = mss * alike.len() as u32;
            self.write_alike(departure, &header_of(burst, before, len - before, burst.flags), last);
        }
    }

    /// Writes consecutive segments of filler, of which `first` is the first.
    #[inline(always)]
    fn write_alike<F: Frame>(&self, departure: &Departure, first: &Segment, frames: &mut [F]) {
        let mut headers = [0; HEADER_ROOM];
        let written = self.write_headers(departure, first, &mut headers);
        let (mut seq, payload_len) = (first.seq, first.payload_len as usize);
        for frame in frames {
            let room = header_room(frame);
            copy_headers(room, &headers);
            if self.checksum_offload {
                seal_for_nic(frame, &written, seq, payload_len, None);
            } else {
                written.adjust(room, seq, 0);
                frame.seal(written.len + payload_len);
            }
            seq = seq + first.payload_len;
        }
    }

    /// Builds each frame's headers afresh.
    #[inline(never)]
    fn write_each<F: Frame>(
        &self,
        departure: &Departure,
        (offset, len, mss): (u32, u32, u16),
        frames: &mut [F],
    ) {
        let burst = &departure.burst;
        let most = self.segments_per_frame(mss) * u32::from(mss);
        let mut before = 0;
        for frame in frames {
            // Not every NIC keeps CWR to the first of the segments that it cuts, so that one goes alone.
            let alone = before == 0 && burst.flags.contains(Flags::CWR);
            let segment = piece_of(burst, before, if alone { u32::from(mss) } else { most });
            let headers = header_room(frame);
            *headers = [0; HEADER_ROOM];
            let written = self.write_headers(departure, &segment, headers);
            let payload_len = segment.payload_len as usize;
            let mut payload: &[u8] = &[];
            if self.payload == Payload::Pattern {
                let room = &mut frame.buffer()[written.len..][..payload_len];
                pattern::fill(offset.wrapping_add(before), room);
                payload = room;
            }
            let segment_size = (payload_len > usize::from(mss)).then_some(mss);
            if self.checksum_offload || segment_size.is_some() {
                seal_for_nic(frame, &written, segment.seq, payload_len, segment_size);
            } else {
                let sum = checksum::sum(payload);
                written.adjust(header_room(frame), segment.seq, sum);
                frame.seal(written.len + payload_len);
            }
            before += segment.payload_len;
        }
        debug_assert_eq!(before, len);
    }

    /// Writes one segment that carries `payload` into a scratch frame, and seals it.
    pub fn write_with<F: Frame>(&self, departure: &Departure, payload: &[u8], frame: &mut F) {
        let (template, ports) = self.template(departure.endpoint);
        write_segment(template, ports, &departure.burst, payload, frame);
    }

    /// Calls `each` with the headers of every segment, as they will be on the wire.
    pub fn capture(&self, departure: &Departure, mut each: impl FnMut(Captured)) {
        let mut emit = |bytes, written: Written, payload_len| {
            let frame_len = written.len as u32 + payload_len;
            each(Captured { at: departure.at, frame_len, kept: written.len as u8, bytes });
        };
        let mut headers = [0; HEADER_ROOM];
        let Content::Data { offset, mss, count, .. } = departure.burst.content else {
            let written = self.write_control(departure, &mut headers);
            return emit(headers, written, 0);
        };
        for before in (0..u32::from(count)).map(|index| index * u32::from(mss)) {
            let segment = piece_of(&departure.burst, before, u32::from(mss));
            let written = self.write_headers(departure, &segment, &mut headers);
            if self.payload == Payload::Pattern {
                let sum = pattern::sum(offset.wrapping_add(before), segment.payload_len as usize);
                written.adjust(&mut headers, segment.seq, sum);
            }
            emit(headers, written, segment.payload_len);
        }
    }

    #[inline(always)]
    fn write_headers(
        &self,
        departure: &Departure,
        segment: &Segment,
        out: &mut [u8; HEADER_ROOM],
    ) -> Written {
        let (template, ports) = self.template(departure.endpoint);
        template.write(ports, segment, out)
    }

    /// Writes a segment without payload, whose checksum is too cheap to offload.
    #[inline(never)]
    fn write_control(&self, departure: &Departure, out: &mut [u8; HEADER_ROOM]) -> Written {
        let burst = &departure.burst;
        let (template, ports) = self.template(departure.endpoint);
        let mut segment = header_of(burst, 0, 0, burst.flags);
        let with_option = match burst.content {
            Content::Syn { mss, window_scale, sack_permitted, quick_start } => {
                segment.flags |= Flags::SYN;
                let (mss, window_scale) = (Some(mss), Some(window_scale));
                segment.syn = SynOptions { mss, window_scale, sack_permitted, quick_start: None };
                (quick_start.rate != 0).then(|| template.with_rate_request(quick_start))
            }
            Content::QuickStartReport(report) => Some(template.with_rate_report(report)),
            Content::Empty | Content::Data { .. } => None,
        };
        with_option.as_ref().unwrap_or(template).write(ports, &segment, out)
    }
}

/// The header of `payload_len` bytes of `burst` that follow the first `before`.
#[inline(always)]
fn header_of(burst: &Burst, before: u32, payload_len: u32, flags: Flags) -> Segment {
    let Burst { seq, ack, ecn, window, timestamps, .. } = *burst;
    Segment { seq: seq + before, ack, flags, ecn, window, payload_len, timestamps, ..Segment::default() }
}

/// As `header_of`, for at most `most` bytes and with the flags that belong to their place.
#[inline(always)]
fn piece_of(burst: &Burst, before: u32, most: u32) -> Segment {
    let left = burst.payload_len() - before;
    let mut flags = burst.flags;
    if before > 0 {
        flags -= Flags::CWR;
    }
    if left > most {
        flags -= LAST_ONLY;
    }
    header_of(burst, before, left.min(most), flags)
}

#[inline(always)]
fn seal_for_nic<F: Frame>(
    frame: &mut F,
    written: &Written,
    seq: Seq,
    payload_len: usize,
    segment_size: Option<u16>,
) {
    let tcp_len = written.len - written.tcp_at;
    written.seed(header_room(frame), seq, if segment_size.is_some() { 0 } else { tcp_len + payload_len });
    let offload = TxOffload {
        ipv6: written.ipv6,
        link_len: written.ip_at as u8,
        ip_len: (written.tcp_at - written.ip_at) as u8,
        tcp_len: tcp_len as u8,
        segment_size,
    };
    frame.seal_with_offload(written.len + payload_len, offload);
}
