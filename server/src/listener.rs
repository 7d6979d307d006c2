//! Accepts connections from clients and from other nodes, up to the limits.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use tierkv_cluster::Node;
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tonic::Status;

use crate::{
    grpc::{Call, Handler, serve_connection},
    security::Protocol,
    service::{Forwarded, Service},
};

const BACKLOG: u32 = 4096;
/// This many connections past the limit are told why they are refused. Any more are just closed.
const REFUSALS: usize = 64;
const REFUSAL_TIME: Duration = Duration::from_secs(1);
/// A silent peer is probed after this long, so that what it holds is freed if it has vanished.
const KEEP_ALIVE: Duration = Duration::from_secs(60);
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(10);
/// Another node takes up to four.
const PEER_CONNECTIONS: usize = 1024;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().with_context(|| format!("cannot listen on {address}"))
}

/// The next connection. Failures, such as running out of files, pass, so they are waited out.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => tracing::warn!(%error, "cannot accept a connection"),
        }
        sleep(ACCEPT_RETRY).await;
    }
}

/// Serves every connection that arrives, until this is dropped.
pub async fn accept_calls(listener: TcpListener, service: Arc<Service>) {
    let refusals = Arc::new(Semaphore::new(REFUSALS));
    loop {
        let (socket, peer) = accept(&listener).await;
        let (service, refusals) = (service.clone(), refusals.clone());
        tokio::spawn(async move {
            let outcome = match service.connections.take() {
                Ok(_slot) => {
                    serve(socket, &service, service.clone(), service.stopping.cancelled()).await
                }
                Err(refusal) => {
                    service.metrics.refused_connections.inc();
                    let Ok(_turn) = refusals.try_acquire() else { return };
                    let refuse = serve(socket, &service, Refuse(refusal), sleep(REFUSAL_TIME));
                    timeout(2 * REFUSAL_TIME, Box::pin(refuse)).await.unwrap_or(Ok(()))
                }
            };
            if let Err(error) = outcome {
                tracing::debug!(%peer, %error, "a connection failed");
            }
        });
    }
}

/// Serves other nodes, and the calls that they forward, until this is dropped.
pub async fn accept_peers(listener: TcpListener, node: Arc<Node>, service: Arc<Service>) {
    let connections = Arc::new(Semaphore::new(PEER_CONNECTIONS));
    while let Ok(turn) = connections.clone().acquire_owned().await {
        let (socket, peer) = accept(&listener).await;
        let (node, service) = (node.clone(), service.clone());
        tokio::spawn(async move {
            let serve = async {
                keep_alive(&socket)?;
                let Some(socket) = node.serve_peer(socket).await? else { return Ok(()) };
                let admission = service.peer_admission.as_ref().unwrap_or(&service.admission);
                let (allowance, window) = (admission.allowance(), service.limits.stream_window);
                let stop = service.stopping.cancelled();
                serve_connection(socket, allowance, window, Forwarded(service.clone()), stop).await
            };
            if let Err(error) = serve.await {
                tracing::debug!(%peer, %error, "a node's connection failed");
            }
            drop(turn);
        });
    }
}

fn keep_alive(socket: &TcpStream) -> io::Result<()> {
    use rustix::net::sockopt;
    sockopt::set_socket_keepalive(socket, true)?;
    sockopt::set_tcp_keepidle(socket, KEEP_ALIVE)?;
    Ok(sockopt::set_tcp_keepintvl(socket, KEEP_ALIVE_INTERVAL)?)
}

async fn serve(
    socket: TcpStream,
    service: &Service,
    handler: impl Handler,
    stop: impl Future<Output = ()>,
) -> io::Result<()> {
    socket.set_nodelay(true)?;
    keep_alive(&socket)?;
    let socket = Box::pin(service.security.accept(socket, Protocol::Grpc)).await?;
    let allowance = service.admission.allowance();
    serve_connection(socket, allowance, service.limits.stream_window, handler, stop).await
}

/// Answers every call with the same refusal.
struct Refuse(Status);

impl Handler for Refuse {
    fn handle(&self, call: Call) -> impl Future<Output = ()> + Send + 'static + use<> {
        call.replies.finish(&Err(self.0.clone()));
        std::future::ready(())
    }
}
