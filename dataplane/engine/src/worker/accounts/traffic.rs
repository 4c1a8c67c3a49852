//! Turning what a flow's TCP did into counts.

use std::mem::swap;

use ssgen_config::Plan;
use ssgen_congestion::{Bytes, Exit, Instant, Signal, Span};
use ssgen_tcp::Events;

use super::breakdown::Breakdown;
use super::meter::Meter;
use super::recorder::Recorder;
use super::{exits, time};
use crate::channel::{ControlChannel, IntervalMark};
use crate::histogram::Histogram;
use crate::stats::{
    Failure, FineNanos, FlowState, MAX_VARIANTS, Received, RecentRtts, Snapshot, Traffic, VariantCounters,
    VariantHistograms, VariantId, VariantStats, completion_histogram,
};
use crate::worker::table::{Course, Flow, FlowTable, Slot};

pub struct Accounts {
    /// Indexed by `VariantId`.
    pub variants: Vec<VariantStats>,
    pub received: Received,
    pub download_micros: Histogram<10, 0>,
    breakdown: Breakdown,
    pub meter: Meter,
    pub recorder: Recorder,
    pub ip_header_len: u16,
    /// For each variant, whether its group is a reverse one.
    is_reverse: Vec<bool>,
    /// When the first flow connected, and so began to send. Later SYNs may have met that load.
    first_data: Instant,
    is_warm: bool,
    sending_ended: Option<Instant>,
}

/// How far a flow has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    acked: Bytes,
    delivered: Bytes,
}

impl Progress {
    /// Of a flow that has nothing SACKed.
    #[inline(always)]
    pub fn in_order(flow: &Flow) -> Self {
        Self { acked: flow.sender.bytes_acked(), delivered: flow.sender.bytes_acked() }
    }

    #[inline(always)]
    pub fn of(table: &mut FlowTable, slot: Slot) -> Self {
        let tcp = table.sending(slot);
        Self { acked: tcp.sender.bytes_acked(), delivered: tcp.bytes_delivered() }
    }
}

impl Accounts {
    pub fn new(plan: &Plan, meter: Meter, recorder: Recorder) -> Self {
        let (mut variants, mut is_reverse) =
            (Vec::with_capacity(MAX_VARIANTS), Vec::with_capacity(MAX_VARIANTS));
        variants.resize_with(plan.groups.len(), VariantStats::default);
        is_reverse.extend(plan.groups.iter().map(|group| group.reverse));
        let ip_header_len = plan.network.ip_header_len();
        Self {
            breakdown: Breakdown::new(plan.recording.breakdown_interval, variants.len()),
            variants,
            received: Received::default(),
            download_micros: completion_histogram(),
            meter,
            recorder,
            ip_header_len,
            is_reverse,
            first_data: Instant::NEVER,
            is_warm: false,
            sending_ended: None,
        }
    }

    /// There must be fewer than `MAX_VARIANTS`.
    pub fn add_variant(&mut self, histograms: VariantHistograms, interval_rtts: RecentRtts) {
        let traffic_before_drain = self.sending_ended.map(|_| Traffic::default());
        let counters = VariantCounters { traffic_before_drain, ..VariantCounters::default() };
        self.variants.push(VariantStats { counters, histograms });
        self.is_reverse.push(false);
        self.breakdown.add_variant(interval_rtts);
    }

    pub fn set_direction(&mut self, variant: usize, is_reverse: bool) {
        self.is_reverse[variant] = is_reverse;
    }

    #[inline(always)]
    pub fn variant_of(&mut self, flow: &Flow) -> &mut VariantStats {
        &mut self.variants[usize::from(flow.variant)]
    }

    pub fn move_to(&mut self, flow: &mut Flow, stage: FlowState) {
        self.variant_of(flow).counters.move_flow(&mut flow.stage, stage);
    }

    pub fn count_start(&mut self, flow: &Flow) {
        let counters = &mut self.variant_of(flow).counters;
        counters.lifecycle.flows_started += 1;
        counters.open[0] += 1;
    }

    pub fn count_established(&mut self, table: &mut FlowTable, slot: Slot, now: Instant) {
        self.count_time(table, slot, now);
        let rtt = table[slot].sender.min_rtt().filter(|&rtt| now - rtt <= self.first_data);
        let counters = &mut self.variant_of(&table[slot]).counters;
        counters.lifecycle.flows_established += 1;
        counters.baseline_rtt = counters.baseline_rtt.into_iter().chain(rtt).min();
        self.first_data = self.first_data.min(now);
        self.move_to(&mut table[slot], FlowState::SlowStart);
    }

    #[inline(always)]
    pub fn rtts_of(&mut self, variant: VariantId) -> &mut FineNanos {
        self.breakdown.latest_rtts(variant.into())
    }

    #[inline(always)]
    pub fn count_rtt(&mut self, variant: VariantId, rtt: Span) {
        self.rtts_of(variant).record(rtt.0);
    }

    #[inline(always)]
    pub fn count_sent(&mut self, flow: &Flow, segments: u32, payload: u32, ip_bytes: u32) {
        let traffic = &mut self.variant_of(flow).counters.traffic;
        traffic.segments_sent += u64::from(segments);
        traffic.bytes_sent += u64::from(payload);
        traffic.ip_bytes_sent += u64::from(ip_bytes);
    }

    #[inline]
    pub fn count_retransmitted(&mut self, table: &mut FlowTable, slot: Slot, segments: u32, payload: u32) {
        let traffic = &mut self.variant_of(&table[slot]).counters.traffic;
        traffic.segments_retransmitted += u64::from(segments);
        traffic.bytes_retransmitted += u64::from(payload);
        table.stats[slot.index()].segments_retransmitted += u64::from(segments);
    }

    #[inline(always)]
    pub fn count_progress(&mut self, flow: &Flow, before: Progress, after: Progress) {
        let headers = u64::from(self.ip_header_len + flow.tcb.header_len());
        let traffic = &mut self.variant_of(flow).counters.traffic;
        // A window's worth at most, so the division can be a short one.
        let (delivered, mss) =
            (after.delivered.0.wrapping_sub(before.delivered.0) as u32, u32::from(flow.tcb.mss()));
        // A segment's headers count when its first byte does, however the peer splits its ACKs.
        let begun = |bytes: Bytes| bytes.0.div_ceil(mss.into());
        let segments = match delivered % mss {
            0 => u64::from(delivered / mss),
            _ => begun(after.delivered) - begun(before.delivered),
        };
        traffic.bytes_acked += after.acked.0.wrapping_sub(before.acked.0);
        traffic.bytes_delivered += u64::from(delivered);
        traffic.ip_bytes_delivered += u64::from(delivered) + segments * headers;
    }

    pub fn count_events(&mut self, table: &mut FlowTable, slot: Slot, events: Events, now: Instant) {
        let (flow, stats) = table.flow_and_stats(slot);
        let variant = &mut self.variants[usize::from(flow.variant)];
        if flow.exit_is_open && events.intersects(Events::ROUND | Events::RECOVERED | Events::UNDO) {
            exits::review(variant, flow, stats, events);
        }
        if !(events - Events::ROUND - Events::ESTABLISHED).is_empty() {
            self.count_trouble(table, slot, events, now);
        }
        if events.contains(Events::ROUND) {
            self.count_time(table, slot, now);
            let (flow, stats) = table.flow_and_stats(slot);
            stats.rounds += u32::from(!flow.window.has_exited() && stats.exit_reason.is_none());
            stats.begin_round(flow);
        }
    }

    fn count_trouble(&mut self, table: &mut FlowTable, slot: Slot, events: Events, now: Instant) {
        if events.contains(Events::TIMEOUT) {
            // The silence began with the last ACK.
            self.count_time(table, slot, table[slot].sender.last_event());
            table.stats[slot.index()].timed_out = true;
            self.count_time(table, slot, now);
        }
        let (flow, stats) = table.flow_and_stats(slot);
        if events.intersects(Events::RECOVERY | Events::TIMEOUT) {
            (stats.last_signal, stats.repaired) = (Some(Signal::Loss), true);
        } else if events.contains(Events::ECN) {
            stats.last_signal = Some(Signal::Ecn);
        } else if events.contains(Events::UNDO) && !flow.window.has_exited() {
            stats.last_signal = None;
        }
        let count = |event| u64::from(events.contains(event));
        self.meter.counters.arena_exhausted += count(Events::ARENA_FULL);
        let counters = &mut self.variant_of(flow).counters.lifecycle;
        counters.spurious_recoveries += count(Events::UNDO);
        counters.recoveries += count(Events::RECOVERY);
        counters.timeouts += count(Events::TIMEOUT);
        counters.ecn_reductions += count(Events::ECN);
        counters.zero_window_probes += count(Events::WINDOW_PROBE);
        counters.syn_retries += count(Events::SYN_RETRY);
    }

    /// Counts the flow's time up to `until`, or to the end of the sending time.
    pub fn count_time(&mut self, table: &mut FlowTable, slot: Slot, until: Instant) {
        let (flow, stats) = table.flow_and_stats(slot);
        let (until, overloaded) = (until.min(self.sending_ended.unwrap_or(until)), self.meter.overloaded);
        time::count(&mut self.variant_of(flow).counters.limits, flow, stats, until, overloaded);
    }

    /// A flow that timed out has had data delivered again.
    #[cold]
    pub fn end_timeout(&mut self, table: &mut FlowTable, slot: Slot, now: Instant) {
        self.count_time(table, slot, now);
        table.stats[slot.index()].timed_out = false;
    }

    pub fn note_exit(&mut self, table: &mut FlowTable, slot: Slot, now: Instant, exit: Exit) {
        let (flow, stats) = table.flow_and_stats(slot);
        exits::note(self.variant_of(flow), flow, stats, exit, now - stats.started);
    }

    pub fn count_lower_mss(&mut self, flow: &Flow, mss: u16) {
        let counters = &mut self.variant_of(flow).counters;
        counters.lifecycle.mss_reductions += 1;
        counters.lowered_mss = Some(counters.lowered_mss.map_or(mss, |lowest| lowest.min(mss)));
    }

    pub fn count_completion(&mut self, flow: &Flow, completion: Span) {
        self.variant_of(flow).histograms.completion_micros.record((completion.0 + 500) / 1000);
    }

    /// `abandoned` is a flow that was still connecting when the run ended.
    pub fn count_end(
        &mut self,
        table: &mut FlowTable,
        slot: Slot,
        failure: Option<Failure>,
        abandoned: bool,
    ) {
        let goodput_bps = table.final_goodput(slot);
        let (flow, stats) = table.flow_and_stats(slot);
        let variant = self.variant_of(flow);
        exits::count(variant, flow, stats);
        let counters = &mut variant.counters;
        match failure {
            _ if abandoned => counters.lifecycle.flows_abandoned += 1,
            Some(failure) => {
                counters.lifecycle.flows_failed += 1;
                counters.failures[failure as usize] += 1;
            }
            None => counters.lifecycle.flows_closed += 1,
        }
        if stats.course != Course::TooYoung {
            counters.fairness.record(goodput_bps);
        }
        counters.move_flow(&mut flow.stage, failure.map_or(FlowState::Closed, FlowState::Failed));
    }

    /// Sends out the totals so far. The last mark must not be lost.
    pub fn mark(&mut self, at: Instant, is_last: bool, channel: &ControlChannel) {
        self.breakdown.on_mark(at, is_last, &mut self.variants, &channel.figures);
        let (traffic, bytes_received) = (Traffic::default(), self.received.counters.bytes_received);
        let mut mark = IntervalMark { at, traffic, reverse: traffic, bytes_received };
        for (stats, &is_reverse) in self.variants.iter().zip(&self.is_reverse) {
            mark.traffic += stats.counters.traffic;
            if is_reverse {
                mark.reverse += stats.counters.traffic;
            }
        }
        if is_last {
            channel.intervals.force_push(mark);
        } else {
            let _ = channel.intervals.push(mark);
        }
    }

    pub fn end_warm_up(&mut self) {
        self.is_warm = true;
        self.received.in_warm_up = self.received.counters.bytes_received;
        self.download_micros.clear();
        self.breakdown.pass_rtts_on(&mut self.variants);
        for VariantStats { counters, histograms } in &mut self.variants {
            (counters.traffic_in_warm_up, counters.limits_in_warm_up) = (counters.traffic, counters.limits);
            counters.rtt_range = None;
            histograms.rtt_nanos.clear();
            histograms.completion_micros.clear();
        }
    }

    pub fn end_sending(&mut self, at: Instant) {
        self.sending_ended = Some(at);
        self.received.before_drain = Some(self.received.counters.bytes_received);
        for variant in &mut self.variants {
            variant.counters.traffic_before_drain = Some(variant.counters.traffic);
        }
    }

    /// Copies the counters, and trades the histograms for the snapshot's empty ones.
    pub fn fill(&mut self, snapshot: &mut Snapshot) {
        self.breakdown.pass_rtts_on(&mut self.variants);
        for (theirs, ours) in snapshot.variants.iter_mut().zip(&mut self.variants) {
            let recent = ours.histograms.rtt_nanos.range().map(|(least, most)| (Span(least), Span(most)));
            let ranges = ours.counters.rtt_range.into_iter().chain(recent);
            ours.counters.rtt_range = ranges.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
            theirs.counters = ours.counters;
            swap(&mut theirs.histograms, &mut ours.histograms);
        }
        swap(&mut self.meter.pacing_lateness, &mut snapshot.pacing_lateness_nanos);
        swap(&mut self.download_micros, &mut snapshot.download_micros);
        snapshot.received = self.received;
        snapshot.is_warm = self.is_warm;
        snapshot.sending_ended = self.sending_ended;
        snapshot.worker = self.meter.counters;
        snapshot.worker.trace_drops = self.recorder.trace_drops;
        snapshot.worker.capture_drops = self.recorder.capture_drops;
        snapshot.longest_stall = self.meter.longest_stall;
        snapshot.longest_path_lag = self.meter.longest_path_lag;
    }
}
