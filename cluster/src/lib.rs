//! Replication for the tierkv server. It is no stable interface.
//!
//! A [`Node`] is one server's part in a cluster. It holds a replica of the root [`Group`], in which
//! openraft orders what the leader has decided. `docs/architecture.md` explains the design.

// From the top: each of these imports only those after it, which `make lint` checks.
mod node;

mod group;

mod net;

mod store;

mod base;

pub use base::request::{REQUEST_WINDOW, Request};
pub use base::status::{is_not_leader, no_leader, not_leader, unknown_outcome};
pub use group::{Change, Group, Lead, Verdict};
pub use net::{PeerTls, Socket, TlsSource};
pub use node::{Member, NODE_BITS, Node, Settings, Stats, recover};
pub use store::Reading;
