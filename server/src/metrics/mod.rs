//! Prometheus metrics.

mod calls;
mod endpoint;
mod storage;

pub use self::{
    calls::{CallMetrics, MethodStats},
    endpoint::{Guard, serve_metrics},
};
