//! `compare`: YCSB on tierkv beside stock RocksDB, with the same memory, data and warm-up.

mod chart;
mod results;
mod rows;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};

use self::results::{FORMAT_VERSION, Results, Sides};
use self::rows::{Row, Setting, Shape, Side};
use super::dataset::Dataset;
use super::jobs::Step;
use super::options::{self, Common, ParentCgroup, show_size};
use super::process::Killed;
use super::reading::Reading;
use super::rounds::alternate;
use crate::rig::MemoryCap;
use crate::store::StockMode;

#[derive(Debug, Args)]
pub(super) struct Compare {
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    parent: ParentCgroup,
    /// The memory cap of every side
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = options::size)]
    memory: u64,
    /// Run every row, and stock RocksDB in every mode
    #[arg(long)]
    full: bool,
    /// The rows, with commas between [default: memory-a,memory-c,disk-c,disk-batch]
    #[arg(long, value_name = "ROW", value_delimiter = ',')]
    rows: Vec<Row>,
    /// The sides, with commas between [default: tierkv's, stock's defaults and its strongest modes]
    #[arg(long, value_name = "SIDE", value_delimiter = ',')]
    sides: Vec<Side>,
    /// The length of each measurement
    #[arg(long, default_value = "3", value_parser = options::seconds)]
    seconds: Duration,
    /// The directory for compare.json and compare.svg
    #[arg(long, value_name = "PATH", default_value = ".")]
    out: PathBuf,
    /// Keep the other rows of the compare.json that is there
    #[arg(long)]
    append: bool,
    /// Keep the loaded databases in this directory, and use those that are there already
    #[arg(long, value_name = "PATH")]
    keep_data: Option<PathBuf>,
}

impl Compare {
    pub fn run(&self) -> Result<()> {
        if !tierkv::program::stock_has_io_uring() {
            eprintln!(
                "warning: stock RocksDB lacks io_uring here; build with `make` for a fair peer"
            );
        }
        let no_cap = self.cap().err();
        if let Some(reason) = &no_cap {
            super::skip("the rows with more data than memory, because no cap can be set", reason);
        }
        let mut results = self.earlier_results(no_cap.is_none())?;
        fs::create_dir_all(&self.out)
            .with_context(|| format!("cannot make {}", self.out.display()))?;

        for setting in [Setting::InMemory, Setting::OnDisk, Setting::Load] {
            let rows = self.rows_in(setting);
            if rows.is_empty() || (!results.capped && setting != Setting::InMemory) {
                continue;
            }
            let sides = self.sides_in(setting);
            let datasets = self.load(setting, &sides)?;
            let (sharing, alone): (Vec<Row>, Vec<Row>) =
                rows.iter().partition(|row| row.shares_a_process());
            for group in alone.chunks(1).chain((!sharing.is_empty()).then_some(&sharing[..])) {
                let mut headrooms = BTreeMap::new();
                let found = alternate(&group[0].title(), self.common.rounds, &sides, |&side| {
                    let data = datasets.get(&side.loader());
                    self.fit(side, headrooms.entry(side).or_insert(0), |headroom| {
                        self.measure((side, headroom), group, data, results.capped)
                    })
                })?;
                for (index, &row) in group.iter().enumerate() {
                    let of_row = found.iter().map(|rounds| {
                        rounds.iter().map(|rows| Some(rows.as_ref()?[index].clone())).collect()
                    });
                    let of_row = Sides(sides.iter().copied().zip(of_row).collect());
                    of_row.table(row.title()).print()?;
                    results.rows.insert(row, of_row);
                }
                self.save(&results)?;
            }
        }
        results.summary().print()
    }

    fn cap(&self) -> Result<MemoryCap> {
        MemoryCap::new(self.memory, self.parent.cgroup.as_deref())
    }

    fn rows_in(&self, setting: Setting) -> Vec<Row> {
        let is_wanted = |row: &Row| match self.rows.as_slice() {
            [] => self.full || Row::DEFAULT.contains(row),
            picked => picked.contains(row),
        };
        let all = Row::value_variants().iter().copied();
        let mut rows: Vec<_> =
            all.filter(|row| row.shape().setting == setting && is_wanted(row)).collect();
        rows.sort_by_key(|row| row.shape().workload != 'c');
        rows
    }

    fn sides_in(&self, setting: Setting) -> Vec<Side> {
        let is_wanted = |side: &Side| match self.sides.as_slice() {
            [] => self.full || Side::usual(setting).contains(side),
            picked => picked.contains(side),
        };
        Side::value_variants().iter().copied().filter(is_wanted).collect()
    }

    /// The data for `sides`, by the side that loaded it.
    fn load(&self, setting: Setting, sides: &[Side]) -> Result<BTreeMap<Side, Dataset>> {
        let mut datasets = BTreeMap::new();
        for loader in sides.iter().map(|side| side.loader()) {
            if setting != Setting::Load && !datasets.contains_key(&loader) {
                let bytes = setting.data_bytes(self.memory);
                let job = |dir: &Path| loader.job(dir, self.memory);
                let name = if loader == Side::Default { "default" } else { "tuned" };
                let data = match &self.keep_data {
                    Some(parent) => {
                        Dataset::kept(parent, &format!("{name}-{}", self.memory), bytes, job)?
                    }
                    None => Dataset::load(&self.common, bytes, job)?,
                };
                datasets.insert(loader, data);
            }
        }
        Ok(datasets)
    }

    /// Repeats a measurement that the cap kills, with stock's caches a little smaller each time.
    fn fit(
        &self,
        side: Side,
        headroom: &mut u64,
        measure: impl Fn(u64) -> Result<Option<Vec<Reading>>>,
    ) -> Result<Option<Vec<Reading>>> {
        let has_large_cache =
            side.runs_in(StockMode::BlockCache) || side.runs_in(StockMode::RowCache);
        loop {
            let readings = measure(*headroom)?;
            if readings.is_some() || !has_large_cache || *headroom >= self.memory / 4 {
                return Ok(readings);
            }
            *headroom += self.memory / 16;
            eprintln!("{} was killed; its caches give up {}", side.title(), show_size(*headroom));
        }
    }

    /// A reading for each of `rows`, from one process. `None` if the cap killed it.
    fn measure(
        &self,
        (side, headroom): (Side, u64),
        rows: &[Row],
        data: Option<&Dataset>,
        capped: bool,
    ) -> Result<Option<Vec<Reading>>> {
        let dir = data.map_or_else(|| self.common.scratch(), Dataset::copy)?;
        let cap = capped.then(|| self.cap()).transpose()?;
        let warm_up = self.warm_up(rows[0].shape());
        let steps = warm_up.iter().cloned().chain(rows.iter().map(|row| self.step(row.shape())));
        let job = side.job(dir.path(), self.memory);
        let job =
            if headroom > 0 { job.with("rocksdb.headroom", headroom) } else { job }.steps(steps);
        let mut readings = match job.run(cap.as_ref().map(MemoryCap::group)) {
            Err(error) if error.is::<Killed>() => return Ok(None),
            readings => readings.with_context(|| side.title())?.split_off(warm_up.len()),
        };
        let peak = cap.and_then(|cap| cap.peak_bytes());
        readings.iter_mut().for_each(|reading| reading.peak_cgroup_bytes = peak);
        Ok(Some(readings))
    }

    fn records(&self, setting: Setting) -> u64 {
        setting.data_bytes(self.memory) / Step::RECORD_BYTES
    }

    /// The same reads for every side, however long they take it, and of the kind that will follow.
    fn warm_up(&self, Shape { setting, workload, .. }: Shape) -> Vec<Step> {
        let (records, fitting) = (self.records(setting), self.memory / Step::RECORD_BYTES);
        let run = |workload, count, more| {
            let counts = format!("recordcount={records} operationcount={count} threadcount=16");
            vec![Step::Run(workload, format!("{counts} {more}"))]
        };
        match (setting, workload) {
            (Setting::Load, _) => Vec::new(),
            (Setting::InMemory, 'e') => run('e', fitting / 4, "insertproportion=0"),
            (Setting::OnDisk, 'e') => run('e', fitting / 20, "insertproportion=0"),
            // Twice, for the caches that admit only what they have seen before.
            (Setting::InMemory, _) => vec![Step::read_all(records); 2],
            (Setting::OnDisk, 'd') => run('d', 2 * fitting, "insertproportion=0 readbatchsize=32"),
            (Setting::OnDisk, _) => run('c', 2 * fitting, "readbatchsize=32"),
        }
    }

    fn step(&self, Shape { setting, workload, threads, batch }: Shape) -> Step {
        let records = self.records(setting);
        let properties = format!("recordcount={records} threadcount={threads}");
        if setting == Setting::Load {
            return Step::Load(properties);
        }
        let seconds = self.seconds.as_secs_f64();
        let limits =
            format!("warmupcount={} operationcount=0 maxexecutiontime={seconds}", records / 100);
        Step::Run(workload, format!("{properties} readbatchsize={batch} {limits}"))
    }

    fn earlier_results(&self, capped: bool) -> Result<Results> {
        let (machine, memory_bytes) = (machine(), self.memory);
        let fresh = Results {
            version: FORMAT_VERSION,
            machine,
            memory_bytes,
            capped,
            rows: BTreeMap::new(),
        };
        let path = self.out.join("compare.json");
        if !self.append || !path.exists() {
            return Ok(fresh);
        }
        let read = || {
            let json: serde_json::Value = serde_json::from_slice(&fs::read(&path)?)?;
            ensure!(json["version"] == FORMAT_VERSION, "its version is not {FORMAT_VERSION}");
            let earlier: Results = serde_json::from_value(json)?;
            ensure!(
                (earlier.conditions(), &earlier.machine) == (fresh.conditions(), &fresh.machine),
                "it was measured on {} with {}",
                earlier.machine,
                earlier.conditions()
            );
            Ok(earlier)
        };
        read().with_context(|| format!("cannot append to {}", path.display()))
    }

    fn save(&self, results: &Results) -> Result<()> {
        let json = format!("{:#}\n", results.to_json());
        for (name, text) in [("compare.json", json), ("compare.svg", chart::svg(results)?)] {
            let path = self.out.join(name);
            fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}

fn machine() -> String {
    let processors = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model =
        processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or(std::env::consts::ARCH, |(_, model)| model);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    format!("{cores} cores of {model}, Linux {}", release.split('-').next().unwrap_or_default())
}
