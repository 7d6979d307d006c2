//! The life of the server: start, signals and a clean stop.

use std::{
    os::{linux::net::SocketAddrExt, unix::ffi::OsStrExt, unix::net},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tierkv::{Db, replica::Replica};
use tierkv_cluster::Node;
use tokio::{
    net::TcpListener,
    signal::unix::{Signal, SignalKind, signal},
    time::{sleep, timeout},
};
use tracing::{error, info, warn};

use crate::{
    config::Config,
    listener, logging,
    metrics::{Guard, serve_metrics},
    security::Security,
    service::{BLOCKING_THREADS, Service},
};

/// How long calls in progress may take to finish once a stop begins.
const CALL_GRACE: Duration = Duration::from_secs(5);
/// How long their replies then have to leave.
const CONNECTION_GRACE: Duration = Duration::from_millis(500);

/// Serves until SIGTERM or SIGINT.
pub fn serve(config: Config, security: Security) -> Result<()> {
    logging::init(config.log_format, config.log_level);
    let open_files = raise_open_file_limit();
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.enable_all().thread_name("tierkv-serve").max_blocking_threads(BLOCKING_THREADS);
    if let Some(threads) = config.threads {
        runtime.worker_threads(threads);
    }
    let runtime = runtime.build()?;

    // Before the database is touched: a signal during a long recovery then still ends in a clean
    // stop, and an address that is taken changes nothing.
    let entered = runtime.enter();
    let signals = Signals::new()?;
    let calls = listener::bind(config.listen)?;
    let metrics = config.metrics_listen.map(listener::bind).transpose()?;
    let peers = config.cluster.peer_listen.map(listener::bind).transpose()?;
    drop(entered);

    let backup_dir = config.backup_dir.as_ref().map(|folder| {
        let create = || std::fs::create_dir_all(folder).and_then(|()| folder.canonicalize());
        create().with_context(|| format!("cannot use the backup folder {}", folder.display()))
    });
    let backup_dir = backup_dir.transpose()?;
    info!(dir = &*config.dir().to_string_lossy(), "opening");
    let (db, node) = match &peers {
        None => (Db::open(config.dir(), config.options.clone())?, None),
        Some(peers) => {
            let settings = config.node_settings(
                peers.local_addr()?,
                calls.local_addr()?,
                security.peer_tls(),
            )?;
            let replica = Replica::open(config.dir(), config.options.clone())?;
            (replica.db().clone(), Some(runtime.block_on(Node::start(replica, settings))?))
        }
    };
    let mut limits = config.limits.clone();
    limits.open_files = open_files;
    let service = Arc::new(Service::new(db.clone(), node, security, limits, backup_dir));
    let served =
        runtime.block_on(run(&config, service, Listeners { calls, metrics, peers }, signals));

    // Closing ends a compaction that some thread is waiting for. Dropping the runtime then joins
    // those threads, which leaves the one handle that releases the directory.
    let flushed = db.clone().close();
    drop(runtime);
    flushed.and(db.close()).context("the database did not close cleanly")?;
    info!("stopped");
    served
}

struct Listeners {
    calls: TcpListener,
    metrics: Option<TcpListener>,
    peers: Option<TcpListener>,
}

async fn run(
    config: &Config,
    service: Arc<Service>,
    Listeners { calls, metrics, peers }: Listeners,
    mut signals: Signals,
) -> Result<()> {
    let metrics_address = metrics.as_ref().map(TcpListener::local_addr).transpose()?;
    let peer_address = peers.as_ref().map(TcpListener::local_addr).transpose()?;
    let is_guarded = config.tokens.is_some() || config.tls_client_ca.is_some();
    if let Some(address) = peer_address.filter(|_| config.cluster.peer_ca.is_none())
        && (is_guarded || !crate::config::is_loopback(address))
    {
        warn!("without --peer-ca, whoever can connect to {address} can do all that a node can");
    }
    if config.exposed_address().is_some() {
        warn!("--insecure: other machines can connect without both TLS and authentication");
    }
    info!(
        listen = %calls.local_addr()?,
        metrics_listen = metrics_address.map(tracing::field::display),
        peer_listen = peer_address.map(tracing::field::display),
        memory = %bytesize::ByteSize(service.db.memory()).display().iec(),
        tls = config.tls_cert.is_some(),
        tokens = config.tokens.is_some(),
        version = env!("CARGO_PKG_VERSION"),
        "serving"
    );
    if let (Some(listener), Some(address)) = (metrics, metrics_address) {
        let guard =
            if crate::config::is_loopback(address) { Guard::Nothing } else { Guard::SameAsCalls };
        tokio::spawn(serve_metrics(listener, service.clone(), guard));
    }
    if let Some((peers, node)) = peers.zip(service.node.clone()) {
        tokio::spawn(listener::accept_peers(peers, node, service.clone()));
    }
    notify_systemd("READY=1");

    let until_stop = async {
        signals.until_stop(&service.security).await;
        if let Some(node) = &service.node {
            node.step_aside().await;
        }
    };
    tokio::select! {
        () = listener::accept_calls(calls, service.clone()) => {}
        () = service.upkeep() => {}
        () = until_stop => {}
    }

    info!("stopping");
    notify_systemd("STOPPING=1");
    service.stopping.cancel();
    let _ = timeout(CALL_GRACE, until(|| service.calls_in_progress() == 0)).await;
    let _ = timeout(CONNECTION_GRACE, until(|| service.connections.taken() == 0)).await;
    if let Some(node) = &service.node {
        node.stop().await;
    }
    Ok(())
}

async fn until(condition: impl Fn() -> bool) {
    while !condition() {
        sleep(Duration::from_millis(5)).await;
    }
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
}

impl Signals {
    fn new() -> Result<Self> {
        // A limit on file size then fails the write instead of killing the process.
        let _ = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hang_up: signal(SignalKind::hangup())?,
        })
    }

    async fn until_stop(&mut self, security: &Security) {
        loop {
            tokio::select! {
                _ = self.terminate.recv() => return,
                _ = self.interrupt.recv() => return,
                _ = self.hang_up.recv() => match security.reload() {
                    Ok(()) => info!("reloaded the tokens and certificates"),
                    Err(error) => error!(error = format!("{error:#}"), "kept the old tokens and certificates"),
                },
            }
        }
    }
}

/// Every connection and every part of a table is an open file, and the usual soft limit is 1,024.
/// Returns the limit in force.
pub fn raise_open_file_limit() -> Option<u64> {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        warn!(%error, "cannot raise the limit on open files");
    }
    getrlimit(Resource::Nofile).current
}

/// Tells systemd, if it started the server as `Type=notify`.
fn notify_systemd(state: &str) {
    let Some(path) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let send = || {
        let address = match path.as_bytes() {
            [b'@', name @ ..] => net::SocketAddr::from_abstract_name(name)?,
            _ => net::SocketAddr::from_pathname(&path)?,
        };
        net::UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address)
    };
    if let Err(error) = send() {
        warn!(%error, "cannot notify systemd");
    }
}
