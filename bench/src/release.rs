//! The cases in which every packet costs a flow's whole turn, against a build of release e9af258.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use ssgen_hw_tests::{Ended, binary};

use crate::figures::{Bench, Goal};
use crate::memif::with_sink_of;
use crate::runs::{flows_per_second, mean_from, packet_rate, packets, run};

/// For the default duration, so that most of the run is past the receiver's quick ACKs.
const BASE: &str = "--flows 1000 --link-rate none --rtt 10ms --interval 250ms";

/// This ssgen, and the release.
fn programs() -> Result<[PathBuf; 2]> {
    let release = std::env::var_os("SSGEN_RELEASE").context("set SSGEN_RELEASE, or use `make bench`")?;
    Ok([binary()?, release.into()])
}

pub fn paced(bench: &Bench) -> Result<()> {
    let [ours, release] = programs()?;
    let rate = |program: &Path, flags| packet_rate(&run(program, &format!("{BASE} {flags}"))?);
    let [base, old_base, paced, old_paced] = bench.take(|| {
        Ok([rate(&ours, "")?, rate(&release, "")?, rate(&ours, "--burst 1")?, rate(&release, "--burst 1")?])
    })?;
    base.times(1e-6).show("the base, in bursts of 64 KiB, Mpps", Goal::None);
    base.over(&old_base).show("  of the release's", Goal::AtLeast(1.0));
    paced.times(1e-6).show("the base with --burst 1, Mpps", Goal::None);
    paced.over(&old_paced).show("  of the release's", Goal::AtLeast(2.5));
    paced.over(&base).show("  of the base", Goal::AtLeast(0.5));
    Ok(())
}

/// Slow start overshoots in the first second, and the next one repairs the losses. The link bounds that second's mean,
/// so its slowest tenth says more of the worker.
pub fn overshoot(bench: &Bench) -> Result<()> {
    const FLAGS: &str =
        "--flows 1000 --cc standard --link-rate 100G --rtt 100ms --duration 2s --interval 100ms";
    let [ours, release] = programs()?;
    let slowest = |ended: &Ended| {
        let tenths = ended.get("intervals").as_array().into_iter().flatten().skip(10);
        tenths.filter_map(packets).reduce(f64::min).context("the run had too few intervals")
    };
    let [rate, least, timeouts, old_rate, old_least] = bench.take(|| {
        let (new, old) = (run(&ours, FLAGS)?, run(&release, FLAGS)?);
        let (rate, old_rate) = (mean_from(&new, 10, packets)?, mean_from(&old, 10, packets)?);
        Ok([rate, slowest(&new)?, new.number("totals.timeouts")?, old_rate, slowest(&old)?])
    })?;
    rate.times(1e-6).show("recovery of 1,000 flows on 100G, Mpps", Goal::None);
    rate.over(&old_rate).show("  of the release's", Goal::AtLeast(2.5));
    least.times(1e-6).show("  its slowest tenth of a second, Mpps", Goal::None);
    least.over(&old_least).show("    of the release's", Goal::AtLeast(2.5));
    timeouts.show("  timeouts", Goal::AtMost(0.0));
    Ok(())
}

pub fn connections(bench: &Bench) -> Result<()> {
    const FLAGS: &str = "--flows 1000 --bytes 1 --pause 0s --duration 2s";
    let [ours, release] = programs()?;
    let rate = |program: &Path| {
        flows_per_second(&with_sink_of(program, "", |wiring| run(program, &format!("{wiring} {FLAGS}")))?.0)
    };
    let [new, old] = bench.take(|| Ok([rate(&ours)?, rate(&release)?]))?;
    new.show("one-byte transfers a second over memif", Goal::None);
    new.over(&old).show("  of the release's", Goal::AtLeast(3.0));
    Ok(())
}
