//! What every call goes through: its method, its caller's role, its limits, and its end.

use std::{
    future::pending,
    sync::Arc,
    time::{Duration, Instant},
};

use tierkv_proto::v1::{CreateSnapshotRequest, LocateRequest};
use tokio::task::coop::unconstrained;
use tonic::{Code, Status};

use super::{
    Method, Service,
    caller::{Caller, Head, REQUEST_HEADER, check_deadline, deadline_passed},
    convert, reflection,
};
use crate::{
    auth::{Credential, Role},
    grpc::{self, Call, Handler, Replies, Requests},
    limits::SizeLimit,
};

/// The largest request to the health and reflection services.
const STANDARD_LIMIT: SizeLimit = SizeLimit { bytes: 1024, cause: "fixed for this service" };

/// A node that stops gives its scans this long, since its clients could otherwise carry on elsewhere.
const SCAN_GRACE: Duration = Duration::from_secs(2);

/// Answers the calls that another member passes on.
pub struct Forwarded(pub Arc<Service>);

impl Handler for Forwarded {
    fn handle(&self, call: Call) -> impl Future<Output = ()> + Send + 'static + use<> {
        handle(self.0.clone(), Credential::vouched(&call.headers), call)
    }
}

impl Handler for Arc<Service> {
    fn handle(&self, call: Call) -> impl Future<Output = ()> + Send + 'static + use<> {
        handle(self.clone(), Credential::of(&call.headers), call)
    }
}

fn handle(service: Arc<Service>, credential: Credential, call: Call) -> impl Future<Output = ()> {
    let Call { uri, headers, requests, replies } = call;
    let (method, timeout) = (Method::from_path(uri.path()), grpc::timeout(&headers));
    let request = service.node.as_ref().and_then(|_| headers.get(REQUEST_HEADER).cloned());
    async move {
        let Some(method) = method else {
            return replies.finish(&Err(Status::unimplemented("there is no such method")));
        };
        let started = Instant::now();
        let deadline = timeout.and_then(|timeout| started.checked_add(timeout));
        let outcome =
            service.run(method, &Head { credential, deadline, request }, requests, &replies).await;
        replies.finish(&outcome);
        service.record(method, started, &outcome);
    }
}

impl Service {
    async fn run(
        &self,
        method: Method,
        head: &Head,
        mut requests: Requests,
        replies: &Replies,
    ) -> Result<(), Status> {
        let (credential, deadline) = (&head.credential, head.deadline);
        check_deadline(deadline)?;
        let (role, _slot) = match method.role() {
            None => (Role::ReadOnly, self.probes.take()?),
            Some(needed) => {
                let role = self.security.role(credential)?;
                role.require(needed)?;
                (role, self.streams.take()?)
            }
        };
        requests.set_limit(match method {
            Method::HealthCheck
            | Method::HealthList
            | Method::HealthWatch
            | Method::Reflection
            | Method::Locate => STANDARD_LIMIT,
            _ => self.request_limit(),
        });
        // Dropping the answer frees all that it holds. The other branches are only ever polled,
        // and so only cost anything, for a call that has to wait. A busy stream waits only when
        // it has spent the task's budget, which must not blind them.
        tokio::select! {
            biased;
            outcome = self.answer(method, Caller { head, role }, requests, replies) => outcome,
            reason = replies.cancelled() => Err(reason),
            reason = unconstrained(expiry(deadline)) => Err(reason),
            reason = async { Box::pin(unconstrained(self.interruption(method, credential, role))).await },
                if method.is_open_ended() => Err(reason),
        }
    }

    /// Returns when the server stops, or the caller's token does.
    async fn interruption(&self, method: Method, credential: &Credential, role: Role) -> Status {
        let stopped = async {
            self.stopping.cancelled().await;
            if method == Method::Scan && self.node.is_some() {
                tokio::time::sleep(SCAN_GRACE).await;
            }
        };
        tokio::select! {
            () = stopped => convert::stopping(),
            reason = self.security.revoked(credential, role), if method.role().is_some() => reason,
        }
    }

    async fn answer(
        &self,
        method: Method,
        caller: Caller<'_>,
        requests: Requests,
        replies: &Replies,
    ) -> Result<(), Status> {
        if let Some(node) = self.node.as_ref().filter(|_| method.needs_cluster()) {
            return Box::pin(self.answer_as_node(node, method, caller, requests, replies)).await;
        }
        match method {
            Method::Get => self.get(self.request(requests, caller).await?, replies).await,
            Method::Put => {
                replies.send_small(self.put(self.request(requests, caller).await?).await?).await
            }
            Method::HealthCheck => self.check_health(requests.only().await?, replies).await,
            // Boxed, so that the calls above are not as large as the largest of these.
            _ => Box::pin(self.answer_others(method, caller, requests, replies)).await,
        }
    }

    async fn answer_others(
        &self,
        method: Method,
        caller: Caller<'_>,
        requests: Requests,
        replies: &Replies,
    ) -> Result<(), Status> {
        macro_rules! small_reply {
            ($handler:ident) => {
                replies
                    .send_small(self.$handler(self.request(requests, caller).await?).await?)
                    .await
            };
        }
        macro_rules! own_reply {
            ($handler:ident) => {
                self.$handler(self.request(requests, caller).await?, replies).await
            };
        }
        match method {
            Method::Get | Method::Put | Method::HealthCheck => unreachable!("answered above"),
            Method::MultiGet => own_reply!(multi_get),
            Method::Scan => own_reply!(scan),
            Method::Watch => own_reply!(watch),
            Method::Delete => small_reply!(delete),
            Method::DeleteRange => small_reply!(delete_range),
            Method::Batch => own_reply!(batch),
            Method::CompareAndSwap => own_reply!(compare_and_swap),
            Method::Pipeline => self.pipeline(caller.role, None, requests, replies).await,
            Method::CreateSnapshot => {
                let request = self.request::<CreateSnapshotRequest>(requests, caller).await?;
                let scope = self.scope_of(&request)?;
                replies
                    .send_small(self.lease(self.db.snapshot(), scope, request.lease_ms, 0)?)
                    .await
            }
            Method::RenewSnapshot => small_reply!(renew_snapshot),
            Method::ReleaseSnapshot => small_reply!(release_snapshot),
            Method::ListNamespaces => own_reply!(list_namespaces),
            Method::CreateNamespace => small_reply!(create_namespace),
            Method::ConfigureNamespace => small_reply!(configure_namespace),
            Method::DropNamespace => small_reply!(drop_namespace),
            Method::ListShards => own_reply!(list_shards),
            Method::SplitShard => small_reply!(split_shard),
            Method::Stats => own_reply!(report_stats),
            Method::Flush => small_reply!(flush),
            Method::Compact => small_reply!(compact),
            Method::Configure => small_reply!(configure),
            Method::Backup => own_reply!(backup),
            Method::ListBackups => own_reply!(list_backups),
            Method::VerifyBackup => small_reply!(verify_backup),
            Method::RemoveBackup => small_reply!(remove_backup),
            Method::PruneBackups => own_reply!(prune_backups),
            Method::Locate => {
                requests.only::<LocateRequest>().await?;
                replies
                    .send_small(self.node.as_ref().map(|it| it.locate()).unwrap_or_default())
                    .await
            }
            Method::InitCluster
            | Method::ClusterStatus
            | Method::RemoveNode
            | Method::TransferLeader
            | Method::VerifyReplicas => Err(Status::failed_precondition(
                "this is a single server: start it with --peer-listen to make it a node",
            )),
            Method::HealthList => self.list_health(requests.only().await?, replies).await,
            Method::HealthWatch => self.watch_health(requests.only().await?, replies).await,
            Method::Reflection => reflection::answer(requests, replies).await,
        }
    }

    fn record(&self, method: Method, started: Instant, outcome: &Result<(), Status>) {
        let code = outcome.as_ref().map_or_else(Status::code, |()| Code::Ok);
        let elapsed = started.elapsed();
        self.metrics.observe(method as usize, code, elapsed);
        match outcome {
            Err(status)
                if matches!(code, Code::Internal | Code::DataLoss)
                    && !grpc::is_fault_of_client(status) =>
            {
                tracing::error!(?method, ?code, error = status.message(), "a call failed");
            }
            _ => tracing::debug!(?method, ?code, ?elapsed, "call"),
        }
    }
}

async fn expiry(deadline: Option<Instant>) -> Status {
    let Some(deadline) = deadline else { return pending().await };
    tokio::time::sleep_until(deadline.into()).await;
    deadline_passed()
}
