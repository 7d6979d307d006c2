//! One call's place in the cluster: whether it is answered here, or by another node.

use std::{sync::Arc, time::Duration};

use prost::Message;
use tierkv_cluster::{
    Group, Member, Request, is_not_leader, no_leader, not_leader, unknown_outcome,
};
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use super::relay::{Broken, Relayed};
use crate::{
    admission::Charge,
    auth::{Credential, Role},
    grpc::Replies,
    service::{Method, Service, caller::Caller, leases, reply_room::ReplyRoom},
};

/// Between tries at a leader who turns out not to be one.
pub const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// Within this, a node that has just died is known to be down.
const NOTICE_TIME: Duration = Duration::from_millis(500);

/// Owns the charges for a write's bytes.
pub type Held = Arc<dyn Send + Sync>;

#[derive(Clone, Copy)]
pub struct Seat<'a> {
    pub service: &'a Service,
    pub member: &'a Member,
    pub caller: Caller<'a>,
    pub replies: &'a Replies,
    pub request: Option<Request>,
}

impl<'a> Seat<'a> {
    pub fn new(
        service: &'a Service,
        member: &'a Member,
        method: Method,
        caller: Caller<'a>,
        replies: &'a Replies,
    ) -> Result<Self, Status> {
        // A pipeline is many writes, which one id cannot stand for.
        let header = caller.head.request.as_ref().filter(|_| method != Method::Pipeline);
        let request = header.map(|text| text.to_str().unwrap_or_default().parse()).transpose()?;
        Ok(Self { service, member, caller, replies, request })
    }

    /// Runs `here` if this node leads, and otherwise has the leader answer `request`. The reply is small.
    pub async fn on_leader<R, F>(
        self,
        method: Method,
        request: &(impl Message + Clone),
        here: impl Fn() -> F,
    ) -> Result<R, Status>
    where
        R: Message + Default,
        F: Future<Output = Result<R, Status>>,
    {
        let deadline = Group::patience();
        loop {
            let outcome = match self.member.root.leader(deadline).await? {
                None => here().await,
                Some(_) if self.is_forwarded() => return Err(not_leader()),
                Some(leader) => Box::pin(self.ask_leader(leader, method, request)).await,
            };
            match outcome {
                Err(status) if is_not_leader(&status) && Instant::now() < deadline => {
                    sleep(RETRY_PAUSE).await
                }
                Err(status) if is_not_leader(&status) => return Err(no_leader()),
                outcome => return outcome,
            }
        }
    }

    /// The node that has `snapshot`, if that is another.
    pub fn holder(self, snapshot: u64) -> Option<u64> {
        Some(leases::holder(snapshot))
            .filter(|&node| node != 0 && node != self.member.id() && !self.is_forwarded())
    }

    /// Has the holder of a snapshot answer a unary call.
    pub async fn ask_holder<R: Message + Default>(
        self,
        node: u64,
        method: Method,
        request: &(impl Message + Clone),
        room: ReplyRoom<'_>,
    ) -> Result<(R, Charge), Status> {
        let reply = self.call_holder(node, method, request).await?.next(Some(room)).await;
        let (reply, charge) = match reply {
            Ok(reply) => reply.ok_or_else(no_reply)?,
            Err(broken) => return Err(self.of_holder(node, broken).await),
        };
        Ok((reply, charge.unwrap_or_else(|| room.empty())))
    }

    pub async fn call_holder(
        self,
        node: u64,
        method: Method,
        request: &(impl Message + Clone),
    ) -> Result<Relayed<'a>, Status> {
        if !self.member.reaches(node) {
            return Err(leases::gone());
        }
        match self.call(node, method, request.clone()).await {
            Ok(call) => Ok(call),
            Err(broken) => Err(self.of_holder(node, broken).await),
        }
    }

    pub async fn call(
        self,
        node: u64,
        method: Method,
        request: impl Message,
    ) -> Result<Relayed<'a>, Broken> {
        self.service
            .relay
            .call(self.member, (self.caller, self.request), node, method, request)
            .await
    }

    async fn of_holder(self, node: u64, broken: Broken) -> Status {
        match broken {
            Broken::Status(status) => status,
            _ if timeout(NOTICE_TIME, self.member.lost(node)).await.is_ok() => leases::gone(),
            _ => broken.of_read(),
        }
    }

    pub async fn ask_leader<R: Message + Default>(
        self,
        leader: u64,
        method: Method,
        request: &(impl Message + Clone),
    ) -> Result<R, Status> {
        let ask = async { self.call(leader, method, request.clone()).await?.next(None).await };
        match ask.await {
            Ok(reply) => Ok(reply.ok_or_else(no_reply)?.0),
            Err(Broken::Unsent(_)) => Err(not_leader()),
            Err(Broken::Lost(why))
                if method.role() > Some(Role::ReadOnly) && method != Method::VerifyReplicas =>
            {
                Err(unknown_outcome(&why))
            }
            Err(broken) => Err(broken.of_read()),
        }
    }

    /// Such a call is never passed on again, so it cannot go round in circles.
    pub fn is_forwarded(self) -> bool {
        matches!(self.caller.head.credential, Credential::Vouched(_))
    }
}

pub fn no_reply() -> Status {
    Status::internal("the other node ended the call without a reply")
}
