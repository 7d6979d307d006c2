//! Serves `/metrics` and `/ready` over HTTP.

use std::{convert::Infallible, sync::Arc, time::Duration};

use http::{
    HeaderValue, Request, Response, StatusCode,
    header::{CONTENT_TYPE, WWW_AUTHENTICATE},
};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use prometheus_client::{encoding::text::encode, registry::Registry};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};
use tokio_util::either::Either;

use super::storage;
use crate::{auth::Credential, listener, security::Protocol, service::Service};

const CONNECTIONS: usize = 16;
const SCRAPE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REQUEST: usize = 16 << 10;
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// What stands between a scraper and the metrics.
#[derive(Clone, Copy, PartialEq)]
pub enum Guard {
    Nothing,
    /// The same TLS and tokens as for gRPC.
    SameAsCalls,
}

/// Answers every scrape that arrives, until this is dropped.
pub async fn serve_metrics(listener: TcpListener, service: Arc<Service>, guard: Guard) {
    let connections = Arc::new(Semaphore::new(CONNECTIONS));
    while let Ok(turn) = connections.clone().acquire_owned().await {
        let (socket, peer) = listener::accept(&listener).await;
        let scrape = tokio::time::timeout(SCRAPE_TIMEOUT, serve(socket, service.clone(), guard));
        tokio::spawn(async move {
            if let Ok(Err(error)) = scrape.await {
                tracing::debug!(%peer, %error, "a scrape failed");
            }
            drop(turn);
        });
    }
}

async fn serve(socket: TcpStream, service: Arc<Service>, guard: Guard) -> anyhow::Result<()> {
    let socket = match guard {
        Guard::Nothing => Either::Left(socket),
        Guard::SameAsCalls => service.security.accept(socket, Protocol::Http).await?,
    };
    let respond = service_fn(|request| {
        let service = service.clone();
        async move { Ok::<_, Infallible>(respond(&service, guard, request).await) }
    });
    let mut http = http1::Builder::new();
    http.keep_alive(false).max_buf_size(MAX_REQUEST);
    Ok(http.serve_connection(TokioIo::new(socket), respond).await?)
}

async fn respond(service: &Service, guard: Guard, request: Request<Incoming>) -> Response<String> {
    let reply = |status, header, value, body: String| {
        let mut response = Response::new(body);
        *response.status_mut() = status;
        response.headers_mut().insert(header, HeaderValue::from_static(value));
        response
    };
    let plain = |status, why: &str| reply(status, CONTENT_TYPE, "text/plain", format!("{why}\n"));
    // Like the health service, it needs no token.
    match request.uri().path() {
        "/ready" if service.is_ready() => return plain(StatusCode::OK, "ready"),
        "/ready" => return plain(StatusCode::SERVICE_UNAVAILABLE, "not ready"),
        _ => {}
    }
    if guard == Guard::SameAsCalls
        && let Err(refusal) = service.security.role(&Credential::of(request.headers()))
    {
        return reply(
            StatusCode::UNAUTHORIZED,
            WWW_AUTHENTICATE,
            "Bearer",
            format!("{}\n", refusal.message()),
        );
    }
    if request.uri().path() != "/metrics" {
        return plain(StatusCode::NOT_FOUND, "the metrics are at /metrics");
    }
    match render(service).await {
        Ok(text) => reply(StatusCode::OK, CONTENT_TYPE, OPEN_METRICS, text),
        Err(error) => plain(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
    }
}

async fn render(service: &Service) -> anyhow::Result<String> {
    let mut registry = Registry::with_prefix("tierkv");
    service.metrics.register(&mut registry);
    storage::register(&mut registry, &service.stats().await?);
    let mut text = String::new();
    encode(&mut text, &registry)?;
    Ok(text)
}
