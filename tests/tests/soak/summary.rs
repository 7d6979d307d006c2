//! The first and the last third of a run, side by side.

use crate::{
    MIB,
    calls::Call,
    probe::Measure,
    recorder::{Phase, Recorder, Sample},
};

/// Medians over part of a run. They come from its steady phases, which all do the same work.
pub struct Third<'a>(Vec<&'a Sample>);

impl<'a> Third<'a> {
    pub fn first_and_last(samples: &'a [Sample]) -> [Self; 2] {
        let laps = samples.last().map_or(0, |sample| sample.lap + 1);
        if laps >= 3 {
            let of = |laps: std::ops::Range<u64>| {
                Self(samples.iter().filter(|sample| laps.contains(&sample.lap)).collect())
            };
            return [of(0..laps / 3), of(laps - laps / 3..laps)];
        }
        let steady = Vec::from_iter(samples.iter().filter(|it| it.phase == Phase::Steady));
        let len = steady.len() / 3;
        [Self(steady[..len].to_vec()), Self(steady[steady.len() - len..].to_vec())]
    }

    pub fn usage(&self, measure: Measure) -> Option<u64> {
        median(self.steady().map(|sample| (measure.of)(&sample.usage)))
    }

    /// In microseconds. Calls that the steady phase never makes are taken from the others.
    pub fn latency(&self, call: Call) -> Option<u64> {
        let of = |sample: &&Sample| Some(sample.latencies.get(&call)?.median);
        median(self.steady().filter_map(of)).or_else(|| median(self.0.iter().filter_map(of)))
    }

    fn steady(&self) -> impl Iterator<Item = &&'a Sample> {
        self.0.iter().filter(|sample| sample.phase == Phase::Steady)
    }
}

fn median(figures: impl Iterator<Item = u64>) -> Option<u64> {
    let mut figures = Vec::from_iter(figures);
    figures.sort_unstable();
    figures.get(figures.len() / 2).copied()
}

pub fn print(recorder: &Recorder) {
    let samples = recorder.samples.borrow();
    let [first, last] = Third::first_and_last(&samples);
    let row = |name: &str, figures: [Option<u64>; 3], unit: u64, count: &str| {
        let decimals = if unit == 1 { 0 } else { 2 };
        let show = |figure: u64| format!("{:.decimals$}", figure as f64 / unit as f64);
        let [first, last, most] = figures.map(|figure| figure.map_or("-".into(), show));
        println!("{name:<22}{first:>12}{last:>12}{most:>12}{count:>10}");
    };
    println!("\n{:<22}{:>12}{:>12}{:>12}{:>10}", "", "first third", "last third", "most", "calls");
    for measure in Measure::ALL {
        let most = samples.iter().map(|sample| (measure.of)(&sample.usage)).max();
        let unit = if measure.name.ends_with("_bytes") { MIB } else { 1 };
        let figures = [first.usage(measure), last.usage(measure), most];
        row(&measure.name.replace("_bytes", ", MiB"), figures, unit, "");
    }
    for &call in Call::ALL {
        let most = samples.iter().filter_map(|it| Some(it.latencies.get(&call)?.longest)).max();
        let figures = [first.latency(call), last.latency(call), most];
        row(&format!("{}, ms", call.name()), figures, 1000, &recorder.count(call).to_string());
    }
    println!();
    for (subject, fault) in recorder.faults.borrow().iter() {
        println!("FAULT: {subject} {fault}");
    }
}
