//! `queue`: reading past the jobs that a queue has finished, and what that costs other callers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use tierkv::{Db, KeyRange, Options};
use tierkv_proto::{Client, Scan, Snapshot};

use super::options::{Common, MIB};
use super::rounds::{Spread, alternate};
use super::server::Server;
use super::table::Table;
use crate::interrupt;

const BACKLOG: u64 = 100;
const READS: u64 = 2000;

#[derive(Debug, Args)]
pub(super) struct Queue {
    #[command(flatten)]
    common: Common,
    /// Jobs that are put and deleted before anything is read
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(1000..=1_000_000_000))]
    jobs: u64,
}

/// Microseconds to read the head.
struct Head {
    first: f64,
    at_rest: f64,
    in_use: f64,
}

fn median(micros: Vec<f64>) -> f64 {
    Spread::of(&micros, |&it| it).median
}

fn micros_since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1e6
}

/// The head is the smallest key, or with `reverse` the largest.
fn job(number: u64, reverse: bool) -> String {
    format!("job/{:012}", if reverse { 999_999_999_999 - number } else { number })
}

impl Queue {
    pub fn run(&self) -> Result<()> {
        let title = format!("The head of a queue after {} jobs, µs", self.jobs);
        let headings = ["direction", "reads", "as it is", "compacted", "ratio"];
        let mut table = Table::new(title, &headings);
        for (direction, reverse) in [("forward", false), ("reverse", true)] {
            let sides = alternate(direction, self.common.rounds, &[false, true], |&compacts| {
                self.read_head(reverse, compacts)
            })?;
            let mut row = |name: &str, figure: fn(&Head) -> f64, base: fn(&Head) -> f64| {
                let pairs: Vec<_> = sides[0].iter().zip(&sides[1]).collect();
                let ratio = Spread::of(&pairs, |(used, fresh)| figure(used) / base(fresh)).times();
                let (used, fresh) = (Spread::of(&sides[0], figure), Spread::of(&sides[1], base));
                table.row(&[&direction, &name, &used, &fresh, &ratio]);
            };
            row("the first", |it| it.first, |it| it.first);
            row("median at rest", |it| it.at_rest, |it| it.at_rest);
            row("median while jobs come and go", |it| it.in_use, |it| it.at_rest);
        }
        table.print()?;
        self.beside_scans()
    }

    fn read_head(&self, reverse: bool, compacts: bool) -> Result<Head> {
        let dir = self.common.scratch()?;
        let db = Db::open(dir.path(), Options::new().memory(256 * MIB))?;
        let turn_over = |number: u64| {
            interrupt::check()?;
            db.put(job(number + BACKLOG, reverse), [7; 100])?;
            anyhow::Ok(db.delete(job(number, reverse)).map(drop)?)
        };
        let read = |number: u64| {
            let start = Instant::now();
            let head = db.scan(KeyRange::prefix("job/")).reverse(reverse).limit(1).next();
            let micros = micros_since(start);
            ensure!(
                head.transpose()?.is_some_and(|it| it.key == job(number, reverse)),
                "wrong head"
            );
            Ok(micros)
        };
        (0..self.jobs).try_for_each(turn_over)?;
        if compacts {
            db.compact()?;
        }
        let first = read(self.jobs)?;
        let at_rest = median((0..READS).map(|_| read(self.jobs)).collect::<Result<_>>()?);
        let later = self.jobs..self.jobs + 10 * READS;
        let in_use = later.map(|number| turn_over(number).and_then(|()| read(number + 1)));
        Ok(Head { first, at_rest, in_use: median(in_use.collect::<Result<_>>()?) })
    }

    /// One snapshot keeps the dead entries from being compacted. Scans of a second, which is older
    /// than the last write, cannot note where they lie, and walk them all each time.
    fn beside_scans(&self) -> Result<()> {
        let scratch = self.common.scratch()?;
        let (_server, endpoint) = Server::start(&scratch)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let connect = || runtime.block_on(Client::connect(&endpoint));
        let (getter, scanner) = (connect()?, connect()?);
        let lease = Duration::from_secs(600);
        let (_keeper, old) = runtime.block_on(async {
            let keeper = scanner.snapshot(lease).await?;
            let mut pipeline = scanner.pipeline().await?;
            for number in 0..self.jobs / 10 {
                pipeline.sender.put(job(number, false), "job").delete(job(number, false));
                if number % 1000 == 999 {
                    pipeline.round_trip().await?;
                }
            }
            let old = scanner.snapshot(lease).await?;
            getter.put("unrelated", "value").await?;
            anyhow::Ok((keeper, old))
        })?;
        let sides = [
            ("nothing", None),
            ("scans", Some(Scanner::Latest(scanner))),
            ("scans of an old snapshot", Some(Scanner::Old(Arc::new(old)))),
        ];
        let results = alternate("gets", self.common.rounds, &sides, |(_, scanner)| {
            interrupt::check()?;
            runtime.block_on(time_gets(&getter, scanner.clone()))
        })?;
        let title = format!("A Get over gRPC beside scans of {} dead entries", self.jobs / 10);
        let mut table = Table::new(title, &["beside", "median, µs", "ratio"]);
        for ((name, _), rounds) in sides.iter().zip(&results) {
            let ratio = Spread::ratio(rounds, &results[0], |&it| it).times();
            table.row(&[name, &Spread::of(rounds, |&it| it), &ratio]);
        }
        table.print()
    }
}

#[derive(Clone)]
enum Scanner {
    Latest(Client),
    Old(Arc<Snapshot>),
}

impl Scanner {
    async fn scan_for_ever(self) -> Result<()> {
        loop {
            let head = Scan::prefix("job/").limit(1);
            let entries = match &self {
                Self::Latest(client) => client.scan(head).await,
                Self::Old(snapshot) => snapshot.scan(head).await,
            };
            entries?.collect().await?;
        }
    }
}

/// The median microseconds of a Get, beside two loops of `scanner`.
async fn time_gets(getter: &Client, scanner: Option<Scanner>) -> Result<f64> {
    let mut scans = tokio::task::JoinSet::new();
    for scanner in scanner.iter().flat_map(|it| [it, it]) {
        scans.spawn(scanner.clone().scan_for_ever());
    }
    let mut micros = Vec::new();
    for _ in 0..READS {
        let start = Instant::now();
        getter.get("unrelated").await?;
        micros.push(micros_since(start));
    }
    scans.try_join_next().transpose()?.transpose()?;
    scans.shutdown().await;
    Ok(median(micros))
}
