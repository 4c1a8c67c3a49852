//! What workers count. Counters are totals since the run began.

use ssgen_congestion::{Bytes, ExitReason, Instant, Span};
pub use ssgen_tcp::Failure;

use crate::counters::counters;
use crate::histogram::Histogram;
pub use crate::path::{PathCounters, PathStats, QueueStats};

counters! {
    /// The data that flows have moved.
    Traffic {
        /// Payload under the cumulative ACK.
        bytes_acked,
        /// Payload acknowledged or SACKed, each byte once, when it was first reported.
        bytes_delivered,
        /// `bytes_delivered` with its IP and TCP headers.
        ip_bytes_delivered,
        /// Segments with payload, retransmissions included.
        segments_sent,
        segments_retransmitted,
        /// The IP bytes of `segments_sent`, which is what rate caps count.
        ip_bytes_sent,
        /// The payload of `segments_sent` and of `segments_retransmitted`.
        bytes_sent,
        bytes_retransmitted,
    }
}

counters! {
    /// How flows began, fared and ended.
    LifecycleCounters {
        flows_started,
        flows_established,
        flows_closed,
        flows_failed,
        /// Given up while still connecting, because sending had ended.
        flows_abandoned,
        /// Poisson arrivals that found every flow of the group busy.
        arrivals_missed,
        timeouts,
        recoveries,
        spurious_recoveries,
        loss_probes,
        ecn_reductions,
        zero_window_probes,
        mss_reductions,
        syn_retries,
    }
}

counters! {
    /// The flows' time within the sending time, in microseconds, by what held them back.
    Limits {
        /// The handshake's round trip.
        connecting,
        /// Silence that lasted until a retransmission timeout, and on until something was delivered.
        timeout,
        /// A congestion window that nothing had reduced; and one that a loss or an ECN mark last had.
        growth,
        loss,
        ecn,
        receive_window,
        /// The peer's window was the limit, at TCP's largest: 1 GiB.
        largest_window,
        rate_cap,
        /// The worker, its port or its memory.
        tester,
        /// The flow had no more to send, or its source was pausing.
        application,
        /// No limit of its own: the part of the windows' time that data spent in queues.
        queued,
    }
}

impl Limits {
    /// The congestion window, whatever set it.
    pub fn congestion(&self) -> u64 {
        self.growth + self.loss + self.ecn
    }

    /// The congestion window or the peer's.
    pub fn windows(&self) -> u64 {
        self.congestion() + self.receive_window + self.largest_window
    }

    /// All of the time after the handshakes.
    pub fn connected(&self) -> u64 {
        self.windows() + self.timeout + self.rate_cap + self.tester + self.application
    }
}

counters! {
    /// What ssgen did to make up for its own stalls and load, and the stalls of its built-in receiver.
    Compensations {
        rtt_samples_withheld,
        ack_gaps_closed,
        /// ACKs that reached a controller as part of a later one.
        acks_merged,
        /// Flows whose first slow start any of those three touched.
        slow_starts_compensated,
        /// Lost time that `--rate` was allowed to make up.
        rate_made_up_nanos,
        /// Packets that the emulated bottleneck took only because its buffer was enlarged after a stall.
        drops_averted,
        receiver_stalls,
        receiver_stalled_nanos,
    }
}

counters! {
    /// What happened on our own side.
    WorkerCounters {
        frames_received,
        frames_sent,
        acks_received,
        acks_stamped,
        /// Turns in which the port took less than it was offered.
        tx_ring_full,
        pool_exhausted,
        arena_exhausted,
        /// Turns in which the delay line held flows back because the worker or port was behind.
        pushed_back,
        /// Flows that had to wait for a free source port.
        ports_exhausted,
        /// ACKs that arrived on another worker's queue and were handed over.
        stray_acks,
        handover_drops,
        /// ACKs lost because the emulated return path had no room.
        return_path_drops,
        /// Resets and answers to ARP or ping that found no room.
        reply_drops,
        bad_checksums,
        malformed_frames,
        unrelated_frames,
        trace_drops,
        capture_drops,
        /// Turns that began more than a millisecond after the last.
        stalls,
        stalled_nanos,
        busy_nanos,
    }
}

counters! {
    /// The flows on which the other end sent.
    ReceivedCounters {
        /// Payload that has arrived in order.
        bytes_received,
        /// Payload that differed from the pattern.
        wrong_bytes,
        flows_started,
        flows_established,
        flows_closed,
        flows_failed,
        arrivals_missed,
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Received {
    pub counters: ReceivedCounters,
    /// `bytes_received` as it stood when the warm-up ended, and when the sending time did.
    pub in_warm_up: u64,
    pub before_drain: Option<u64>,
}

/// Times of up to a year.
pub fn completion_histogram() -> Histogram<10, 0> {
    Histogram::new(45)
}

/// Jain's index in parts that add up; a flow's share is its goodput while it was sending.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Fairness {
    pub flows: u64,
    pub sum: f64,
    pub sum_of_squares: f64,
}

impl Fairness {
    pub fn record(&mut self, goodput_bps: f64) {
        *self += Self { flows: 1, sum: goodput_bps, sum_of_squares: goodput_bps * goodput_bps };
    }
}

impl std::ops::AddAssign for Fairness {
    fn add_assign(&mut self, other: Self) {
        self.flows += other.flows;
        self.sum += other.sum;
        self.sum_of_squares += other.sum_of_squares;
    }
}

/// A variant is a group under one algorithm; a live switch adds one. Variant `g` is group `g`'s first.
pub type VariantId = u16;

/// The most variants in one run.
pub const MAX_VARIANTS: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct VariantCounters {
    pub traffic: Traffic,
    /// `traffic` as it stood when the sending time ended, if it has.
    pub traffic_before_drain: Option<Traffic>,
    /// `traffic` and `limits` as they stood when the warm-up ended, once it has.
    pub traffic_in_warm_up: Traffic,
    pub limits_in_warm_up: Limits,
    pub lifecycle: LifecycleCounters,
    pub limits: Limits,
    /// Of the whole group, in its first variant.
    pub queue: QueueStats,
    /// Indexed by `ExitReason as usize`.
    pub exits: [u64; ExitReason::ALL.len()],
    /// Indexed by `Failure as usize`.
    pub failures: [u64; Failure::ALL.len()],
    /// Of the flows that have ended.
    pub fairness: Fairness,
    /// The flows open now, in the order of `FlowState::OPEN`.
    pub open: [u32; FlowState::OPEN.len()],
    /// The exact extremes of the RTT samples, without those of a warm-up that has ended.
    pub rtt_range: Option<(Span, Span)>,
    /// The least RTT of the handshakes that began before the worker sent any data.
    pub baseline_rtt: Option<Span>,
    /// The smallest segment size that a flow was lowered to.
    pub lowered_mss: Option<u16>,
}

impl VariantCounters {
    /// Moves one flow from its `stage` to the next.
    #[inline(always)]
    pub(crate) fn move_flow(&mut self, stage: &mut FlowState, next: FlowState) {
        stage.place_among_open().inspect(|&place| self.open[place] -= 1);
        next.place_among_open().inspect(|&place| self.open[place] += 1);
        *stage = next;
    }
}

/// A variant's histograms. Values beyond a histogram's range count as its highest.
#[derive(Debug)]
pub struct VariantHistograms {
    pub rtt_nanos: FineNanos,
    /// From the first SYN to the ACK of the last byte, for transfers of a set size that finished.
    pub completion_micros: Histogram<10, 0>,
    pub exit_cwnd_segments: Histogram<10, 0>,
}

/// Times of up to 18 minutes, within 0.05% and within 0.4%.
pub type FineNanos = Histogram<10, 4>;
pub type RoughNanos = Histogram<7, 4>;

const NANOS_WIDTH: u32 = 40;

impl Default for VariantHistograms {
    fn default() -> Self {
        Self {
            rtt_nanos: FineNanos::default(),
            completion_micros: completion_histogram(),
            exit_cwnd_segments: Histogram::new(27),
        }
    }
}

impl<const BITS: u32> Default for Histogram<BITS, 4> {
    fn default() -> Self {
        Self::new(NANOS_WIDTH)
    }
}

/// What a worker keeps a variant's RTTs in, on their way to its histogram and to the interval's figures.
#[derive(Debug, Default)]
pub struct RecentRtts {
    pub(crate) latest: FineNanos,
    pub(crate) of_interval: RoughNanos,
}

#[derive(Debug, Default)]
pub struct VariantStats {
    pub counters: VariantCounters,
    pub histograms: VariantHistograms,
}

/// One worker's state. Histograms hold only what was recorded since the last snapshot.
#[derive(Debug)]
pub struct Snapshot {
    pub at: Instant,
    /// When flows stopped offering data, or the last transfer was acknowledged.
    pub sending_ended: Option<Instant>,
    /// The run has a warm-up, and it is over. The RTTs and completions here are from after it.
    pub is_warm: bool,
    /// Indexed by `VariantId`. The worker fills as many as it finds here.
    pub variants: Vec<VariantStats>,
    pub received: Received,
    /// From a download's first SYN to the arrival of its last byte, for those of a set size.
    pub download_micros: Histogram<10, 0>,
    pub path: PathStats,
    pub worker: WorkerCounters,
    pub compensations: Compensations,
    pub longest_stall: Span,
    /// How long after its departure time each paced burst left.
    pub pacing_lateness_nanos: RoughNanos,
    /// The furthest that the emulated path fell behind its schedule.
    pub longest_path_lag: Span,
    /// Why the worker gave the run up.
    pub error: Option<RunError>,
}

impl Snapshot {
    /// An empty snapshot for a worker to fill.
    pub fn new(variants: usize) -> Self {
        Self {
            at: Instant::ZERO,
            sending_ended: None,
            is_warm: false,
            variants: (0..variants).map(|_| VariantStats::default()).collect(),
            received: Received::default(),
            download_micros: completion_histogram(),
            path: PathStats::default(),
            worker: WorkerCounters::default(),
            compensations: Compensations::default(),
            longest_stall: Span::ZERO,
            pacing_lateness_nanos: RoughNanos::default(),
            longest_path_lag: Span::ZERO,
            error: None,
        }
    }
}

/// Every flow to `target` failed, or none ever connected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RunError {
    pub failure: Failure,
    pub target: std::net::SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlowState {
    Connecting,
    SlowStart,
    /// Past its first exit from slow start.
    Steady,
    Closing,
    Closed,
    Failed(Failure),
}

impl FlowState {
    pub const OPEN: [Self; 4] = [Self::Connecting, Self::SlowStart, Self::Steady, Self::Closing];

    #[inline(always)]
    fn place_among_open(self) -> Option<usize> {
        match self {
            Self::Connecting => Some(0),
            Self::SlowStart => Some(1),
            Self::Steady => Some(2),
            Self::Closing => Some(3),
            Self::Closed | Self::Failed(_) => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SlowStartExit {
    pub reason: ExitReason,
    /// In segments, before any reduction.
    pub cwnd: f64,
    /// Since the flow's first SYN.
    pub after: Span,
    pub rounds: u32,
}

/// One flow, live or ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FlowRecord {
    /// Unique in the run.
    pub id: u64,
    pub variant: VariantId,
    pub state: FlowState,
    pub source_port: u16,
    pub target: u16,
    pub started: Instant,
    pub bytes_acked: Bytes,
    pub segments_retransmitted: u64,
    /// Over the time that it was sending.
    pub goodput_bps: f64,
    pub min_rtt: Option<Span>,
    pub smoothed_rtt: Option<Span>,
    /// In segments.
    pub cwnd: f64,
    pub mss: u16,
    /// From the first SYN to the ACK of the last byte of a transfer of a set size.
    pub completion: Option<Span>,
    pub slow_start: Option<SlowStartExit>,
}
