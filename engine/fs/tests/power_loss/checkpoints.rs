//! Checkpoints, made and destroyed as RocksDB does. No crash, sweep or removal in the source may
//! harm one, nor the other way round.

use std::path::{Path, PathBuf};

use fastrand::Rng;
use tierkv_fs::Fs;
use tierkv_fs::io::sim::SimDisk;

use crate::Verdict;
use crate::life::{Life, Listing, Step, path_of, read_directory};
use crate::setup::small_options;

#[derive(Default)]
pub struct Checkpoints {
    begun: usize,
    finished: Vec<(PathBuf, Listing)>,
}

impl Checkpoints {
    pub fn create(&mut self, life: &Life, files: Listing) -> Step {
        self.begun += 1;
        let dir = PathBuf::from(format!("/checkpoint-{}", self.begun));
        let (fs, draft) = (&life.fs, dir.with_extension("tmp"));
        life.trace(format_args!("checkpoint {:?} to {dir:?}", files.keys()));
        life.require(fs.create_dir(&draft))?;
        for name in files.keys() {
            life.require(fs.link(path_of(name), draft.join(name)))?;
        }
        life.require(fs.rename(&draft, &dir))?;
        life.require(fs.sync_dir(&dir).and_then(|()| fs.sync_dir("/")))?;
        self.finished.push((dir, files));
        Ok(())
    }

    pub fn destroy_one(&mut self, life: &Life) -> Step {
        let Some((dir, files)) = self.finished.pop() else { return Ok(()) };
        life.trace(format_args!("destroy {dir:?}"));
        files.keys().try_for_each(|name| life.require(life.fs.remove(dir.join(name))))?;
        life.require(life.fs.remove_dir(&dir))
    }

    pub fn check(&self, disk: &SimDisk, rng: &mut Rng) -> Verdict {
        for (dir, files) in &self.finished {
            if read_attached(disk, dir, rng)? != *files {
                return Err(format!("{dir:?} has changed"));
            }
        }
        Ok(())
    }
}

/// Opens a directory with the devices that it remembers.
pub fn read_attached(disk: &SimDisk, dir: &Path, rng: &mut Rng) -> Verdict<Listing> {
    let fs = Fs::new(small_options(disk, rng)).unwrap();
    let _attachment = fs.attach(dir).map_err(|error| format!("{dir:?} is refused: {error}"))?;
    read_directory(&fs, dir, false)
}
