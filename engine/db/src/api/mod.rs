//! The handles and functions that programs call.

pub(crate) mod backups;
pub(crate) mod batch;
pub(crate) mod db;
#[cfg(test)]
mod history_check;
pub(crate) mod namespace;
pub mod offline;
pub mod program;
pub(crate) mod reader;
pub mod replica;
pub(crate) mod snapshot;
pub(crate) mod transaction;
