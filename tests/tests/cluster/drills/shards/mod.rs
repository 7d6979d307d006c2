//! Drills with a sharded namespace.

mod busy;
mod many;
mod resizing;
mod ycsb;

const NAME: &str = "sharded";
