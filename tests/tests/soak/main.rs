//! `make soak`: long, ordinary use of the real server, with level live data. Nothing else may grow.
//!
//! The server is judged from outside, through `/proc`, its directory and its API. A wrong answer
//! panics at once. Measures that are out of bounds are collected, and fail the run at its end.

mod administration;
mod bulk;
mod calls;
mod lap;
mod model;
mod probe;
mod recorder;
mod rig;
mod session;
mod summary;
mod table;
mod verdict;
mod workloads;

use std::time::Duration;

use crate::{lap::Soak, verdict::COMPARED_LAPS};

const MIB: u64 = 1 << 20;

/// Shorter laps are mostly warm-up, and so too unlike each other to be compared.
const SHORTEST_COMPARED_LAP: u64 = 60;
const USUAL_LAP: u64 = 300;

fn setting(name: &str, default: u64) -> u64 {
    let parse = |text: String| text.parse().unwrap_or_else(|_| panic!("{name} is not a number"));
    std::env::var(name).map_or(default, parse)
}

/// One lap, or the same number in each third of the run.
fn laps_in(seconds: u64) -> u64 {
    if seconds < COMPARED_LAPS * SHORTEST_COMPARED_LAP {
        return 1;
    }
    COMPARED_LAPS * (seconds / (COMPARED_LAPS * USUAL_LAP)).max(1)
}

#[tokio::test]
#[ignore = "`make soak` runs it"]
async fn nothing_grows_with_the_work_done() {
    let (seconds, seed) = (setting("TIERKV_SOAK_SECONDS", 20), setting("TIERKV_SOAK_SEED", 0));
    let laps = laps_in(seconds);
    println!("Seed {seed}: {laps} lap(s) of {} s.", seconds / laps);
    let run = async {
        let mut soak = Soak::start(seed, Duration::from_secs(seconds / laps)).await;
        for lap in 0..laps {
            soak.run_lap(lap).await;
        }
        soak.finish()
    };
    // Dying of the signal would leave the mount and the cgroup behind.
    tokio::select! {
        faults = Box::pin(run) => assert!(faults == 0, "seed {seed} met {faults} fault(s)"),
        _ = tokio::signal::ctrl_c() => panic!("interrupted"),
    }
}
