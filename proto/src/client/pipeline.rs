use std::time::SystemTime;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Request, Streaming};

use super::{Client, Repeat, call::stub};
use crate::{Error, Result, v1, v1::operation::Kind};

/// Messages that may wait on this side for the connection.
const QUEUED_MESSAGES: usize = 4;

/// A stream that carries many operations in each message.
///
/// ```no_run
/// # async fn example(client: tierkv_proto::Client) -> tierkv_proto::Result<()> {
/// let mut pipeline = client.pipeline().await?;
/// for number in 0..100 {
///     pipeline.sender.put(format!("key{number}"), "value");
/// }
/// pipeline.sender.get("key7");
/// assert_eq!(pipeline.round_trip().await?.len(), 101);
/// # Ok(())
/// # }
/// ```
///
/// To keep several messages in flight, drive the two halves from separate tasks: the server stops
/// taking requests while its replies are not read.
#[derive(Debug)]
#[non_exhaustive]
pub struct Pipeline {
    /// Gathers and sends operations. Dropping it ends the stream after the last reply.
    pub sender: PipelineSender,
    /// Receives their outcomes.
    pub receiver: PipelineReceiver,
}

/// The sending half of a [`Pipeline`].
#[derive(Debug)]
pub struct PipelineSender {
    client: Client,
    gathered: Vec<v1::Operation>,
    messages: mpsc::Sender<v1::PipelineRequest>,
}

/// The receiving half of a [`Pipeline`].
#[derive(Debug)]
pub struct PipelineReceiver {
    replies: Streaming<v1::PipelineResponse>,
    /// The parts of an answer that have arrived so far.
    received: Vec<v1::Outcome>,
}

impl Client {
    /// Opens a pipeline whose operations use this client's namespace and options.
    /// It stays with one member of a cluster, and ends with an error if that one fails.
    pub async fn pipeline(&self) -> Result<Pipeline> {
        let open = |channel, request: Request<()>| async move {
            let (messages, queue) = mpsc::channel(QUEUED_MESSAGES);
            let request = request.map(|()| ReceiverStream::new(queue));
            Ok(stub(channel).pipeline(request).await?.map(|replies| (messages, replies)))
        };
        let (messages, replies) = self.call(Repeat::Freely, (), open).await?;
        Ok(Pipeline {
            sender: PipelineSender { client: self.clone(), gathered: Vec::new(), messages },
            receiver: PipelineReceiver { replies, received: Vec::new() },
        })
    }
}

impl Pipeline {
    /// Sends the gathered operations and waits for the next outcomes.
    pub async fn round_trip(&mut self) -> Result<Vec<v1::Outcome>> {
        // If the stream has ended, the receiving half knows why.
        let _ = self.sender.send().await;
        self.receiver.next().await?.ok_or_else(ended)
    }
}

impl PipelineSender {
    /// Adds a read to the next message.
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.gather(Kind::Get(self.client.get_request(key)))
    }

    /// Adds a put to the next message.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> &mut Self {
        self.gather(Kind::Put(self.client.put_request(key, value)))
    }

    /// Adds a put of a key that expires at `time`, which may be past.
    pub fn put_until(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
        time: SystemTime,
    ) -> &mut Self {
        self.gather(Kind::Put(self.client.put_until_request(key, value, time)))
    }

    /// Adds a delete to the next message.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.gather(Kind::Delete(self.client.delete_request(key)))
    }

    /// Adds a compare-and-swap to the next message.
    pub fn compare_and_swap(
        &mut self,
        key: impl AsRef<[u8]>,
        expected: Option<Bytes>,
        value: Option<Bytes>,
    ) -> &mut Self {
        self.gather(Kind::CompareAndSwap(self.client.swap_request(key, expected, value)))
    }

    /// Sends the gathered operations as one message. Safe to cancel.
    pub async fn send(&mut self) -> Result<()> {
        let place = self.messages.reserve().await.map_err(|_| ended())?;
        let next = Vec::with_capacity(self.gathered.len());
        place.send(v1::PipelineRequest { operations: std::mem::replace(&mut self.gathered, next) });
        Ok(())
    }

    fn gather(&mut self, kind: Kind) -> &mut Self {
        self.gathered.push(v1::Operation { kind: Some(kind) });
        self
    }
}

impl PipelineReceiver {
    /// The outcomes of the next message, or `None` once the sender is dropped and all are in.
    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Vec<v1::Outcome>>> {
        while let Some(mut reply) = self.replies.message().await? {
            if self.received.is_empty() && !reply.more {
                return Ok(Some(reply.outcomes));
            }
            self.received.append(&mut reply.outcomes);
            if !reply.more {
                return Ok(Some(std::mem::take(&mut self.received)));
            }
        }
        Ok(None)
    }
}

impl v1::Outcome {
    /// The operation's error, or else the value if it was a read that found one.
    pub fn into_value(self) -> Result<Option<Bytes>> {
        match self.kind {
            Some(v1::outcome::Kind::Failure(failure)) => Err(failure.into()),
            Some(v1::outcome::Kind::Get(found)) => Ok(found.value),
            _ => Ok(None),
        }
    }
}

fn ended() -> Error {
    Error::new(Code::Unavailable, "the pipeline has ended")
}
