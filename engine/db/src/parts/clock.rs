//! The time by which keys expire.
//!
//! It is the system's time plus an offset. The offset grows when the system's clock is set back, so
//! that this one neither runs backwards, which would revive expired keys, nor stands still, which
//! would keep later ones alive. The offset is saved in the database's directory.
//!
//! A replica's clock is *led* instead: it shows the time of the last entry that was applied.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use tierkv_fs::Fs;

use crate::base::error::Result;
use crate::base::mutation::{Millis, NEVER};
use crate::parts::files;
use crate::parts::text_format::TextFormat;

pub(crate) const CLOCK_FILE: &str = "CLOCK";
const DRAFT_FILE: &str = "CLOCK.new";
const FORMAT: TextFormat = TextFormat {
    heading: "tierkv clock ",
    version: 1,
    advice: "Remove it to judge expiry by the system's clock alone",
};

/// A smaller step back is simply waited out.
const LEAST_STEP: Millis = 250;

/// Tells the time in place of the system's clock.
pub(crate) type TimeSource = Arc<dyn Fn() -> SystemTime + Send + Sync>;

pub(crate) struct Clock {
    source: Option<TimeSource>,
    is_led: AtomicBool,
    /// These two change only under `state`.
    latest: AtomicU64,
    offset: AtomicU64,
    state: Mutex<State>,
    saved_offset: AtomicU64,
    /// How many snapshots read at each time.
    held: Mutex<BTreeMap<Millis, usize>>,
}

struct State {
    /// The clock does not pass this while a write that relies on it is being committed.
    ceiling: Millis,
    last_step: Option<StepBack>,
}

#[derive(Clone, Copy)]
struct StepBack {
    size: Millis,
    time: Millis,
    at: Instant,
}

/// Keeps compaction from reclaiming keys that were alive at `time`.
pub(crate) struct HeldTime {
    pub time: Millis,
    clock: Arc<Clock>,
}

impl Clock {
    pub fn new(source: Option<TimeSource>) -> Arc<Self> {
        Arc::new(Self {
            source,
            is_led: false.into(),
            latest: 0.into(),
            offset: 0.into(),
            state: Mutex::new(State { ceiling: NEVER, last_step: None }),
            saved_offset: 0.into(),
            held: Mutex::default(),
        })
    }

    pub fn now(&self) -> Millis {
        if self.is_led.load(SeqCst) {
            return self.latest();
        }
        // Loaded before the system is asked, so that a slow thread does not seem to go back in time.
        let (before, offset) = (self.latest.load(SeqCst), self.offset.load(SeqCst));
        let time = self.source.as_ref().map_or_else(SystemTime::now, |source| source());
        let system = time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64);
        let now = system.saturating_add(offset);
        if (before.saturating_sub(LEAST_STEP)..=before).contains(&now) {
            return self.latest.load(SeqCst);
        }
        let mut state = self.state.lock();
        let latest = self.latest.load(SeqCst);
        if offset != self.offset.load(SeqCst) {
            // Another thread has dealt with a step, and `system` may be from either side of it.
        } else if now < before {
            self.offset.store(latest - system, SeqCst);
            state.last_step =
                Some(StepBack { size: latest - now, time: latest, at: Instant::now() });
        } else if let Some(step) = state.last_step.take_if(|step| step.is_undone(now, latest)) {
            self.offset.store(offset - step.size, SeqCst);
        } else {
            self.latest.store(latest.max(now.min(state.ceiling)), SeqCst);
            return self.latest.load(SeqCst);
        }
        drop(state);
        self.now()
    }

    /// From now on, only this moves the clock.
    pub fn lead(&self, time: Millis, offset: u64) {
        let _steady = self.state.lock();
        self.is_led.store(true, SeqCst);
        self.latest.store(time, SeqCst);
        self.offset.store(offset, SeqCst);
    }

    /// The latest time that anybody has been told.
    pub fn latest(&self) -> Millis {
        self.latest.load(SeqCst)
    }

    /// How far it is ahead of the system's clock.
    pub fn offset(&self) -> u64 {
        self.offset.load(SeqCst)
    }

    /// What the system's clock will show at `expiry`.
    pub fn to_system_time(&self, expiry: Millis) -> Option<SystemTime> {
        if expiry == NEVER {
            return None;
        }
        UNIX_EPOCH
            .checked_add(Duration::from_millis(expiry.saturating_sub(self.offset.load(SeqCst))))
    }

    /// Keeps the time before `expiry` until [`run_on`](Self::run_on), or says that it is too late.
    /// Only the holder of the turn to write calls these two.
    pub fn stop_before(&self, expiry: Millis) -> bool {
        let mut state = self.state.lock();
        let is_in_time = self.latest.load(SeqCst) < expiry;
        if is_in_time {
            state.ceiling = state.ceiling.min(expiry - 1);
        }
        is_in_time
    }

    pub fn run_on(&self) {
        self.state.lock().ceiling = NEVER;
    }

    pub fn hold(self: &Arc<Self>) -> HeldTime {
        let mut held = self.held.lock();
        let time = self.now();
        *held.entry(time).or_default() += 1;
        HeldTime { time, clock: self.clone() }
    }

    /// For a shard, which has a time of its own.
    pub fn hold_at(self: &Arc<Self>, time: Millis) -> HeldTime {
        *self.held.lock().entry(time).or_default() += 1;
        HeldTime { time, clock: self.clone() }
    }

    /// No reader, present or future, can see a key that expired at or before this time.
    pub fn horizon(&self) -> Millis {
        let held = self.held.lock();
        held.keys().next().map_or_else(|| self.now(), |&oldest| oldest.min(self.latest()))
    }

    /// Whether a lifetime that starts now would have another length after a restart.
    pub fn is_unsaved(&self) -> bool {
        self.offset.load(SeqCst) != self.saved_offset.load(SeqCst)
    }

    /// The contents of the clock's file.
    pub fn text(&self) -> String {
        self.reading().1
    }

    /// Only the holder of the turn to write calls this.
    pub fn save(&self, fs: &Fs, dir: &Path) -> Result<()> {
        let (offset, text) = self.reading();
        files::replace(fs, dir, DRAFT_FILE, &dir.join(CLOCK_FILE), &text)?;
        self.saved_offset.store(offset, SeqCst);
        Ok(())
    }

    /// Goes on from the clock's file in `dir`, if there is one.
    pub fn load(&self, fs: &Fs, dir: &Path) -> Result<()> {
        let path = dir.join(CLOCK_FILE);
        if fs.exists(&path)? {
            let text = files::read_text(fs, &path)?;
            let (offset, latest) =
                parse(&text).map_err(|it| it.context(format_args!("{path:?}")))?;
            self.offset.store(offset, SeqCst);
            self.saved_offset.store(offset, SeqCst);
            self.latest.store(latest, SeqCst);
        }
        Ok(())
    }

    fn reading(&self) -> (Millis, String) {
        let _steady = self.state.lock();
        let (offset, latest) = (self.offset.load(SeqCst), self.latest.load(SeqCst));
        (offset, FORMAT.seal(&format!("offset {offset}\nlatest {latest}\n")))
    }
}

impl StepBack {
    /// Whether the system's clock has just jumped forward by about as much, so that the step was
    /// the mistake and not its correction.
    fn is_undone(&self, now: Millis, latest: Millis) -> bool {
        let expected = self.time + self.at.elapsed().as_millis() as u64;
        let tolerance = self.size / 10;
        now.saturating_sub(latest) >= self.size - tolerance
            && now.saturating_sub(expected).abs_diff(self.size) <= tolerance
    }
}

impl Drop for HeldTime {
    fn drop(&mut self) {
        let mut held = self.clock.held.lock();
        match held.get_mut(&self.time) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(held.remove(&self.time)),
        }
    }
}

/// The offset and the latest time.
fn parse(text: &str) -> Result<(Millis, Millis)> {
    FORMAT.read(text, |body| {
        let field = |name| body.lines().find_map(|line| line.strip_prefix(name)?.parse().ok());
        field("offset ").zip(field("latest "))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::error::ErrorKind;

    /// A clock, and a function that sets the system's time in seconds and reads the clock.
    fn clock() -> (Arc<Clock>, impl Fn(u64) -> u64) {
        let seconds = Arc::new(AtomicU64::new(0));
        let source = seconds.clone();
        let clock = Clock::new(Some(Arc::new(move || {
            UNIX_EPOCH + Duration::from_secs(source.load(SeqCst))
        })));
        (clock.clone(), move |system| {
            seconds.store(system, SeqCst);
            clock.now() / 1000
        })
    }

    #[test]
    fn it_runs_on_after_a_jump_forward_is_corrected() {
        let (clock, at) = clock();
        assert_eq!([100, 9000, 101, 102, 110].map(at), [100, 9000, 9000, 9001, 9009]);
        assert_eq!(clock.to_system_time(9_010_000), Some(UNIX_EPOCH + Duration::from_secs(111)));
    }

    #[test]
    fn the_correction_of_a_step_back_is_no_jump_forward() {
        let (clock, at) = clock();
        assert_eq!([9000, 100, 101, 9002, 9003].map(at), [9000, 9000, 9001, 9002, 9003]);
        assert!(!clock.is_unsaved());
    }

    #[test]
    fn it_can_be_stopped_only_before_a_time_that_nobody_has_seen() {
        let (clock, at) = clock();
        assert_eq!(at(5), 5);
        assert!(!clock.stop_before(5000) && clock.stop_before(7000));
        assert_eq!(at(9), 6);
        clock.run_on();
        assert_eq!(at(9), 9);
    }

    #[test]
    fn its_file_is_refused_if_it_is_damaged_or_newer() {
        let (clock, at) = clock();
        assert_eq!([9, 2].map(at), [9, 9]);
        let text = clock.text();
        assert_eq!(parse(&text).unwrap(), (7000, 9000));
        let refusal = |from, to| parse(&text.replace(from, to)).unwrap_err().kind();
        assert_eq!(refusal("7000", "7001"), ErrorKind::Corruption);
        assert_eq!(refusal("clock 1", "clock 2"), ErrorKind::Incompatible);
    }
}
