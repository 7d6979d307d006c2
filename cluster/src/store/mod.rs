//! What a replica keeps in the node's database: its vote, its log, and the state that follows from it.

mod answers;
mod apply;
mod commons;
mod image;
mod install;
mod keys;
mod log;
mod machine;
mod seats;
mod state;
#[cfg(test)]
mod tests;
mod writer;

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use prost::Message;
use tierkv::ErrorKind;
use tierkv::replica::Replica;

pub use self::answers::forget_old_answers;
pub use self::image::{Outgoing, hash};
pub use self::install::{Staged, state_of};
pub use self::keys::{IDENTITY, Keys, put};
pub use self::log::Log;
pub use self::machine::{Machine, Snapshot, Transfer};
pub use self::seats::{FIRST_EPOCH, erase, erase_all, first_records, seats};
pub use self::state::{Reading, Shared, State};
pub use self::writer::LogWriter;
use crate::base::codec;

const FULL_DISK_PAUSE: Duration = Duration::from_millis(200);

pub fn load<M: Message + Default>(replica: &Replica, key: &[u8]) -> io::Result<Option<M>> {
    replica.record(key).map_err(io::Error::other)?.map(codec::decode).transpose()
}

/// Runs what may wait for the disk.
pub async fn off_runtime<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

/// A replica never skips a write, so it waits out a full disk until the node stops.
fn outlast_full_disk(
    is_stopping: &AtomicBool,
    mut work: impl FnMut() -> tierkv::Result<()>,
) -> io::Result<()> {
    loop {
        match work() {
            Err(error) if error.kind() == ErrorKind::NoSpace && !is_stopping.load(SeqCst) => {
                std::thread::sleep(FULL_DISK_PAUSE);
            }
            outcome => return outcome.map_err(io::Error::other),
        }
    }
}
