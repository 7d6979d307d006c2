//! Snapshots that clients hold by number, for a limited time.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::RwLock;
use tierkv::Snapshot;
use tierkv_proto::v1;
use tonic::Status;

use super::{Service, convert::duration, sharding::Scope};
use crate::{admission::at_limit, grpc::Admitted};

const DEFAULT_LEASE: Duration = Duration::from_secs(60);
/// Numbers are random, so that one from before a restart names nothing, and exact as JSON numbers.
const NUMBER_BITS: u32 = 53;
/// In a cluster, the bits above these say which node holds the snapshot.
const RANDOM_BITS: u32 = NUMBER_BITS - tierkv_cluster::NODE_BITS;

pub fn holder(snapshot: u64) -> u64 {
    snapshot >> RANDOM_BITS
}

/// Those of one prefix have odd numbers, so that any node can tell.
pub fn is_scoped(snapshot: u64) -> bool {
    snapshot % 2 == 1
}

pub struct Leases {
    held: RwLock<HashMap<u64, Lease>>,
    limit: usize,
    longest: Duration,
}

struct Lease {
    snapshot: Snapshot,
    scope: Option<Scope>,
    renewed: Instant,
    term: Duration,
}

impl Lease {
    fn is_live(&self) -> bool {
        self.renewed.elapsed() < self.term
    }
}

impl Leases {
    pub fn new(limit: usize, longest: Duration) -> Self {
        Self { held: RwLock::default(), limit, longest }
    }

    pub fn get(&self, id: u64) -> Result<(Snapshot, Option<Scope>), Status> {
        let held = self.held.read();
        let lease = held.get(&id).filter(|lease| lease.is_live()).ok_or_else(gone)?;
        Ok((lease.snapshot.clone(), lease.scope.clone()))
    }

    /// The snapshot that a batch's transaction has read.
    pub fn for_commit(&self, id: u64, release: bool) -> Result<(Snapshot, Option<Scope>), Status> {
        let snapshot = self.get(id).map_err(|_| {
            Status::out_of_range("the transaction is too old to be checked: its snapshot has ended")
        })?;
        if release {
            self.held.write().remove(&id);
        }
        Ok(snapshot)
    }

    pub fn count(&self) -> usize {
        self.held.read().len()
    }

    pub fn expire(&self) {
        let expired: Vec<_> = self.held.write().extract_if(|_, lease| !lease.is_live()).collect();
        // Releasing a snapshot takes RocksDB's lock, so it is done outside ours.
        drop(expired);
    }

    fn term(&self, lease_ms: u64) -> Duration {
        duration(lease_ms).unwrap_or(DEFAULT_LEASE).min(self.longest)
    }
}

impl Service {
    /// `node` is 0 on a single server.
    pub(super) fn lease(
        &self,
        snapshot: Snapshot,
        scope: Option<Scope>,
        lease_ms: u64,
        node: u64,
    ) -> Result<v1::CreateSnapshotResponse, Status> {
        let (sequence, term) = (snapshot.sequence(), self.leases.term(lease_ms));
        let mut held = self.leases.held.write();
        if held.len() >= self.leases.limit {
            return Err(at_limit("max_snapshots", self.leases.limit));
        }
        let bits = if node == 0 { NUMBER_BITS } else { RANDOM_BITS };
        let draw = || node << bits | fastrand::u64(2..1 << bits) & !1 | u64::from(scope.is_some());
        let mut id = draw();
        while held.contains_key(&id) {
            id = draw();
        }
        held.insert(id, Lease { snapshot, scope, renewed: Instant::now(), term });
        Ok(v1::CreateSnapshotResponse { snapshot: id, sequence, lease_ms: term.as_millis() as u64 })
    }

    pub(super) async fn renew_snapshot(
        &self,
        request: Admitted<v1::RenewSnapshotRequest>,
    ) -> Result<v1::RenewSnapshotResponse, Status> {
        let mut held = self.leases.held.write();
        let lease =
            held.get_mut(&request.snapshot).filter(|lease| lease.is_live()).ok_or_else(gone)?;
        (lease.renewed, lease.term) = (Instant::now(), self.leases.term(request.lease_ms));
        Ok(v1::RenewSnapshotResponse { lease_ms: lease.term.as_millis() as u64 })
    }

    pub(super) async fn release_snapshot(
        &self,
        request: Admitted<v1::ReleaseSnapshotRequest>,
    ) -> Result<v1::ReleaseSnapshotResponse, Status> {
        let released = self.leases.held.write().remove(&request.snapshot);
        drop(released);
        Ok(v1::ReleaseSnapshotResponse {})
    }
}

pub fn gone() -> Status {
    Status::not_found("the snapshot has expired or was released")
}
