//! `namespaces`: writes dealt over many namespaces beside one, and how long administration takes.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use clap::Args;
use tierkv::{Db, Namespace, NamespaceOptions, Options};

use super::options::{self, Common, show_size};
use super::rounds::{Spread, alternate};
use super::table::Table;
use crate::interrupt;

#[derive(Debug, Args)]
pub(super) struct Namespaces {
    #[command(flatten)]
    common: Common,
    /// How many, with the default one
    #[arg(long, value_name = "N", default_value_t = 1024)]
    #[arg(value_parser = clap::value_parser!(u64).range(2..=1024))]
    count: u64,
    /// tierkv's memory
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = options::size)]
    memory: u64,
    /// How much is written, under random keys
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = options::size)]
    data: u64,
    /// The size of each value
    #[arg(long, value_name = "BYTES", default_value_t = 1000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1 << 20))]
    value_bytes: u32,
}

const CALLS: [&str; 8] =
    ["flush", "drop", "create", "set the budget", "stats", "backup", "compact", "reopen"];

#[derive(Default)]
struct Round {
    create_seconds: f64,
    thousands: f64,
    /// Until compaction has caught up.
    settled_thousands: f64,
    /// For each of `CALLS`: its seconds, and the milliseconds of the slowest put beside it.
    calls: Vec<(f64, f64)>,
}

impl Namespaces {
    pub fn run(&self) -> Result<()> {
        let counts = [1, self.count];
        let sides = alternate("namespaces", self.common.rounds, &counts, |&it| self.measure(it))?;
        let title = format!("{} of puts in {}", show_size(self.data), show_size(self.memory));
        let headings =
            ["namespaces", "create all, s", "k/s", "ratio", "k/s until compaction ends", "ratio"];
        let mut table = Table::new(title, &headings);
        for (count, rounds) in counts.iter().zip(&sides) {
            table.row(&[
                count,
                &Spread::of(rounds, |it| it.create_seconds),
                &Spread::of(rounds, |it| it.thousands),
                &Spread::ratio(rounds, &sides[0], |it| it.thousands).times(),
                &Spread::of(rounds, |it| it.settled_thousands),
                &Spread::ratio(rounds, &sides[0], |it| it.settled_thousands).times(),
            ]);
        }
        table.print()?;
        let title = format!("Administration of {} namespaces, beside a writer", self.count);
        let mut table = Table::new(title, &["call", "seconds", "slowest put, ms"]);
        for (at, name) in CALLS.iter().enumerate() {
            let (seconds, put) = (
                Spread::of(&sides[1], |it| it.calls[at].0),
                Spread::of(&sides[1], |it| it.calls[at].1),
            );
            table.row(&[name, &seconds, &put]);
        }
        table.print()
    }

    fn measure(&self, count: u64) -> Result<Round> {
        let scratch = self.common.scratch()?;
        let open = || Db::open(scratch.join("db"), Options::new().memory(self.memory));
        let (db, mut round, start) = (open()?, Round::default(), Instant::now());
        let create =
            |number: u64| db.create_namespace(&number.to_string(), NamespaceOptions::new());
        (1..count).try_for_each(|number| create(number).map(drop))?;
        round.create_seconds = start.elapsed().as_secs_f64();

        let mut spaces = db.namespaces();
        let (puts, start) = (self.data / u64::from(self.value_bytes), Instant::now());
        let mut value = vec![0; self.value_bytes as usize];
        for space in spaces.iter().cycle().take(puts as usize) {
            put(space, &mut value)?;
        }
        round.thousands = puts as f64 / start.elapsed().as_secs_f64() / 1e3;
        while db.stats().compaction.busy {
            thread::sleep(Duration::from_millis(50));
        }
        round.settled_thousands = puts as f64 / start.elapsed().as_secs_f64() / 1e3;
        if count == 1 {
            return Ok(round);
        }

        spaces.retain(|space| space.name() != "1");
        let calls: [&dyn Fn() -> tierkv::Result<()>; 7] = [
            &|| db.flush(),
            &|| db.drop_namespace("1"),
            &|| create(1).map(drop),
            &|| db.set_memory(2 * self.memory).and_then(|()| db.set_memory(self.memory)),
            &|| db.stats().error.map_or(Ok(()), |_| db.health()),
            &|| db.backup(scratch.join("backup")).map(drop),
            &|| db.compact(),
        ];
        round.calls =
            calls.iter().map(|call| beside_writer(&spaces, call)).collect::<Result<_>>()?;
        drop(spaces);
        db.close()?;
        let start = Instant::now();
        let _reopened = open()?;
        round.calls.push((start.elapsed().as_secs_f64(), 0.0));
        Ok(round)
    }
}

fn put(space: &Namespace, value: &mut [u8]) -> Result<()> {
    interrupt::check()?;
    fastrand::fill(value);
    space.put(fastrand::u128(..).to_be_bytes(), value)?;
    Ok(())
}

/// The seconds that `call` takes, and the milliseconds of the slowest put meanwhile.
fn beside_writer(
    spaces: &[Namespace],
    call: impl Fn() -> tierkv::Result<()>,
) -> Result<(f64, f64)> {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut slowest = Duration::ZERO;
            for space in spaces.iter().cycle().take_while(|_| !done.load(SeqCst)) {
                let start = Instant::now();
                put(space, &mut [0; 100])?;
                slowest = slowest.max(start.elapsed());
                thread::sleep(Duration::from_micros(200));
            }
            anyhow::Ok(slowest)
        });
        let start = Instant::now();
        let outcome = call().map(|()| start.elapsed().as_secs_f64());
        done.store(true, SeqCst);
        let slowest = writer.join().map_err(|_| anyhow!("the writer panicked"))??;
        Ok((outcome?, slowest.as_secs_f64() * 1e3))
    })
}
