//! Counts the instructions that a worker spends on a packet. The count does not depend on the host's load.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

const PATH: &str = "flows=100 link_rate=10G rtt=10ms duration=400ms ack=delayed";

/// Each case's name, and its settings.
pub const CASES: [(&str, &str); 5] = [
    ("bursts of 44 segments", "burst=44"),
    ("--burst 1", "burst=1"),
    ("--burst 1 in steady avoidance", "burst=1 ssthresh=60"),
    ("--burst 1 with bbr", "burst=1 cc=bbr"),
    ("--burst 1 with 0.1% loss", "burst=1 loss=0.1%"),
];

/// For each data packet, with its share of ACKs. `polled` is the program of that name.
pub fn instructions_per_packet(polled: &Path, settings: &str) -> Result<f64> {
    instructions_on(polled, &format!("{PATH} {settings}"))
}

/// The same in any scenario.
pub fn instructions_on(polled: &Path, scenario: &str) -> Result<f64> {
    let counts = tempfile::NamedTempFile::new()?;
    let output = Command::new("valgrind")
        .args(["--quiet", "--tool=callgrind", "--toggle-collect=*Worker::turn"])
        .arg(format!("--callgrind-out-file={}", counts.path().display()))
        .arg(polled)
        .args(scenario.split(' '))
        .output()
        .context("cannot run valgrind; install it")?;
    ensure!(output.status.success(), "callgrind failed: {}", String::from_utf8_lossy(&output.stderr));
    let packets: f64 = String::from_utf8_lossy(&output.stdout).trim().parse()?;
    let counts = std::fs::read_to_string(counts.path())?;
    let total =
        counts.lines().find_map(|line| line.strip_prefix("totals:")).context("callgrind gave no total")?;
    let instructions: f64 = total.trim().parse()?;
    ensure!(instructions > packets, "callgrind did not find Worker::turn");
    Ok(instructions / packets)
}
