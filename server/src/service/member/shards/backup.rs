//! A member's backup, which scans the sharded namespaces into the copy.

use tierkv::replica::{NEVER, Pair, Replica};
use tierkv_proto::v1;
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use super::scan::Walk;
use crate::{
    grpc::Admitted,
    service::{member::seat::Seat, sharding::created_anew},
};

/// The copying thread asks for the next pairs of a namespace.
type Wish = (String, oneshot::Sender<Vec<Pair>>);

impl Seat<'_> {
    pub async fn backup(
        self,
        replica: Replica,
        request: Admitted<v1::BackupRequest>,
    ) -> Result<(), Status> {
        let (wishes, wished) = mpsc::channel(1);
        let mut gather = move |name: &str| {
            let (reply, pairs) = oneshot::channel();
            wishes.blocking_send((name.to_owned(), reply)).ok()?;
            pairs.blocking_recv().ok()
        };
        let copy =
            self.service.take_backup(request, self.replies, move |path, is_incremental, report| {
                replica.back_up(path, is_incremental, &mut gather, report)
            });
        tokio::try_join!(self.supply(wished), copy).map(drop)
    }

    /// A scan goes from each shard's end to the next, so the shards that it has met tile the namespace.
    async fn supply(self, mut wished: mpsc::Receiver<Wish>) -> Result<(), Status> {
        let mut current = None::<Walk>;
        while let Some((name, reply)) = wished.recv().await {
            let mut walk = match current.take() {
                Some(walk) => walk,
                None => {
                    let space = self.space(&name, false).await?;
                    space.ok_or_else(|| created_anew(&name))?.walk(&v1::ScanRequest::default())?
                }
            };
            let entries = walk.next().await?.map(|it| it.0);
            current = entries.is_some().then_some(walk);
            let pair = |it: v1::Entry| {
                (it.key, it.value, if it.expires_at_ms == 0 { NEVER } else { it.expires_at_ms })
            };
            let _ = reply.send(entries.into_iter().flatten().map(pair).collect());
        }
        Ok(())
    }
}
