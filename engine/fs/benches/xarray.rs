//! Inserts into one tree from one thread and from two, beside trees behind a lock.
//!
//! `cargo bench -p tierkv-fs --bench xarray`

use std::collections::BTreeMap;
use std::hint::spin_loop;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Instant;

use parking_lot::Mutex;
use tierkv_fs::xarray::{Entry, XArray};

/// The pages of a 2 GiB file.
const PAGES: u64 = 1 << 19;
/// The pages of a 512 KiB stripe.
const RUN: usize = 128;
const ROUNDS: usize = 41;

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
    let absent = AtomicUsize::new(threads);
    let insert = |share: &[u64]| {
        // The clock starts once every thread is on a core.
        absent.fetch_sub(1, SeqCst);
        while absent.load(SeqCst) > 0 {
            spin_loop();
        }
        let start = Instant::now();
        share.iter().for_each(|&index| tree.add(index));
        (start, Instant::now())
    };
    let (starts, ends): (Vec<_>, Vec<_>) = thread::scope(|scope| {
        let shares = indexes.chunks(indexes.len() / threads);
        let running = Vec::from_iter(shares.map(|share| scope.spawn(|| insert(share))));
        running.into_iter().map(|thread| thread.join().unwrap()).unzip()
    });
    let elapsed = *ends.iter().max().unwrap() - *starts.iter().min().unwrap();
    indexes.len() as f64 / elapsed.as_secs_f64() / 1e6
}

/// The median and the quartiles.
fn median_and_spread(samples: impl Iterator<Item = f64>) -> String {
    let mut samples = Vec::from_iter(samples);
    samples.sort_by(f64::total_cmp);
    let (low, high) = (samples[samples.len() / 4], samples[samples.len() * 3 / 4]);
    format!("{:6.2} ({low:.2} to {high:.2})", samples[samples.len() / 2])
}

/// Every page once, in shuffled runs of `run` adjacent pages.
fn shuffled(run: usize) -> Vec<u64> {
    let mut starts = Vec::from_iter((0..PAGES).step_by(run));
    fastrand::Rng::with_seed(1).shuffle(&mut starts);
    starts.into_iter().flat_map(|start| start..start + run as u64).collect()
}

fn main() {
    // Otherwise each tree's memory goes back to the kernel, and the next one measures page faults.
    #[cfg(target_env = "gnu")]
    // SAFETY: this only sets a number, and no other thread is running.
    unsafe {
        libc::mallopt(libc::M_TRIM_THRESHOLD, i32::MAX)
    };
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
