//! The statuses for a client that breaks gRPC's rules, as its document on status codes gives them.

use std::{error::Error, sync::Arc};

use tonic::Status;

#[derive(Debug, thiserror::Error)]
#[error("the client broke the protocol")]
struct ClientFault;

/// gRPC calls this INTERNAL, although nothing is wrong with the server.
pub fn malformed(why: impl Into<String>) -> Status {
    let mut status = Status::internal(why);
    status.set_source(Arc::new(ClientFault));
    status
}

pub fn is_fault_of_client(status: &Status) -> bool {
    status.source().is_some_and(|source| source.is::<ClientFault>())
}

pub fn not_one_request() -> Status {
    Status::unimplemented("this method takes exactly one request")
}

pub fn client_gone() -> Status {
    Status::cancelled("the client cancelled the call")
}
