//! A user-space page cache over several SSDs and persistent memory.

mod sync;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod xarray;
#[cfg(not(feature = "testing"))]
mod xarray;
