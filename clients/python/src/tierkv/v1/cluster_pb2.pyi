from tierkv.v1 import kv_pb2 as _kv_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class InitClusterRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class InitClusterResponse(_message.Message):
    __slots__ = ("cluster_id", "node")
    CLUSTER_ID_FIELD_NUMBER: _ClassVar[int]
    NODE_FIELD_NUMBER: _ClassVar[int]
    cluster_id: str
    node: int
    def __init__(self, cluster_id: _Optional[str] = ..., node: _Optional[int] = ...) -> None: ...

class ClusterStatusRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ClusterStatusResponse(_message.Message):
    __slots__ = ("cluster_id", "version", "term", "nodes", "shards")
    CLUSTER_ID_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    TERM_FIELD_NUMBER: _ClassVar[int]
    NODES_FIELD_NUMBER: _ClassVar[int]
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    cluster_id: str
    version: int
    term: int
    nodes: _containers.RepeatedCompositeFieldContainer[NodeStatus]
    shards: _containers.RepeatedCompositeFieldContainer[_kv_pb2.Shard]
    def __init__(self, cluster_id: _Optional[str] = ..., version: _Optional[int] = ..., term: _Optional[int] = ..., nodes: _Optional[_Iterable[_Union[NodeStatus, _Mapping]]] = ..., shards: _Optional[_Iterable[_Union[_kv_pb2.Shard, _Mapping]]] = ...) -> None: ...

class NodeStatus(_message.Message):
    __slots__ = ("id", "address", "peer_address", "up", "voter", "leader", "replicas", "applied", "problem", "zone")
    ID_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    PEER_ADDRESS_FIELD_NUMBER: _ClassVar[int]
    UP_FIELD_NUMBER: _ClassVar[int]
    VOTER_FIELD_NUMBER: _ClassVar[int]
    LEADER_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    APPLIED_FIELD_NUMBER: _ClassVar[int]
    PROBLEM_FIELD_NUMBER: _ClassVar[int]
    ZONE_FIELD_NUMBER: _ClassVar[int]
    id: int
    address: str
    peer_address: str
    up: bool
    voter: bool
    leader: bool
    replicas: int
    applied: int
    problem: str
    zone: str
    def __init__(self, id: _Optional[int] = ..., address: _Optional[str] = ..., peer_address: _Optional[str] = ..., up: bool = ..., voter: bool = ..., leader: bool = ..., replicas: _Optional[int] = ..., applied: _Optional[int] = ..., problem: _Optional[str] = ..., zone: _Optional[str] = ...) -> None: ...

class RemoveNodeRequest(_message.Message):
    __slots__ = ("node",)
    NODE_FIELD_NUMBER: _ClassVar[int]
    node: int
    def __init__(self, node: _Optional[int] = ...) -> None: ...

class RemoveNodeResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class TransferLeaderRequest(_message.Message):
    __slots__ = ("node",)
    NODE_FIELD_NUMBER: _ClassVar[int]
    node: int
    def __init__(self, node: _Optional[int] = ...) -> None: ...

class TransferLeaderResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class VerifyReplicasRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class VerifyReplicasResponse(_message.Message):
    __slots__ = ("index", "replicas", "shards")
    INDEX_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    SHARDS_FIELD_NUMBER: _ClassVar[int]
    index: int
    replicas: _containers.RepeatedCompositeFieldContainer[ReplicaHash]
    shards: _containers.RepeatedCompositeFieldContainer[ShardHashes]
    def __init__(self, index: _Optional[int] = ..., replicas: _Optional[_Iterable[_Union[ReplicaHash, _Mapping]]] = ..., shards: _Optional[_Iterable[_Union[ShardHashes, _Mapping]]] = ...) -> None: ...

class ShardHashes(_message.Message):
    __slots__ = ("shard", "replicas")
    SHARD_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    shard: _kv_pb2.Shard
    replicas: _containers.RepeatedCompositeFieldContainer[ReplicaHash]
    def __init__(self, shard: _Optional[_Union[_kv_pb2.Shard, _Mapping]] = ..., replicas: _Optional[_Iterable[_Union[ReplicaHash, _Mapping]]] = ...) -> None: ...

class ReplicaHash(_message.Message):
    __slots__ = ("node", "hash", "keys", "problem")
    NODE_FIELD_NUMBER: _ClassVar[int]
    HASH_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    PROBLEM_FIELD_NUMBER: _ClassVar[int]
    node: int
    hash: bytes
    keys: int
    problem: str
    def __init__(self, node: _Optional[int] = ..., hash: _Optional[bytes] = ..., keys: _Optional[int] = ..., problem: _Optional[str] = ...) -> None: ...
