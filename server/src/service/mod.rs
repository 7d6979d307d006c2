//! The methods of the API: a thin face over [`Db`].

mod admin;
mod backup;
mod blocking;
mod caller;
mod convert;
mod dispatch;
mod health;
mod large_values;
mod leases;
mod member;
mod method;
mod pipeline;
mod read;
mod reflection;
mod reply_room;
mod scan;
mod stats;
mod watch;
mod write;

use std::{path::PathBuf, sync::Arc, time::Duration};

use tierkv::{Db, Namespace, Reader};
use tierkv_cluster::Node;
use tokio_util::sync::CancellationToken;
use tonic::Status;

pub use self::{
    blocking::BLOCKING_THREADS, convert::backup_info, dispatch::Forwarded, method::Method,
    stats::Stats,
};
use self::{
    blocking::Workers, convert::status, health::Health, large_values::LargeValues, leases::Leases,
};
use crate::{
    admission::{Admission, Slots},
    call_metrics::CallMetrics,
    limits::{LimitSettings, Limits, SizeLimit},
    security::Security,
};

const UPKEEP_PERIOD: Duration = Duration::from_millis(200);

/// All that calls share.
pub struct Service {
    pub db: Db,
    /// Set if the server is, or is to be, a member of a cluster. Then `db` is only read.
    pub node: Option<Arc<Node>>,
    pub limits: Limits,
    pub admission: Arc<Admission>,
    pub security: Security,
    pub metrics: CallMetrics,
    pub connections: Slots,
    /// Cancelled when the server begins to stop.
    pub stopping: CancellationToken,
    limit_settings: LimitSettings,
    backup_dir: Option<PathBuf>,
    streams: Slots,
    /// Health calls are counted apart: they need no token, and must be answered under overload.
    probes: Slots,
    pipelines: Slots,
    watchers: Slots,
    leases: Leases,
    large_values: LargeValues,
    workers: Workers,
    health: Health,
    relay: member::Relay,
    started: std::time::Instant,
}

impl Service {
    pub fn new(
        db: Db,
        node: Option<Arc<Node>>,
        security: Security,
        limit_settings: LimitSettings,
        backup_dir: Option<PathBuf>,
    ) -> Self {
        let limits = limit_settings.resolve(db.memory());
        let lender = db.clone();
        let make_room = Box::new(move |bytes| Box::new(lender.reserve_memory(bytes)) as _);
        Self {
            admission: Admission::new(limit_settings.in_flight(db.memory()), make_room),
            metrics: CallMetrics::new(Method::ALL.iter().map(|method| format!("{method:?}"))),
            connections: Slots::new("max_connections", limits.connections),
            stopping: CancellationToken::new(),
            streams: Slots::new("max_streams", limits.streams),
            probes: Slots::new("health calls", limits.connections.saturating_add(1024)),
            pipelines: Slots::new("max_pipelines", limits.pipelines),
            watchers: Slots::new("max_watchers", limits.watchers),
            leases: Leases::new(limits.snapshots, limits.snapshot_lease),
            large_values: LargeValues::new(),
            workers: Workers::new(),
            health: Health::new(),
            started: std::time::Instant::now(),
            relay: Default::default(),
            db,
            node,
            limits,
            security,
            limit_settings,
            backup_dir,
        }
    }

    /// Ends expired leases and follows the database's health, for ever.
    pub async fn upkeep(&self) {
        loop {
            self.leases.expire();
            self.health.update(self.db.health(), self.is_ready());
            tokio::time::sleep(UPKEEP_PERIOD).await;
        }
    }

    /// How many calls are in progress, health calls apart.
    pub fn calls_in_progress(&self) -> usize {
        self.streams.taken()
    }

    fn request_limit(&self) -> SizeLimit {
        let limit = SizeLimit::request(self.db.memory(), &self.db.limits());
        if self.node.is_some() { limit.replicated(self.db.memory()) } else { limit }
    }

    fn namespace(&self, name: &str) -> Result<Namespace, Status> {
        self.db.namespace(convert::namespace_name(name)?).map_err(status)
    }

    /// Reads a namespace as it is, or as a leased snapshot shows it.
    fn reader(&self, namespace: &str, snapshot: u64) -> Result<Reader, Status> {
        let namespace = self.namespace(namespace)?;
        match snapshot {
            0 => Ok(Reader::clone(&namespace)),
            id => self.leases.get(id)?.namespace(&namespace).map_err(status),
        }
    }
}
