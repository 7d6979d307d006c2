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
mod sharding;
mod stats;
mod watch;
mod write;

use std::{path::PathBuf, sync::Arc, time::Duration};

use tierkv::{Db, KeyRange, Namespace, Reader};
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
    /// For calls that other nodes pass on. Sharing one would deadlock nodes that wait for each other.
    pub peer_admission: Option<Arc<Admission>>,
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
        let admission = || {
            let lender = db.clone();
            let capacity = limit_settings.in_flight(db.memory()) / (1 + u64::from(node.is_some()));
            Admission::new(
                capacity,
                Box::new(move |bytes| Box::new(lender.reserve_memory(bytes)) as _),
            )
        };
        Self {
            admission: admission(),
            peer_admission: node.is_some().then(admission),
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

    /// They have equal parts of the bytes in flight.
    fn admissions(&self) -> impl Iterator<Item = &Arc<Admission>> {
        std::iter::once(&self.admission).chain(&self.peer_admission)
    }

    fn request_limit(&self) -> SizeLimit {
        let limit = SizeLimit::request(self.db.memory(), &self.db.limits());
        if self.node.is_some() { limit.replicated(self.db.memory()) } else { limit }
    }

    fn namespace(&self, name: &str) -> Result<Namespace, Status> {
        self.db.namespace(convert::namespace_name(name)?).map_err(status)
    }

    /// Reads `keys` as they are, or as a leased snapshot shows them.
    fn reader(
        &self,
        namespace: &str,
        snapshot: u64,
        keys: &[impl AsRef<[u8]>],
    ) -> Result<Reader, Status> {
        self.reader_within(namespace, snapshot, |prefix| {
            keys.iter().all(|key| prefix.contains(key))
        })
    }

    /// `stays_in` says whether all that will be read lies in a prefix.
    fn reader_within(
        &self,
        namespace: &str,
        snapshot: u64,
        stays_in: impl Fn(&KeyRange) -> bool,
    ) -> Result<Reader, Status> {
        let namespace = self.namespace(namespace)?;
        if snapshot != 0 {
            let (snapshot, scope) = self.leases.get(snapshot)?;
            sharding::check_scope(scope.as_ref(), &namespace, stays_in)?;
            return snapshot.namespace(&namespace).map_err(status);
        }
        self.check_is_all_here(&namespace).map(|()| Reader::clone(&namespace))
    }

    /// A member comes this way with a sharded namespace only if that has just taken the name of a plain one.
    fn check_is_all_here(&self, namespace: &Namespace) -> Result<(), Status> {
        match namespace.sharding().filter(|_| self.node.is_some()) {
            Some(_) => Err(sharding::created_anew(namespace.name())),
            None => Ok(()),
        }
    }
}
