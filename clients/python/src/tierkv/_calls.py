"""Each call as data, for both clients: what is sent, how the reply reads, and whether to repeat."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Generic, TypeVar, get_args

from google.protobuf.message import Message

from ._arguments import Data, Duration, optional_bytes, to_bytes, to_milliseconds
from ._errors import ConditionFailed, InvalidArgument
from ._operations import (
    CompareAndSwap,
    Condition,
    Delete,
    DeleteRange,
    Mutation,
    Put,
    encode_condition,
    encode_mutation,
)
from ._results import (
    BackupInfo,
    NamespaceInfo,
    Placement,
    Settings,
    Shard,
    Swap,
    decode_backup,
    decode_namespace,
    decode_shard,
    decode_swap,
    decode_value,
)
from .v1 import kv_pb2 as pb

T = TypeVar("T")

_sequence = attrgetter("sequence")


@dataclass(frozen=True)
class Call(Generic[T]):
    method: str
    request: Message
    decode: Callable[[Any], T]
    is_write: bool = False
    """A single server never gets a write twice: that could undo what was done in between."""
    is_slow: bool = False
    """Its time grows with the data, so the client's timeout does not apply."""


@dataclass(frozen=True)
class Scope:
    """What a client or a snapshot reads. Snapshot 0 is the latest state."""

    namespace: str
    snapshot: int = 0
    stale: bool = False


def _nothing(_reply: Message) -> None:
    return None


def get(scope: Scope, key: Data) -> Call[bytes | None]:
    request = pb.GetRequest(
        key=to_bytes(key), namespace=scope.namespace, snapshot=scope.snapshot, stale=scope.stale
    )
    return Call("Get", request, decode_value)


def key_list(keys: Iterable[Data]) -> list[bytes]:
    if isinstance(keys, Data):
        raise TypeError("multi_get takes a list of keys; use get for one key")
    return list(map(to_bytes, keys))


def multi_get(scope: Scope, keys: Iterable[Data]) -> Call[list[bytes | None]]:
    request = pb.MultiGetRequest(
        keys=key_list(keys), namespace=scope.namespace, snapshot=scope.snapshot, stale=scope.stale
    )
    return Call("MultiGet", request, lambda reply: list(map(decode_value, reply.values)))


def scan(
    scope: Scope, bounds: tuple[Data, Data, Data], limit: int | None, reverse: bool, keys_only: bool
) -> Call[pb.ScanResponse] | None:
    """None if there is nothing to ask, since the protocol's limit of 0 means no limit."""
    if limit is not None and limit < 0:
        raise InvalidArgument(f"limit must not be negative, but is {limit}")
    prefix, start, end = map(to_bytes, bounds)
    request = pb.ScanRequest(
        prefix=prefix,
        start=start,
        end=end,
        limit=limit,
        reverse=reverse,
        keys_only=keys_only,
        namespace=scope.namespace,
        snapshot=scope.snapshot,
        stale=scope.stale,
    )
    return None if limit == 0 else Call("Scan", request, lambda reply: reply)


def scan_with_cursor(
    scope: Scope, bounds: tuple[Data, Data, Data], reverse: bool, keys_only: bool
) -> Call[pb.ScanResponse]:
    """It has no limit and is never resumed, so its cursor covers the whole range."""
    prefix, start, end = map(to_bytes, bounds)
    request = pb.ScanRequest(
        prefix=prefix,
        start=start,
        end=end,
        reverse=reverse,
        keys_only=keys_only,
        namespace=scope.namespace,
        stale=scope.stale,
        with_cursor=True,
    )
    return Call("Scan", request, lambda reply: reply)


def put(scope: Scope, operation: Put, sync: bool) -> Call[int]:
    return Call("Put", operation._encode(scope.namespace, sync), _sequence, is_write=True)


def delete(scope: Scope, operation: Delete, sync: bool) -> Call[int]:
    return Call("Delete", operation._encode(scope.namespace, sync), _sequence, is_write=True)


def delete_range(scope: Scope, operation: DeleteRange, sync: bool) -> Call[int]:
    return Call("DeleteRange", operation._encode(scope.namespace, sync), _sequence, is_write=True)


def compare_and_swap(scope: Scope, operation: CompareAndSwap, sync: bool) -> Call[Swap]:
    request = operation._encode(scope.namespace, sync)
    return Call("CompareAndSwap", request, decode_swap, is_write=True)


def batch(
    scope: Scope, mutations: Iterable[Mutation], conditions: Iterable[Condition], sync: bool
) -> Call[int]:
    def decode(reply: pb.BatchResponse) -> int:
        if not reply.applied:
            raise ConditionFailed(reply.failed_condition)
        return reply.sequence

    request = pb.BatchRequest(
        mutations=[encode_mutation(it, scope.namespace) for it in mutations],
        conditions=[encode_condition(it, scope.namespace) for it in conditions],
        sync=sync,
    )
    return Call("Batch", request, decode, is_write=True)


def reach_member() -> Call[None]:
    """Comes before a pipeline, whose operations cannot be sent again. It is repeated as a read."""
    return Call("Pipeline", pb.LocateRequest(), _nothing)


def create_snapshot(
    lease: Duration | None, namespace: str = "", key: Data | None = None
) -> Call[pb.CreateSnapshotResponse]:
    """A repeat at worst leaves a snapshot that nobody holds, until its lease ends."""
    request = pb.CreateSnapshotRequest(lease_ms=to_milliseconds("lease", lease))
    if key is not None:
        request.namespace, request.key = namespace, to_bytes(key)
    return Call("CreateSnapshot", request, lambda reply: reply)


def renew_snapshot(scope: Scope, lease: Duration | None) -> Call[float]:
    lease_ms = to_milliseconds("lease", lease)
    request = pb.RenewSnapshotRequest(snapshot=scope.snapshot, lease_ms=lease_ms)
    return Call("RenewSnapshot", request, lambda reply: reply.lease_ms / 1000)


def release_snapshot(scope: Scope) -> Call[None]:
    return Call("ReleaseSnapshot", pb.ReleaseSnapshotRequest(snapshot=scope.snapshot), _nothing)


def list_namespaces() -> Call[list[NamespaceInfo]]:
    def decode(reply: pb.ListNamespacesResponse) -> list[NamespaceInfo]:
        return list(map(decode_namespace, reply.namespaces))

    return Call("ListNamespaces", pb.ListNamespacesRequest(), decode)


def sharding(sharded: bool, length: int | None, separator: Data | None) -> pb.Sharding | None:
    if not sharded:
        if length is not None or separator is not None:
            raise InvalidArgument("prefix_length and prefix_separator need sharded=True")
        return None
    if length is not None and separator is not None:
        raise InvalidArgument("give prefix_length or prefix_separator, not both")
    if length is not None and not 1 <= length <= 255:
        raise InvalidArgument(f"prefix_length must be from 1 to 255, not {length}")
    if separator is not None and len(to_bytes(separator)) != 1:
        raise InvalidArgument(f"prefix_separator must be one byte, not {separator!r}")
    return pb.Sharding(prefix_length=length, prefix_separator=optional_bytes(separator))


def create_namespace(name: str, ttl: bool, rules: pb.Sharding | None) -> Call[None]:
    request = pb.CreateNamespaceRequest(name=name, ttl=ttl, sharding=rules)
    return Call("CreateNamespace", request, _nothing, is_write=True)


def list_shards(namespace: str) -> Call[list[Shard]]:
    request = pb.ListShardsRequest(namespace=namespace)
    return Call("ListShards", request, lambda reply: list(map(decode_shard, reply.shards)))


def split_shard(scope: Scope, key: Data) -> Call[None]:
    """A repeat does no harm, since it succeeds if a shard begins there already."""
    request = pb.SplitShardRequest(namespace=scope.namespace, key=to_bytes(key))
    return Call("SplitShard", request, _nothing)


def configure_namespace(name: str, values: Placement | None) -> Call[Placement]:
    placements: dict[int, Placement] = {
        pb.ValuePlacement.Value(f"VALUE_PLACEMENT_{it.upper()}"): it for it in get_args(Placement)
    }
    if values is not None and values not in placements.values():
        raise InvalidArgument(f"values must be auto, separate or inline, not {values!r}")
    wanted = f"VALUE_PLACEMENT_{(values or 'unspecified').upper()}"
    request = pb.ConfigureNamespaceRequest(name=name, values=wanted)
    is_write = values is not None
    return Call("ConfigureNamespace", request, lambda reply: placements[reply.values], is_write)


def drop_namespace(name: str) -> Call[None]:
    return Call("DropNamespace", pb.DropNamespaceRequest(name=name), _nothing, is_write=True)


def stats() -> Call[dict[str, Any]]:
    return Call("Stats", pb.StatsRequest(), lambda reply: json.loads(reply.json))


def flush() -> Call[None]:
    return Call("Flush", pb.FlushRequest(), _nothing, is_slow=True)


def compact(scope: Scope, bounds: tuple[Data, Data, Data]) -> Call[None]:
    prefix, start, end = map(to_bytes, bounds)
    request = pb.CompactRequest(prefix=prefix, start=start, end=end, namespace=scope.namespace)
    return Call("Compact", request, _nothing, is_slow=True)


def configure(memory: int | None, bypass_cache: bool | None) -> Call[Settings]:
    request = pb.ConfigureRequest(memory=memory)
    if bypass_cache is not None:
        request.bypass_cache = bypass_cache
    return Call(
        "Configure",
        request,
        lambda reply: Settings(reply.memory, reply.bypass_cache),
        is_write=memory is not None or bypass_cache is not None,
    )


def backup(name: str, incremental: bool) -> Call[pb.BackupResponse]:
    request = pb.BackupRequest(name=name, incremental=incremental)
    return Call("Backup", request, lambda reply: reply, is_write=True)


def list_backups() -> Call[list[BackupInfo]]:
    request = pb.ListBackupsRequest()
    return Call("ListBackups", request, lambda reply: list(map(decode_backup, reply.backups)))


def verify_backup(name: str) -> Call[int]:
    request = pb.VerifyBackupRequest(name=name)
    return Call("VerifyBackup", request, attrgetter("verified_bytes"), is_slow=True)


def remove_backup(name: str) -> Call[None]:
    request = pb.RemoveBackupRequest(name=name)
    return Call("RemoveBackup", request, _nothing, is_write=True, is_slow=True)


def prune_backups(keep: int) -> Call[list[str]]:
    request = pb.PruneBackupsRequest(keep=keep)
    return Call(
        "PruneBackups", request, lambda reply: list(reply.removed), is_write=True, is_slow=True
    )
