//! Asks all endpoints at once what they are, and picks the best.

use std::{
    cmp::Reverse,
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{
    task::JoinSet,
    time::{Instant, timeout_at},
};
use tonic::{Code, transport::Channel};

use super::{LONGEST_TIMEOUT, call::stub};
use crate::{Error, Result, v1};

/// How much longer the others may take once a ready member has answered, or one that is not ready.
const WAIT_AFTER_READY: Duration = Duration::from_millis(200);
const WAIT_AFTER_UNREADY: Duration = Duration::from_secs(1);

/// A member to call.
#[derive(Debug, Clone, Copy)]
pub(super) struct Choice {
    /// Its place among the endpoints.
    pub(super) member: usize,
    /// For how long it recognises a repeated write.
    pub(super) request_window: Duration,
}

pub(super) struct Prober {
    endpoints: Vec<(String, Channel)>,
    /// The number of the node at each endpoint, or 0 until it has said.
    nodes: Vec<AtomicU64>,
    timeout: Duration,
    /// Request ids and sequence numbers mean nothing in another cluster, so a client keeps to one.
    cluster_id: OnceLock<String>,
}

/// What each endpoint said, in their order.
type Answers = Vec<Result<v1::LocateResponse>>;

impl Prober {
    pub(super) fn new(endpoints: Vec<(String, Channel)>, timeout: Duration) -> Self {
        let nodes = endpoints.iter().map(|_| AtomicU64::new(0)).collect();
        Self {
            endpoints,
            nodes,
            timeout: timeout.min(LONGEST_TIMEOUT),
            cluster_id: OnceLock::new(),
        }
    }

    pub(super) fn channel(&self, member: usize) -> Channel {
        self.endpoints[member].1.clone()
    }

    /// The endpoint at which the node with this number last answered.
    pub(super) fn member_of(&self, node: u64) -> Option<usize> {
        self.nodes.iter().position(|it| it.load(SeqCst) == node)
    }

    /// Whether this answer is from the cluster that the client keeps to.
    pub(super) fn is_member(&self, node: &v1::LocateResponse) -> bool {
        self.cluster_id.get() == Some(&node.cluster_id)
    }

    /// Refuses a list with a stranger in it, since that is a mistake in the settings.
    pub(super) async fn first_choice(&self) -> Result<Choice> {
        let answers = self.ask(|_| false).await;
        let mut errors = answers.iter().filter_map(|answer| answer.as_ref().err());
        match errors.find(|error| error.code() == Code::InvalidArgument) {
            Some(stranger) => Err(stranger.clone()),
            None => best(&answers),
        }
    }

    /// Passes over strangers, since the members that remain can still serve.
    pub(super) async fn next_choice(&self) -> Result<Choice> {
        best(&self.ask(|node| node.ready && node.leader).await)
    }

    /// The ready members other than `tried`.
    pub(super) async fn others(&self, tried: Option<usize>) -> Vec<Channel> {
        let answers = self.ask(|_| false).await.into_iter().enumerate();
        answers
            .filter(|(member, it)| Some(*member) != tried && it.as_ref().is_ok_and(|it| it.ready))
            .map(|(member, _)| self.channel(member))
            .collect()
    }

    async fn ask(&self, is_enough: fn(&v1::LocateResponse) -> bool) -> Answers {
        let (mut calls, mut answers) = (JoinSet::new(), Answers::new());
        for (member, (endpoint, channel)) in self.endpoints.iter().enumerate() {
            let mut stub = stub(channel.clone());
            calls.spawn(async move { (member, stub.locate(v1::LocateRequest {}).await) });
            answers.push(Err(Error::new(Code::Unavailable, format!("{endpoint}: no answer"))));
        }
        let mut deadline = Instant::now() + self.timeout;
        while let Ok(Some(Ok((member, answer)))) = timeout_at(deadline, calls.join_next()).await {
            let answer = answer.map(tonic::Response::into_inner).map_err(Error::from);
            answers[member] = self.check(&self.endpoints[member].0, answer);
            let Ok(node) = &answers[member] else { continue };
            self.nodes[member].store(if self.is_member(node) { node.node } else { 0 }, SeqCst);
            if is_enough(node) {
                break;
            }
            let wait = if node.ready { WAIT_AFTER_READY } else { WAIT_AFTER_UNREADY };
            deadline = deadline.min(Instant::now() + wait);
        }
        answers
    }

    fn check(
        &self,
        endpoint: &str,
        answer: Result<v1::LocateResponse>,
    ) -> Result<v1::LocateResponse> {
        let stranger = |what| Err(Error::new(Code::InvalidArgument, format!("{endpoint} {what}")));
        let node = match answer {
            Ok(node) => node,
            // A server from before clusters does not know the method.
            Err(error) if error.code() == Code::Unimplemented => v1::LocateResponse::default(),
            Err(error) => {
                let message = format!("{endpoint}: {}", error.message());
                return Err(Error::new(Code::Unavailable, message));
            }
        };
        if node.peer_address.is_empty() {
            return stranger("is not a cluster node, so it cannot be one of several endpoints");
        }
        // Only a ready member is sure to be of a cluster that is still in use.
        if node.ready && *self.cluster_id.get_or_init(|| node.cluster_id.clone()) != node.cluster_id
        {
            return stranger("is in another cluster than the endpoint that answered first");
        }
        Ok(node)
    }
}

/// The leader, else a ready member, else any node. Of equals, the one that was named first.
fn best(answers: &Answers) -> Result<Choice> {
    let nodes = answers.iter().enumerate().filter_map(|(at, it)| Some((at, it.as_ref().ok()?)));
    let best = nodes.max_by_key(|(member, node)| {
        (node.ready, node.leader, !node.cluster_id.is_empty(), Reverse(*member))
    });
    let (member, node) = best.ok_or_else(|| {
        let reasons: Vec<_> =
            answers.iter().filter_map(|it| it.as_ref().err()).map(Error::message).collect();
        Error::new(
            Code::Unavailable,
            format!("cannot connect to any member: {}", reasons.join("; ")),
        )
    })?;
    Ok(Choice { member, request_window: Duration::from_millis(node.request_window_ms) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(cluster_id: &str, ready: bool, leader: bool) -> Result<v1::LocateResponse> {
        let (peer_address, cluster_id) = ("peer:1".into(), cluster_id.into());
        Ok(v1::LocateResponse { peer_address, cluster_id, ready, leader, ..Default::default() })
    }

    #[test]
    fn the_leader_comes_first_then_a_ready_member_then_any_node() {
        let mut answers = vec![
            Err(Error::new(Code::Unavailable, "a:1: no answer")),
            node("", false, false),
            node("x", false, true),
            node("x", true, false),
            node("x", true, true),
        ];
        for member in (1..answers.len()).rev() {
            assert_eq!(best(&answers).unwrap().member, member);
            answers.pop();
        }
        assert!(best(&answers).unwrap_err().message().contains("a:1: no answer"));
    }

    #[test]
    fn single_servers_and_other_clusters_are_strangers() {
        let prober = Prober::new(Vec::new(), Duration::ZERO);
        prober.check("a:1", node("x", true, true)).unwrap();
        let old_server = Err(Error::new(Code::Unimplemented, ""));
        for answer in [Ok(Default::default()), old_server, node("y", true, true)] {
            let error = prober.check("b:1", answer).unwrap_err();
            assert_eq!(error.code(), Code::InvalidArgument);
            assert!(error.message().starts_with("b:1 is"), "{error}");
        }
    }
}
