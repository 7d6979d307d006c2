//! A user-space page cache over several SSDs and persistent memory.
//!
//! Files are read and written through a DRAM cache with a lock-free index, and reach the disk by
//! direct I/O through io_uring. [Attaching](Fs::attach) a directory adds striping over several
//! devices, a crash-safe ring for its logs, a persistent-memory tier and warm restarts.
//!
//! ```
//! use tierkv_fs::{Fs, FsOptions};
//!
//! # let dir = tempfile::tempdir()?;
//! # let dir = dir.path();
//! let fs = Fs::new(FsOptions::new().cache_size(64 << 20))?;
//! let file = fs.create(dir.join("table"))?;
//! file.append(b"hello, world")?;
//! file.sync()?;
//!
//! let mut word = [0; 5];
//! file.read_at(&mut word, 7)?;
//! assert_eq!(&word, b"world");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(not(target_os = "linux"))]
compile_error!("tierkv runs only on Linux");

mod cache;
mod choices;
mod counter;
mod directory;
mod error;
mod format;
mod frames;
mod fs;
mod hash;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod io;
#[cfg(not(feature = "testing"))]
mod io;
mod log;
mod names;
mod numa;
mod options;
mod page;
mod signal;
mod slab;
mod stats;
mod sync;
mod tier;
mod volume;
mod worker;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod xarray;
#[cfg(not(feature = "testing"))]
mod xarray;

#[doc(hidden)]
pub use cache::Fetched;
pub use cache::{Access, Misses};
pub use choices::{IoMode, Layout, Policy, WriteMode};
pub use error::{Error, ErrorKind, Result};
pub use fs::{Attachment, File, Fs, Metadata, ReadRequest};
#[doc(hidden)]
pub use fs::{FetchQueue, HeldSpace, Place};
#[doc(hidden)]
pub use log::LogRing;
pub use options::{FileKind, FsOptions, TierOptions};
pub use page::PAGE_SIZE;
pub use stats::{CacheStats, DeviceStats, IoStats, RingStats, Stats, TierStats};
pub use volume::Finding;
