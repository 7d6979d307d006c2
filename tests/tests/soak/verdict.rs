//! The bounds that a run is held to.

use std::time::{Duration, Instant};

use crate::{
    MIB,
    calls::Call,
    probe::Measure,
    recorder::{Phase, Sample},
    summary::Third,
};

/// A run of fewer laps is judged by counts alone, against fixed ceilings.
pub const COMPARED_LAPS: u64 = 3;

/// What tables and blob files may hold beside the live data, once the clients rest.
pub const DEAD_BYTES_ALLOWED: u64 = 32 * MIB;

pub const MOST_LOGS: u64 = 100;
/// For a few megabytes of live data in under 20 namespaces.
const CEILINGS: [(Measure, u64); 3] =
    [(Measure::LOGS, MOST_LOGS), (Measure::FILES, 400), (Measure::DESCRIPTORS, 400)];

/// The last third may exceed the first by a quarter, and by this much more.
const GROWTH_ALLOWED: [(Measure, u64); 7] = [
    (Measure::MEMORY, 16 * MIB),
    (Measure::DISK, 48 * MIB),
    (Measure::TABLES, 16 * MIB),
    (Measure::FILES, 30),
    (Measure::LOGS, 20),
    (Measure::DESCRIPTORS, 30),
    (Measure::THREADS, 8),
];

/// Scans that begin where dead entries gather.
const HEAD_READS: [Call; 4] = [Call::QueueHead, Call::StackTop, Call::LogHead, Call::OldestPoint];

/// Three times the 20 s in which space should come back, for a busy machine.
const UPKEEP_PATIENCE: Duration = Duration::from_secs(60);

pub fn memory_allowed(budget: u64) -> u64 {
    budget + budget / 10
}

/// Gives the server time to bring about `condition` by itself.
pub async fn comes_true(mut condition: impl AsyncFnMut() -> bool) -> bool {
    let started = Instant::now();
    while !condition().await {
        if started.elapsed() > UPKEEP_PATIENCE {
            return false;
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    true
}

/// Each fault of the samples, with its subject.
pub fn faults(samples: &[Sample]) -> Vec<(String, String)> {
    let mut faults = broken_ceilings(samples);
    if samples.last().is_some_and(|sample| sample.lap + 1 >= COMPARED_LAPS) {
        let [first, last] = Third::first_and_last(samples);
        faults.extend(grown_usage(&first, &last));
        faults.extend(slow_calls(&first, &last));
    }
    faults
}

fn broken_ceilings(samples: &[Sample]) -> Vec<(String, String)> {
    let mut faults = Vec::new();
    let percent = |sample: &Sample| 100 * sample.usage.memory_bytes / sample.budget;
    let over = samples.iter().filter(|it| it.usage.memory_bytes > memory_allowed(it.budget));
    if let Some(worst) = over.max_by_key(|sample| percent(sample)) {
        let (share, budget, phase) = (percent(worst), worst.budget / MIB, worst.phase);
        faults.push(("memory".into(), format!("reached {share}% of {budget} MiB in {phase:?}")));
    }
    for (measure, ceiling) in CEILINGS {
        // The data that fills the disk is live, and may take as many files as it needs.
        let is_bound =
            |it: &&Sample| it.phase != Phase::FullDisk || measure.name == Measure::LOGS.name;
        let most =
            samples.iter().filter(is_bound).map(|it| (measure.of)(&it.usage)).max().unwrap_or(0);
        if most > ceiling {
            faults.push((measure.name.into(), format!("reached {most}, over {ceiling}")));
        }
    }
    faults
}

fn grown_usage(first: &Third, last: &Third) -> impl Iterator<Item = (String, String)> {
    GROWTH_ALLOWED.into_iter().filter_map(|(measure, allowed)| {
        let (first, last) = (first.usage(measure)?, last.usage(measure)?);
        let fault = (format!("{} grew", measure.name), format!("from {first} to {last}"));
        (last > first + first / 4 + allowed).then_some(fault)
    })
}

/// What other programs on the machine can add to the median time of a call.
fn noise_micros(call: Call) -> u64 {
    match call {
        // These are timed only a few times a lap.
        Call::Configure | Call::Backup | Call::Reopen => 1_000_000,
        // These wait for the disk.
        Call::Swap | Call::LargePut | Call::Compact => 100_000,
        Call::CreateNamespace | Call::DropNamespace => 100_000,
        _ => 5_000,
    }
}

fn slow_calls(first: &Third, last: &Third) -> impl Iterator<Item = (String, String)> {
    let slowed = Call::ALL.iter().filter_map(|&call| {
        let (first, last) = (first.latency(call)?, last.latency(call)?);
        let fault = (format!("{} slowed", call.name()), format!("from {first} to {last} µs"));
        (last > 3 * first + noise_micros(call)).then_some(fault)
    });
    // Dead entries may gather and be swept away in every lap alike, which the thirds would hide.
    let cluttered = HEAD_READS.into_iter().filter_map(|call| {
        let (get, scan) = (last.latency(Call::Get)?, last.latency(call)?);
        let fault = (call.name().into(), format!("takes {scan} µs, and a get {get} µs"));
        (scan > 10 * get + 2_000).then_some(fault)
    });
    slowed.chain(cluttered)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{probe::Usage, recorder::Latency};

    /// The subjects of the faults of a level run whose last lap is changed.
    fn subjects(laps: u64, change: impl Fn(&mut Sample)) -> Vec<String> {
        let latency = Latency { median: 500, longest: 500 };
        let mut samples = Vec::from_iter((0..laps).map(|lap| Sample {
            lap,
            phase: Phase::Steady,
            budget: 100 * MIB,
            usage: Usage { memory_bytes: 100 * MIB, files: 50, ..Usage::default() },
            latencies: Call::ALL.iter().map(|&call| (call, latency)).collect(),
        }));
        change(samples.last_mut().unwrap());
        faults(&samples).into_iter().map(|(subject, _)| subject).collect()
    }

    fn slow_queue(sample: &mut Sample) {
        sample.latencies.insert(Call::QueueHead, Latency { median: 30_000, longest: 30_000 });
    }

    #[test]
    fn a_short_run_is_judged_by_ceilings_and_never_by_times() {
        assert_eq!(subjects(1, |it| it.usage.memory_bytes = 111 * MIB), ["memory"]);
        assert_eq!(subjects(1, |it| it.usage.logs = MOST_LOGS + 1), ["logs"]);
        assert!(subjects(1, slow_queue).is_empty());
    }

    #[test]
    fn a_long_run_is_judged_by_growth_too() {
        assert!(subjects(3, |it| it.usage.files = 60).is_empty());
        assert_eq!(subjects(3, |it| it.usage.files = 100), ["files grew"]);
        assert_eq!(subjects(3, slow_queue), ["queue_head slowed", "queue_head"]);
    }
}
