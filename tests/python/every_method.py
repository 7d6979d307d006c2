"""Uses every method of the API, and checks that each is refused without the right token.

Usage: every_method.py HOST:PORT CA_FILE SERVER_TOKENS_FILE
"""

import gc
import json
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from tierkv.v1 import kv_pb2 as pb
from tierkv.v1 import kv_pb2_grpc

METHODS = pb.DESCRIPTOR.services_by_name["Kv"].methods
TOO_WEAK = {
    "read-only": {"Put", "Delete", "DeleteRange", "Batch", "CompareAndSwap"},
    "read-write": {"CreateNamespace", "ConfigureNamespace", "DropNamespace", "SplitShard"}
    | {"Flush", "Compact", "Configure", "Backup"}
    | {"ListBackups", "VerifyBackup", "RemoveBackup", "PruneBackups"},
}
TOO_WEAK["read-only"] |= TOO_WEAK["read-write"]


class Recorder:
    """A stub that remembers which of its methods were used."""

    def __init__(self, channel: grpc.Channel) -> None:
        self.stub = kv_pb2_grpc.KvStub(channel)
        self.used: set[str] = set()

    def __getattr__(self, method: str) -> Any:
        self.used.add(method)
        return getattr(self.stub, method)


def code_of(call: Callable[[], object]) -> grpc.StatusCode:
    try:
        call()
    except grpc.RpcError as error:
        return error.code()
    return grpc.StatusCode.OK


def scan(kv: Recorder, **request: Any) -> list[tuple[bytes, bytes]]:
    messages = kv.Scan(pb.ScanRequest(**request))
    return [(entry.key, entry.value) for message in messages for entry in message.entries]


def use_data(kv: Recorder) -> None:
    changes = kv.Watch(pb.WatchRequest(prefix=b"k"))
    assert not next(changes).events
    sequence = kv.Put(pb.PutRequest(key=b"k1", value=b"\x00\xff")).sequence
    event = next(event for message in changes for event in message.events)
    assert event == pb.Event(kind="KIND_PUT", key=b"k1", value=b"\x00\xff", sequence=sequence)
    changes.cancel()

    kv.Put(pb.PutRequest(key=b"k2", value=b""))
    assert kv.Get(pb.GetRequest(key=b"k1")).value == b"\x00\xff"
    values = kv.MultiGet(pb.MultiGetRequest(keys=[b"k2", b"k3"])).values
    assert [found.HasField("value") for found in values] == [True, False]
    assert scan(kv, prefix=b"k", reverse=True, limit=1) == [(b"k2", b"")]

    snapshot = kv.CreateSnapshot(pb.CreateSnapshotRequest()).snapshot
    swap = pb.CompareAndSwapRequest(key=b"k2", expected=b"", value=b"two")
    assert kv.CompareAndSwap(swap).swapped
    assert kv.CompareAndSwap(swap) == pb.CompareAndSwapResponse(current=b"two")
    batch = pb.BatchRequest(
        conditions=[pb.Condition(key=b"k3", exists=False)],
        mutations=[pb.Mutation(put=pb.PutRequest(key=b"k3", value=b"three"))],
    )
    assert [kv.Batch(batch).applied for _ in range(2)] == [True, False]
    kv.Delete(pb.DeleteRequest(key=b"k1", sync=True))
    kv.DeleteRange(pb.DeleteRangeRequest(start=b"k2", end=b"k3"))
    assert scan(kv, start=b"k", end=b"l") == [(b"k3", b"three")]

    renewal = pb.RenewSnapshotRequest(snapshot=snapshot, lease_ms=600_000)
    assert kv.RenewSnapshot(renewal).lease_ms == 600_000
    assert scan(kv, prefix=b"k", snapshot=snapshot) == [(b"k1", b"\x00\xff"), (b"k2", b"")]
    kv.ReleaseSnapshot(pb.ReleaseSnapshotRequest(snapshot=snapshot))
    assert code_of(lambda: scan(kv, snapshot=snapshot)) == grpc.StatusCode.NOT_FOUND

    large = bytes(range(256)) * 12_000
    operations = [
        pb.Operation(put=pb.PutRequest(key=b"k4", value=large)),
        pb.Operation(get=pb.GetRequest(key=b"k4")),
    ]
    replies = kv.Pipeline(iter([pb.PipelineRequest(operations=operations)] * 2))
    outcomes = [outcome.get.value for reply in replies for outcome in reply.outcomes]
    assert outcomes == [b"", large] * 2


def use_admin(kv: Recorder) -> None:
    kv.CreateNamespace(pb.CreateNamespaceRequest(name="sessions", ttl=True))
    kv.Put(pb.PutRequest(namespace="sessions", key=b"ann", ttl_ms=600_000))
    listed = kv.ListNamespaces(pb.ListNamespacesRequest()).namespaces
    assert [(it.name, it.ttl) for it in listed] == [("default", False), ("sessions", True)]
    inline = pb.ConfigureNamespaceRequest(name="sessions", values=pb.VALUE_PLACEMENT_INLINE)
    assert kv.ConfigureNamespace(inline).values == pb.VALUE_PLACEMENT_INLINE
    kv.DropNamespace(pb.DropNamespaceRequest(name="sessions"))
    kv.Flush(pb.FlushRequest())
    kv.Compact(pb.CompactRequest())
    assert kv.Configure(pb.ConfigureRequest(memory=96 << 20)).memory == 96 << 20
    stats = json.loads(kv.Stats(pb.StatsRequest()).json)
    assert [it["name"] for it in stats["namespaces"] if it["table_bytes"]] == ["default"]
    *_, last = kv.Backup(pb.BackupRequest(name="from-python"))
    assert Path(last.path, "CURRENT").exists()
    for name in "ab":
        list(kv.Backup(pb.BackupRequest(name=name, incremental=True)))
    assert kv.VerifyBackup(pb.VerifyBackupRequest(name="a")).verified_bytes
    assert kv.PruneBackups(pb.PruneBackupsRequest(keep=1)).removed == ["a"]
    kv.RemoveBackup(pb.RemoveBackupRequest(name="b"))
    assert [it.name for it in kv.ListBackups(pb.ListBackupsRequest()).backups] == ["from-python"]


def use_shards(kv: Recorder) -> None:
    sharding = pb.Sharding(prefix_separator=b"/")
    kv.CreateNamespace(pb.CreateNamespaceRequest(name="users", sharding=sharding))
    kv.SplitShard(pb.SplitShardRequest(namespace="users", key=b"m/"))
    shards = kv.ListShards(pb.ListShardsRequest(namespace="users")).shards
    assert [(it.start, it.end) for it in shards] == [(b"", b"")]
    assert not kv.ListShards(pb.ListShardsRequest()).shards
    kv.DropNamespace(pb.DropNamespaceRequest(name="users"))


def refusals(channel: grpc.Channel, code: grpc.StatusCode, names: set[str]) -> set[str]:
    """Those of the named methods that answer an empty request with `code`."""
    stub = kv_pb2_grpc.KvStub(channel)

    def call(method: Any) -> object:
        request = getattr(pb, method.input_type.name)()
        reply = getattr(stub, method.name)(iter([request]) if method.client_streaming else request)
        return next(reply, None) if method.server_streaming else reply

    chosen = (it for it in METHODS if it.name in names)
    return {it.name for it in chosen if code_of(partial(call, it)) == code}


def main(channels: ExitStack, endpoint: str, ca_file: str, tokens_file: str) -> None:
    tokens = dict(line.split() for line in Path(tokens_file).read_text().splitlines())
    tls = grpc.ssl_channel_credentials(Path(ca_file).read_bytes())

    def connect(token: str) -> grpc.Channel:
        bearer = grpc.access_token_call_credentials(token)
        credentials = grpc.composite_channel_credentials(tls, bearer)
        return channels.enter_context(grpc.secure_channel(endpoint, credentials))

    admin = connect(tokens["admin"])
    anonymous = channels.enter_context(grpc.secure_channel(endpoint, tls))
    kv = Recorder(admin)
    use_data(kv)
    use_admin(kv)
    use_shards(kv)
    assert not kv.Locate(pb.LocateRequest()).peer_address
    names = {method.name for method in METHODS}
    assert kv.used == names, names - kv.used

    for channel in anonymous, connect("wrong"):
        assert refusals(channel, grpc.StatusCode.UNAUTHENTICATED, names) == names - {"Locate"}
    for role, denied in TOO_WEAK.items():
        assert refusals(connect(tokens[role]), grpc.StatusCode.PERMISSION_DENIED, names) == denied

    health = health_pb2_grpc.HealthStub(anonymous).Check(health_pb2.HealthCheckRequest())
    assert health.status == health_pb2.HealthCheckResponse.SERVING
    reflection = ProtoReflectionDescriptorDatabase(admin)
    assert "tierkv.v1.Kv" in reflection.get_services()
    reflected = reflection.FindFileContainingSymbol("tierkv.v1.Kv").service[0].method
    assert {method.name for method in reflected} == names
    unreflected = ProtoReflectionDescriptorDatabase(anonymous)
    assert code_of(unreflected.get_services) == grpc.StatusCode.UNAUTHENTICATED
    print(len(names), "methods used and refused")


if __name__ == "__main__":
    with ExitStack() as stack:
        main(stack, *sys.argv[1:])
    # A call that is finalised during exit can wait for ever on a thread that Python has ended.
    gc.collect()
