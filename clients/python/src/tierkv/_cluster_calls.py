"""The calls that administer a cluster, and what they return."""

from dataclasses import dataclass, fields
from typing import Any, TypeVar

from ._calls import Call
from .v1 import cluster_pb2, kv_pb2

T = TypeVar("T")


@dataclass(frozen=True)
class NewCluster:
    """A cluster that was just started, and the number of its first node."""

    cluster_id: str
    node: int


@dataclass(frozen=True)
class NodeStatus:
    """One node. `address` is for clients, and `problem` is empty if it has none."""

    id: int
    address: str
    peer_address: str
    up: bool
    voter: bool
    leader: bool
    replicas: int
    applied: int
    problem: str


@dataclass(frozen=True)
class ClusterStatus:
    """A cluster as one node sees it. `term` rises with every election."""

    cluster_id: str
    version: int
    term: int
    nodes: list[NodeStatus]


@dataclass(frozen=True)
class ReplicaHash:
    """The hash of one node's data and how many keys it covers, or else the `problem`."""

    node: int
    hash: bytes
    keys: int
    problem: str


@dataclass(frozen=True)
class Verification:
    """The replicas at one index of the log. It is true if all have answered and are equal."""

    index: int
    replicas: list[ReplicaHash]

    def __bool__(self) -> bool:
        hashes = {it.hash for it in self.replicas}
        return len(hashes) == 1 and not any(it.problem for it in self.replicas)


@dataclass(frozen=True)
class Location:
    """A server's part in a cluster. A single server leaves every field empty."""

    peer_address: str
    cluster_id: str
    ready: bool
    leader: bool
    request_window_ms: int


def _decode(kind: type[T], message: Any, **given: Any) -> T:
    """The fields of each class above are named as those of its message."""
    names = [it.name for it in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: getattr(message, name) for name in names} | given)


def init_cluster() -> Call[NewCluster]:
    request = cluster_pb2.InitClusterRequest()
    return Call("InitCluster", request, lambda it: _decode(NewCluster, it), is_write=True)


def cluster_status() -> Call[ClusterStatus]:
    def decode(reply: cluster_pb2.ClusterStatusResponse) -> ClusterStatus:
        return _decode(ClusterStatus, reply, nodes=[_decode(NodeStatus, it) for it in reply.nodes])

    return Call("ClusterStatus", cluster_pb2.ClusterStatusRequest(), decode)


def remove_node(node: int) -> Call[None]:
    request = cluster_pb2.RemoveNodeRequest(node=node)
    return Call("RemoveNode", request, lambda _: None, is_write=True)


def transfer_leader(node: int) -> Call[None]:
    request = cluster_pb2.TransferLeaderRequest(node=node)
    return Call("TransferLeader", request, lambda _: None, is_write=True)


def verify_replicas() -> Call[Verification]:
    def decode(reply: cluster_pb2.VerifyReplicasResponse) -> Verification:
        return Verification(reply.index, [_decode(ReplicaHash, it) for it in reply.replicas])

    return Call("VerifyReplicas", cluster_pb2.VerifyReplicasRequest(), decode, is_slow=True)


def locate() -> Call[Location]:
    return Call("Locate", kv_pb2.LocateRequest(), lambda reply: _decode(Location, reply))
