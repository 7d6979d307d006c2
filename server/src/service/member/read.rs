//! Reads, watches and snapshots.

use prost::Message;
use tierkv_cluster::{Lead, Reading, not_leader};
use tierkv_proto::v1;
use tonic::{Code, Status};

use super::{relay::Broken, seat::Seat, shards::Space};
use crate::{
    grpc::Admitted,
    service::{Method, reply_room::ReplyRoom},
};

/// Runs `read` until a snapshot is to replace the replica's data.
pub async fn guarded<T>(
    reading: Reading,
    read: impl Future<Output = Result<T, Status>>,
) -> Result<T, Status> {
    tokio::select! {
        biased;
        outcome = read => outcome,
        reason = tokio::task::coop::unconstrained(reading.interrupted()) => Err(reason),
    }
}

impl<'a> Seat<'a> {
    pub(super) async fn get(self, request: Admitted<v1::GetRequest>) -> Result<(), Status> {
        if let Some(node) = self.holder(request.snapshot) {
            return Box::pin(self.pass_on::<_, v1::GetResponse>(node, Method::Get, request)).await;
        }
        if let Some(space) =
            self.space_to_read(&request.namespace, request.snapshot, request.stale).await?
        {
            let room = ReplyRoom::unary(&request, self.replies);
            let (reply, charge) = Box::pin(space.get(&request.key, request.stale, room)).await?;
            drop(request);
            return self.replies.send(reply, charge).await;
        }
        let reading = self.reading(request.snapshot, request.stale).await?;
        guarded(reading, self.service.get(request, self.replies)).await
    }

    pub(super) async fn multi_get(
        self,
        request: Admitted<v1::MultiGetRequest>,
    ) -> Result<(), Status> {
        if let Some(node) = self.holder(request.snapshot) {
            return self.pass_on::<_, v1::MultiGetResponse>(node, Method::MultiGet, request).await;
        }
        if let Some(space) =
            self.space_to_read(&request.namespace, request.snapshot, request.stale).await?
        {
            return space.multi_get(request).await;
        }
        let reading = self.reading(request.snapshot, request.stale).await?;
        guarded(reading, self.service.multi_get(request, self.replies)).await
    }

    pub(super) async fn scan(self, request: Admitted<v1::ScanRequest>) -> Result<(), Status> {
        if let Some(space) =
            self.space_to_read(&request.namespace, request.snapshot, request.stale).await?
        {
            return space.scan(request).await;
        }
        let Some(node) = self.holder(request.snapshot) else {
            let reading = self.reading(request.snapshot, request.stale).await?;
            return guarded(reading, self.service.scan(request, self.replies)).await;
        };
        let mut call = self.call_holder(node, Method::Scan, &*request).await?;
        drop(request);
        let room = ReplyRoom::stream_alone(self.replies);
        loop {
            self.replies.room().await?;
            let part = call.next::<v1::ScanResponse>(Some(room)).await.map_err(Broken::of_read)?;
            let Some((part, charge)) = part else { return Ok(()) };
            self.replies.send(part, charge.unwrap_or_else(|| room.empty())).await?;
        }
    }

    /// The barrier brings this replica up to any number that the caller can have heard of.
    pub(super) async fn watch(self, request: Admitted<v1::WatchRequest>) -> Result<(), Status> {
        if let Some(space) = self.space(&request.namespace, false).await? {
            return space.watch(request).await;
        }
        let watch =
            guarded(self.member.root.barrier().await?, self.service.watch(request, self.replies));
        tokio::select! {
            outcome = watch => outcome,
            // Silence would look as if nothing had changed.
            reason = tokio::task::coop::unconstrained(self.member.root.cut_off()) => Err(reason),
        }
    }

    /// On the leader, which alone can check a transaction against it.
    pub(super) async fn create_snapshot(
        self,
        request: Admitted<v1::CreateSnapshotRequest>,
    ) -> Result<(), Status> {
        if let Some(space) = self.space(&request.namespace, false).await? {
            return self.replies.send_small(space.create_snapshot(&request).await?).await;
        }
        let asked = &*request;
        let here = || async move {
            self.member.root.refresh_time().await;
            let _reading = self.member.root.barrier().await?;
            self.service.check_is_all_here(&self.service.namespace(&asked.namespace)?)?;
            match self.member.root.lead() {
                Lead::Me => self.service.lease(
                    self.service.db.snapshot(),
                    None,
                    asked.lease_ms,
                    self.member.id(),
                ),
                _ => Err(not_leader()),
            }
        };
        self.answer_on_leader(Method::CreateSnapshot, &request, here).await
    }

    pub(super) async fn renew_snapshot(
        self,
        request: Admitted<v1::RenewSnapshotRequest>,
    ) -> Result<(), Status> {
        match self.holder(request.snapshot) {
            Some(node) => {
                self.pass_on::<_, v1::RenewSnapshotResponse>(node, Method::RenewSnapshot, request)
                    .await
            }
            None => self.replies.send_small(self.service.renew_snapshot(request).await?).await,
        }
    }

    pub(super) async fn release_snapshot(
        self,
        request: Admitted<v1::ReleaseSnapshotRequest>,
    ) -> Result<(), Status> {
        let Some(node) = self.holder(request.snapshot) else {
            return self.replies.send_small(self.service.release_snapshot(request).await?).await;
        };
        match self.pass_on::<_, ()>(node, Method::ReleaseSnapshot, request).await {
            Err(status) if status.code() == Code::NotFound => self.replies.send_small(()).await,
            outcome => outcome,
        }
    }

    /// A snapshot is read where it is held, whatever it shows.
    async fn space_to_read(
        self,
        name: &str,
        snapshot: u64,
        is_stale: bool,
    ) -> Result<Option<Space<'a>>, Status> {
        if snapshot == 0 { self.space(name, is_stale).await } else { Ok(None) }
    }

    async fn reading(self, snapshot: u64, is_stale: bool) -> Result<Reading, Status> {
        let root = &self.member.root;
        if snapshot != 0 || is_stale { root.reading() } else { root.barrier().await }
    }

    async fn pass_on<Q: Message + Clone, R: Message + Default>(
        self,
        node: u64,
        method: Method,
        request: Admitted<Q>,
    ) -> Result<(), Status> {
        let room = ReplyRoom::unary(&request, self.replies);
        let (reply, charge) = self.ask_holder::<R>(node, method, &*request, room).await?;
        drop(request);
        self.replies.send(reply, charge).await
    }
}
