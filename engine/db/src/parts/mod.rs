//! What an open database is assembled from. No part knows of the whole.

pub(crate) mod catalog;
pub(crate) mod clock;
pub(crate) mod combiner;
pub(crate) mod empty_ranges;
pub(crate) mod expiry;
pub(crate) mod files;
pub(crate) mod memory;
pub(crate) mod position;
pub(crate) mod read_threads;
pub(crate) mod recent_writes;
pub(crate) mod records;
pub(crate) mod samples;
pub(crate) mod sequence;
pub(crate) mod text_format;
pub(crate) mod values;
pub(crate) mod visibility;
pub(crate) mod watch;
pub(crate) mod wear;
pub(crate) mod writer;
