//! What the client subcommands share: how to reach the server.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::Args;
use tierkv_proto::{Client, ClientBuilder, Code};
use tonic::Status;

use super::exit::{Hint, Usage};
use crate::{
    config::{DEFAULT_ADDRESS, parse_duration},
    text_file,
};

/// A subcommand that talks to a server.
pub trait RemoteCommand: Args {
    async fn run(self, client: Client) -> Result<()>;
}

#[derive(Args)]
pub struct Remote<C: Args> {
    #[command(flatten)]
    command: C,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Args)]
#[command(next_help_heading = "Connection")]
struct Connection {
    /// The server, or several members as A,B,C; write https://HOST:PORT for TLS with the system's certificates
    #[arg(long, value_name = "HOST:PORT", env = "TIERKV_ENDPOINT", default_value = DEFAULT_ADDRESS)]
    endpoint: String,
    /// A file that holds a bearer token
    #[arg(long, value_name = "FILE", env = "TIERKV_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// Use TLS, and trust the certificates in this PEM file
    #[arg(long, value_name = "FILE", env = "TIERKV_TLS_CA")]
    tls_ca: Option<PathBuf>,
    /// Present this PEM certificate, for mutual TLS
    #[arg(long, value_name = "FILE", env = "TIERKV_CLIENT_CERT", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The PEM key of --tls-cert
    #[arg(long, value_name = "FILE", env = "TIERKV_CLIENT_KEY", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// In a cluster, read a member's data as it is, which may miss recent writes
    #[arg(long)]
    stale: bool,
    /// Give up after this long, such as 500ms or 2m
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    timeout: Option<Duration>,
}

impl<C: Args> Remote<C> {
    pub fn command(&self) -> &C {
        &self.command
    }
}

impl<C: RemoteCommand> Remote<C> {
    pub fn run(self) -> Result<()> {
        let Self { command, connection } = self;
        let builder = connection.builder().map_err(Usage::wrap)?;
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        // The connection has a thread of its own, and stays alive while output is blocked.
        let outcome = runtime.block_on(async {
            let work = async {
                command.run(builder.connect().await?.with_stale_reads(connection.stale)).await
            };
            let limit = connection.timeout.unwrap_or(Duration::MAX);
            tokio::time::timeout(limit, work).await.unwrap_or_else(|_| {
                Err(tierkv_proto::Error::from(Status::deadline_exceeded("--timeout passed")).into())
            })
        });
        outcome.map_err(|error| connection.advise(error))
    }
}

impl Connection {
    fn builder(&self) -> Result<ClientBuilder> {
        let mut builder = Client::builder(&self.endpoint);
        if let Some(path) = &self.token_file {
            let text = text_file::read(path)?;
            let mut words = text.split_whitespace();
            let token = words.next().with_context(|| format!("{} is empty", path.display()))?;
            ensure!(
                words.next().is_none(),
                "{} must hold one token and nothing else",
                path.display()
            );
            builder = builder.token(token);
        }
        if let Some(path) = &self.tls_ca {
            builder = builder.tls_ca(text_file::read(path)?);
        }
        if let (Some(cert), Some(key)) = (&self.tls_cert, &self.tls_key) {
            builder = builder.tls_identity(text_file::read(cert)?, text_file::read(key)?);
        }
        Ok(builder)
    }

    /// Names the flag that is likely to be missing.
    fn advise(&self, error: anyhow::Error) -> anyhow::Error {
        let Some(failure) = error.downcast_ref::<tierkv_proto::Error>() else { return error };
        let plain = self.tls_ca.is_none() && !self.endpoint.starts_with("https:");
        let broke = failure.message().starts_with("the connection failed");
        match failure.code() {
            Code::Unauthenticated if self.token_file.is_none() => {
                error.context(Hint("give --token-file"))
            }
            Code::Unavailable if failure.message().contains("Connection refused") => {
                error.context(Hint("start `tierkv serve`, or name the server with --endpoint"))
            }
            _ if broke && plain => error.context(Hint("if the server uses TLS, give --tls-ca")),
            _ => error,
        }
    }
}
