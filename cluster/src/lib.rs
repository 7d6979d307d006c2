//! Replication for the tierkv server. It is no stable interface.
//!
//! A [`Node`] is one server's part in a cluster. It holds a replica of the root [`Group`], in which
//! openraft orders what the leader has decided, and replicas of some [`Shards`], each a group too.
//! `docs/architecture.md` explains the design.

// From the top: each of these imports only those after it, which `make lint` checks.
mod node;

mod shards;

mod balance;

mod group;

mod net;

mod store;

mod base;

pub use base::cursor::Cursor;
pub use base::extent::{NODE_BITS, Spot, covers};
pub use base::pb::{Bookmark, Deleted};
pub use base::request::{REQUEST_WINDOW, Request};
pub use base::status::{is_not_leader, no_leader, not_leader, unknown_outcome};
pub use group::{Change, Group, Lead, Verdict, View};
pub use net::{PeerTls, Socket, TlsSource};
pub use node::{Member, Node, Settings, Stats, recover};
pub use shards::{Feed, Policy, Route, Shards};
pub use store::Reading;
