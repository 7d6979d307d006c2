//! Inserts into one tree from one thread and from two, beside trees behind a lock.
//!
//! `cargo bench -p tierkv-fs --bench xarray`

use std::collections::BTreeMap;
use std::hint::black_box;
use std::thread;
use std::time::Instant;

use parking_lot::Mutex;
use tierkv_fs::xarray::{Entry, XArray};

/// The pages of a 16 GiB file.
const PAGES: u64 = 1 << 22;
/// The pages of a 512 KiB stripe.
const RUN: usize = 128;
const ROUNDS: usize = 9;

trait Tree: Default + Sync {
    fn add(&self, index: u64);
}

impl Tree for XArray {
    fn add(&self, index: u64) {
        self.insert(index, Entry::Frame(index as u32)).expect("each index is inserted once");
    }
}

impl Tree for Mutex<XArray> {
    fn add(&self, index: u64) {
        self.lock().add(index);
    }
}

impl Tree for Mutex<BTreeMap<u64, Entry>> {
    fn add(&self, index: u64) {
        self.lock().insert(index, Entry::Frame(index as u32));
    }
}

/// Millions of inserts a second.
fn rate<T: Tree>(indexes: &[u64], threads: usize) -> f64 {
    let tree = T::default();
    let start = Instant::now();
    thread::scope(|scope| {
        for share in indexes.chunks(indexes.len() / threads) {
            scope.spawn(|| share.iter().for_each(|&index| tree.add(index)));
        }
    });
    let seconds = start.elapsed().as_secs_f64();
    black_box(&tree);
    indexes.len() as f64 / seconds / 1e6
}

fn median_and_spread(samples: impl Iterator<Item = f64>) -> String {
    let mut samples = Vec::from_iter(samples);
    samples.sort_by(f64::total_cmp);
    let (low, high) = (samples[0], samples[samples.len() - 1]);
    format!("{:6.2} ({low:.2} to {high:.2})", samples[samples.len() / 2])
}

/// Every page once, in shuffled runs of `run` adjacent pages.
fn shuffled(run: usize) -> Vec<u64> {
    let mut starts = Vec::from_iter((0..PAGES).step_by(run));
    fastrand::Rng::with_seed(1).shuffle(&mut starts);
    starts.into_iter().flat_map(|start| start..start + run as u64).collect()
}

fn main() {
    type Side = (&'static str, fn(&[u64], usize) -> f64, usize);
    let sides: [Side; 4] = [
        ("XArray, 2 threads", rate::<XArray>, 2),
        ("XArray, 1 thread", rate::<XArray>, 1),
        ("XArray behind a mutex, 2 threads", rate::<Mutex<XArray>>, 2),
        ("BTreeMap behind a mutex, 2 threads", rate::<Mutex<BTreeMap<u64, Entry>>>, 2),
    ];
    for (pattern, indexes) in [("runs of 128 pages", shuffled(RUN)), ("random pages", shuffled(1))]
    {
        let round = |_| sides.map(|(_, rate, threads)| rate(&indexes, threads));
        let rounds = Vec::from_iter((0..ROUNDS).map(round));
        println!("{pattern:36} {:26} first row's lead", "million inserts a second");
        for (side, (name, ..)) in sides.iter().enumerate() {
            let rate = median_and_spread(rounds.iter().map(|round| round[side]));
            let lead = median_and_spread(rounds.iter().map(|round| round[0] / round[side]));
            println!("  {name:34} {rate:26} {lead}");
        }
    }
}
