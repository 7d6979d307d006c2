//! One node: its addresses and directory, which outlast its processes.

use std::{collections::BTreeMap, fs, net::SocketAddr, path::PathBuf, thread};

use rustix::process::Signal;
use tempfile::TempDir;
use tierkv_tests::{Server, SmallDisk};
use tokio::net::TcpSocket;

use super::{
    Settings,
    network::{Network, Proxy},
};

/// A loopback port that is bound but does not listen. The node can then listen on it, and no other
/// program is given it while the node is down.
struct Port(TcpSocket);

impl Port {
    fn reserve() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        Self(socket)
    }

    fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }
}

pub struct Node {
    /// The latest process, which may have ended. It must be dropped before the disk.
    server: Option<Server>,
    /// These apply from the next start.
    pub settings: Settings,
    pub proxy: Proxy,
    pub disk: Option<SmallDisk>,
    client_port: Port,
    peer_port: Port,
    /// Addresses that it has left, which its peers may still dial.
    former: Vec<(Port, Port, Proxy)>,
    earlier_log: String,
    scratch: TempDir,
}

impl Node {
    pub(super) fn new(settings: Settings, network: &Network) -> Self {
        let peer_port = Port::reserve();
        Self {
            server: None,
            proxy: Proxy::start(network, peer_port.address()),
            disk: settings.disk_bytes.and_then(SmallDisk::mount),
            settings,
            client_port: Port::reserve(),
            peer_port,
            former: Vec::new(),
            earlier_log: String::new(),
            scratch: tempfile::tempdir().unwrap(),
        }
    }

    pub fn id(&self) -> u64 {
        self.proxy.node()
    }

    /// Its address for clients.
    pub fn endpoint(&self) -> String {
        self.client_port.address().to_string()
    }

    /// Where it listens for peers, behind its proxy.
    pub fn peer_listen(&self) -> SocketAddr {
        self.peer_port.address()
    }

    pub fn dir(&self) -> PathBuf {
        self.disk.as_ref().map_or_else(|| self.scratch.path().join("db"), |disk| disk.path("db"))
    }

    pub fn server(&self) -> &Server {
        self.server.as_ref().expect("the node has been started")
    }

    pub fn is_running(&mut self) -> bool {
        self.server.as_mut().is_some_and(Server::is_running)
    }

    /// Sets a flag of `tierkv serve`, from the next start.
    pub fn flag(&mut self, flag: &'static str, value: impl ToString) {
        self.settings.flags.insert(flag, value.to_string());
    }

    #[track_caller]
    pub fn start(&mut self) {
        self.start_with(&[]);
    }

    /// Starts it with more environment variables, for this process only.
    #[track_caller]
    pub fn start_with(&mut self, env: &[(&'static str, &str)]) {
        self.try_start(env).unwrap_or_else(|log| panic!("the node did not start:\n{log}"));
    }

    /// Starts it, or returns what it wrote before it gave up.
    pub fn try_start(&mut self, env: &[(&'static str, &str)]) -> Result<(), String> {
        assert!(!self.is_running());
        if let Some(ended) = self.server.take() {
            self.earlier_log = tail(&ended.log());
        }
        let mut builder = Server::builder()
            .dir(self.dir())
            .listen(self.endpoint())
            .flag("--peer-listen", self.peer_listen().to_string())
            .flag("--peer-advertise", self.proxy.address.to_string())
            .flag("--backup-dir", self.scratch.path().join("backups"));
        for (flag, value) in &self.settings.flags {
            builder = builder.flag(flag, value);
        }
        let mut variables: BTreeMap<_, _> = self.settings.env.clone();
        variables.extend(env.iter().copied());
        let builder = variables.iter().fold(builder, |it, (name, value)| it.env(name, value));
        self.server = Some(builder.try_start()?);
        Ok(())
    }

    pub fn kill(&mut self) {
        self.server.as_mut().unwrap().kill();
    }

    /// Sends SIGTERM, and asserts that it ends with status 0.
    #[track_caller]
    pub fn stop(&mut self) {
        self.server.as_mut().unwrap().stop();
    }

    pub fn pause(&self) {
        self.server().signal(Signal::STOP);
    }

    pub fn resume(&self) {
        self.server().signal(Signal::CONT);
    }

    /// Loses its data, as with a new disk.
    pub fn wipe(&mut self) {
        assert!(!self.is_running());
        fs::remove_dir_all(self.dir()).unwrap();
    }

    /// Gives it new addresses, from the next start.
    pub fn relocate(&mut self, network: &Network) {
        let peer_port = Port::reserve();
        let proxy = Proxy::start(network, peer_port.address());
        proxy.set_node(self.id());
        self.former.push((
            std::mem::replace(&mut self.client_port, Port::reserve()),
            std::mem::replace(&mut self.peer_port, peer_port),
            std::mem::replace(&mut self.proxy, proxy),
        ));
    }
}

fn tail(log: &str) -> String {
    let lines: Vec<_> = log.lines().collect();
    lines[lines.len().saturating_sub(10)..].join("\n")
}

impl Drop for Node {
    /// The server prints the end of its own log after this.
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("\n==== Node {} at {}", self.id(), self.endpoint());
            if !self.earlier_log.is_empty() {
                eprintln!("The end of its previous process's log:\n{}", self.earlier_log);
            }
        }
    }
}
