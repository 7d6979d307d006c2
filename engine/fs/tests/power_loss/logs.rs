//! Work on logs, and the model of them: together they come back as a prefix of what was appended.

use std::collections::BTreeMap;
use std::ops::Range;

use tierkv_fs::File;
use tierkv_fs::io::sim::Crash;

use crate::Verdict;
use crate::life::{End, Life, Listing, Step, path_of, read_range};
use crate::setup::{pick, random_bytes};

const MOST_LOGS: usize = 3;

/// How far a change has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
enum Progress {
    #[default]
    NotBegun,
    Begun,
    Acknowledged,
    Durable,
}

impl Progress {
    fn survives(self, crash: Crash) -> bool {
        self >= if crash == Crash::Kill { Self::Acknowledged } else { Self::Durable }
    }

    fn note_sync(&mut self) {
        if *self == Self::Acknowledged {
            *self = Self::Durable;
        }
    }
}

#[derive(Default)]
struct Log {
    bytes: Vec<u8>,
    /// The bytes that were durable before any of the appends that are on record.
    base: usize,
    creation: Progress,
    removal: Progress,
    /// It is being cut to this length.
    cut: Option<usize>,
    /// A checkpoint may share it, so it must not change.
    is_linked: bool,
    writer: Option<File>,
}

struct Append {
    log: String,
    range: Range<usize>,
    progress: Progress,
}

#[derive(Default)]
pub struct Logs {
    logs: BTreeMap<String, Log>,
    appends: Vec<Append>,
    /// The ring has been holding, so a manifest may keep more than the other logs.
    has_held: bool,
}

pub fn is_log(name: &str) -> bool {
    name.ends_with(".log") || name.ends_with(".manifest")
}

impl Logs {
    pub fn step(&mut self, life: &mut Life) -> Step {
        let live = self.live();
        if live.is_empty() || live.len() < MOST_LOGS && life.rng.u8(..10) == 0 {
            return self.create(life);
        }
        let name = &pick(&mut life.rng, &live);
        let log = self.log(name);
        if log.is_linked || life.rng.u8(..25) == 0 {
            return self.remove(life, name);
        }
        if log.writer.is_none() {
            log.writer = Some(life.require(life.fs.open_writable(path_of(name)))?);
        }
        match life.rng.u8(..40) {
            0 => self.cut(life, name),
            1 => self.log(name).read(life, name),
            2..10 => self.sync(life, name),
            _ => self.append(life, name),
        }
    }

    fn live(&self) -> Vec<String> {
        let live = self.logs.iter().filter(|(_, log)| log.removal == Progress::NotBegun);
        live.map(|(name, _)| name.clone()).collect()
    }

    fn log(&mut self, name: &str) -> &mut Log {
        self.logs.get_mut(name).expect("a known log")
    }

    /// Like RocksDB, this reuses the number of a log that a crash has taken.
    fn create(&mut self, life: &mut Life) -> Step {
        let last = self.logs.keys().last().map_or(0, |name| name[..4].parse().unwrap());
        let name = format!("{:04}.{}", last + 1, pick(&mut life.rng, &["log", "log", "manifest"]));
        life.trace(format_args!("create {name}"));
        let log = self.logs.entry(name.clone()).or_default();
        log.writer = Some(life.require(life.fs.create(path_of(&name)))?);
        log.creation = Progress::Acknowledged;
        Ok(())
    }

    fn remove(&mut self, life: &mut Life, name: &str) -> Step {
        life.trace(format_args!("remove {name}"));
        let log = self.log(name);
        let _perhaps_still_open = log.writer.take().filter(|_| life.rng.u8(..4) == 0);
        log.removal = Progress::Begun;
        life.require(life.fs.remove(path_of(name)))?;
        log.removal = Progress::Acknowledged;
        Ok(())
    }

    fn append(&mut self, life: &mut Life, name: &str) -> Step {
        let most = pick(&mut life.rng, &[20, 200, 200, 2000, 2000, 2000, 9000, 40_000]);
        let len = life.rng.usize(1..most);
        let (data, log) = (random_bytes(&mut life.rng, len), self.log(name));
        let start = log.bytes.len();
        life.trace(format_args!("append {name} {start}..{}", start + len));
        log.bytes.extend(&data);
        let outcome = life.outcome(log.file().append(&data));
        let mut progress = Progress::Begun;
        match outcome {
            Ok(Some(_)) => progress = Progress::Acknowledged,
            Ok(None) => log.bytes.truncate(log.file().len().unwrap() as usize),
            Err(_) => {}
        }
        let range = start..log.bytes.len();
        self.appends.push(Append { log: name.to_owned(), range, progress });
        outcome.map(drop)
    }

    fn sync(&mut self, life: &Life, name: &str) -> Step {
        life.trace(format_args!("sync {name}"));
        if life.outcome(self.log(name).file().sync())?.is_some() {
            let own = self.appends.iter_mut().filter(|append| append.log == name);
            own.for_each(|append| append.progress.note_sync());
        }
        Ok(())
    }

    fn cut(&mut self, life: &mut Life, name: &str) -> Step {
        let log = self.log(name);
        let len = life.rng.usize(..=log.bytes.len());
        life.trace(format_args!("set_len {name} {len}"));
        log.cut = Some(len);
        life.require(log.file().set_len(len as u64).and_then(|()| log.file().sync()))?;
        log.bytes.truncate(len);
        (log.base, log.cut) = (len, None);
        self.appends.retain(|append| append.log != name);
        Ok(())
    }

    /// Closes the oldest log for good, so that it can be linked.
    pub fn give_up_oldest(&mut self) -> Option<(String, Vec<u8>)> {
        let name = self.live().into_iter().next()?;
        let log = self.log(&name);
        (log.is_linked, log.writer) = (true, None);
        Some((name, log.bytes.clone()))
    }

    pub fn note_directory_sync(&mut self) {
        for log in self.logs.values_mut() {
            log.creation.note_sync();
            log.removal.note_sync();
        }
    }

    pub fn note_holding(&mut self) {
        self.has_held = true;
    }

    pub fn note_clean_detach(&mut self) {
        self.appends.iter_mut().for_each(|append| append.progress.note_sync());
    }

    pub fn drop_handles(&mut self) {
        self.logs.values_mut().for_each(|log| log.writer = None);
    }

    /// Checks what a crash has left, and goes on from there. Recovery has made it durable.
    pub fn recover(&mut self, found: Listing, crash: Crash) -> Verdict {
        if let Some(name) = found.keys().find(|name| !self.logs.contains_key(*name)) {
            return Err(format!("{name} has come back"));
        }
        for (name, log) in &self.logs {
            log.check(found.get(name), crash).map_err(|why| format!("{name} {why}"))?;
        }
        let mut first_loss = None;
        for Append { log: name, range, progress } in &self.appends {
            let (log, len) = (&self.logs[name], found.get(name).map_or(0, Vec::len));
            if range.is_empty() || log.removal != Progress::NotBegun || log.cut.is_some() {
                continue;
            } else if len < range.end && progress.survives(crash) {
                return Err(format!("{name} has lost {range:?}, which was {progress:?}"));
            } else if let Some(lost) = first_loss.filter(|_| len > range.start)
                && !(self.has_held && name.ends_with(".manifest"))
            {
                return Err(format!("{name} kept {range:?} after a hole: {lost:?}"));
            }
            first_loss = first_loss.or((len < range.end).then_some((name, range)));
        }
        let survivor = |(name, bytes): (String, Vec<u8>)| {
            let (is_linked, creation) = (self.logs[&name].is_linked, Progress::Durable);
            (name, Log { base: bytes.len(), bytes, creation, is_linked, ..Log::default() })
        };
        *self = Self { logs: found.into_iter().map(survivor).collect(), ..Self::default() };
        Ok(())
    }
}

impl Log {
    fn file(&self) -> &File {
        self.writer.as_ref().expect("it is open")
    }

    fn read(&self, life: &Life, name: &str) -> Step {
        match life.outcome(read_range(self.file(), 0, self.bytes.len() + 1))? {
            Some(bytes) if bytes != self.bytes => Err(End::Failed(format!("{name} reads wrong"))),
            _ => Ok(()),
        }
    }

    fn check(&self, found: Option<&Vec<u8>>, crash: Crash) -> Result<(), &str> {
        let is_wanted = self.removal == Progress::NotBegun;
        match found {
            None if is_wanted && (self.creation.survives(crash) || self.base > 0) => {
                Err("is missing")
            }
            Some(_) if self.removal.survives(crash) => Err("has come back"),
            Some(bytes) if !self.bytes.starts_with(bytes) => Err("holds a wrong byte"),
            Some(bytes) if bytes.len() < self.base.min(self.cut.unwrap_or(usize::MAX)) => {
                Err("has lost bytes that an earlier recovery showed")
            }
            _ => Ok(()),
        }
    }
}
