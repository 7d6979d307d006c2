//! gRPC over HTTP/2, with every buffered byte admitted.
//!
//! tonic's server buffers a whole request before a service sees it, keeps its largest buffers for
//! the life of a stream, and cannot end a stream that the client has stopped reading. Each of
//! those would break the bound on memory, so calls are framed here, directly on `h2`.

mod compression;
mod connection;
mod cork;
mod deadline;
mod encode;
mod faults;
mod head;
mod inbox;
mod mute;
mod replies;
mod requests;

use http::HeaderMap;

pub use self::{
    connection::{Handler, serve_connection},
    deadline::timeout,
    encode::frame,
    faults::is_fault_of_client,
    replies::Replies,
    requests::{Admitted, Requests},
};

/// A compression flag and a length come before each message.
pub const PREFIX: usize = 5;

/// One call, as it arrives.
pub struct Call {
    pub uri: http::Uri,
    pub headers: HeaderMap,
    pub requests: Requests,
    pub replies: Replies,
}
