//! Measures a group of rows: prepares each side's data, and has the sides and fio take turns.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use super::disk::{Bound, Fio};
use super::lineup::Group;
use super::results::Found;
use super::rows::{Setting, Shape};
use super::script::Script;
use super::sides::Side;
use crate::bench::dataset::Dataset;
use crate::bench::options::{Common, show_size};
use crate::bench::process::Killed;
use crate::bench::reading::Reading;
use crate::bench::rounds::alternate;
use crate::rig::{MemoryCap, Scratch, evict_from_kernel, read_into_kernel};

/// In the first round a load must outlast `--seconds` by this factor, since later ones may be faster.
const LOAD_MARGIN: f64 = 1.15;

pub(super) struct Runner<'a> {
    pub common: &'a Common,
    pub memory: u64,
    pub seconds: Duration,
    /// False if no cap can be set.
    pub capped: bool,
    pub cgroup: Option<&'a Path>,
    /// Where loaded databases stay, for other rounds and rows.
    pub data: &'a Path,
    pub fio: Option<Fio>,
}

/// One side through the rounds of a group.
struct Entrant {
    side: Side,
    data: Option<Dataset>,
    /// In a steady row, each round goes on with the database that the last one left.
    aged: Option<Scratch>,
    /// What its caches give up, because the cap has killed it.
    headroom: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("a load took only {0:.1} s")]
struct TooShort(f64);

/// A reading for each row of a group, or `None` if the cap killed the process.
type Round = Option<Vec<Reading>>;

impl Runner<'_> {
    /// What was found for each row of `group`.
    pub fn run(&self, Group { rows, sides }: &Group) -> Result<Vec<Found>> {
        let (memory, seconds) = (self.memory, self.seconds);
        let mut script = Script { rows, records: rows[0].shape().records(memory), memory, seconds };
        let entrants = sides.iter().map(|&side| self.prepare(side, &script));
        let mut entrants = entrants.collect::<Result<Vec<_>>>()?;
        let mut rounds = loop {
            match self.take_turns(&mut entrants, &script) {
                Ok(rounds) => break rounds,
                Err(error) => {
                    let short: TooShort = error.downcast()?;
                    let factor = LOAD_MARGIN.powi(3) * seconds.as_secs_f64() / short.0;
                    script.records = (script.records as f64 * factor) as u64;
                    eprintln!("{short}, so every side loads {factor:.1} times as much");
                }
            }
        };
        let fio = rounds.split_off(sides.len()).concat();
        let found = (0..rows.len()).map(|row| {
            let pick = |round: &Round| Some(round.as_ref()?[row].clone());
            let of_sides = rounds.iter().map(|rounds| rounds.iter().map(pick).collect());
            Found {
                records: script.records,
                sides: sides.iter().copied().zip(of_sides).collect::<BTreeMap<_, _>>(),
                fio: fio.iter().filter_map(pick).collect(),
            }
        });
        Ok(found.collect())
    }

    fn prepare(&self, side: Side, script: &Script) -> Result<Entrant> {
        let Shape { setting, record, .. } = script.shape();
        let mut entrant = Entrant { side, data: None, aged: None, headroom: 0 };
        if setting.is_load() || setting == Setting::Synced {
            return Ok(entrant);
        }
        let (loader, bytes) = (side.loader(), setting.data_bytes(self.memory));
        let load = |dir: &Path| loader.job(dir, self.memory, Setting::Load(1));
        let name = format!("{}-{}", loader.name(), self.memory);
        let data = Dataset::kept(self.data, &name, record, bytes, load);
        let data = entrant.data.insert(data.with_context(|| loader.title())?);
        if setting == Setting::Steady {
            let dir = entrant.aged.insert(data.copy()?);
            let ageing = side.job(dir.path(), self.memory, setting).steps([script.ageing()]);
            ageing.run(None).with_context(|| side.title())?;
        }
        Ok(entrant)
    }

    /// The rounds of each entrant, and after them fio's if the disk bounds these rows.
    fn take_turns(&self, entrants: &mut [Entrant], script: &Script) -> Result<Vec<Vec<Round>>> {
        let fio = self.fio.as_ref().zip(Bound::of(script.shape()));
        let turns: Vec<_> = (0..entrants.len() + usize::from(fio.is_some())).collect();
        let mut taken = 0;
        alternate(&script.rows[0].title(), self.common.rounds, &turns, |&turn| {
            taken += 1;
            let Some(entrant) = entrants.get_mut(turn) else {
                let limits = |(fio, bound): (&Fio, _)| {
                    script.rows.iter().map(|row| fio.measure(bound, row.shape())).collect()
                };
                return fio.map(limits).transpose();
            };
            let round = self.fit(entrant, script)?;
            if let (Setting::Load(_), Some([load])) = (script.shape().setting, round.as_deref())
                && taken <= turns.len()
                && load.seconds < LOAD_MARGIN * self.seconds.as_secs_f64()
            {
                return Err(TooShort(load.seconds).into());
            }
            Ok(round)
        })
    }

    /// Repeats a measurement that the cap kills, with the peer's caches a little smaller each time.
    fn fit(&self, entrant: &mut Entrant, script: &Script) -> Result<Round> {
        let side = entrant.side;
        loop {
            match self.measure(entrant, script) {
                Err(error) if error.is::<Killed>() => {}
                readings => return readings.map(Some).with_context(|| side.title()),
            }
            if side.headroom_property().is_none() || entrant.headroom >= self.memory / 4 {
                return Ok(None);
            }
            entrant.headroom += self.memory / 16;
            let given_up = show_size(entrant.headroom);
            eprintln!("{} was killed; its caches give up {given_up}", side.title());
        }
    }

    fn measure(&self, entrant: &Entrant, script: &Script) -> Result<Vec<Reading>> {
        let mut readings = self.run_process(entrant, script)?;
        // A larger load would no longer be in memory, so this one is made again.
        if script.shape().setting == Setting::LoadInMemory {
            while Reading::total(&readings).seconds < self.seconds.as_secs_f64() {
                readings.extend(self.run_process(entrant, script)?);
            }
            return Ok(vec![Reading::total(&readings)]);
        }
        let whole_run = Box::new(Reading::total(&readings));
        let mut readings = readings.split_off(readings.len() - script.rows.len());
        if let ('e', [scans]) = (script.shape().workload, readings.as_mut_slice()) {
            scans.whole_run = Some(whole_run);
        }
        Ok(readings)
    }

    /// A reading for every step of the script, from one new process.
    fn run_process(&self, entrant: &Entrant, script: &Script) -> Result<Vec<Reading>> {
        let (side, setting) = (entrant.side, script.shape().setting);
        let fresh;
        let dir = match &entrant.aged {
            Some(aged) => evict_from_kernel(aged.path()).map(|()| aged.path())?,
            None => {
                let data = entrant.data.as_ref();
                fresh = data.map_or_else(|| self.common.scratch(), Dataset::copy)?;
                fresh.path()
            }
        };
        let (memory, cap) = if setting == Setting::Uncapped {
            read_into_kernel(dir)?;
            (half_the_ram(), None)
        } else {
            let cap = self.capped.then(|| MemoryCap::new(self.memory, self.cgroup));
            (self.memory, cap.transpose()?)
        };
        let job = side.job(dir, memory, setting);
        let job = match side.headroom_property() {
            Some(name) => job.with(name, entrant.headroom),
            None => job,
        };
        let mut readings = job.steps(script.steps(dir)).run(cap.as_ref().map(MemoryCap::group))?;
        let peak = cap.and_then(|cap| cap.peak_bytes());
        readings.iter_mut().for_each(|reading| reading.peak_cgroup_bytes = peak);
        Ok(readings)
    }
}

/// tierkv's own default, where no cgroup limits it.
fn half_the_ram() -> u64 {
    let system = rustix::system::sysinfo();
    system.totalram as u64 * u64::from(system.mem_unit) / 2
}
