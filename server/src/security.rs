//! The certificates and tokens in force, which can be replaced while serving.

use std::{io, path::PathBuf, sync::Arc, time::Duration};

use anyhow::Result;
use tierkv_cluster::{PeerTls, TlsSource};
use tokio::{net::TcpStream, sync::watch};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_util::either::Either;
use tonic::Status;

use crate::{
    auth::{Credential, Role, Tokens},
    tls::TlsFiles,
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The most encrypted bytes that wait for one socket.
const TLS_BUFFER: usize = 32 << 10;

/// A connection, with TLS if the server has it.
pub type Socket = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// The application protocol of a listener.
#[derive(Clone, Copy)]
pub enum Protocol {
    Grpc,
    Http,
}

pub struct Security {
    tls_files: Option<TlsFiles>,
    peer_files: Option<TlsFiles>,
    tokens_file: Option<PathBuf>,
    current: watch::Sender<Loaded>,
}

struct Loaded {
    tokens: Tokens,
    /// One for each [`Protocol`].
    acceptors: Option<[TlsAcceptor; 2]>,
    peers: Option<PeerTls>,
}

impl Loaded {
    fn read(
        tls_files: Option<&TlsFiles>,
        peer_files: Option<&TlsFiles>,
        tokens_file: Option<&PathBuf>,
    ) -> Result<Self> {
        let acceptors = tls_files.map(TlsFiles::load).transpose()?.map(|config| {
            ["h2", "http/1.1"].map(|protocol| {
                let mut config = config.clone();
                config.alpn_protocols = vec![protocol.into()];
                TlsAcceptor::from(Arc::new(config))
            })
        });
        let tokens = tokens_file.map(|path| Tokens::load(path)).transpose()?.unwrap_or_default();
        let peers = peer_files.map(|files| files.load_for_peers(tls_files)).transpose()?;
        Ok(Self { tokens, acceptors, peers })
    }
}

impl Security {
    pub fn load(
        tls_files: Option<TlsFiles>,
        peer_files: Option<TlsFiles>,
        tokens_file: Option<PathBuf>,
    ) -> Result<Self> {
        let current = watch::Sender::new(Loaded::read(
            tls_files.as_ref(),
            peer_files.as_ref(),
            tokens_file.as_ref(),
        )?);
        Ok(Self { tls_files, peer_files, tokens_file, current })
    }

    /// Reads the files again. After an error, the old certificates and tokens stay in force.
    pub fn reload(&self) -> Result<()> {
        self.current.send_replace(Loaded::read(
            self.tls_files.as_ref(),
            self.peer_files.as_ref(),
            self.tokens_file.as_ref(),
        )?);
        Ok(())
    }

    /// Follows reloads.
    pub fn peer_tls(&self) -> TlsSource {
        let current = self.current.subscribe();
        Arc::new(move || current.borrow().peers.clone())
    }

    /// The role of a caller. Without tokens, everyone who can connect is an admin.
    pub fn role(&self, credential: &Credential) -> Result<Role, Status> {
        if let Credential::Vouched(role) = credential {
            return Ok(*role);
        } else if self.tokens_file.is_none() {
            return Ok(Role::Admin);
        }
        self.current.borrow().tokens.role(credential)
    }

    /// Fails if a reload has taken `role` from a caller.
    pub fn confirm(&self, credential: &Credential, role: Role) -> Result<(), Status> {
        if self.role(credential).is_ok_and(|now| now >= role) { Ok(()) } else { Err(revocation()) }
    }

    /// Returns when a reload has taken `role` from a caller.
    pub async fn revoked(&self, credential: &Credential, role: Role) -> Status {
        if self.tokens_file.is_none() || matches!(credential, Credential::Vouched(_)) {
            return std::future::pending().await;
        }
        let lost = |loaded: &Loaded| !loaded.tokens.role(credential).is_ok_and(|now| now >= role);
        // The sender lives as long as `self`.
        let _ = self.current.subscribe().wait_for(lost).await;
        revocation()
    }

    /// Performs the TLS handshake, if the server has TLS.
    pub async fn accept(&self, socket: TcpStream, protocol: Protocol) -> io::Result<Socket> {
        let acceptor =
            self.current.borrow().acceptors.as_ref().map(|all| all[protocol as usize].clone());
        let Some(acceptor) = acceptor else { return Ok(Either::Left(socket)) };
        let handshake = acceptor.accept_with(socket, |tls| tls.set_buffer_limit(Some(TLS_BUFFER)));
        Ok(Either::Right(Box::new(tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await??)))
    }
}

fn revocation() -> Status {
    Status::unauthenticated("the token was revoked or lost its role")
}
