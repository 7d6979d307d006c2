//! The server's side of TLS and mutual TLS.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, ensure};
use tokio_rustls::rustls::{
    RootCertStore, ServerConfig,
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
                let mut roots = RootCertStore::empty();
                for certificate in certificates(path)? {
                    roots.add(certificate).with_context(|| path.display().to_string())?;
                }
                let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider);
                builder.with_client_cert_verifier(verifier.build()?)
            }
        };
        // The parser's own errors may quote the key.
        let key = PrivateKeyDer::from_pem_slice(text_file::read(&self.key)?.as_bytes())
            .map_err(|_| anyhow!("{} has no unencrypted PEM private key", self.key.display()))?;
        builder.with_single_cert(certificates(&self.cert)?, key).with_context(|| {
            format!("{} is not a usable key for {}", self.key.display(), self.cert.display())
        })
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let certificates = CertificateDer::pem_slice_iter(text_file::read(path)?.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .with_context(|| format!("{} is not valid PEM", path.display()))?;
    ensure!(!certificates.is_empty(), "{} has no PEM certificate", path.display());
    Ok(certificates)
}
