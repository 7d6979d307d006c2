"""Which node leads each shard, and the connections to those nodes. Both clients use it.

All of this is a hint, since any member answers for any key. No call waits for it. A call goes to a
leader only if that node has lately answered, and has said that it is the node in question.
"""

import math
import threading
import time
from bisect import bisect_right
from concurrent import futures
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import Message

from ._errors import Error
from ._members import Members, in_background
from ._target import Server, Stub, Target
from .v1 import kv_pb2 as pb

_FRESH_FOR, _UNSHARDED_FRESH_FOR = 2.0, 30.0
"""How long a table is used before a call has it refreshed."""
_REFRESH_AFTER_FAILURE = 0.1
_ASK_TIMEOUT = 3.0
"""For listing the shards, and for checking a node."""
_TRUSTED_FOR = 10.0
"""A node that last answered longer ago gets no calls until it has been checked again."""
_KEPT_FOR = 60.0
"""Tables and connections that are not used for this long are dropped."""
_MOST_TABLES, _MOST_LEADERS = 1024, 128
"""Calls to further namespaces and nodes go through the endpoints."""

_KEYED = (
    pb.GetRequest,
    pb.PutRequest,
    pb.DeleteRequest,
    pb.CompareAndSwapRequest,
    pb.CreateSnapshotRequest,
    pb.Condition,
)


def _first_key(request: Message) -> tuple[str, bytes] | None:
    """The namespace and key that decide where a request is best sent."""
    if isinstance(request, _KEYED):
        return request.namespace, request.key
    if isinstance(request, pb.ScanRequest):
        return request.namespace, max(request.start, request.prefix)
    if isinstance(request, pb.MultiGetRequest) and request.keys:
        return request.namespace, request.keys[0]
    if isinstance(request, pb.BatchRequest) and request.mutations:
        first = request.mutations[0]
        if first.HasField("delete_range"):
            removed = first.delete_range
            return removed.namespace, max(removed.start, removed.prefix)
        return _first_key(first.put if first.HasField("put") else first.delete)
    if isinstance(request, pb.BatchRequest) and request.conditions:
        return _first_key(request.conditions[0])
    return None


@dataclass(eq=False)
class Leader:
    """A node that leads shards. It is the endpoint `member`, or else was dialled as `server`."""

    node: int
    member: int | None
    server: Server | None
    channel: grpc.Channel
    stub: Any
    checked_at: float = -math.inf
    answered_at: float = -math.inf


@dataclass
class _Table:
    due: float
    """The first call after this has the table refreshed."""
    is_refreshing: bool = False
    starts: list[bytes] = field(default_factory=list)
    leaders: list[Leader | None] = field(default_factory=list)


class Routing:
    """It learns on blocking channels in a thread, as `Members` does."""

    def __init__(self, target: Target, members: Members) -> None:
        self._target, self._members = target, members
        self._lock = threading.Lock()
        self._tables: dict[str, _Table] = {}
        self._leaders: dict[tuple[int, int | str], Leader] = {}
        self._swept_at = time.monotonic()
        self._is_closed = False

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            leaders, self._leaders, self._tables = self._leaders, {}, {}
        _hang_up(list(leaders.values()))

    def leader(self, request: Message) -> Leader | None:
        """Where a request is best sent, if that is known. It never waits."""
        namespace, key = _first_key(request) or ("", b"")
        # The default namespace is never sharded.
        if namespace in ("", "default"):
            return None
        with self._lock:
            now = time.monotonic()
            self._sweep(now)
            if (table := self._tables.get(namespace)) is None:
                if len(self._tables) >= _MOST_TABLES:
                    return None
                table = self._tables[namespace] = _Table(due=now)
            if now >= table.due and not table.is_refreshing:
                table.is_refreshing = True
                in_background(partial(self._refresh, namespace, table))
            after = bisect_right(table.starts, key)
            leader = table.leaders[after - 1] if after else None
            return leader if leader and now < leader.answered_at + _TRUSTED_FOR else None

    def suspect(self, leader: Leader) -> None:
        """Keeps calls away from a node until it has been checked again."""
        with self._lock:
            if leader.answered_at > -math.inf:
                leader.answered_at = -math.inf
                for table in self._tables.values():
                    if leader in table.leaders:
                        table.due = min(table.due, time.monotonic() + _REFRESH_AFTER_FAILURE)

    def is_kept(self, leader: Leader) -> bool:
        with self._lock:
            return leader in self._leaders.values()

    def _sweep(self, now: float) -> None:
        if now < self._swept_at + _FRESH_FOR:
            return
        self._swept_at = now
        self._tables = {name: it for name, it in self._tables.items() if now < it.due + _KEPT_FOR}
        # One that has not been checked yet has only just been added.
        old = [at for at, it in self._leaders.items() if _KEPT_FOR < now - it.checked_at < math.inf]
        if old:
            in_background(partial(_hang_up, [self._leaders.pop(at) for at in old]))

    def _refresh(self, namespace: str, table: _Table) -> None:
        fresh_for = _FRESH_FOR
        try:
            if (shards := self._list_shards(namespace)) is None:
                return
            fresh_for = _FRESH_FOR if shards else _UNSHARDED_FRESH_FOR
            addresses = {it.leader: it.leader_address for it in shards if it.leader}
            with self._lock:
                leaders = {node: self._reach(node, at) for node, at in addresses.items()}
                table.starts = [it.start for it in shards]
                table.leaders = [leaders.get(it.leader) for it in shards]
            for leader in filter(None, leaders.values()):
                self._check(leader)
        finally:
            with self._lock:
                table.due, table.is_refreshing = time.monotonic() + fresh_for, False

    def _list_shards(self, namespace: str) -> list[pb.Shard] | None:
        """None if there was no answer."""
        try:
            choice = self._members.choose()
            member = choice if isinstance(choice, int) else choice.result(_ASK_TIMEOUT)
            request = pb.ListShardsRequest(namespace=namespace)
            stub = self._members.stubs[member]
            return list(stub.ListShards(request, _ASK_TIMEOUT, self._target.metadata).shards)
        except grpc.RpcError as status:
            if status.code() == grpc.StatusCode.UNAVAILABLE:
                self._members.suspect(member)
            return [] if status.code() == grpc.StatusCode.UNIMPLEMENTED else None
        except (Error, futures.TimeoutError):
            return None

    def _reach(self, node: int, address: str) -> Leader | None:
        member = self._members.member_of(node)
        place = (node, address if member is None else member)
        if place in self._leaders or self._is_closed or len(self._leaders) >= _MOST_LEADERS:
            return self._leaders.get(place)
        server = None
        if member is not None:
            channel = self._members.channels[member]
        elif (server := self._target.server_at(address)) is not None:
            channel = server.channel()
        else:
            return None
        self._leaders[place] = Leader(node, member, server, channel, Stub(channel))
        return self._leaders[place]

    def _check(self, leader: Leader) -> None:
        """An address may lead elsewhere from here, so nothing else goes to it until it answers."""

        def note(call: Any) -> None:
            answer = call.result() if call.code() == grpc.StatusCode.OK else pb.LocateResponse()
            is_right = answer.node == leader.node and self._members.is_member(answer)
            leader.answered_at = time.monotonic() if is_right else -math.inf

        if time.monotonic() >= leader.checked_at + _FRESH_FOR / 2:
            leader.checked_at = time.monotonic()
            leader.stub.Locate.future(pb.LocateRequest(), _ASK_TIMEOUT).add_done_callback(note)


def _hang_up(leaders: list[Leader]) -> None:
    for leader in leaders:
        if leader.server is not None:
            leader.channel.close()
