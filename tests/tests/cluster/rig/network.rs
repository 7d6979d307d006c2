//! The network between the nodes: a proxy before each peer port, and the flows that are cut.
//!
//! A cut flow is silent, as when packets are dropped: nothing arrives, not even a reset. What was
//! sent arrives late once the cut is healed, as TCP would deliver it.

use std::{
    collections::HashSet,
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use prost::Message;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::watch,
    task::{JoinHandle, JoinSet},
};

const MAGIC: &[u8] = b"tierkvP1";

/// One direction of the connections that one node makes to another.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Flow {
    dialler: u64,
    listener: u64,
    replies: bool,
}

/// Which flows are cut. Nodes are named by their ids.
#[derive(Clone, Default)]
pub struct Network(watch::Sender<HashSet<Flow>>);

impl Network {
    /// Drops all that `from` sends to `to`, whichever of them dialled.
    pub fn cut_one_way(&self, from: u64, to: u64) {
        self.cut(Flow { dialler: from, listener: to, replies: false });
        self.cut(Flow { dialler: to, listener: from, replies: true });
    }

    /// Silences the connections that `dialler` makes, as a firewall would. The reverse ones work.
    pub fn cut_dialling(&self, dialler: u64, listener: u64) {
        for replies in [false, true] {
            self.cut(Flow { dialler, listener, replies });
        }
    }

    pub fn cut_both_ways(&self, one: u64, other: u64) {
        self.cut_one_way(one, other);
        self.cut_one_way(other, one);
    }

    pub fn heal(&self) {
        self.0.send_modify(HashSet::clear);
    }

    fn cut(&self, flow: Flow) {
        self.0.send_modify(|cuts| _ = cuts.insert(flow));
    }

    /// Waits until `flow` is not cut.
    async fn passable(&self, flow: Flow) {
        self.0.subscribe().wait_for(|cuts| !cuts.contains(&flow)).await.unwrap();
    }
}

#[derive(Clone, Copy)]
struct Route {
    node: u64,
    target: SocketAddr,
    dials: u64,
}

/// The address that a node advertises to its peers.
pub struct Proxy {
    pub address: SocketAddr,
    route: Arc<Mutex<Route>>,
    task: JoinHandle<()>,
}

impl Proxy {
    pub fn start(network: &Network, target: SocketAddr) -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let address = listener.local_addr().unwrap();
        let route = Arc::new(Mutex::new(Route { node: 0, target, dials: 0 }));
        let listener = TcpListener::from_std(listener).unwrap();
        let task = tokio::spawn(accept(listener, network.clone(), route.clone()));
        Self { address, route, task }
    }

    /// The id of the node behind it, or 0 before that has one.
    pub fn node(&self) -> u64 {
        self.route.lock().unwrap().node
    }

    pub fn set_node(&self, id: u64) {
        self.route.lock().unwrap().node = id;
    }

    /// Sends new connections to `target`.
    pub fn redirect(&self, target: SocketAddr) {
        self.route.lock().unwrap().target = target;
    }

    /// How many connections it has accepted.
    pub fn dials(&self) -> u64 {
        self.route.lock().unwrap().dials
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(listener: TcpListener, network: Network, route: Arc<Mutex<Route>>) {
    let mut connections = JoinSet::new();
    loop {
        let (socket, _) = listener.accept().await.unwrap();
        route.lock().unwrap().dials += 1;
        connections.spawn(relay(socket, network.clone(), route.clone()));
        while connections.try_join_next().is_some() {}
    }
}

#[derive(Message)]
struct Greeting {
    #[prost(uint64, tag = "2")]
    dialler: u64,
}

/// Returns the bytes that it read, and who dials. Under TLS that is unknown, and given as 0.
async fn read_greeting(socket: &mut TcpStream) -> io::Result<(Vec<u8>, u64)> {
    let mut bytes = vec![0; MAGIC.len()];
    socket.read_exact(&mut bytes).await?;
    if bytes != MAGIC {
        return Ok((bytes, 0));
    }
    let length = socket.read_u32().await?;
    let mut body = vec![0; length as usize];
    socket.read_exact(&mut body).await?;
    let dialler = Greeting::decode(&body[..])?.dialler;
    Ok(([MAGIC, &length.to_be_bytes(), &body].concat(), dialler))
}

async fn relay(mut near: TcpStream, network: Network, route: Arc<Mutex<Route>>) -> io::Result<()> {
    let (greeting, dialler) = read_greeting(&mut near).await?;
    // Looked up each time, because a node is dialled before the test learns its id.
    let flow = |replies| Flow { dialler, listener: route.lock().unwrap().node, replies };
    network.passable(flow(false)).await;
    let target = route.lock().unwrap().target;
    let far = TcpStream::connect(target).await;
    if far.is_err() {
        network.passable(flow(true)).await;
    }
    let mut far = far?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    far.write_all(&greeting).await?;
    let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
    tokio::join!(
        pump(from_near, to_far, &network, || flow(false)),
        pump(from_far, to_near, &network, || flow(true)),
    );
    Ok(())
}

async fn pump(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    network: &Network,
    flow: impl Fn() -> Flow,
) {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).await.unwrap_or(0);
        network.passable(flow()).await;
        if length == 0 || to.write_all(&buffer[..length]).await.is_err() {
            let _ = to.shutdown().await;
            return;
        }
    }
}

#[tokio::test]
async fn a_cut_silences_one_direction_of_one_pair_until_it_is_healed() {
    let (network, node) = (Network::default(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let proxy = Proxy::start(&network, node.local_addr().unwrap());
    proxy.set_node(1);
    let dial = async |dialler| {
        let mut near = TcpStream::connect(proxy.address).await.unwrap();
        let body = Greeting { dialler }.encode_to_vec();
        near.write_all(&[MAGIC, &(body.len() as u32).to_be_bytes(), &body].concat()).await.unwrap();
        let (mut far, _) = node.accept().await.unwrap();
        assert_eq!(read_greeting(&mut far).await.unwrap().1, dialler);
        far.write_u8(7).await.unwrap();
        near
    };
    network.cut_one_way(1, 2);
    let (mut second, mut third) = (dial(2).await, dial(3).await);
    assert_eq!(third.read_u8().await.unwrap(), 7);
    let moment = std::time::Duration::from_millis(100);
    tokio::time::timeout(moment, second.read_u8()).await.unwrap_err();
    network.heal();
    assert_eq!(second.read_u8().await.unwrap(), 7);
}
