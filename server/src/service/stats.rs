//! The counters of the database and of the server together.

use serde::Serialize;
use tierkv_proto::v1::{StatsRequest, StatsResponse};
use tonic::Status;

use super::{Service, reply_room::ReplyRoom};
use crate::{
    call_metrics::MethodStats,
    grpc::{Admitted, Replies},
};

const TYPICAL_REPLY: usize = 16 << 10;

#[derive(Serialize)]
pub struct Stats {
    pub server: ServerStats,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<tierkv_cluster::Stats>,
    #[serde(flatten)]
    pub db: tierkv::Stats,
}

#[derive(Serialize)]
pub struct ServerStats {
    pub version: &'static str,
    pub serving: bool,
    pub uptime_seconds: u64,
    pub connections: Usage,
    pub streams: Usage,
    pub pipelines: Usage,
    pub watchers: Usage,
    pub snapshots: Usage,
    pub in_flight_bytes: Usage,
    pub methods: Vec<MethodStats>,
}

/// How near one of the server's limits is.
#[derive(Clone, Copy, Serialize)]
pub struct Usage {
    pub used: u64,
    pub limit: u64,
}

impl Service {
    pub async fn stats(&self) -> Result<Stats, Status> {
        // Off the runtime, since this asks each device for its free space.
        let db = self.db.clone();
        let db = self.workers.stats.run(move || db.stats()).await?;
        let usage = |used: usize, limit: usize| Usage { used: used as u64, limit: limit as u64 };
        let server = ServerStats {
            version: env!("CARGO_PKG_VERSION"),
            serving: self.is_serving(),
            uptime_seconds: self.started.elapsed().as_secs(),
            connections: usage(self.connections.taken(), self.limits.connections),
            streams: usage(self.streams.taken(), self.limits.streams),
            pipelines: usage(self.pipelines.taken(), self.limits.pipelines),
            watchers: usage(self.watchers.taken(), self.limits.watchers),
            snapshots: usage(self.leases.count(), self.limits.snapshots),
            in_flight_bytes: Usage {
                used: self.admissions().map(|it| it.used()).sum(),
                limit: self.admissions().map(|it| it.capacity()).sum(),
            },
            methods: self.metrics.stats(),
        };
        Ok(Stats { server, cluster: self.node.as_ref().map(|node| node.stats()), db })
    }

    pub(super) async fn report_stats(
        &self,
        request: Admitted<StatsRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let room = ReplyRoom::unary(&request, replies);
        drop(request);
        // Only a wait for room, so that an idle server reports nothing in flight.
        drop(room.charge(TYPICAL_REPLY).await?);
        let json = serde_json::to_string(&self.stats().await?);
        let json = json.map_err(|error| Status::internal(error.to_string()))?;
        replies.send(StatsResponse { json }, room.empty()).await
    }
}
