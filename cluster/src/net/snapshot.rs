//! Sends a snapshot, on a connection of its own.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use prost::Message;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::{Peers, cause};
use crate::base::extent::node_of;
use crate::base::pb;
use crate::base::types::Vote;
use crate::store::Transfer;

/// Leaves a gigabit link, and most of an SSD, to the log and to clients.
const BYTES_PER_SECOND: f64 = (96 << 20) as f64;

pub async fn send(
    peers: &Arc<Peers>,
    replica: u64,
    group: u64,
    vote: Vote,
    data: Transfer,
) -> Result<pb::InstallResponse, Status> {
    let Transfer::Outgoing(outgoing) = data else {
        return Err(Status::internal("there is no snapshot to send"));
    };
    let to = node_of(replica);
    let sending = peers
        .of(to, |peer| (peer.is_sound() && !peer.vitals.is_full).then(|| peer.sending.clone()));
    let sending =
        sending.flatten().ok_or_else(|| Status::unavailable("it is down, or its disk is full"))?;
    let _turn = (sending.lock().await, peers.senders.acquire().await);
    let (started, (parts, queue)) = (Instant::now(), mpsc::channel(2));
    let summary = Some(outgoing.summary.clone());
    let first = pb::SnapshotPart {
        group,
        replica,
        ballot: Some(vote.into()),
        summary,
        ..Default::default()
    };
    tracing::debug!(node = to, group, "sending a snapshot");
    let reading = tokio::task::spawn_blocking(move || {
        let mut bytes = 0;
        let mut send = |part: pb::SnapshotPart| {
            bytes += part.encoded_len();
            let due = Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND);
            std::thread::sleep(due.saturating_sub(started.elapsed()));
            parts.blocking_send(part).map_err(|_| io::ErrorKind::BrokenPipe.into())
        };
        send(first).and_then(|()| outgoing.send(&mut send)).map(|()| bytes)
    });
    let reply = peers.client(to).install(ReceiverStream::new(queue)).await;
    match (&reply, reading.await.map_err(io::Error::other).flatten()) {
        (Ok(_), Ok(bytes)) => {
            tracing::info!(node = to, group, bytes, took = ?started.elapsed(), "sent a snapshot")
        }
        (_, Err(error)) if error.kind() != io::ErrorKind::BrokenPipe => {
            tracing::error!(%error, "cannot read the data for a snapshot");
        }
        (Err(status), _) => tracing::warn!(node = to, error = cause(status), "a snapshot failed"),
        (Ok(_), Err(_)) => {}
    }
    reply.map(tonic::Response::into_inner)
}
