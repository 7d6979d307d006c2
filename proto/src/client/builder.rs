use std::time::Duration;

use tonic::{
    Code,
    metadata::AsciiMetadataValue,
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity},
};

use super::{Client, Route, members::Members, probe::Prober, routing::Routing};
use crate::{Error, Result, error::root_cause};

/// A stream that is not read holds its window, so the connection's must be far larger, or a few
/// such streams would stop all the others.
const STREAM_WINDOW: u32 = 1 << 20;
const CONNECTION_WINDOW: u32 = 1 << 30;
const KEEP_ALIVE: Duration = Duration::from_secs(30);
/// With other members to turn to, one that is silent for the sum of these is left.
const MEMBER_KEEP_ALIVE: Duration = Duration::from_secs(2);
const MEMBER_KEEP_ALIVE_TIMEOUT: Duration = Duration::from_secs(3);

/// The settings of a connection.
///
/// ```no_run
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let client = tierkv_proto::Client::builder("db.example.com:7420")
///     .tls_ca(std::fs::read("ca.pem")?)
///     .token(std::fs::read_to_string("token")?.trim())
///     .connect()
///     .await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    endpoint: String,
    token: Option<String>,
    ca: Option<Certificate>,
    identity: Option<Identity>,
    connect_timeout: Duration,
}

impl ClientBuilder {
    pub(super) fn new(endpoint: String) -> Self {
        let connect_timeout = Duration::from_secs(10);
        Self { endpoint, token: None, ca: None, identity: None, connect_timeout }
    }

    /// Sends this bearer token with every call.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Uses TLS, and trusts these PEM certificates instead of the system's.
    pub fn tls_ca(self, pem: impl AsRef<[u8]>) -> Self {
        Self { ca: Some(Certificate::from_pem(pem)), ..self }
    }

    /// Uses TLS, and presents this PEM certificate chain and key to the server.
    pub fn tls_identity(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self { identity: Some(Identity::from_pem(certificate, key)), ..self }
    }

    /// How long to wait for the connection. The default is ten seconds.
    pub fn connect_timeout(self, connect_timeout: Duration) -> Self {
        Self { connect_timeout, ..self }
    }

    /// Connects. Fails with `InvalidArgument` for a bad setting, and otherwise `Unavailable`.
    ///
    /// Of several endpoints, one must answer. It is a bad setting if any that answers is not a
    /// cluster node, or if they are in different clusters.
    pub async fn connect(self) -> Result<Client> {
        let authorization = self.token.as_deref().map(bearer).transpose()?;
        let is_list = self.endpoint.contains(',');
        Ok(Client {
            route: if is_list { self.reach_cluster().await? } else { self.reach_server().await? },
            authorization,
            namespace: String::new(),
            sync: false,
            stale: false,
            ttl_ms: 0,
            timeout: None,
            snapshot: 0,
        })
    }

    async fn reach_server(&self) -> Result<Route> {
        let channel = self.transport(&self.endpoint)?.connect().await.map_err(|error| {
            let message = format!("cannot connect to {}: {}", self.endpoint, root_cause(&error));
            Error::new(Code::Unavailable, message)
        })?;
        Ok(Route::Server(channel))
    }

    async fn reach_cluster(&self) -> Result<Route> {
        let mut endpoints = Vec::new();
        for name in self.endpoint.split(',').map(str::trim) {
            endpoints.push((name.to_owned(), self.member_channel(name)?));
        }
        let settings = self.clone();
        let dial = move |address: &str| settings.member_channel(&settings.leader_endpoint(address));
        let prober = Prober::new(endpoints, self.connect_timeout);
        Ok(Route::Cluster(Members::connect(prober, Routing::new(Box::new(dial))).await?))
    }

    fn member_channel(&self, name: &str) -> Result<Channel> {
        let transport = self.transport(name)?.http2_keep_alive_interval(MEMBER_KEEP_ALIVE);
        Ok(transport.keep_alive_timeout(MEMBER_KEEP_ALIVE_TIMEOUT).connect_lazy())
    }

    /// A node's address has no scheme, and must not lose the TLS that `https://` asked for.
    fn leader_endpoint(&self, address: &str) -> String {
        if self.endpoint.contains("https://") {
            format!("https://{address}")
        } else {
            address.into()
        }
    }

    fn transport(&self, name: &str) -> Result<Endpoint> {
        let has_tls_settings = self.ca.is_some() || self.identity.is_some();
        let bad_endpoint = |why| invalid(format!("the endpoint {name:?} {why}"));
        let (tls, address) = match name.split_once("://") {
            None => (has_tls_settings, name),
            Some(("https", address)) => (true, address),
            Some(("http", address)) if !has_tls_settings => (false, address),
            Some(("http", _)) => return Err(bad_endpoint("rules out TLS, which is configured")),
            Some(_) => return Err(bad_endpoint("has a scheme other than http or https")),
        };
        let scheme = if tls { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
            .ok()
            .filter(|endpoint| endpoint.uri().port().is_some() || name.contains("://"))
            .ok_or_else(|| bad_endpoint("is not HOST:PORT"))?
            .connect_timeout(self.connect_timeout)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .http2_keep_alive_interval(KEEP_ALIVE);
        if !tls {
            return Ok(endpoint);
        }

        let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
        let mut config = ClientTlsConfig::new().domain_name(host).timeout(self.connect_timeout);
        config = match &self.ca {
            Some(ca) => config.ca_certificate(ca.clone()),
            None => config.with_native_roots(),
        };
        if let Some(identity) = &self.identity {
            config = config.identity(identity.clone());
        }
        endpoint
            .tls_config(config)
            .map_err(|error| invalid(format!("bad TLS settings: {}", root_cause(&error))))
    }
}

fn bearer(token: &str) -> Result<AsciiMetadataValue> {
    let mut value = AsciiMetadataValue::try_from(format!("Bearer {token}"))
        .map_err(|_| invalid("a token must be one line of printable ASCII".into()))?;
    value.set_sensitive(true);
    Ok(value)
}

fn invalid(message: String) -> Error {
    Error::new(Code::InvalidArgument, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uri(endpoint: &str) -> Result<String> {
        Client::builder(endpoint).transport(endpoint).map(|endpoint| endpoint.uri().to_string())
    }

    #[test]
    fn endpoints_read_with_or_without_a_scheme() {
        assert_eq!(uri("localhost:7420").unwrap(), "http://localhost:7420/");
        assert_eq!(uri("http://[::1]:7420").unwrap(), "http://[::1]:7420/");
    }

    #[test]
    fn a_leader_is_dialled_with_tls_if_any_endpoint_is() {
        assert_eq!(Client::builder("a:1,b:1").leader_endpoint("c:1"), "c:1");
        assert_eq!(Client::builder("a:1, https://b:1").leader_endpoint("c:1"), "https://c:1");
    }

    #[test]
    fn bad_endpoints_are_named() {
        for endpoint in ["", "localhost", "a b:1", "localhost:99999", "ftp://localhost:1"] {
            let error = uri(endpoint).unwrap_err();
            assert_eq!(error.code(), Code::InvalidArgument);
            assert!(error.message().contains(&format!("{endpoint:?}")), "{error}");
        }
    }

    #[test]
    fn tls_settings_are_never_dropped_silently() {
        let error = Client::builder("").tls_ca("").transport("http://localhost:1").unwrap_err();
        assert!(error.message().contains("rules out TLS"), "{error}");
    }
}
