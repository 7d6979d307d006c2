//! The work that a measured process can be given.

mod database;
mod file;
mod file_access;
mod fio;
mod promotion;
mod space;

pub(super) use self::database::{DatabaseJob, Step};
pub(super) use self::file::{FileJob, FileSet, Pattern};
pub(super) use self::file_access::{Access, CacheSettings};
pub(super) use self::fio::FioJob;
pub(super) use self::promotion::PromotionJob;

/// The size of a random read or write.
pub(super) const BLOCK: u64 = 4096;
