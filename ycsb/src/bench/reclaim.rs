//! `reclaim`: how soon the space of dead data comes back, with no call to ask for it.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use tierkv::{Db, ErrorKind, KeyRange, NamespaceOptions, Options, WriteOptions};

use super::options::{self, Common, show_size};
use super::rounds::{Spread, alternate};
use super::table::Table;
use crate::interrupt;
use crate::rig::{SmallDisk, bytes_under};

const VALUE_BYTES: u64 = 1000;
const GIVE_UP_AFTER: Duration = Duration::from_secs(120);

#[derive(Debug, Args)]
pub(super) struct Reclaim {
    #[command(flatten)]
    common: Common,
    /// How much is stored. The small disks are twice as large
    #[arg(long, value_name = "SIZE", default_value = "100MiB", value_parser = options::size)]
    data: u64,
    /// tierkv's memory
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = options::size)]
    memory: u64,
    /// How long after the start of the load all keys expire
    #[arg(long, default_value = "30", value_parser = options::seconds)]
    lifetime: Duration,
}

#[derive(Clone, Copy, PartialEq)]
enum Disk {
    Roomy,
    FilledByPuts,
    FilledByOthers,
}

#[derive(Clone, Copy, PartialEq)]
enum Death {
    Range,
    Key,
    Expiry,
}

impl Reclaim {
    pub fn run(&self) -> Result<()> {
        let title = format!("Seconds until three quarters of {} is back", show_size(self.data));
        let mut table = Table::new(title, &["disk", "by range", "by key", "by expiry"]);
        for (name, disk) in [
            ("roomy", Disk::Roomy),
            ("filled by puts", Disk::FilledByPuts),
            ("filled by another program", Disk::FilledByOthers),
        ] {
            if disk != Disk::Roomy
                && let Err(reason) = SmallDisk::new(2 * self.data)
            {
                super::skip(name, &reason);
                continue;
            }
            let deaths = [Death::Range, Death::Key, Death::Expiry];
            let seconds =
                alternate(name, self.common.rounds, &deaths, |&it| self.measure(disk, it))?;
            let [range, key, expiry] = [0, 1, 2].map(|at| Spread::of(&seconds[at], |&it| it));
            table.row(&[&name, &range, &key, &expiry]);
        }
        table.print()
    }

    fn measure(&self, disk: Disk, death: Death) -> Result<f64> {
        let small = (disk != Disk::Roomy).then(|| SmallDisk::new(2 * self.data)).transpose()?;
        let scratch = self.common.scratch()?;
        let root = small.as_ref().map_or(scratch.path(), SmallDisk::path);
        let dir = root.join("db");
        let db = Db::open(&dir, Options::new().memory(self.memory))?;
        let space =
            db.create_namespace("data", NamespaceOptions::new().ttl(death == Death::Expiry))?;
        let key = |number: u64| format!("{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15));

        let (expiry, mut value, mut stored) =
            (Instant::now() + self.lifetime, [0; VALUE_BYTES as usize], 0);
        let records = self.data / VALUE_BYTES;
        while disk != Disk::Roomy || stored < records {
            interrupt::check()?;
            if stored == records && disk == Disk::FilledByOthers {
                fill(&root.join("filler"))?;
            }
            let mut options = WriteOptions::new();
            if death == Death::Expiry {
                ensure!(Instant::now() < expiry, "the load outlasts --lifetime");
                options = options.ttl(expiry - Instant::now());
            }
            fastrand::fill(&mut value);
            match space.put_with(key(stored), value, options) {
                Err(error) if error.kind() == ErrorKind::NoSpace && disk != Disk::Roomy => break,
                outcome => stored += outcome.map(|_| 1)?,
            }
        }
        ensure!(stored >= records, "the disk was full after {}", show_size(stored * VALUE_BYTES));

        match death {
            Death::Range => _ = space.delete_range(KeyRange::all())?,
            Death::Key => (0..stored).try_for_each(|number| space.delete(key(number)).map(drop))?,
            Death::Expiry => std::thread::sleep(expiry.saturating_duration_since(Instant::now())),
        }
        let died = Instant::now();
        // All that the directory holds counts, the ring and the logs too. Files go while it is listed.
        while !bytes_under(&dir).is_ok_and(|bytes| bytes <= self.data / 4) {
            interrupt::check()?;
            ensure!(died.elapsed() < GIVE_UP_AFTER, "the space did not come back");
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(died.elapsed().as_secs_f64())
    }
}

/// Takes all the free space.
fn fill(path: &Path) -> Result<()> {
    let mut file = File::create(path)?;
    for _ in 0..2 {
        while file.write_all(&[1; 4096]).is_ok() {}
        let _ = file.sync_all();
    }
    Ok(())
}
