//! The standard `grpc.health.v1` service.

use std::collections::BTreeMap;

use tierkv::ErrorKind;
use tokio::sync::watch;
use tonic::Status;
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus,
};

use super::{Service, convert::stopping};
use crate::grpc::{Admitted, Replies};

/// The empty name stands for the process, and the other for its readiness.
const SERVICES: [&str; 2] = ["", "tierkv.v1.Kv"];

/// The reply to `List`, which tonic's copy of the service lacks.
#[derive(prost::Message)]
struct HealthListResponse {
    #[prost(btree_map = "string, message", tag = "1")]
    statuses: BTreeMap<String, HealthCheckResponse>,
}

/// Why the database refuses writes, if it does, and whether the server was last ready.
pub struct Health(watch::Sender<(Option<ErrorKind>, bool)>);

impl Health {
    pub fn new() -> Self {
        Self(watch::Sender::new((None, true)))
    }

    pub fn update(&self, health: tierkv::Result<()>, is_ready: bool) {
        let (before, now) =
            (self.0.borrow().0, (health.as_ref().err().map(tierkv::Error::kind), is_ready));
        self.0.send_if_modified(|known| std::mem::replace(known, now) != now);
        match health {
            _ if before == now.0 => {}
            Ok(()) => tracing::info!("the database takes writes again"),
            Err(error) => tracing::error!(%error, "the database refuses writes"),
        }
    }
}

impl Service {
    /// A full disk leaves the server serving, since reads go on and it recovers by itself.
    pub(super) fn is_serving(&self) -> bool {
        matches!(self.health.0.borrow().0, None | Some(ErrorKind::NoSpace))
    }

    /// Whether reads and writes would be answered. A node needs a leader for that.
    pub fn is_ready(&self) -> bool {
        self.is_serving()
            && !self.stopping.is_cancelled()
            && self.node.as_ref().is_none_or(|it| it.is_ready())
    }

    fn serving_status(&self, service: &str) -> ServingStatus {
        match SERVICES.contains(&service) {
            false => ServingStatus::ServiceUnknown,
            true if !service.is_empty() && !self.is_ready() => ServingStatus::NotServing,
            true if self.is_serving() && !self.stopping.is_cancelled() => ServingStatus::Serving,
            true => ServingStatus::NotServing,
        }
    }

    pub(super) async fn list_health(
        &self,
        _: Admitted<()>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let status = |name| HealthCheckResponse { status: self.serving_status(name).into() };
        let statuses = SERVICES.map(|name| (name.to_owned(), status(name))).into();
        replies.send_small(HealthListResponse { statuses }).await
    }

    pub(super) async fn check_health(
        &self,
        request: Admitted<HealthCheckRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        match self.serving_status(&request.service) {
            ServingStatus::ServiceUnknown => Err(Status::not_found("there is no such service")),
            status => replies.send_small(HealthCheckResponse { status: status.into() }).await,
        }
    }

    pub(super) async fn watch_health(
        &self,
        request: Admitted<HealthCheckRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let service = request.service.clone();
        drop(request);
        let mut changes = self.health.0.subscribe();
        let mut reported = None;
        loop {
            let is_stopping = self.stopping.is_cancelled();
            let status = self.serving_status(&service);
            if reported.replace(status) != Some(status) {
                replies.send_small(HealthCheckResponse { status: status.into() }).await?;
            }
            if is_stopping {
                return Err(stopping());
            }
            // The sender lives as long as `self`.
            self.stopping.run_until_cancelled(changes.changed()).await;
        }
    }
}
