//! The file layer on the simulated disk: random work, faults and crashes, checked against a model.
//!
//! Everything follows from a seed. `TIERKV_SEED=n` repeats one run, `TIERKV_SIM_TRACE=1` prints its
//! calls, and `TIERKV_POWER_LOSSES=n` goes on from `TIERKV_FIRST_SEED` until there have been that
//! many.

mod checkpoints;
mod files;
mod history;
mod life;
mod logs;
mod membership;
mod run;
mod setup;
mod threads;

use tierkv_fs::io::sim::{Call, Fault, Rule};

use run::Run;

/// A broken promise, in words.
type Verdict<T = ()> = Result<T, String>;

fn number_from(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().expect("a whole number"))
}

#[test]
fn crashes_lose_nothing_that_was_promised() {
    if let Some(seed) = number_from("TIERKV_SEED") {
        return println!("{:#?}", Run::new(seed).finish().unwrap());
    }
    let wanted = number_from("TIERKV_POWER_LOSSES").unwrap_or(600);
    let (mut tally, mut failures) = (run::Tally::default(), Vec::new());
    for seed in number_from("TIERKV_FIRST_SEED").unwrap_or(0).. {
        match Run::new(seed).finish() {
            Ok(outcome) => tally.add(&outcome),
            Err(failure) => failures.push(format!("TIERKV_SEED={seed}: {failure}")),
        }
        if tally.power_losses >= wanted || failures.len() == 20 {
            break;
        }
    }
    println!("{tally:#?}");
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn a_seed_repeats_its_run_exactly() {
    for seed in 0..10 {
        assert_eq!(Run::new(seed).finish(), Run::new(seed).finish());
    }
    assert_ne!(Run::new(0).finish(), Run::new(1).finish());
}

#[test]
fn a_sync_that_is_left_out_is_noticed() {
    let omissions = [
        (Call::Sync, ".part", "holds a wrong byte"),
        (Call::Sync, "table-", "bytes instead of"),
        (Call::Sync, ".log", "synced bytes"),
        (Call::Persist, "TIERKV.ring", "has lost"),
        (Call::Persist, "/pmem/tier", "has lost"),
        (Call::SyncDir, "/db", "is missing"),
        (Call::SyncDir, "/ssd", "is missing"),
    ];
    for (call, path, complaint) in omissions {
        let omission = Rule::new(Fault::Skipped).on(&[call]).path(path);
        let mut failures =
            (0..300).filter_map(|seed| Run::new(seed).omitting(&omission).finish().err());
        assert!(failures.any(|failure| failure.contains(complaint)), "{omission:?}");
    }
}
