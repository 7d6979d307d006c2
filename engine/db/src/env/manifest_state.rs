//! Whether the MANIFEST on the disk is known to say what RocksDB believes.
//!
//! After a failed write it may hold the entry all the same, so RocksDB keeps the tables that the entry
//! names until it has installed a new MANIFEST. But changing a column family's options makes it
//! forget that. It would then delete them, and the database would never open again.

use std::thread::{self, ThreadId};

use parking_lot::Mutex;

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Sound,
    Failed,
    /// This thread has renamed a file to CURRENT, and has yet to sync the directory.
    Installing(ThreadId),
}

#[derive(Default)]
pub(crate) struct ManifestState(Mutex<State>);

impl ManifestState {
    pub fn is_sound(&self) -> bool {
        *self.0.lock() == State::Sound
    }

    pub(super) fn note_failure(&self) {
        *self.0.lock() = State::Failed;
    }

    pub(super) fn note_new_current(&self) {
        *self.0.lock() = State::Installing(thread::current().id());
    }

    pub(super) fn note_directory_sync(&self, has_worked: bool) {
        let mut state = self.0.lock();
        if *state == State::Installing(thread::current().id()) {
            *state = if has_worked { State::Sound } else { State::Failed };
        }
    }
}
