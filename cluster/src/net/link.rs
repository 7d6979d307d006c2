//! Opening a connection between nodes: TLS if there is any, and then a greeting that says who is who.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::rustls::pki_types::{ServerName, UnixTime};
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use tokio_util::either::Either;
use tonic::transport::{Channel, Endpoint};

use super::WINDOW_BYTES;
use crate::base::{codec, pb};

/// The digit is the version of the greeting.
const MAGIC: &[u8; 8] = b"tierkvP1";
const LARGEST_GREETING: u32 = 4096;
const HANDSHAKE_TIME: Duration = Duration::from_secs(3);
/// A connection that has been silent for this long is probed, and ended if it stays so for twice as long.
const KEEP_ALIVE: Duration = Duration::from_secs(2);

/// A connection between nodes.
pub type Socket = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// Both sides of mutual TLS.
#[derive(Clone)]
pub struct PeerTls {
    /// Requires a peer's certificate.
    pub acceptor: TlsAcceptor,
    /// Presents this node's.
    pub connector: TlsConnector,
    /// Recognises clients' certificates, whose CA may stand beneath the peers'.
    pub of_clients: Option<Arc<dyn ClientCertVerifier>>,
}

/// Gives the certificates that are in force, if any.
pub type TlsSource = Arc<dyn Fn() -> Option<PeerTls> + Send + Sync>;

/// A connection whose greeting is under way.
pub struct Link(pub Socket);

impl Link {
    pub async fn dial(
        address: &str,
        tls: Option<PeerTls>,
        hello: &pb::Hello,
    ) -> io::Result<(Socket, pb::Welcome)> {
        let dial = async {
            let socket = TcpStream::connect(address).await?;
            socket.set_nodelay(true)?;
            let mut link = Self(match tls {
                None => Either::Left(socket),
                Some(tls) => {
                    let host = address
                        .rsplit_once(':')
                        .map_or(address, |it| it.0)
                        .trim_matches(['[', ']']);
                    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
                    Either::Right(Box::new(tls.connector.connect(name, socket).await?.into()))
                }
            });
            link.send(hello).await?;
            let welcome = link.receive().await?;
            Ok((link.0, welcome))
        };
        timeout(HANDSHAKE_TIME, dial).await?
    }

    pub async fn accept(socket: TcpStream, tls: Option<PeerTls>) -> io::Result<(Self, pb::Hello)> {
        let accept = async {
            socket.set_nodelay(true)?;
            let mut is_client = false;
            let mut link = Self(match tls {
                None => Either::Left(socket),
                Some(tls) => {
                    let socket = tls.acceptor.accept(socket).await?;
                    let chain = socket.get_ref().1.peer_certificates().and_then(<[_]>::split_first);
                    is_client = tls.of_clients.zip(chain).is_some_and(|(clients, (own, rest))| {
                        clients.verify_client_cert(own, rest, UnixTime::now()).is_ok()
                    });
                    Either::Right(Box::new(socket.into()))
                }
            });
            let hello = link.receive().await?;
            if is_client {
                let refusal = "that certificate is a client's, and so cannot be a node's";
                link.send(&pb::Welcome { refusal: refusal.into(), caller_was_removed: false })
                    .await?;
                return Err(io::Error::other(refusal));
            }
            Ok((link, hello))
        };
        timeout(HANDSHAKE_TIME, accept).await?
    }

    pub async fn send(&mut self, message: &impl Message) -> io::Result<()> {
        let length = (message.encoded_len() as u32).to_be_bytes();
        self.0.write_all(&[&MAGIC[..], &length, &message.encode_to_vec()].concat()).await?;
        self.0.flush().await
    }

    async fn receive<M: Message + Default>(&mut self) -> io::Result<M> {
        let stranger = |_| {
            io::Error::other(
                "the other end is no tierkv node's peer port, or only one end has peer TLS",
            )
        };
        let mut magic = [0; MAGIC.len()];
        self.0.read_exact(&mut magic).await.map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => stranger(()),
            _ => error,
        })?;
        if magic != *MAGIC && magic[..7] == MAGIC[..7] {
            return Err(io::Error::other("the other node runs a newer version of tierkv"));
        } else if magic != *MAGIC {
            return Err(stranger(()));
        }
        let length = Some(self.0.read_u32().await?).filter(|&it| it <= LARGEST_GREETING);
        let mut message = vec![0; length.ok_or(()).map_err(stranger)? as usize];
        self.0.read_exact(&mut message).await?;
        codec::decode(message.into())
    }
}

/// Calls `connect` when it first needs a connection, and whenever that has broken.
pub fn channel<F>(connect: impl Fn() -> F + Send + 'static) -> Channel
where
    F: Future<Output = io::Result<Socket>> + Send + 'static,
{
    let connector = tower::service_fn(move |_| {
        let socket = connect();
        async { socket.await.map(TokioIo::new) }
    });
    // The name is only a header.
    Endpoint::from_static("http://peer")
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(1 << 30)
        .http2_keep_alive_interval(KEEP_ALIVE)
        .keep_alive_timeout(2 * KEEP_ALIVE)
        .connect_with_connector_lazy(connector)
}
