//! Watches. The changes wait in the shards' logs until the client has room.

use tierkv_cluster::Feed;
use tierkv_proto::v1;
use tonic::Status;

use super::Space;
use crate::{
    grpc::Admitted,
    service::{reply_room::ReplyRoom, sharding, watch::PROGRESS_PERIOD},
};

impl Space<'_> {
    pub async fn watch(&self, request: Admitted<v1::WatchRequest>) -> Result<(), Status> {
        let (service, shards, replies) =
            (self.seat.service, &self.seat.member.shards, self.seat.replies);
        let _slot = service.watchers.take()?;
        let range = service.range(&request.start, &request.end, &request.prefix)?;
        let cursor = match sharding::cursor_of(&request, true)? {
            Some(cursor) => cursor.narrow(shards.cluster(), self.id, range)?,
            None => self.cursor_now(range).await?,
        };
        drop(request);

        let (mut feed, room) =
            (Feed::new(shards.clone(), cursor), ReplyRoom::stream_alone(replies));
        let mut reported = feed.cursor().encode();
        let first = v1::WatchResponse { cursor: reported.clone(), ..Default::default() };
        replies.send(first, room.charge(reported.len()).await?).await?;
        loop {
            let target = replies.room().await?;
            let needed =
                tokio::time::timeout(PROGRESS_PERIOD, feed.wait()).await.ok().transpose()?;
            let bytes = needed.map_or(0, |needed| target.max(needed as usize));
            let charge = room.charge(bytes.max(reported.len())).await?;
            let (events, cursor) = (feed.fetch(bytes as u64).await?, feed.cursor().encode());
            if std::mem::replace(&mut reported, cursor.clone()) != cursor {
                replies.send(v1::WatchResponse { events, sequence: 0, cursor }, charge).await?;
            }
        }
    }
}
