//! Stand-ins for hardware that a machine lacks. Each is removed when its value is dropped.

mod cgroup;
mod mount;
mod scratch;
mod slow_disks;

pub(crate) use self::cgroup::{Cgroup, MemoryCap};
pub(crate) use self::mount::SmallDisk;
pub(crate) use self::scratch::{
    Scratch, bytes_under, copy_file, evict_from_kernel, read_into_kernel,
};
pub(crate) use self::slow_disks::SlowDisks;

use std::fmt::Display;
use std::io::Write;
use std::time::Duration;

/// Retries for some seconds: the kernel lets go of a dead process's files and groups a little late.
fn remove_patiently(what: impl Display, mut remove: impl FnMut() -> std::io::Result<()>) {
    for _ in 0..200 {
        if remove().is_ok() {
            return;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    if let Err(error) = remove() {
        // The terminal may be gone, and a panic here would leave the other rigs behind too.
        let _ = writeln!(std::io::stderr(), "warning: cannot remove {what}: {error}");
    }
}
