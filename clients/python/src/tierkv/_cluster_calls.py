"""The calls that administer a cluster, and what they return."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from ._calls import Call
from ._results import Shard, decode_shard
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
    zone: str = ""


@dataclass(frozen=True)
class ClusterStatus:
    """A cluster as one node sees it. `term` rises with every election."""

    cluster_id: str
    version: int
    term: int
    nodes: list[NodeStatus]
    shards: list[Shard] = field(default_factory=list)


@dataclass(frozen=True)
class ReplicaHash:
    """The hash of one node's data and how many keys it covers, or else the `problem`."""

    node: int
    hash: bytes
    keys: int
    problem: str


def _are_equal(replicas: list[ReplicaHash]) -> bool:
    return len({it.hash for it in replicas}) == 1 and not any(it.problem for it in replicas)


@dataclass(frozen=True)
class ShardHashes:
    """The replicas of one shard. It is true if all have answered and are equal."""

    shard: Shard
    replicas: list[ReplicaHash]

    def __bool__(self) -> bool:
        return _are_equal(self.replicas)


@dataclass(frozen=True)
class Verification:
    """The replicas at one index of the log. It is true if all have answered and are equal.

    Each of `shards` is compared by itself, and `replicas` are of everything else. A shard's
    `problem` can be passing while it moves.
    """

    index: int
    replicas: list[ReplicaHash]
    shards: list[ShardHashes] = field(default_factory=list)

    def __bool__(self) -> bool:
        return _are_equal(self.replicas) and all(self.shards)


@dataclass(frozen=True)
class Location:
    """A server's part in a cluster. A single server leaves every field empty."""

    peer_address: str
    cluster_id: str
    ready: bool
    leader: bool
    request_window_ms: int
    node: int = 0


def _decode(kind: type[T], message: Any, **given: Any) -> T:
    """The fields of each class above are named as those of its message."""
    names = [it.name for it in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: getattr(message, name) for name in names} | given)


def init_cluster() -> Call[NewCluster]:
    request = cluster_pb2.InitClusterRequest()
    return Call("InitCluster", request, lambda it: _decode(NewCluster, it), is_write=True)


def cluster_status() -> Call[ClusterStatus]:
    def decode(reply: cluster_pb2.ClusterStatusResponse) -> ClusterStatus:
        nodes = [_decode(NodeStatus, it) for it in reply.nodes]
        return _decode(
            ClusterStatus, reply, nodes=nodes, shards=list(map(decode_shard, reply.shards))
        )

    return Call("ClusterStatus", cluster_pb2.ClusterStatusRequest(), decode)


def remove_node(node: int) -> Call[None]:
    request = cluster_pb2.RemoveNodeRequest(node=node)
    return Call("RemoveNode", request, lambda _: None, is_write=True, is_slow=True)


def transfer_leader(node: int) -> Call[None]:
    request = cluster_pb2.TransferLeaderRequest(node=node)
    return Call("TransferLeader", request, lambda _: None, is_write=True)


def verify_replicas() -> Call[Verification]:
    def hashes(message: Any) -> list[ReplicaHash]:
        return [_decode(ReplicaHash, it) for it in message.replicas]

    def decode(reply: cluster_pb2.VerifyReplicasResponse) -> Verification:
        shards = [ShardHashes(decode_shard(it.shard), hashes(it)) for it in reply.shards]
        return Verification(reply.index, hashes(reply), shards)

    return Call("VerifyReplicas", cluster_pb2.VerifyReplicasRequest(), decode, is_slow=True)


def locate() -> Call[Location]:
    return Call("Locate", kv_pb2.LocateRequest(), lambda reply: _decode(Location, reply))
