//! A simulated machine's disks, as hostile as POSIX allows and replayed from a seed.
//!
//! 1. Visible and durable state are separate for each file. Syncing one file syncs no other.
//! 2. At power loss each unsynced sector keeps any of the values it has had, independently of the
//!    others and of the file's length.
//! 3. Changes to a directory are volatile until it is synced, and survive independently unless they
//!    touch the same name.
//! 4. A failed sync loses any of its writes, and the next one succeeds.
//! 5. Any call can fail, be interrupted or transfer short ([`Rule`]); a batch runs in any order.
//! 6. Unfenced stores to persistent memory survive or not in 8-byte pieces.
//! 7. A crash yields a new disk, which can crash in turn while it is being recovered.
//!
//! A crash does not stop the program. It captures an *image* and raises
//! [`has_crashed`](SimDisk::has_crashed); the old world runs on so that its threads can end
//! normally. An acknowledgement counts if the flag was still down after it arrived.

mod contents;
mod disk;
mod faults;
mod file;
mod memory;
mod names;
mod queue;
#[cfg(test)]
mod tests;
mod tools;
mod world;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{Mutex, MutexGuard};

pub use faults::{Call, Fault, Rule};
use world::{Device, World};

/// What a device is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    /// A block device with sectors of 512 bytes.
    Ssd,
    /// Memory that grants `MAP_SYNC`.
    PersistentMemory,
    /// Like tmpfs: empty after a power loss, whatever was synced.
    Volatile,
}

/// How a run ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// The process dies. Everything visible stays, and what was volatile still is.
    Kill,
    /// The machine dies.
    PowerLoss,
}

/// A simulated [`Disk`](super::Disk). Clones share it.
#[derive(Clone)]
pub struct SimDisk(Arc<Shared>);

struct Shared {
    machine: Mutex<Machine>,
    crashed: AtomicBool,
    interloper: Mutex<Option<Interloper>>,
    /// The file whose reads do not end.
    held: Mutex<Option<PathBuf>>,
}

/// A path, and what to do when it is next opened for writing or removed.
type Interloper = (PathBuf, Box<dyn FnOnce() + Send>);

struct Machine {
    world: World,
    rules: Vec<Rule>,
    /// The files and offsets of the pages that a mapping cannot supply.
    lost_pages: Vec<(PathBuf, usize)>,
    faults_injected: u64,
    inspections: u64,
    changes: u64,
    batches: u64,
    requests: u64,
    /// A crash, and the value of `changes` at which it happens.
    planned: Option<(Crash, u64)>,
    image: Option<SimDisk>,
    trace: bool,
}

impl SimDisk {
    /// A machine with one empty SSD of 16 TiB at `/`. With `TIERKV_SIM_TRACE` set, it prints every
    /// call that changes something.
    pub fn new(seed: u64) -> Self {
        Self::of(World::new(seed))
    }

    fn of(world: World) -> Self {
        let machine = Machine {
            world,
            rules: Vec::new(),
            lost_pages: Vec::new(),
            faults_injected: 0,
            inspections: 0,
            changes: 0,
            batches: 0,
            requests: 0,
            planned: None,
            image: None,
            trace: std::env::var_os("TIERKV_SIM_TRACE").is_some(),
        };
        Self(Arc::new(Shared {
            machine: Mutex::new(machine),
            crashed: AtomicBool::new(false),
            interloper: Mutex::default(),
            held: Mutex::default(),
        }))
    }

    /// Mounts a new, empty device at `path`, which must not exist though its parent must.
    /// Renaming `path` later mounts the device somewhere else.
    pub fn mount(&self, path: impl AsRef<Path>, medium: Medium, capacity: u64) {
        let device = Device { medium, capacity };
        self.machine().world.mount(path.as_ref(), device).expect("a free name in a directory");
    }

    /// Changes the capacity of the device that holds `path`. Less than it uses makes it full.
    pub fn set_capacity(&self, path: impl AsRef<Path>, capacity: u64) {
        let world = &mut self.machine().world;
        let device = world.device_of(path.as_ref()).expect("an existing path");
        world.devices[device].capacity = capacity;
    }

    /// Bytes in use on the device that holds `path`.
    pub fn used(&self, path: impl AsRef<Path>) -> u64 {
        let world = &self.machine().world;
        world.used(world.device_of(path.as_ref()).expect("an existing path"))
    }

    /// Adds a rule by which calls go wrong. Images start with none.
    pub fn inject(&self, rule: Rule) {
        self.machine().rules.push(rule);
    }

    /// Runs `action` just before `path` is next opened for writing, removed, or persisted through a
    /// mapping, as a racing thread might.
    pub fn before_changing(
        &self,
        path: impl Into<PathBuf>,
        action: impl FnOnce() + Send + 'static,
    ) {
        *self.0.interloper.lock() = Some((path.into(), Box::new(action)));
    }

    fn admit_interloper(&self, path: &Path) {
        let interloper = self.0.interloper.lock().take_if(|(at, _)| at == path);
        if let Some((_, action)) = interloper {
            action();
        }
    }

    /// Removes every rule.
    pub fn heal(&self) {
        self.machine().rules.clear();
    }

    /// How many calls a rule has hit.
    pub fn faults_injected(&self) -> u64 {
        self.machine().faults_injected
    }

    /// How many calls of the kind [`Call::Inspect`] there have been.
    pub fn inspections(&self) -> u64 {
        self.machine().inspections
    }

    /// How many calls so far could have changed visible or durable state.
    pub fn changes(&self) -> u64 {
        self.machine().changes
    }

    /// Lets `changes` more such calls pass, and crashes just before the next.
    pub fn crash_after(&self, changes: u64, crash: Crash) {
        let mut machine = self.machine();
        machine.planned = Some((crash, machine.changes + changes));
    }

    /// Whether the image has been captured, so that nothing done from now on counts.
    pub fn has_crashed(&self) -> bool {
        self.0.crashed.load(SeqCst)
    }

    /// The disk as the next process finds it. Crashes now, unless that has happened already.
    pub fn crash(&self, crash: Crash) -> SimDisk {
        self.capture(&mut self.machine(), crash).clone()
    }

    /// An independent copy, as a kill would leave it, while this disk goes on.
    pub fn fork(&self) -> SimDisk {
        Self::of(self.machine().world.image(Crash::Kill))
    }

    fn capture<'a>(&self, machine: &'a mut Machine, crash: Crash) -> &'a SimDisk {
        machine.image.get_or_insert_with(|| {
            // The flag goes first: stores to mappings go on while the image is taken.
            self.0.crashed.store(true, SeqCst);
            if std::mem::take(&mut machine.trace) {
                eprintln!("sim: {crash:?}");
            }
            Self::of(machine.world.image(crash))
        })
    }

    fn machine(&self) -> MutexGuard<'_, Machine> {
        self.0.machine.lock()
    }

    /// Starts a call: crashes if its time has come, and picks its fault.
    fn begin(
        &self,
        call: Call,
        path: &Path,
        detail: fmt::Arguments,
    ) -> (MutexGuard<'_, Machine>, Option<Fault>) {
        let mut machine = self.machine();
        machine.inspections += u64::from(call == Call::Inspect);
        if call.is_change() {
            if let Some((crash, _)) = machine.planned.filter(|&(_, at)| at == machine.changes) {
                self.capture(&mut machine, crash);
            }
            machine.changes += 1;
            machine.world.clock += 1;
        }
        let Machine { rules, world, .. } = &mut *machine;
        let fault = rules.iter_mut().find_map(|rule| rule.strike(call, path, &mut world.rng));
        machine.faults_injected += u64::from(fault.is_some());
        if machine.trace && (call.is_change() || fault.is_some()) {
            let outcome = fault.map_or(String::new(), |fault| format!(" -> {fault:?}"));
            eprintln!("sim: {call:?} {} {detail}{outcome}", path.display());
        }
        (machine, fault)
    }

    /// Starts a call that does nothing when it fails.
    fn attempt(
        &self,
        call: Call,
        path: &Path,
        detail: fmt::Arguments,
    ) -> std::io::Result<MutexGuard<'_, Machine>> {
        let (machine, fault) = self.begin(call, path, detail);
        faults::outcome(fault).map(|()| machine)
    }
}

impl fmt::Debug for SimDisk {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("SimDisk")
    }
}
