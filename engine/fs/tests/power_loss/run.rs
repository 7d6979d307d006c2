//! One seed's run: several processes in a row on one machine, each ended by a crash.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use fastrand::Rng;
use tierkv_fs::io::sim::{Crash, Medium, Rule, SimDisk};
use tierkv_fs::{Attachment, Fs, LogRing};

use crate::Verdict;
use crate::checkpoints::Checkpoints;
use crate::files::Files;
use crate::life::{End, Life, Step, read_directory};
use crate::logs::{Logs, is_log};
use crate::setup::{DIR, Setup, Weather, pick};

const LIVES: usize = 6;
const CRASHES: [Crash; 3] = [Crash::PowerLoss, Crash::PowerLoss, Crash::Kill];

/// What runs have been through.
#[derive(Debug, Default, PartialEq)]
pub struct Tally {
    pub power_losses: u64,
    power_losses_in_recovery: u64,
    power_losses_with_persistent_memory: u64,
    kills: u64,
    faults: u64,
    /// Of every byte on the disk at the end.
    digest: u64,
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        self.power_losses += other.power_losses;
        self.power_losses_in_recovery += other.power_losses_in_recovery;
        self.power_losses_with_persistent_memory += other.power_losses_with_persistent_memory;
        self.kills += other.kills;
        self.faults += other.faults;
        self.digest ^= other.digest;
    }
}

pub struct Run {
    seed: u64,
    rng: Rng,
    disk: SimDisk,
    setup: Setup,
    omission: Option<Rule>,
    files: Files,
    logs: Logs,
    checkpoints: Checkpoints,
    /// The worst that has happened since the model was last compared.
    worst_crash: Crash,
    had_errors: bool,
    tally: Tally,
}

impl Run {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let disk = SimDisk::new(rng.u64(..));
        Self {
            seed,
            setup: Setup::install(&disk, &mut rng),
            rng,
            disk,
            omission: None,
            files: Files::default(),
            logs: Logs::default(),
            checkpoints: Checkpoints::default(),
            worst_crash: Crash::Kill,
            had_errors: false,
            tally: Tally::default(),
        }
    }

    /// Leaves out some syncs once the directory is attached.
    pub fn omitting(mut self, omission: &Rule) -> Self {
        self.omission = Some(omission.clone());
        self
    }

    pub fn finish(mut self) -> Verdict<Tally> {
        for life in 0..LIVES {
            self.live().map_err(|why| format!("{why} (life {life}, {:?})", self.setup))?;
        }
        self.checkpoints.check(&self.disk, &mut self.rng)?;
        let (fs, attachment) = self.recover()?;
        attachment.close().map_err(|error| error.to_string())?;
        let findings = fs.check(DIR).map_err(|error| error.to_string())?;
        let everything = self.disk.snapshot("/");
        // A plain file of one sector could be a rotten descriptor, and rightly holds the sweep up.
        let is_swept = everything.values().all(|it| it.len() != 512 || it.starts_with(b"TKV"));
        let is_leak = |message: &str| is_swept && message.contains(".part");
        if let Some(it) = findings.iter().find(|it| it.is_damage || is_leak(&it.message)) {
            return Err(format!("the check finds {it}"));
        }
        let mut hasher = DefaultHasher::new();
        everything.hash(&mut hasher);
        Ok(Tally { digest: hasher.finish(), ..self.tally })
    }

    fn live(&mut self) -> Verdict {
        while self.rng.u8(..3) == 0 {
            self.crash_in_recovery();
        }
        let (fs, attachment) = self.recover()?;
        self.omission.clone().into_iter().for_each(|rule| self.disk.inject(rule));
        let weather = Weather::arrange(&self.disk, &mut self.rng);
        let mut life = Life { disk: self.disk.clone(), fs, weather, rng: self.rng.fork() };
        let crash = pick(&mut self.rng, &CRASHES);
        let horizon = pick(&mut self.rng, &[30, 300, 300, 1000]);
        self.disk.crash_after(self.rng.u64(..horizon), crash);
        let mut attachment = Some(attachment);
        if let Err(End::Failed(why)) = self.work(&mut life, &mut attachment) {
            return Err(why);
        }
        life.trace(format_args!("{crash:?} in {weather:?} weather"));
        self.reboot(crash, weather);
        self.files.drop_handles();
        self.logs.drop_handles();
        Ok(())
    }

    fn work(&mut self, life: &mut Life, attachment: &mut Option<Attachment>) -> Step {
        let ring = attachment.as_ref().expect("still attached").ring();
        if life.rng.u8(..3) == 0 {
            life.trace(format_args!("hold"));
            ring.set_holding(true);
            self.logs.note_holding();
        }
        for _ in 0..life.rng.usize(..200) {
            self.step(life, &ring)?;
        }
        if life.rng.bool() {
            self.files.close_all(life)?;
            self.logs.drop_handles();
            life.trace(format_args!("detach"));
            life.require(attachment.take().expect("still attached").close())?;
            self.logs.note_clean_detach();
        }
        Ok(())
    }

    fn step(&mut self, life: &mut Life, ring: &LogRing) -> Step {
        match life.rng.u8(..100) {
            0..55 => self.files.step(life),
            55..87 => self.logs.step(life),
            87 => {
                let capacity = life.rng.u64(16 << 10..256 << 10);
                life.trace(format_args!("resize the ring to {capacity}"));
                life.outcome(ring.resize(capacity)).map(drop)
            }
            88..92 => {
                life.trace(format_args!("tick"));
                life.fs.tick();
                life.require(Ok(()))
            }
            92..96 => {
                life.trace(format_args!("sync the directory"));
                life.require(life.fs.sync_dir(DIR))?;
                self.files.note_directory_sync();
                self.logs.note_directory_sync();
                Ok(())
            }
            96 => {
                let bytes = life.rng.u64(4096..200_000);
                life.require(life.fs.set_cache_size(bytes))
            }
            97 => {
                life.fs.set_bypass(life.rng.u8(..3) == 0);
                life.require(Ok(()))
            }
            98 => {
                let mut files = self.files.finished_tables();
                files.extend(self.logs.give_up_oldest());
                self.checkpoints.create(life, files)
            }
            _ => self.checkpoints.destroy_one(life),
        }
    }

    fn start(&mut self) -> Fs {
        Fs::new(self.setup.options(&self.disk, &mut self.rng)).unwrap()
    }

    fn crash_in_recovery(&mut self) {
        let crash = pick(&mut self.rng, &CRASHES);
        let weather = Weather::arrange(&self.disk, &mut self.rng);
        self.disk.crash_after(self.rng.u64(..90), crash);
        let _whatever_came_of_it = self.start().attach(DIR);
        let was_cut_short = self.disk.has_crashed() && crash == Crash::PowerLoss;
        self.tally.power_losses_in_recovery += u64::from(was_cut_short);
        self.reboot(crash, weather);
    }

    fn reboot(&mut self, crash: Crash, weather: Weather) {
        self.tally.faults += self.disk.faults_injected();
        self.disk = self.disk.crash(crash);
        self.had_errors |= weather == Weather::Stormy;
        if crash == Crash::Kill {
            return self.tally.kills += 1;
        }
        self.worst_crash = crash;
        self.tally.power_losses += 1;
        self.tally.power_losses_with_persistent_memory +=
            u64::from(self.setup.tier == Some(Medium::PersistentMemory));
    }

    /// Attaches the directory, and compares it with the model.
    fn recover(&mut self) -> Verdict<(Fs, Attachment)> {
        let fs = self.start();
        let attachment = fs.attach(DIR).map_err(|error| format!("refused: {error}"))?;
        let found = read_directory(&fs, Path::new(DIR), self.rng.u8(..3) == 0)?;
        let (logs, files) = found.into_iter().partition(|(name, _)| is_log(name));
        let crash = std::mem::replace(&mut self.worst_crash, Crash::Kill);
        let had_errors = std::mem::take(&mut self.had_errors);
        (self.logs.recover(logs, crash).and(self.files.recover(files, crash, had_errors)))
            .map_err(|why| format!("after {crash:?}, {why}"))?;
        // So that the model need not follow names that a kill has left volatile.
        fs.sync_dir(DIR).map_err(|error| error.to_string())?;
        Ok((fs, attachment))
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("in the run with TIERKV_SEED={}", self.seed);
        }
    }
}
