//! A job that reads or writes a set of files from many threads.

use std::hint::black_box;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fastrand::Rng;
use quanta::Clock;
use serde::{Deserialize, Serialize};

use super::BLOCK;
use super::file_access::{Access, Buffer, Handle, Opener};
use crate::bench::process::Job;
use crate::bench::reading::{Meter, Reading};
use crate::latency::Latencies;

/// The size of a sequential read or write.
pub(super) const CHUNK: u64 = 1 << 20;

/// Enough to fill a cache soon.
const WARMING_THREADS: usize = 16;

/// Files of equal size, a whole number of chunks.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(in crate::bench) struct FileSet {
    pub dir: PathBuf,
    pub count: usize,
    pub bytes_each: u64,
}

impl FileSet {
    pub fn new(dir: &Path, count: usize, total_bytes: u64) -> Self {
        let bytes_each = (total_bytes / count as u64 / CHUNK).max(1) * CHUNK;
        Self { dir: dir.to_owned(), count, bytes_each }
    }

    pub fn name(index: usize) -> String {
        format!("file.{index}")
    }

    pub fn path(&self, index: usize) -> PathBuf {
        self.dir.join(Self::name(index))
    }
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub(in crate::bench) enum Pattern {
    /// Creates the files, writes them through once and syncs them.
    SequentialWrite,
    /// Overwrites blocks; the time includes syncing them at the end.
    RandomWrite,
    /// Overwrites blocks, and stops the clock with the cache still dirty, as it was at the start.
    SteadyRandomWrite,
    RandomRead,
    /// Reads everything once before the clock starts.
    CachedRead,
    BatchedRead(usize),
}

/// An operation is one block, whatever the size of the requests.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(in crate::bench) struct FileJob {
    pub access: Access,
    pub files: FileSet,
    pub pattern: Pattern,
    /// They divide the files between them, unless there are too few or the pattern is plain random.
    pub threads: usize,
    pub warm_up: Duration,
    /// The warm-up is repeated until it has moved this much.
    pub warm_up_bytes: u64,
    pub duration: Duration,
}

impl FileJob {
    /// The job that creates `files`.
    pub fn create(access: Access, files: &FileSet, threads: usize) -> Job {
        let (pattern, time) = (Pattern::SequentialWrite, Duration::ZERO);
        Job::File(Self {
            access,
            files: files.clone(),
            pattern,
            threads,
            warm_up: time,
            warm_up_bytes: 0,
            duration: time,
        })
    }

    pub fn execute(&self) -> Result<Reading> {
        let opener = Opener::new(&self.access, &self.files.dir)?;
        let create = self.pattern == Pattern::SequentialWrite;
        let files = (0..self.files.count).map(|index| opener.open(&self.files.path(index), create));
        let files = files.collect::<Result<Vec<_>>>()?;
        if self.pattern == Pattern::CachedRead {
            let mut chunk = Buffer::new(CHUNK);
            for file in &files {
                self.chunks().try_for_each(|offset| file.read(offset, chunk.bytes()))?;
            }
        }
        let clock = Clock::new();
        if !self.warm_up.is_zero() {
            self.warm_up(&opener, &files, &clock)?;
        }
        let (meter, started) = (Meter::start()?, Instant::now());
        let (blocks, latencies) = self.run_threads(&opener, &files, &clock, self.duration)?;
        let reading = meter.read(blocks, started.elapsed(), latencies.tail())?;
        drop(files);
        opener.close()?;
        Ok(reading)
    }

    /// Random I/O goes on until the cache has had time to fill: the first use of memory is slow.
    fn warm_up(&self, opener: &Opener, files: &[Handle], clock: &Clock) -> Result<()> {
        let job = Self {
            threads: self.threads.max(if self.warm_up_bytes > 0 { WARMING_THREADS } else { 0 }),
            ..self.clone()
        };
        let mut blocks = job.run_threads(opener, files, clock, self.warm_up)?.0;
        while blocks < self.warm_up_bytes / BLOCK {
            blocks += job.run_threads(opener, files, clock, self.warm_up)?.0;
        }
        Ok(())
    }

    fn chunks(&self) -> impl Iterator<Item = u64> + use<> {
        (0..self.files.bytes_each).step_by(CHUNK as usize)
    }

    fn run_threads(
        &self,
        opener: &Opener,
        files: &[Handle],
        clock: &Clock,
        duration: Duration,
    ) -> Result<(u64, Latencies)> {
        let started = clock.raw();
        std::thread::scope(|scope| {
            let spawn = |thread: usize| {
                let own = files.iter().skip(thread % files.len()).step_by(self.threads);
                let own: Vec<_> = own.collect();
                // With files of its own, one thread could keep them cached and outrun the rest.
                let shares = matches!(self.pattern, Pattern::RandomRead | Pattern::RandomWrite);
                let worker = Worker {
                    files: if shares { files.iter().collect() } else { own.clone() },
                    own,
                    blocks_each: self.files.bytes_each / BLOCK,
                    rng: Rng::new(),
                    clock,
                    started,
                    duration_ns: duration.as_nanos() as u64,
                    latencies: Latencies::default(),
                };
                scope.spawn(move || self.work(opener, worker))
            };
            let threads: Vec<_> = (0..self.threads).map(spawn).collect();
            let mut total = (0, Latencies::default());
            for thread in threads {
                let (blocks, latencies) = thread.join().ok().context("a thread panicked")??;
                total.0 += blocks;
                total.1.add(&latencies);
            }
            Ok(total)
        })
    }

    fn work(&self, opener: &Opener, mut worker: Worker) -> Result<(u64, Latencies)> {
        let mut buffer =
            Buffer::new(if self.pattern == Pattern::SequentialWrite { CHUNK } else { BLOCK });
        let buffer = buffer.bytes();
        let blocks = match self.pattern {
            Pattern::SequentialWrite => {
                for file in &worker.files {
                    self.chunks().try_for_each(|offset| file.write(offset, buffer))?;
                }
                worker.files.len() as u64 * worker.blocks_each
            }
            Pattern::RandomWrite | Pattern::SteadyRandomWrite => worker.repeat(1, |worker| {
                let (file, offset) = worker.place();
                file.write(offset, buffer)
            })?,
            Pattern::RandomRead | Pattern::CachedRead => {
                // Reading the clock costs a good part of a cached read, so those go in groups.
                let group = if self.pattern == Pattern::CachedRead { 256 } else { 1 };
                worker.repeat(group, |worker| {
                    (0..group).try_for_each(|_| {
                        let (file, offset) = worker.place();
                        file.read(offset, black_box(buffer))
                    })
                })?
            }
            Pattern::BatchedRead(batch) => {
                let mut places = Vec::with_capacity(batch);
                worker.repeat(batch as u64, |worker| {
                    places.extend((0..batch).map(|_| worker.place()));
                    opener.read_batch(&mut places, buffer)
                })?
            }
        };
        if matches!(self.pattern, Pattern::SequentialWrite | Pattern::RandomWrite) {
            worker.own.iter().try_for_each(|file| file.sync())?;
        }
        Ok((blocks, worker.latencies))
    }
}

struct Worker<'a> {
    files: Vec<&'a Handle>,
    /// Those that it syncs.
    own: Vec<&'a Handle>,
    blocks_each: u64,
    rng: Rng,
    clock: &'a Clock,
    started: u64,
    duration_ns: u64,
    latencies: Latencies,
}

impl<'a> Worker<'a> {
    fn place(&mut self) -> (&'a Handle, u64) {
        (self.files[self.rng.usize(..self.files.len())], self.rng.u64(..self.blocks_each) * BLOCK)
    }

    /// Times `step`, which moves `blocks`, until the time is up. Returns the blocks moved.
    fn repeat(
        &mut self,
        blocks: u64,
        mut step: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<u64> {
        let mut before = self.clock.raw();
        loop {
            step(self)?;
            let after = self.clock.raw();
            self.latencies.record(self.clock.delta_as_nanos(before, after));
            if self.clock.delta_as_nanos(self.started, after) >= self.duration_ns {
                return Ok(self.latencies.count() * blocks);
            }
            before = after;
        }
    }
}
