//! TLS and mutual TLS: the server's side for clients, and both sides for peers.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, ensure};
use tierkv_cluster::PeerTls;
use tokio_rustls::rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};

use crate::text_file;

/// Where the PEM files are.
#[derive(Clone, Debug, PartialEq)]
pub struct TlsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// If set, clients must present a certificate that one of these signed.
    pub client_ca: Option<PathBuf>,
}

impl TlsFiles {
    pub fn load(&self) -> Result<ServerConfig> {
        #[allow(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but is what tonic uses"
        )]
        let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?;
        let builder = match &self.client_ca {
            None => builder.with_no_client_auth(),
            Some(path) => {
                let verifier =
                    WebPkiClientVerifier::builder_with_provider(roots(path)?.into(), provider);
                builder.with_client_cert_verifier(verifier.build()?)
            }
        };
        builder.with_single_cert(certificates(&self.cert)?, self.private_key()?).with_context(
            || format!("{} is not a usable key for {}", self.key.display(), self.cert.display()),
        )
    }

    /// `client_ca` is then the peers' CA. `for_clients` is what the client port uses.
    pub fn load_for_peers(&self, for_clients: Option<&Self>) -> Result<PeerTls> {
        let ca = self.client_ca.as_deref().context("peers need --peer-ca")?;
        let client_ca = for_clients.and_then(|files| files.client_ca.as_deref());
        if let Some(path) = client_ca {
            let of_clients = certificates(path)?;
            ensure!(
                !certificates(ca)?.iter().any(|it| of_clients.contains(it)),
                "--peer-ca and --tls-client-ca share a certificate, so every client could pose as a \
                 node. Give the peers a CA of their own"
            );
        }
        let server = self.load()?;
        let client = ClientConfig::builder_with_provider(server.crypto_provider().clone())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots(ca)?)
            .with_client_auth_cert(certificates(&self.cert)?, self.private_key()?)?;
        let verifier = |path| -> Result<_> {
            Ok(WebPkiClientVerifier::builder_with_provider(
                roots(path)?.into(),
                server.crypto_provider().clone(),
            )
            .build()?)
        };
        let of_clients = client_ca.map(verifier).transpose()?;
        Ok(PeerTls {
            acceptor: Arc::new(server).into(),
            connector: Arc::new(client).into(),
            of_clients,
        })
    }

    fn private_key(&self) -> Result<PrivateKeyDer<'static>> {
        // The parser's own errors may quote the key.
        PrivateKeyDer::from_pem_slice(text_file::read(&self.key)?.as_bytes())
            .map_err(|_| anyhow!("{} has no unencrypted PEM private key", self.key.display()))
    }
}

fn roots(path: &Path) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).with_context(|| path.display().to_string())?;
    }
    Ok(roots)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let certificates = CertificateDer::pem_slice_iter(text_file::read(path)?.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .with_context(|| format!("{} is not valid PEM", path.display()))?;
    ensure!(!certificates.is_empty(), "{} has no PEM certificate", path.display());
    Ok(certificates)
}
