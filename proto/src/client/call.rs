//! Sends a call to the one server, or to the members of a cluster until one answers.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout_at};
use tonic::{Request, Response, Status, transport::Channel};

use super::{
    Client, LONGEST_TIMEOUT,
    attempts::{Attempts, Repeat, is_transient},
    members::Members,
    routing::Leader,
};
use crate::{Result, v1::kv_client::KvClient};

/// Where a client's calls go.
#[derive(Clone)]
pub(super) enum Route {
    Server(Channel),
    Cluster(Arc<Members>),
}

/// The node of a cluster that an attempt goes to.
#[derive(Clone)]
pub(super) struct Target {
    pub(super) channel: Channel,
    /// Its place among the endpoints, if it is one of them.
    pub(super) member: Option<usize>,
}

/// One method of the service `Kv`, in the form that [`Client::call`] takes.
macro_rules! kv {
    ($method:ident) => {
        |channel, request| async move { $crate::client::call::stub(channel).$method(request).await }
    };
}
pub(super) use kv;

/// The server bounds the size of its replies, so the stub need not.
pub(super) fn stub(channel: Channel) -> KvClient<Channel> {
    KvClient::new(channel).max_decoding_message_size(usize::MAX)
}

impl Client {
    /// Sends `message` by `send`. Only a client with several endpoints heeds `repeat`.
    pub(super) fn call<M: Clone, R, F>(
        &self,
        repeat: Repeat,
        message: M,
        send: impl Fn(Channel, Request<M>) -> F,
    ) -> impl Future<Output = Result<R>>
    where
        F: Future<Output = std::result::Result<Response<R>, Status>>,
    {
        self.call_at(None, repeat, message, send)
    }

    /// The same, with the first attempt at a shard's `leader` if there is one.
    pub(super) async fn call_at<M: Clone, R, F>(
        &self,
        leader: Option<Leader>,
        repeat: Repeat,
        message: M,
        send: impl Fn(Channel, Request<M>) -> F,
    ) -> Result<R>
    where
        F: Future<Output = std::result::Result<Response<R>, Status>>,
    {
        let members = match &self.route {
            Route::Server(channel) => {
                let request = self.request(message, self.timeout);
                return Ok(send(channel.clone(), request).await?.into_inner());
            }
            Route::Cluster(members) => members,
        };
        let id = (repeat == Repeat::UnderOneId).then(|| members.next_request_id());
        let deadline = self.deadline();
        let attempt = move |target: Target, number: u32| {
            let mut request = self.request(message.clone(), deadline.map(time_left));
            if let Some(id) = id {
                let header = format!("{id:032x}.{number}").try_into().expect("digits are ASCII");
                request.metadata_mut().insert("tierkv-request", header);
            }
            send(target.channel, request)
        };
        // Boxed, so that the future of a call to one server stays small.
        Ok(Box::pin(fail_over(members, leader, repeat, deadline, attempt)).await?.into_inner())
    }

    /// When a call that begins now must end.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.timeout.map(|timeout| Instant::now() + timeout.min(LONGEST_TIMEOUT))
    }

    pub(super) fn request<M>(&self, message: M, timeout: Option<Duration>) -> Request<M> {
        let mut request = Request::new(message);
        if let Some(authorization) = &self.authorization {
            request.metadata_mut().insert("authorization", authorization.clone());
        }
        if let Some(timeout) = timeout {
            request.set_timeout(timeout.min(LONGEST_TIMEOUT));
        }
        request
    }
}

pub(super) fn time_left(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now())
}

/// Runs `attempt` once on `leader`, and then on the chosen member for as long as `repeat` allows.
/// The attempts are numbered from 0.
pub(super) async fn fail_over<R, F>(
    members: &Arc<Members>,
    leader: Option<Leader>,
    repeat: Repeat,
    deadline: Option<Instant>,
    mut attempt: impl FnMut(Target, u32) -> F,
) -> Result<R>
where
    F: Future<Output = std::result::Result<R, Status>>,
{
    let mut attempts = Attempts::new(repeat, members.last_choice().request_window);
    let started = Instant::now();
    let until_answered = async {
        if let Some(Leader { node, target }) = leader {
            let (member, number) = (target.member, attempts.begin(started.elapsed())?);
            let status = match attempt(target, number).await {
                Ok(reply) => return Ok(reply),
                Err(status) => status,
            };
            if is_transient(&status) {
                members.routing.suspect(node);
                member.inspect(|&member| members.suspect(member));
            }
            attempts.failed(status)?;
        }
        loop {
            match members.choose().await {
                Ok(choice) => {
                    let number = attempts.begin(started.elapsed())?;
                    let status = match attempt(members.target(choice), number).await {
                        Ok(reply) => return Ok(reply),
                        Err(status) => status,
                    };
                    if is_transient(&status) {
                        members.suspect(choice.member);
                    }
                    attempts.failed(status)?;
                }
                Err(error) => attempts.found_no_member(error),
            }
            sleep(attempts.pause(started.elapsed())?).await;
        }
    };
    let Some(deadline) = deadline else { return until_answered.await };
    let outcome = timeout_at(deadline, until_answered).await;
    outcome.unwrap_or_else(|_| Err(attempts.out_of_time()))
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use crate::{Client, Code};

    #[tokio::test]
    async fn members_that_hang_up_are_all_named() {
        let mut endpoints = Vec::new();
        for _ in 0..2 {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            endpoints.push(listener.local_addr().unwrap().to_string());
            tokio::spawn(async move { while listener.accept().await.is_ok() {} });
        }
        let error = Client::connect(endpoints.join(", ")).await.unwrap_err();
        assert_eq!(error.code(), Code::Unavailable);
        assert!(endpoints.iter().all(|it| error.message().contains(it)), "{error}");
    }
}
