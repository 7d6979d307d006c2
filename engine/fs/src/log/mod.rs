//! The log ring: appends are copied into a shared mapping, and drain to their files later.
//!
//! ```text
//! | header, twice | records ...                                  |
//!                        tail          synced          head
//! ```
//!
//! Positions only grow; a position's place is its remainder by the capacity. The header says, for
//! each log of the directory, how much of it the file held when the ring's tail was where it is.
//! Recovery cuts each file back to that and replays the unbroken records from the tail, so the
//! logs together always come back as a prefix of what was appended. When the logs are many, most
//! of that list is in a `roster` file.
//!
//! A ring that is `holding` bends that in one way: a manifest is drained without the other logs,
//! and so may keep more than they do.
//!
//! Lock order: `changing`, a log's `appending`, `draining`, `writer`, `syncing`, `table`.
//! `records` is written only under all of the last four, so any of them lets it be read freely.

mod changes;
mod drain;
mod header;
mod holding;
mod record;
mod recovery;
mod ring;
mod roster;
mod table;

pub(crate) use header::HEADER_BYTES;
pub use holding::LogRing;
pub(crate) use recovery::{Recovery, Remains};
pub(crate) use ring::{Log, Ring, RingCounters};
