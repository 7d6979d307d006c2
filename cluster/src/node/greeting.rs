//! Decides whether a connection to the peer port may go on, and serves it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpStream;

use super::Node;
use super::session::Session;
use crate::base::pb;
use crate::net::{Link, Socket, WINDOW_BYTES};

const KEEP_ALIVE: Duration = Duration::from_secs(5);
const MOST_STREAMS: u32 = 1 << 16;

impl Node {
    /// Serves a connection from another node until it ends. One that brings clients' calls is
    /// returned instead.
    pub async fn serve_peer(&self, socket: TcpStream) -> io::Result<Option<Socket>> {
        let (mut link, hello) = Link::accept(socket, (self.settings.tls)()).await?;
        let welcome = self.judge(&hello);
        link.send(&welcome).await?;
        let Some(member) = self.member.get().filter(|_| welcome.refusal.is_empty()) else {
            return Err(io::Error::other(welcome.refusal));
        };
        if hello.from != 0 {
            member.peers.learn(hello.from, hello.addresses.unwrap_or_default());
            if hello.forwards {
                return Ok(Some(link.0));
            }
        }
        let session = Arc::new(Session { member: member.clone(), caller: hello.from });
        let service =
            pb::peer_server::PeerServer::from_arc(session).max_decoding_message_size(usize::MAX);
        let mut http = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
        http.timer(TokioTimer::new())
            .keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE);
        http.initial_stream_window_size(WINDOW_BYTES).initial_connection_window_size(1 << 30);
        // Each shard keeps a stream open, and so does each watch of it.
        http.max_concurrent_streams(MOST_STREAMS);
        // Heartbeats that time out are reset, and a pause can leave many of them waiting.
        http.max_pending_accept_reset_streams(MOST_STREAMS as usize);
        let served = http.serve_connection(TokioIo::new(link.0), TowerToHyperService::new(service));
        served.await.map(|()| None).map_err(io::Error::other)
    }

    fn judge(&self, hello: &pb::Hello) -> pb::Welcome {
        let pb::Hello { from, to, cluster, .. } = hello;
        let refuse = |why| pb::Welcome { refusal: why, caller_was_removed: false };
        let address = &self.settings.peer_address;
        let Some(member) = self.member.get() else {
            return refuse(match from {
                0 => format!("the node at {address} is in no cluster yet"),
                _ => format!(
                    "the node at {address} holds no replica: node {to} was wiped, or is still joining"
                ),
            });
        };
        let (me, own) = (member.id(), hex::encode(&member.peers.cluster));
        if *from != 0 && *cluster != member.peers.cluster {
            refuse(format!("the node at {address} belongs to another cluster, {own}"))
        } else if *from != 0 && *to != me {
            refuse(format!("the node at {address} is node {me}, not node {to}"))
        } else if *from == me {
            refuse(format!("two nodes claim to be node {me}"))
        } else if member.roster().has_removed(*from) {
            pb::Welcome {
                refusal: format!("node {from} has been removed"),
                caller_was_removed: true,
            }
        } else if member.peers.is_removed() {
            refuse(format!("node {me} has been removed"))
        } else {
            pb::Welcome::default()
        }
    }
}
