//! Who makes a call.

use std::time::Instant;

use http::HeaderValue;
use prost::Message;
use tonic::Status;

use super::Service;
use crate::{
    auth::{Credential, Role},
    grpc::{Admitted, Requests},
};

/// Names one attempt at a write, in a cluster.
pub const REQUEST_HEADER: &str = "tierkv-request";

/// What a call's headers say.
pub struct Head {
    pub credential: Credential,
    pub deadline: Option<Instant>,
    pub request: Option<HeaderValue>,
}

/// A call's headers, and the role that it began with.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub head: &'a Head,
    pub role: Role,
}

impl Service {
    /// The one request of a call. It can come any time after the headers, whose token may be gone.
    pub(super) async fn request<M: Message + Default>(
        &self,
        requests: Requests,
        caller: Caller<'_>,
    ) -> Result<Admitted<M>, Status> {
        let request = requests.only().await?;
        check_deadline(caller.head.deadline)?;
        self.security.confirm(&caller.head.credential, caller.role).map(|()| request)
    }
}

/// For a call that never waits, and so meets no timer.
pub fn check_deadline(deadline: Option<Instant>) -> Result<(), Status> {
    if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
        Err(deadline_passed())
    } else {
        Ok(())
    }
}

pub fn deadline_passed() -> Status {
    Status::deadline_exceeded("the deadline passed")
}
