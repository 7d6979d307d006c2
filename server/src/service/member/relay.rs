//! Passes a call to another node, with its caller's role and deadline. Each reply is admitted before
//! it is read, which tonic's client could not do.

use std::{collections::HashMap, sync::Arc, time::Instant};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use h2::client::{ResponseFuture, SendRequest};
use prost::Message;
use tierkv_cluster::{Member, Request};
use tonic::{Code, Status};

use crate::{
    admission::Charge,
    auth::ROLE_HEADER,
    grpc::{self, PREFIX},
    service::{
        Method,
        caller::{Caller, REQUEST_HEADER},
        reply_room::ReplyRoom,
    },
};

/// What a reply may bring before it has been admitted.
const STREAM_WINDOW: u32 = 64 << 10;
/// The most that `grpc-timeout` can say in this unit.
const LONGEST_TIMEOUT_MS: u128 = 99_999_999;

type Connection = Arc<tokio::sync::Mutex<Option<SendRequest<Bytes>>>>;

/// One connection to each node that has been needed.
#[derive(Default)]
pub struct Relay(parking_lot::Mutex<HashMap<u64, Connection>>);

pub enum Broken {
    /// The other node has not seen the call.
    Unsent(String),
    /// It may have.
    Lost(String),
    /// This is its answer, or this node's refusal.
    Status(Status),
}

impl Broken {
    pub fn of_read(self) -> Status {
        match self {
            Self::Unsent(why) | Self::Lost(why) => Status::unavailable(why),
            Self::Status(status) => status,
        }
    }
}

/// A call in progress on another node. Dropping it cancels that.
pub struct Relayed<'a> {
    member: &'a Member,
    node: u64,
    connection: Connection,
    response: Option<ResponseFuture>,
    body: Option<h2::RecvStream>,
    unread: Bytes,
    /// That of the next reply, if its prefix has been read.
    length: Option<usize>,
}

impl Relay {
    pub async fn call<'a>(
        &self,
        member: &'a Member,
        (caller, id): (Caller<'_>, Option<Request>),
        node: u64,
        method: Method,
        message: impl Message,
    ) -> Result<Relayed<'a>, Broken> {
        let unsent = |error: &dyn std::fmt::Display| {
            Broken::Unsent(format!("cannot call node {node}: {error}"))
        };
        let mut request =
            http::Request::post(format!("http://peer{}", method.path().unwrap_or("/")))
                .header("content-type", "application/grpc")
                .header("te", "trailers")
                .header(ROLE_HEADER, caller.role.name());
        if let Some(deadline) = caller.head.deadline {
            let left = deadline.saturating_duration_since(Instant::now()).as_millis() + 1;
            request = request.header("grpc-timeout", format!("{}m", left.min(LONGEST_TIMEOUT_MS)));
        }
        if let Some(id) = id {
            request = request.header(REQUEST_HEADER, id.to_string());
        }
        let request = request.body(()).map_err(|it| unsent(&it))?;
        let connection = self.0.lock().entry(node).or_default().clone();
        let mut sender = open(&connection, member, node).await.map_err(|it| unsent(&it))?;
        let (response, mut body) = sender.send_request(request, false).map_err(|it| unsent(&it))?;
        let length = message.encoded_len() as u32;
        let mut parts = grpc::frame(message, length).peekable();
        while let Some(part) = parts.next() {
            // The response says what went wrong.
            let _ = body.send_data(part, parts.peek().is_none());
        }
        Ok(Relayed {
            member,
            node,
            connection,
            response: Some(response),
            body: None,
            unread: Bytes::new(),
            length: None,
        })
    }
}

async fn open(
    connection: &Connection,
    member: &Member,
    node: u64,
) -> anyhow::Result<SendRequest<Bytes>> {
    let mut known = connection.lock().await;
    if let Some(sender) = known.clone()
        && let Ok(sender) = sender.ready().await
    {
        return Ok(sender);
    }
    let mut builder = h2::client::Builder::new();
    builder.initial_window_size(STREAM_WINDOW).initial_connection_window_size((1 << 31) - 1);
    let (sender, driver) = builder.handshake(member.connect(node).await?).await?;
    tokio::spawn(driver);
    Ok(known.insert(sender).clone().ready().await?)
}

impl Relayed<'_> {
    /// The next reply, with its charge if there is a `room`.
    pub async fn next<R: Message + Default>(
        &mut self,
        room: Option<ReplyRoom<'_>>,
    ) -> Result<Option<(R, Option<Charge>)>, Broken> {
        let Some(length) = self.next_length().await? else { return Ok(None) };
        let charge = match room {
            Some(room) => Some(room.charge(length).await.map_err(Broken::Status)?),
            None => None,
        };
        self.length = None;
        let reply =
            unless_lost(self.member, self.node, self.connection.clone(), self.take(length)).await?;
        let damaged = || Broken::Lost(format!("the reply of node {} is damaged", self.node));
        Ok(Some((reply.and_then(|bytes| R::decode(bytes).ok()).ok_or_else(damaged)?, charge)))
    }

    /// The size of the next reply, which stays unread.
    pub async fn next_length(&mut self) -> Result<Option<usize>, Broken> {
        let (member, node, connection) = (self.member, self.node, self.connection.clone());
        let read = async {
            if let Some(response) = self.response.take() {
                let (head, body) = response.await.map_err(|it| self.broken(&it))?.into_parts();
                verdict(&head.headers).transpose()?;
                self.body = Some(body);
            }
            if self.length.is_none() {
                self.length =
                    self.take(PREFIX).await?.map(|prefix| (&prefix[1..]).get_u32() as usize);
            }
            Ok(self.length)
        };
        unless_lost(member, node, connection, read).await
    }

    /// `None` if the call ends well first.
    async fn take(&mut self, length: usize) -> Result<Option<Bytes>, Broken> {
        let mut taken = BytesMut::new();
        loop {
            if taken.is_empty() && self.unread.len() >= length {
                return Ok(Some(self.unread.split_to(length)));
            } else if !self.unread.is_empty() {
                taken.reserve(length - taken.len());
                taken.put(self.unread.split_to(self.unread.len().min(length - taken.len())));
                if taken.len() == length {
                    return Ok(Some(taken.freeze()));
                }
            }
            let Some(body) = &mut self.body else { return Ok(None) };
            match body.data().await {
                Some(Ok(data)) => {
                    let _ = body.flow_control().release_capacity(data.len());
                    self.unread = data;
                }
                Some(Err(error)) => return Err(self.broken(&error)),
                None => {
                    let trailers = body.trailers().await.map_err(|it| self.broken(&it))?;
                    return trailers.as_ref().and_then(verdict).transpose().map(|_| None);
                }
            }
        }
    }

    fn broken(&self, error: &h2::Error) -> Broken {
        let why = format!("the connection to node {} failed: {error}", self.node);
        // HTTP/2 promises that such a call has not been looked at.
        let is_unseen = error.reason() == Some(h2::Reason::REFUSED_STREAM);
        if is_unseen && self.body.is_none() { Broken::Unsent(why) } else { Broken::Lost(why) }
    }
}

async fn unless_lost<T>(
    member: &Member,
    node: u64,
    connection: Connection,
    read: impl Future<Output = Result<T, Broken>>,
) -> Result<T, Broken> {
    tokio::select! {
        biased;
        outcome = read => outcome,
        () = member.lost(node) => {
            // A connection that has gone silent would swallow later calls too.
            connection.try_lock().into_iter().for_each(|mut known| *known = None);
            Err(Broken::Lost(format!("node {node} has stopped answering")))
        }
    }
}

fn verdict(headers: &http::HeaderMap) -> Option<Result<(), Broken>> {
    Status::from_header_map(headers).map(|status| match status.code() {
        Code::Ok => Ok(()),
        code => Err(Broken::Status(Status::new(code, status.message()))),
    })
}
