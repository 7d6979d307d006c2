//! `transactions`: transfers between accounts, beside RocksDB's and fjall's optimistic transactions.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use rocksdb::OptimisticTransactionDB;

use super::options::{self, Common};
use super::rounds::{Spread, alternate};
use super::table::Table;
use crate::interrupt;
use crate::rig::Scratch;
use crate::store::{StockMode, stock};

const MEMORY: u64 = 256 << 20;

#[derive(Debug, Args)]
pub(super) struct Transactions {
    #[command(flatten)]
    common: Common,
    /// How many accounts there are
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(2..=100_000_000))]
    accounts: u64,
    /// The numbers of threads, with commas between
    #[arg(long, value_name = "N", default_value = "2", value_delimiter = ',')]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=1024))]
    threads: Vec<u64>,
    /// How long each side goes on
    #[arg(long, default_value = "10", value_parser = options::seconds)]
    seconds: Duration,
}

trait Bank: Sync {
    /// Adds to the accounts in one transaction, and says whether it committed or met a conflict.
    fn change(&self, changes: [(&[u8], i64); 2]) -> Result<bool>;
    fn balance(&self, account: &[u8]) -> Result<i64>;
}

type Open = fn(&Scratch) -> Result<Box<dyn Bank>>;

const SIDES: &[(&str, Open)] = &[
    ("tierkv", |dir| {
        Ok(Box::new(tierkv::Db::open(dir.path(), tierkv::Options::new().memory(MEMORY))?))
    }),
    ("stock, block cache", |dir| open_stock(dir, StockMode::BlockCache)),
    ("stock, row cache", |dir| open_stock(dir, StockMode::RowCache)),
    #[cfg(feature = "peers")]
    ("fjall", |dir| {
        Ok(Box::new(crate::store::fjall::Settings::open_optimistic(dir.path().into(), MEMORY)?))
    }),
];

struct Round {
    thousands: f64,
    conflict_percent: f64,
}

impl Transactions {
    pub fn run(&self) -> Result<()> {
        let title = format!("Transfers among {} accounts, in 256 MiB", self.accounts);
        let mut table =
            Table::new(title, &["threads", "side", "k/s", "conflicts, %", "tierkv over it"]);
        for &threads in &self.threads {
            let results = alternate("transfers", self.common.rounds, SIDES, |(name, open)| {
                let scratch = self.common.scratch()?;
                self.measure(&*open(&scratch)?, threads).context(*name)
            })?;
            for (index, ((name, _), rounds)) in SIDES.iter().zip(&results).enumerate() {
                let rate = |round: &Round| round.thousands;
                let ratio = (index > 0).then(|| Spread::ratio(&results[0], rounds, rate).times());
                let Spread { median, .. } = Spread::of(rounds, |round| round.conflict_percent);
                table.row(&[
                    &threads,
                    name,
                    &Spread::of(rounds, rate),
                    &format!("{median:.4}"),
                    &ratio.unwrap_or_default(),
                ]);
            }
        }
        table.print()
    }

    fn measure(&self, bank: &dyn Bank, threads: u64) -> Result<Round> {
        let accounts: Vec<_> =
            (0..self.accounts).map(|number| format!("account{number:09}").into_bytes()).collect();
        for account in &accounts {
            bank.change([(account, 0), (account, 0)])?;
        }
        let started = Instant::now();
        let work = |seed| {
            let (mut rng, mut commits, mut conflicts) =
                (fastrand::Rng::with_seed(seed), 0u64, 0u64);
            while started.elapsed() < self.seconds {
                interrupt::check()?;
                let [from, to] = [(); 2].map(|()| &*accounts[rng.usize(..accounts.len())]);
                while !bank.change([(from, -1), (to, 1)])? {
                    conflicts += 1;
                }
                commits += 1;
            }
            anyhow::Ok([commits, conflicts])
        };
        let counts = std::thread::scope(|scope| {
            let threads: Vec<_> =
                (0..threads).map(|seed| scope.spawn(move || work(seed))).collect();
            threads
                .into_iter()
                .map(|it| it.join().ok().context("a thread panicked")?)
                .collect::<Result<Vec<_>>>()
        })?;
        let seconds = started.elapsed().as_secs_f64();
        let total = accounts.iter().map(|account| bank.balance(account)).sum::<Result<i64>>()?;
        ensure!(total == 0, "the accounts add up to {total}");
        let [commits, conflicts] =
            [0, 1].map(|kind| counts.iter().map(|it| it[kind]).sum::<u64>() as f64);
        Ok(Round {
            thousands: commits / seconds / 1e3,
            conflict_percent: 100.0 * conflicts / (commits + conflicts),
        })
    }
}

fn amount(value: Option<impl AsRef<[u8]>>) -> Result<i64> {
    Ok(value.map(|it| it.as_ref().try_into().map(i64::from_le_bytes)).transpose()?.unwrap_or(0))
}

impl Bank for tierkv::Db {
    fn change(&self, changes: [(&[u8], i64); 2]) -> Result<bool> {
        let transaction = self.transaction();
        for (account, change) in changes {
            transaction
                .put(account, (amount(transaction.get(account)?)? + change).to_le_bytes())?;
        }
        match transaction.commit() {
            Err(error)
                if matches!(
                    error.kind(),
                    tierkv::ErrorKind::Conflict | tierkv::ErrorKind::TooOld
                ) =>
            {
                Ok(false)
            }
            outcome => Ok(outcome.map(|_| true)?),
        }
    }

    fn balance(&self, account: &[u8]) -> Result<i64> {
        amount(self.get(account)?)
    }
}

fn open_stock(dir: &Scratch, mode: StockMode) -> Result<Box<dyn Bank>> {
    let mut options = stock::Settings::tuned_for(mode, MEMORY)?;
    options.create_if_missing(true);
    let db: OptimisticTransactionDB = OptimisticTransactionDB::open(&options, dir.path())?;
    Ok(Box::new(db))
}

/// It takes no snapshot, which is its fastest way to be serializable for point reads.
impl Bank for OptimisticTransactionDB {
    fn change(&self, changes: [(&[u8], i64); 2]) -> Result<bool> {
        let transaction = self.transaction();
        for (account, change) in changes {
            let balance = amount(transaction.get_pinned_for_update(account, true)?)?;
            transaction.put(account, (balance + change).to_le_bytes())?;
        }
        match transaction.commit() {
            Err(error)
                if matches!(
                    error.kind(),
                    rocksdb::ErrorKind::Busy | rocksdb::ErrorKind::TryAgain
                ) =>
            {
                Ok(false)
            }
            outcome => Ok(outcome.map(|()| true)?),
        }
    }

    fn balance(&self, account: &[u8]) -> Result<i64> {
        amount(self.get(account)?)
    }
}

#[cfg(feature = "peers")]
impl Bank for (fjall::OptimisticTxDatabase, fjall::OptimisticTxKeyspace) {
    fn change(&self, changes: [(&[u8], i64); 2]) -> Result<bool> {
        let mut transaction = self.0.write_tx()?;
        for (account, change) in changes {
            let balance = amount(fjall::Readable::get(&transaction, &self.1, account)?)?;
            transaction.insert(&self.1, account, (balance + change).to_le_bytes());
        }
        Ok(transaction.commit()?.is_ok())
    }

    fn balance(&self, account: &[u8]) -> Result<i64> {
        amount(self.1.get(account)?)
    }
}
