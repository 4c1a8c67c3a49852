//! Where the worker's time goes with every packet paced, by sampling it with perf.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ssgen_hw_tests::{Run, binary};

use crate::figures::{Bench, Goal};
use crate::runs::{FLAT_OUT, completed};

/// A function belongs to the first stage that has a part of its name. Stages are not inlined into each other.
const STAGES: [(&str, &[&str]); 5] = [
    ("rings and buffers", &["ssgen_ring", "runtime::port", "runtime::rings", "memmove"]),
    ("building frames", &["framer", "Transmit::build", "write_burst"]),
    (
        "pacing, sending and the path",
        &[
            "worker::send",
            "worker::pacer",
            "worker::calendar",
            "worker::wheel",
            "::path::",
            "admit_departing",
        ],
    ),
    (
        "parsing and taking in ACKs",
        &[
            "receive",
            "classify",
            "lone_acks",
            "flows::",
            "accounts",
            "timers",
            "ssgen_tcp",
            "ssgen_congestion",
        ],
    ),
    ("the loop, the clock and all else", &[""]),
];

pub fn cycles_by_stage(bench: &Bench) -> Result<()> {
    let cycles_per_nano = tsc_per_nano();
    let stages = bench.take(|| Ok(nanos_per_packet()?.map(|nanos| nanos * cycles_per_nano)))?;
    for ((name, _), cycles) in STAGES.iter().zip(stages) {
        cycles.show(&format!("TSC cycles per packet: {name}"), Goal::None);
    }
    Ok(())
}

fn tsc_per_nano() -> f64 {
    let (began, first) = (Instant::now(), ssgen_dpdk::cycles());
    std::thread::sleep(Duration::from_millis(100));
    (ssgen_dpdk::cycles() - first) as f64 / began.elapsed().as_nanos() as f64
}

fn nanos_per_packet() -> Result<[f64; STAGES.len()]> {
    let folder = tempfile::tempdir()?;
    let data = folder.path().join("perf.data");
    let mut record = Command::new("perf");
    record
        .args(["record", "--quiet", "--event", "cpu-clock", "--freq", "2000", "--output"])
        .arg(&data)
        .arg(binary()?);
    let ended = completed(Run::start(record, &format!("{FLAT_OUT} --burst 1"))?)?;
    let packets = ended.number("totals.segments_sent")?;

    let samples = Command::new("perf")
        .args(["script", "--fields", "comm,period,ip,sym", "--input"])
        .arg(&data)
        .output()?;
    let mut nanos = [0.0; STAGES.len()];
    for line in
        String::from_utf8_lossy(&samples.stdout).lines().filter(|line| line.trim().starts_with("worker"))
    {
        let period: f64 = line.split_whitespace().nth(1).unwrap_or_default().parse()?;
        let stage = STAGES.iter().position(|(_, parts)| parts.iter().any(|part| line.contains(part)));
        nanos[stage.unwrap_or(STAGES.len() - 1)] += period / packets;
    }
    ensure!(nanos.iter().any(|&nanos| nanos > 0.0), "perf took no sample of the worker");
    Ok(nanos)
}
