//! Prometheus metrics.

mod endpoint;
mod storage;

pub use self::endpoint::{Guard, serve_metrics};
