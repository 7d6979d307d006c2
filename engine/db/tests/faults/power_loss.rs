//! Crashes under running writers, flushes and compactions.
//!
//! `TIERKV_DB_POWER_LOSSES=n` goes on from `TIERKV_FIRST_SEED` until there have been that many. A
//! seed fixes the settings and the work, but not how the threads interleave.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::{iter, thread};

use fastrand::Rng;
use tierkv::{Db, KeyRange, Namespace, NamespaceOptions, WriteOptions};
use tierkv_fs::io::sim::{Call, Crash, Fault, Medium, Rule, SimDisk};

use crate::ledger::Ledger;
use crate::machine::{DIR, Machine, eventually, key, noise, prefix_held};

const LIVES: usize = 5;
const MOST_BATCHES: usize = 400;
const ATTEMPTS: usize = 3;
/// A run spends most of its time in RocksDB's pauses after errors.
const RUNS_AT_ONCE: usize = 4;

#[derive(Debug, Default)]
struct Tally {
    power_losses: AtomicU64,
    power_losses_in_recovery: AtomicU64,
    power_losses_with_persistent_memory: AtomicU64,
    kills: AtomicU64,
    faults: AtomicU64,
    acknowledged_batches: AtomicU64,
    crashes_in_bursts: AtomicU64,
    /// Compactions that were asked to move the values of blob files.
    collections: AtomicU64,
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Says whether calls may now fail for good.
fn arrange_faults(disk: &SimDisk, rng: &mut Rng) -> bool {
    if rng.bool() {
        let slow = [Call::Read, Call::Write, Call::Sync, Call::SyncDir, Call::Resize];
        disk.inject(Rule::new(Fault::Interrupted).on(&slow).one_in(8));
        disk.inject(Rule::new(Fault::Short).one_in(4));
    }
    let is_stormy = rng.u8(..4) == 0;
    if is_stormy {
        let error = Rule::new(pick(rng, &[Fault::Io, Fault::NoSpace])).times(rng.u64(1..4));
        disk.inject(match rng.u8(..3) {
            0 => error.on(&[Call::Sync, Call::Persist]).one_in(60),
            1 => error.on(&[Call::Read, Call::Write]).one_in(100),
            _ => error.one_in(400),
        });
    }
    is_stormy
}

/// One process's work.
struct Life<'a> {
    db: &'a Db,
    namespaces: &'a [Namespace],
    disk: &'a SimDisk,
    is_stormy: bool,
    separates: bool,
    /// Every write up to this sequence number has been promised to survive a power loss.
    synced: AtomicU64,
    tally: &'a Tally,
}

impl Life<'_> {
    /// An acknowledgement that counts.
    fn counted<T>(&self, result: tierkv::Result<T>) -> Option<T> {
        let result = result.inspect_err(|error| assert!(self.is_stormy, "healthy disk: {error}"));
        result.ok().filter(|_| !self.disk.has_crashed())
    }

    fn write(&self, ledger: &mut Ledger, mut rng: Rng) {
        let syncs_one_in = pick(&mut rng, &[2, 20, 200]);
        for _ in 0..rng.usize(..MOST_BATCHES) {
            let mut batch = ledger.next_batch(self.namespaces, &mut rng);
            let is_synced = rng.u8(..syncs_one_in) == 0;
            batch.sync(is_synced);
            // Repeating a batch changes nothing, and a success after a failure must be true.
            let attempt = |_| self.counted(self.db.write(&batch));
            let Some(sequence) = (0..ATTEMPTS).find_map(attempt) else { return };
            ledger.acknowledge(sequence);
            self.tally.acknowledged_batches.fetch_add(1, SeqCst);
            let is_durable = match rng.u16(..400) {
                0 => self.counted(self.db.flush()).is_some(),
                1 | 2 => self.counted(self.db.sync()).is_some(),
                3 | 4 if self.separates => {
                    self.tally.collections.fetch_add(1, SeqCst);
                    self.counted(self.db.compact()).is_some()
                }
                _ => false,
            };
            if is_synced || is_durable {
                self.synced.fetch_max(sequence, SeqCst);
            }
        }
    }
}

struct Run<'a> {
    rng: Rng,
    machine: Machine,
    has_persistent_memory: bool,
    namespaces: usize,
    ledgers: Vec<Ledger>,
    /// Acknowledged writes up to this sequence number must have survived.
    promised: u64,
    synced: u64,
    tally: &'a Tally,
}

impl<'a> Run<'a> {
    fn new(seed: u64, tally: &'a Tally) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut machine = Machine::new(rng.u64(..), rng.usize(..=4));
        machine.cache_pages = pick(&mut rng, &[4, 32, 512]);
        if seed % 2 == 1 {
            machine = machine.separating();
        }
        let pmem = Some(Medium::PersistentMemory);
        let tier = pick(&mut rng, &[None, None, pmem, pmem, Some(Medium::Ssd)]);
        Self {
            machine: tier.into_iter().fold(machine, Machine::with_tier),
            has_persistent_memory: tier == pmem,
            namespaces: rng.usize(1..=2),
            ledgers: (0..rng.usize(1..=3)).map(Ledger::new).collect(),
            promised: 0,
            synced: 0,
            rng,
            tally,
        }
    }

    fn finish(mut self, omission: Option<&Rule>) -> Result<(), String> {
        for _ in 0..LIVES {
            while self.rng.u8(..3) == 0 {
                self.crash_in_recovery();
            }
            self.live(omission)?;
        }
        self.recover()?.0.close().map_err(|error| error.to_string())?;
        let report = tierkv::offline::check(DIR, &self.machine.options()).unwrap();
        report.problems.first().map_or(Ok(()), |problem| Err(format!("check finds {problem}")))
    }

    fn plan_crash(&mut self, horizon: u64) -> Crash {
        let crash = pick(&mut self.rng, &[Crash::PowerLoss, Crash::PowerLoss, Crash::Kill]);
        self.machine.disk.crash_after(self.rng.u64(..horizon), crash);
        crash
    }

    fn crash_in_recovery(&mut self) {
        let crash = self.plan_crash(160);
        arrange_faults(&self.machine.disk, &mut self.rng);
        let _whatever_came_of_it = Db::open(DIR, self.machine.options());
        let was_cut_short = self.machine.disk.has_crashed() && crash == Crash::PowerLoss;
        self.tally.power_losses_in_recovery.fetch_add(u64::from(was_cut_short), SeqCst);
        self.reboot(crash);
    }

    fn live(&mut self, omission: Option<&Rule>) -> Result<(), String> {
        let (db, namespaces) = self.recover()?;
        let disk = &self.machine.disk.clone();
        omission.inspect(|&rule| disk.inject(rule.clone()));
        let is_stormy = arrange_faults(disk, &mut self.rng);
        let horizon = pick(&mut self.rng, &[100, 600, 1500]);
        let crash = self.plan_crash(horizon);
        let (synced, tally) = (AtomicU64::new(0), self.tally);
        let separates = self.machine.separates;
        let life =
            Life { db: &db, namespaces: &namespaces, disk, is_stormy, separates, synced, tally };
        thread::scope(|scope| {
            for ledger in &mut self.ledgers {
                let (life, rng) = (&life, self.rng.fork());
                scope.spawn(move || life.write(ledger, rng));
            }
        });
        (self.synced, self.promised) = (life.synced.into_inner(), u64::MAX);
        let is_in_burst = db.stats().fs.ring.capacity_bytes > 64 << 10;
        tally.crashes_in_bursts.fetch_add(is_in_burst.into(), SeqCst);
        drop(namespaces);
        if self.rng.u8(..3) == 0 && db.clone().close().is_ok() {
            drop(db);
            self.synced = if disk.has_crashed() { self.synced } else { u64::MAX };
        }
        self.reboot(crash);
        Ok(())
    }

    fn reboot(&mut self, crash: Crash) {
        self.tally.faults.fetch_add(self.machine.disk.faults_injected(), SeqCst);
        self.machine = self.machine.after(crash);
        if crash == Crash::Kill {
            self.tally.kills.fetch_add(1, SeqCst);
            return;
        }
        self.promised = self.synced;
        self.tally.power_losses.fetch_add(1, SeqCst);
        self.tally
            .power_losses_with_persistent_memory
            .fetch_add(u64::from(self.has_persistent_memory), SeqCst);
    }

    fn recover(&mut self) -> Result<(Db, Vec<Namespace>), String> {
        let db = Db::open(DIR, self.machine.options()).map_err(|it| format!("refused: {it}"))?;
        let namespace = |name: &&str| {
            db.namespace(name).or_else(|_| db.create_namespace(name, NamespaceOptions::new()))
        };
        let namespaces = ["default", "other"][..self.namespaces].iter().map(namespace);
        let namespaces = namespaces.collect::<Result<Vec<_>, _>>().map_err(|it| it.to_string())?;
        let cuts = self.ledgers.iter_mut().map(|ledger| ledger.recover(&namespaces));
        let cuts = cuts.collect::<Result<Vec<_>, _>>()?;
        let last_kept = cuts.iter().filter_map(|cut| cut.last_kept).max().unwrap_or(0);
        match cuts.iter().filter_map(|cut| cut.first_lost).min() {
            Some(lost) if lost <= self.promised => Err(format!("lost the promised write {lost}")),
            Some(lost) if lost < last_kept => Err(format!("a hole: lost {lost}, kept {last_kept}")),
            _ => Ok((db, namespaces)),
        }
    }
}

fn number_from(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().expect("a whole number"))
}

#[test]
fn a_kill_loses_no_write_and_a_power_loss_only_an_unsynced_tail() {
    let wanted = number_from("TIERKV_DB_POWER_LOSSES").unwrap_or(40);
    let first_seed = number_from("TIERKV_FIRST_SEED").unwrap_or(0);
    let (tally, seeds) = (Tally::default(), AtomicU64::new(first_seed));
    let failure_of_next = || {
        let seed = seeds.fetch_add(1, SeqCst);
        let failure = Run::new(seed, &tally).finish(None).err();
        failure.map(|why| format!("TIERKV_FIRST_SEED={seed}: {why}"))
    };
    let runs =
        || iter::from_fn(|| (tally.power_losses.load(SeqCst) < wanted).then(failure_of_next));
    let failures: Vec<_> = thread::scope(|scope| {
        let worker = |_| scope.spawn(|| Vec::from_iter(runs().flatten().take(3)));
        let workers = Vec::from_iter((0..RUNS_AT_ONCE).map(worker));
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    println!("{tally:#?}");
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(tally.crashes_in_bursts.load(SeqCst) > 0 && tally.collections.load(SeqCst) > 0);
}

#[test]
fn a_sync_that_is_left_out_is_noticed() {
    let omissions = [(Call::Persist, "", "lost the promised write"), (Call::Sync, ".part", ".sst")];
    for (call, path, complaint) in omissions {
        let omission = Rule::new(Fault::Skipped).on(&[call]).path(path);
        let run = |seed| Run::new(seed, &Tally::default()).finish(Some(&omission)).err();
        assert!((0..200).filter_map(run).any(|why| why.contains(complaint)), "{omission:?}");
    }
}

#[test]
fn a_sync_of_separated_values_that_is_left_out_is_noticed() {
    let omission = Rule::new(Fault::Skipped).on(&[Call::Sync]).path(".blob");
    let run = |seed: u64| Run::new(2 * seed + 1, &Tally::default()).finish(Some(&omission)).err();
    assert!((0..100).filter_map(run).any(|why| why.to_lowercase().contains("blob")));
}

/// The flush leaves out RocksDB's sync of the logs, and the MANIFEST is synced without them.
#[test]
fn a_power_loss_at_any_point_of_a_bursts_flush_leaves_no_namespace_ahead_of_another() {
    for calls in (0..400).step_by(7) {
        let machine = Machine::new(calls, 0).separating();
        let db = machine.open();
        let other = db.create_namespace("other", NamespaceOptions::new()).unwrap();
        let mut numbers = 0..;
        let mut write = || {
            let number = numbers.next().unwrap();
            let namespace = if number % 2 == 0 { &*db } else { &other };
            namespace.put(key(number), noise(number, 1000)).map(drop)
        };
        eventually("a burst begins", || {
            (0..20).try_for_each(|_| write()).unwrap();
            db.stats().fs.ring.capacity_bytes > 64 << 10
        });
        machine.disk.crash_after(calls, Crash::PowerLoss);
        while !machine.disk.has_crashed() && write().is_ok() {}
        let db = machine.after(Crash::PowerLoss).open();
        let count =
            |namespace: &Namespace| namespace.scan(KeyRange::all()).map(Result::unwrap).count();
        let [even, odd] = [count(&db), count(&db.namespace("other").unwrap())];
        assert!(even == odd || even == odd + 1, "{even} and {odd}, after {calls} calls");
    }
}

#[test]
fn synced_deletes_survive_a_power_loss() {
    let (machine, synced) = (Machine::new(1, 0), WriteOptions::new().sync(true));
    machine.store(0..100, 1);
    let db = machine.open();
    db.delete_with(key(99), synced).unwrap();

    let machine = machine.after(Crash::PowerLoss);
    let db = machine.open();
    assert_eq!(prefix_held(&db, 1), 99);
    db.delete_range_with(KeyRange::new(key(50), key(99)), synced).unwrap();
    assert_eq!(prefix_held(&machine.after(Crash::PowerLoss).open(), 1), 50);
}
