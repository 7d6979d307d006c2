//! A user-space page cache over several SSDs and persistent memory.
#![allow(dead_code, unused_imports)]

mod choices;
mod error;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod io;
#[cfg(not(feature = "testing"))]
mod io;
mod options;
mod page;
mod stats;
mod sync;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod xarray;
#[cfg(not(feature = "testing"))]
mod xarray;

pub use choices::{IoMode, Layout, Policy, WriteMode};
pub use error::{Error, ErrorKind, Result};
pub use options::{FileKind, FsOptions, MAX_DEVICES, TierOptions};
pub use page::PAGE_SIZE;
pub use stats::{CacheStats, DeviceStats, IoStats, RingStats, Stats, TierStats};
