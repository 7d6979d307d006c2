"""What calls return. Later versions may add fields, so none of these is a tuple."""

from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import Literal

from .v1 import kv_pb2 as pb

EventKind = Literal["put", "delete", "delete_range"]
Placement = Literal["auto", "separate", "inline"]

_EPOCH = datetime.fromtimestamp(0, timezone.utc)
_LATEST_MS = (datetime.max.replace(tzinfo=timezone.utc) - _EPOCH) // timedelta(milliseconds=1)
_EVENT_KINDS: dict[int, EventKind] = {
    pb.Event.KIND_PUT: "put",
    pb.Event.KIND_DELETE: "delete",
    pb.Event.KIND_DELETE_RANGE: "delete_range",
}


@dataclass(frozen=True)
class Entry:
    """A key with its value, and the time at which it expires, if it does."""

    key: bytes
    value: bytes
    expires_at: datetime | None


@dataclass(frozen=True)
class Event:
    """One change. For a removed range, `key` is its start and `end` its exclusive end."""

    kind: EventKind
    key: bytes
    value: bytes
    end: bytes
    sequence: int
    expires_at: datetime | None


@dataclass(frozen=True)
class Swap:
    """The outcome of a compare-and-swap. It is true if the key was changed.

    Then `sequence` is the write's number. Otherwise `current` is what the key held instead.
    """

    swapped: bool
    current: bytes | None
    sequence: int | None

    def __bool__(self) -> bool:
        return self.swapped


@dataclass(frozen=True)
class Sharding:
    """What a key's prefix is in a sharded namespace. With neither set, every key stands alone."""

    prefix_length: int | None = None
    prefix_separator: bytes | None = None


@dataclass(frozen=True)
class NamespaceInfo:
    """A namespace, and whether its keys may expire. `sharding` is None unless it is sharded."""

    name: str
    ttl: bool
    sharding: Sharding | None = None


@dataclass(frozen=True)
class Shard:
    """The keys from `start` up to `end`, which is exclusive. An empty `end` is no end.

    `leader` and `voters` are numbers of nodes. `size` is in bytes, as it was last measured.
    """

    namespace: str
    start: bytes
    end: bytes
    leader: int | None
    leader_address: str
    voters: list[int]
    size: int


@dataclass(frozen=True)
class BackupInfo:
    """A backup. Of its `size` in bytes, no other backup shares `own_size`."""

    name: str
    incremental: bool
    taken_at: datetime
    size: int
    own_size: int


@dataclass(frozen=True)
class Settings:
    """The server's memory budget in bytes, and whether its cache is bypassed."""

    memory: int
    bypass_cache: bool


def _time(milliseconds: int) -> datetime:
    return _EPOCH + timedelta(milliseconds=min(milliseconds, _LATEST_MS))


def _expiry(milliseconds: int) -> datetime | None:
    return _time(milliseconds) if milliseconds else None


def decode_value(reply: pb.GetResponse) -> bytes | None:
    return reply.value if reply.HasField("value") else None


def decode_entry(entry: pb.Entry) -> Entry:
    return Entry(entry.key, entry.value, _expiry(entry.expires_at_ms))


def decode_event(event: pb.Event) -> Event:
    kind, expiry = _EVENT_KINDS[event.kind], _expiry(event.expires_at_ms)
    return Event(kind, event.key, event.value, event.end, event.sequence, expiry)


def decode_swap(reply: pb.CompareAndSwapResponse) -> Swap:
    current = reply.current if reply.HasField("current") else None
    return Swap(reply.swapped, current, reply.sequence if reply.swapped else None)


def decode_namespace(namespace: pb.Namespace) -> NamespaceInfo:
    rules = namespace.sharding
    sharding = Sharding(rules.prefix_length or None, rules.prefix_separator or None)
    is_sharded = namespace.HasField("sharding")
    return NamespaceInfo(namespace.name, namespace.ttl, sharding if is_sharded else None)


def decode_shard(it: pb.Shard) -> Shard:
    leader, voters = it.leader or None, list(it.voters)
    return Shard(it.namespace, it.start, it.end, leader, it.leader_address, voters, it.bytes)


def decode_backup(backup: pb.BackupInfo) -> BackupInfo:
    taken_at = _time(backup.taken_at_ms)
    return BackupInfo(backup.name, backup.incremental, taken_at, backup.bytes, backup.own_bytes)
