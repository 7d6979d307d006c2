//! Talking to other nodes.

mod appends;
mod link;
mod peers;
mod raft;
mod route;
mod snapshot;
mod window;

pub use self::appends::answer;
pub use self::link::{Link, PeerTls, Socket, TlsSource, channel};
pub use self::peers::{Client, Peer, Peers, cause};
pub use self::route::Network;

/// What a stream may have on its way. A larger message still passes, by itself.
pub const WINDOW_BYTES: u32 = 1 << 20;
