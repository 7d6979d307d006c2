//! A tierkv server or cluster. As in YCSB, each thread has a connection of its own.
//!
//! Each operation is one call. With several endpoints, the client sends it to its shard's leader.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use tierkv_proto::{Client, Scan};
use tokio::runtime::Runtime;

use super::{Session, Store};
use crate::properties::{Properties, read_text};

/// A server that stops answering must not hold a run past its time limit for ever.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) struct Settings {
    endpoint: String,
    namespace: String,
    token: Option<String>,
    tls_ca: Option<String>,
    tls_identity: Option<(String, String)>,
}

impl Settings {
    pub(super) fn from_properties(properties: &mut Properties) -> Result<Self> {
        let mut file = |name| properties.parsed(name, |path| read_text(Path::new(path)));
        let token = file("tierkv.token_file")?.map(|token| token.trim().to_owned());
        let (tls_ca, certificate, key) =
            (file("tierkv.tls_ca")?, file("tierkv.tls_cert")?, file("tierkv.tls_key")?);
        ensure!(
            certificate.is_some() == key.is_some(),
            "tierkv.tls_cert and tierkv.tls_key go together"
        );
        let endpoint = properties.take("tierkv.endpoint").map(|endpoint| endpoint.value);
        let endpoint = endpoint.unwrap_or_else(|| "127.0.0.1:7420".into());
        let namespace = properties.take("tierkv.namespace").map(|it| it.value).unwrap_or_default();
        Ok(Self { endpoint, namespace, token, tls_ca, tls_identity: certificate.zip(key) })
    }

    fn connect(&self) -> Result<Connection> {
        let mut builder = Client::builder(&self.endpoint);
        if let Some(token) = &self.token {
            builder = builder.token(token);
        }
        if let Some(authority) = &self.tls_ca {
            builder = builder.tls_ca(authority);
        }
        if let Some((certificate, key)) = &self.tls_identity {
            builder = builder.tls_identity(certificate, key);
        }
        // The calling thread drives its own connection, so no request waits for another thread.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let client = runtime.block_on(builder.connect());
        let client = client.with_context(|| format!("tierkv.endpoint={:?}", self.endpoint))?;
        let client = client.with_namespace(&self.namespace).with_timeout(REQUEST_TIMEOUT);
        if !self.namespace.is_empty() {
            // A missing namespace is reported once and by name. This also starts the routing.
            let read = runtime.block_on(client.get("tierkv-ycsb"));
            read.with_context(|| format!("tierkv.namespace={:?}", self.namespace))?;
        }
        Ok(Connection { client, runtime })
    }
}

impl Store for Settings {
    fn session(&self, sync: bool) -> Result<Box<dyn Session + '_>> {
        let Connection { client, runtime } = self.connect()?;
        Ok(Box::new(Connection { client: client.with_sync(sync), runtime }))
    }
}

struct Connection {
    client: Client,
    runtime: Runtime,
}

impl Session for Connection {
    fn get(&mut self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        if let Some(value) = self.runtime.block_on(self.client.get(key))? {
            found(&value);
        }
        Ok(())
    }

    fn get_many(&mut self, keys: &[Vec<u8>], found: &mut dyn FnMut(usize, &[u8])) -> Result<()> {
        let values = self.runtime.block_on(self.client.multi_get(keys))?;
        for (index, value) in values.iter().enumerate() {
            value.iter().for_each(|value| found(index, value));
        }
        Ok(())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.runtime.block_on(self.client.put(key, Bytes::copy_from_slice(value)))?;
        Ok(())
    }

    fn scan(&mut self, start: &[u8], limit: usize) -> Result<usize> {
        self.runtime.block_on(async {
            let mut entries = self.client.scan(Scan::from(start).limit(limit as u64)).await?;
            let mut count = 0;
            while entries.next().await?.is_some() {
                count += 1;
            }
            Ok(count)
        })
    }
}
