//! The count, outcome and latency of calls.

use std::time::Duration;

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Registry, Unit},
};
use serde::Serialize;
use tonic::Code;

type Labels<const N: usize> = [(&'static str, String); N];

pub struct CallMetrics {
    latency: Family<Labels<1>, Histogram, fn() -> Histogram>,
    failures: Family<Labels<2>, Counter>,
    /// Looked up once, so that a call costs no hashing.
    methods: Vec<PerMethod>,
    pub refused_connections: Counter,
}

struct PerMethod {
    name: String,
    latency: Histogram,
    /// A histogram's own count and sum cannot be read back.
    calls: Counter,
    microseconds: Counter,
    failures: Counter,
}

/// The calls of one method that have ended.
#[derive(Serialize)]
pub struct MethodStats {
    pub method: String,
    pub calls: u64,
    pub failures: u64,
    pub seconds: f64,
}

impl CallMetrics {
    /// A method is later named by its index in `names`.
    pub fn new(names: impl Iterator<Item = String>) -> Self {
        // From 8 µs to 17 s.
        let buckets: fn() -> Histogram = || Histogram::new(exponential_buckets(8e-6, 2.0, 22));
        let latency = Family::new_with_constructor(buckets);
        let per_method = |name: String| PerMethod {
            latency: latency.get_or_create_owned(&[("method", name.clone())]),
            calls: Counter::default(),
            microseconds: Counter::default(),
            failures: Counter::default(),
            name,
        };
        let methods = names.map(per_method).collect();
        Self {
            latency,
            failures: Family::default(),
            methods,
            refused_connections: Counter::default(),
        }
    }

    pub fn observe(&self, method: usize, code: Code, elapsed: Duration) {
        let method = &self.methods[method];
        method.latency.observe(elapsed.as_secs_f64());
        method.calls.inc();
        method.microseconds.inc_by(elapsed.as_micros() as u64);
        if code != Code::Ok {
            // Cancelling is how clients end a watch, or a scan that they have had enough of.
            method.failures.inc_by((code != Code::Cancelled).into());
            let labels = [("method", method.name.clone()), ("code", format!("{code:?}"))];
            self.failures.get_or_create(&labels).inc();
        }
    }

    /// The methods that have been called.
    pub fn stats(&self) -> Vec<MethodStats> {
        let stats = |method: &PerMethod| MethodStats {
            method: method.name.clone(),
            calls: method.calls.get(),
            failures: method.failures.get(),
            seconds: method.microseconds.get() as f64 / 1e6,
        };
        self.methods.iter().map(stats).filter(|method| method.calls > 0).collect()
    }

    pub fn register(&self, registry: &mut Registry) {
        let help = "Time from a call's arrival to its end";
        registry.register_with_unit("request_duration", help, Unit::Seconds, self.latency.clone());
        registry.register(
            "request_failures",
            "Calls that ended in an error",
            self.failures.clone(),
        );
        let help = "Connections refused at max_connections";
        registry.register("refused_connections", help, self.refused_connections.clone());
    }
}
