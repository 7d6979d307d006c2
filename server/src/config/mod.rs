//! The settings of `serve` and of the offline subcommands.
//!
//! Flags, variables and the file all give a setting as a name and text. One table of the server's
//! own settings, and the database's table of the rest, say what the text means.

mod cluster;
mod file;
mod sources;
mod table;

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::{Result, bail};
use tracing::level_filters::LevelFilter;

pub use self::{
    sources::{Offline, Serving, Settings},
    table::parse_duration,
};
use crate::{limits::LimitSettings, logging::LogFormat, security::Security, tls::TlsFiles};

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7420";

pub struct Config {
    pub dir: Option<PathBuf>,
    pub options: tierkv::Options,
    pub listen: SocketAddr,
    pub metrics_listen: Option<SocketAddr>,
    pub backup_dir: Option<PathBuf>,
    pub threads: Option<usize>,
    pub log_format: LogFormat,
    pub log_level: LevelFilter,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub tls_client_ca: Option<PathBuf>,
    pub tokens: Option<PathBuf>,
    pub insecure: bool,
    pub limits: LimitSettings,
    pub cluster: cluster::ClusterConfig,
    pub shards: cluster::ShardConfig,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            dir: None,
            options: tierkv::Options::new().whole_process(true),
            listen: DEFAULT_ADDRESS.parse().expect("a valid address"),
            metrics_listen: None,
            backup_dir: None,
            threads: None,
            log_format: LogFormat::Text,
            log_level: LevelFilter::INFO,
            tls_cert: None,
            tls_key: None,
            tls_client_ca: None,
            tokens: None,
            insecure: false,
            limits: LimitSettings::default(),
            cluster: Default::default(),
            shards: Default::default(),
        }
    }
}

impl Config {
    pub fn dir(&self) -> &Path {
        self.dir.as_deref().unwrap_or("data".as_ref())
    }

    /// Loads the certificates and tokens, and refuses to face other machines without them.
    pub fn security(&self) -> Result<Security> {
        let tls = match (self.tls_cert.clone(), self.tls_key.clone(), self.tls_client_ca.clone()) {
            (Some(cert), Some(key), client_ca) => Some(TlsFiles { cert, key, client_ca }),
            (None, None, None) => None,
            _ => bail!("TLS needs both --tls-cert and --tls-key"),
        };
        if let Some(address) = self.exposed_address().filter(|_| !self.insecure) {
            bail!(
                "other machines can reach {address}, so it needs TLS (--tls-cert and --tls-key) and \
                 authentication (--tokens or --tls-client-ca); give --insecure to do without"
            );
        }
        Security::load(tls, self.cluster.peer_files(self.insecure)?, self.tokens.clone())
    }

    /// An address beyond this machine that lacks TLS or authentication.
    pub fn exposed_address(&self) -> Option<SocketAddr> {
        let authenticates = self.tokens.is_some() || self.tls_client_ca.is_some();
        let guarded = self.tls_cert.is_some() && authenticates;
        let mut addresses = [Some(self.listen), self.metrics_listen].into_iter().flatten();
        addresses.find(|&address| !guarded && !is_loopback(address))
    }
}

pub fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_exposed(settings: &[(&str, &str)]) -> bool {
        let mut config = Config::default();
        for (name, value) in settings {
            table::apply(&mut config, name, value.as_ref()).unwrap();
        }
        config.exposed_address().is_some()
    }

    #[test]
    fn loopback_needs_no_guard() {
        for address in ["127.0.0.1:1", "127.9.9.9:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert!(!is_exposed(&[("listen", address), ("metrics_listen", address)]), "{address}");
        }
    }

    #[test]
    fn other_addresses_need_both_tls_and_authentication() {
        let (tls, tokens, mutual) = (("tls_cert", "c"), ("tokens", "t"), ("tls_client_ca", "a"));
        for open in [("listen", "0.0.0.0:1"), ("listen", "[::]:1"), ("metrics_listen", "0.0.0.0:1")]
        {
            assert!(is_exposed(&[open]) && is_exposed(&[open, tls]) && is_exposed(&[open, tokens]));
            assert!(!is_exposed(&[open, tls, tokens]) && !is_exposed(&[open, tls, mutual]));
        }
    }

    #[test]
    fn only_insecure_lifts_the_refusal() {
        let mut config = Config { listen: "0.0.0.0:1".parse().unwrap(), ..Config::default() };
        assert!(config.security().err().unwrap().to_string().contains("--insecure"));
        config.insecure = true;
        assert!(config.security().is_ok());
    }
}
