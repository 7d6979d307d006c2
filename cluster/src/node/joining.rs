//! Both sides of joining: the new node asks, and the leader gives it a number.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tierkv::replica::Position;
use tierkv_proto::ClientBuilder;
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::{Member, Node};
use crate::base::extent::NODE_BITS;
use crate::base::pb::join_response::Outcome;
use crate::base::{VERSION, pb, status};
use crate::group::{Group, Work};
use crate::net::{Client, Link, cause, channel};
use crate::store::{IDENTITY, off_runtime, put};

const ATTEMPT_TIME: Duration = Duration::from_secs(15);
const LOCATE_TIME: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(300);

/// Asks each of the given members in turn, for as long as it takes.
pub async fn join(node: Arc<Node>) {
    let own = pb::Node {
        addresses: Some(node.addresses()),
        ticket: fastrand::u64(1..),
        is_leaving: false,
    };
    let mut problems = vec![String::new(); node.settings.join.len()];
    let identity = 'asking: loop {
        for ((address, as_client), known) in node.settings.join.iter().zip(&mut problems) {
            let problem = match timeout(ATTEMPT_TIME, ask(&node, address, as_client, &own)).await {
                Ok(Ok(identity)) => break 'asking identity,
                Ok(Err(status)) => cause(&status),
                Err(_) => "it does not answer".into(),
            };
            if *known != problem {
                tracing::warn!(through = address, problem, "cannot join yet");
                *known = problem;
            }
        }
        *node.waiting.lock() =
            format!("this node cannot join its cluster yet: {}", problems.join("; "));
        sleep(RETRY_PAUSE).await;
    };
    let (replica, record) = (node.replica.clone(), put(IDENTITY, &identity));
    let store =
        move || replica.become_member(&[record], Position::default()).map_err(io::Error::other);
    let joined = async {
        off_runtime(store).await?;
        node.take_up(identity).await
    };
    if let Err(error) = joined.await {
        tracing::error!(%error, "cannot join");
        *node.waiting.lock() = format!("this node failed to join its cluster: {error}");
    }
}

async fn ask(
    node: &Node,
    address: &str,
    as_client: &ClientBuilder,
    own: &pb::Node,
) -> Result<pb::Identity, Status> {
    // Nothing rests on this answer: the peer port checks who is who.
    let locate = async { as_client.clone().connect().await?.locate().await };
    let (mut address, as_client) = match timeout(LOCATE_TIME, locate).await {
        Ok(Ok(found)) if found.peer_address.is_empty() => {
            return Err(Status::failed_precondition(
                "that server was started without --peer-listen",
            ));
        }
        Ok(Ok(found)) => (found.peer_address, None),
        Ok(Err(error)) => (address.to_owned(), Some(error.message().to_owned())),
        Err(_) => (address.to_owned(), None),
    };
    loop {
        let (tls, to) = (node.settings.tls.clone(), address.clone());
        let mut client = Client::new(channel(move || {
            let (tls, to) = (tls(), to.clone());
            async move {
                let (socket, welcome) = Link::dial(&to, tls, &pb::Hello::default()).await?;
                if welcome.refusal.is_empty() {
                    Ok(socket)
                } else {
                    Err(io::Error::other(welcome.refusal))
                }
            }
        }));
        let reply =
            client.join(pb::JoinRequest { node: Some(own.clone()), version: VERSION }).await;
        let reply = reply.map_err(|status| match &as_client {
            Some(other) => {
                Status::unavailable(format!("{} (as a client address: {other})", cause(&status)))
            }
            None => status,
        });
        match reply?.into_inner().outcome {
            Some(Outcome::Identity(identity)) => return Ok(identity),
            Some(Outcome::Ask(leader)) => address = leader,
            None => return Err(Status::unimplemented("its answer is from a newer version")),
        }
        sleep(Duration::from_millis(10)).await;
    }
}

impl Member {
    pub(super) async fn admit(&self, request: pb::JoinRequest) -> Result<Outcome, Status> {
        if let Some(leader) = self.root.leader(Group::patience()).await? {
            let address = self.peers.of(leader, |peer| peer.addresses.peer.clone());
            return address.map(Outcome::Ask).ok_or_else(status::no_leader);
        }
        let (new, voters) = (request.node.unwrap_or_default(), self.root.voters());
        let ticket = new.ticket;
        let admit = move |roster: &mut pb::Roster| enrol(roster, new, request.version, &voters);
        self.root.perform(Work::Roster(Box::new(admit))).await?;
        let roster = self.roster();
        let node = roster.nodes.iter().find(|it| it.1.ticket == ticket).map(|it| *it.0);
        let (cluster, node) = (self.peers.cluster.clone(), node.ok_or_else(status::not_leader)?);
        Ok(Outcome::Identity(pb::Identity {
            cluster,
            node,
            seeds: Some(roster),
            is_recovering: false,
        }))
    }
}

fn enrol(
    roster: &mut pb::Roster,
    new: pb::Node,
    version: u32,
    voters: &[u64],
) -> Result<(), Status> {
    let address = |node: &pb::Node| node.addresses.clone().unwrap_or_default().peer;
    if roster.nodes.values().any(|node| node.ticket == new.ticket) {
        return Ok(());
    } else if version < roster.version {
        return Err(Status::failed_precondition(format!(
            "the cluster is at version {}, and this tierkv understands only {version}",
            roster.version
        )));
    } else if roster.next_node >> NODE_BITS > 0 {
        return Err(Status::resource_exhausted("the cluster has used up its node numbers"));
    }
    for (id, old) in roster.nodes.iter_mut().filter(|it| address(it.1) == address(&new)) {
        if voters.contains(id) {
            return Err(Status::failed_precondition(format!(
                "{} is the address of node {id}, a voter, but this node holds no replica. If it was \
                 wiped, run `tierkv cluster remove {id}`, and it will join under a new number",
                address(old)
            )));
        }
        // Nobody has relied on a learner's disk.
        old.is_leaving = true;
    }
    roster.nodes.insert(roster.next_node, new);
    roster.next_node += 1;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(peer: &str, ticket: u64) -> pb::Node {
        let addresses = Some(pb::Addresses { peer: peer.into(), ..Default::default() });
        pb::Node { addresses, ticket, is_leaving: false }
    }

    #[test]
    fn a_node_is_enrolled_once_and_never_in_place_of_a_voter() {
        let mut roster =
            pb::Roster { version: 2, next_node: 2, nodes: [(1, node("a:1", 0))].into() };
        for _ in 0..2 {
            enrol(&mut roster, node("b:1", 7), 2, &[1]).unwrap();
        }
        assert!(
            enrol(&mut roster, node("a:1", 8), 2, &[1]).unwrap_err().message().contains("wiped")
        );
        assert!(
            enrol(&mut roster, node("c:1", 9), 1, &[1])
                .unwrap_err()
                .message()
                .contains("version 2")
        );
        enrol(&mut roster, node("b:1", 10), 3, &[1]).unwrap();
        let leaving: Vec<_> =
            roster.nodes.iter().map(|(&id, node)| (id, node.is_leaving)).collect();
        assert_eq!(leaving, [(1, false), (2, true), (3, false)]);
    }
}
