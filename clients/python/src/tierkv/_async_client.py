"""The asyncio client. It mirrors the blocking one, method for method."""

import asyncio
import copy
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

from . import _calls as calls
from . import _cluster_calls as cluster_calls
from ._arguments import Data, Duration
from ._async_connection import AsyncConnection, AsyncStream
from ._async_transaction import AsyncTransaction
from ._attempts import may_repeat_transaction, may_resume_watch
from ._cluster_calls import ClusterStatus, Location, NewCluster, Verification
from ._errors import Error, Unavailable
from ._footprint import pauses as transaction_pauses
from ._operations import CompareAndSwap, Condition, Delete, DeleteRange, Mutation, Operation, Put
from ._results import (
    BackupInfo,
    Entry,
    Event,
    NamespaceInfo,
    Placement,
    Settings,
    Shard,
    Swap,
    decode_entry,
)
from ._streams import CursorScanState, Outcome, PipelineFeed, WatchState, decode_outcome
from ._target import File, make_target
from .v1 import kv_pb2 as pb

T = TypeVar("T")
R = TypeVar("R", bound="_AsyncReader")


class _AsyncReader:
    _connection: AsyncConnection
    _scope: calls.Scope

    def namespace(self: R, name: str) -> R:
        """The same in another namespace. The two share a connection, and end together."""
        other = copy.copy(self)
        other._scope = replace(self._scope, namespace=name)
        return other

    async def get(self, key: Data) -> bytes | None:
        """The key's value, or None if it is missing or has expired."""
        return await self._connection.unary(calls.get(self._scope, key))

    async def multi_get(self, keys: Iterable[Data]) -> list[bytes | None]:
        """The values of the keys, in their order, from one consistent view."""
        return await self._connection.unary(calls.multi_get(self._scope, keys))

    async def scan(
        self,
        prefix: Data = b"",
        *,
        start: Data = b"",
        end: Data = b"",
        limit: int | None = None,
        reverse: bool = False,
        keys_only: bool = False,
    ) -> AsyncIterator[tuple[bytes, bytes]]:
        """Yields `(key, value)` in key order, from one consistent view. `end` is exclusive."""
        if call := calls.scan(self._scope, (prefix, start, end), limit, reverse, keys_only):
            async for message in self._connection.stream(call):
                for entry in message.entries:
                    yield entry.key, entry.value

    async def scan_entries(
        self,
        prefix: Data = b"",
        *,
        start: Data = b"",
        end: Data = b"",
        limit: int | None = None,
        reverse: bool = False,
        keys_only: bool = False,
    ) -> AsyncIterator[Entry]:
        """Like `scan`, but also tells when each key expires."""
        if call := calls.scan(self._scope, (prefix, start, end), limit, reverse, keys_only):
            async for message in self._connection.stream(call):
                for entry in message.entries:
                    yield decode_entry(entry)


class AsyncSnapshot(_AsyncReader):
    """The data as it was at `sequence`. Reads raise `NotFound` once its lease ends."""

    def __init__(self, connection: AsyncConnection, scope: calls.Scope, sequence: int) -> None:
        self._connection, self._scope = connection, scope
        self.sequence = sequence

    async def renew(self, lease: Duration | None = None) -> float:
        """Starts the lease afresh, and returns the seconds that were granted."""
        return await self._connection.unary(calls.renew_snapshot(self._scope, lease))

    async def release(self) -> None:
        """Ends the lease early."""
        await self._connection.unary(calls.release_snapshot(self._scope))

    async def __aenter__(self) -> "AsyncSnapshot":
        return self

    async def __aexit__(self, *_: object) -> None:
        # The lease ends by itself.
        with suppress(Error):
            await self.release()


class AsyncCursorScan(CursorScanState):
    """Yields `(key, value)` as `scan` does, and then has a `cursor`."""

    def __init__(self, messages: AsyncIterator[pb.ScanResponse]) -> None:
        super().__init__()
        self._messages = messages

    def __aiter__(self) -> "AsyncCursorScan":
        return self

    async def __anext__(self) -> tuple[bytes, bytes]:
        while not self._entries:
            self._receive(await anext(self._messages))
        return self._take()


class AsyncWatch:
    """Yields each change once, in commit order. It reconnects by itself until it is closed.

    It raises `HistoryLost` rather than skip a change. It stays usable after a wait for the next
    change has been cancelled, as by a timeout.
    """

    def __init__(
        self, connection: AsyncConnection, state: WatchState, stream: AsyncStream[pb.WatchResponse]
    ) -> None:
        self._connection, self._state, self._stream = connection, state, stream
        self._is_closed = False

    @property
    def sequence(self) -> int:
        """Every change up to this number has been yielded. Pass it as `after` to go on later."""
        return self._state.sequence

    @property
    def cursor(self) -> bytes | None:
        """Takes the place of `sequence` in a sharded namespace. Pass it as `cursor` to go on later.

        That skips no change, but may repeat the last few that were yielded.
        """
        return self._state.cursor

    def close(self) -> None:
        """Ends the iteration, also from another task."""
        self._is_closed = True
        self._stream.cancel()

    def __aiter__(self) -> "AsyncWatch":
        return self

    async def __anext__(self) -> Event:
        pauses = self._connection.target.pauses(forever=True)
        while not self._has_ended():
            if event := self._state.take():
                return event
            try:
                await self._receive()
            except asyncio.CancelledError:
                # gRPC raises this too when the call is closed under its reader.
                if not self._has_ended():
                    raise
            except Error as error:
                if not may_resume_watch(self._connection.target, error):
                    raise
                await asyncio.sleep(next(pauses))
                if not self._is_closed:
                    with suppress(Unavailable):
                        self._stream = await self._connection.open(self._state.call())
        self.close()
        raise StopAsyncIteration

    def _has_ended(self) -> bool:
        return self._is_closed or self._connection.is_closed

    async def _receive(self) -> None:
        if (message := await self._stream.read()) is None:
            raise Unavailable("the server ended the watch")
        self._state.receive(message)

    async def __aenter__(self) -> "AsyncWatch":
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()


class AsyncClient(_AsyncReader):
    """`Client` for asyncio, with the same arguments. It belongs to the loop of its first call."""

    def __init__(
        self,
        endpoint: str | Sequence[str] = "127.0.0.1:7420",
        *,
        namespace: str = "",
        token: str | None = None,
        token_file: File | None = None,
        tls_ca: File | None = None,
        tls_cert: File | None = None,
        tls_key: File | None = None,
        timeout: Duration | None = 30,
        retry_for: Duration = 3,
        stale_reads: bool = False,
    ) -> None:
        tls_files = (tls_ca, tls_cert, tls_key)
        target = make_target(endpoint, token, token_file, tls_files, timeout, retry_for)
        self._connection = AsyncConnection(target)
        self._scope = calls.Scope(namespace, stale=stale_reads)

    def with_stale_reads(self, stale: bool = True) -> "AsyncClient":
        """The same, but gets and scans read a cluster member's data as it is.

        That is faster and needs no quorum, but may miss recent writes.
        """
        other = copy.copy(self)
        other._scope = replace(self._scope, stale=stale)
        return other

    async def close(self) -> None:
        """Ends the connection, and every call on it."""
        await self._connection.close()

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def put(
        self, key: Data, value: Data, *, ttl: Duration | None = None, sync: bool = False
    ) -> int:
        """Stores a key. `ttl` needs a namespace that was created with it."""
        return await self._connection.unary(calls.put(self._scope, Put(key, value, ttl=ttl), sync))

    async def delete(self, key: Data, *, sync: bool = False) -> int:
        """Removes a key, whether or not it exists."""
        return await self._connection.unary(calls.delete(self._scope, Delete(key), sync))

    async def delete_range(
        self,
        *,
        prefix: Data = b"",
        start: Data = b"",
        end: Data = b"",
        all: bool = False,
        sync: bool = False,
    ) -> int:
        """Removes a range atomically. A range with no bounds needs `all`."""
        operation = DeleteRange(prefix=prefix, start=start, end=end, all=all)
        return await self._connection.unary(calls.delete_range(self._scope, operation, sync))

    async def compare_and_swap(
        self,
        key: Data,
        expected: Data | None,
        value: Data | None,
        *,
        ttl: Duration | None = None,
        sync: bool = False,
    ) -> Swap:
        """Changes a key if it has the expected value. None stands for an absent key."""
        operation = CompareAndSwap(key, expected, value, ttl=ttl)
        return await self._connection.unary(calls.compare_and_swap(self._scope, operation, sync))

    async def batch(
        self,
        mutations: Iterable[Mutation],
        *,
        conditions: Iterable[Condition] = (),
        sync: bool = False,
    ) -> int:
        """Applies all the mutations atomically, or none and raises `ConditionFailed`."""
        return await self._connection.unary(calls.batch(self._scope, mutations, conditions, sync))

    async def pipeline(
        self, operations: Iterable[Operation], *, sync: bool = False
    ) -> AsyncIterator[Outcome]:
        """Streams many operations, and yields the outcome of each in order.

        Nothing is sent until the iteration begins. An operation that fails yields its `Error`, and
        the rest go on. If the iteration ends early, unanswered writes may have been applied.
        """
        feed = PipelineFeed(self._scope, operations, sync)
        async for message in self._connection.pipeline(feed.messages()):
            for outcome in message.outcomes:
                yield decode_outcome(outcome)
        feed.raise_failure()

    def scan_with_cursor(
        self,
        prefix: Data = b"",
        *,
        start: Data = b"",
        end: Data = b"",
        reverse: bool = False,
        keys_only: bool = False,
    ) -> AsyncCursorScan:
        """Scans a sharded namespace, and then has a `cursor` from which a watch follows on."""
        call = calls.scan_with_cursor(self._scope, (prefix, start, end), reverse, keys_only)
        return AsyncCursorScan(self._connection.stream(call))

    async def snapshot(
        self, lease: Duration | None = None, *, key: Data | None = None
    ) -> AsyncSnapshot:
        """Leases a view for repeatable reads, by default for a minute.

        It shows every namespace that is not sharded. In a sharded one, give a `key`: the snapshot
        then shows only the keys that have the same prefix.
        """
        reply = await self._connection.unary(
            calls.create_snapshot(lease, self._scope.namespace, key)
        )
        scope = replace(self._scope, snapshot=reply.snapshot, stale=False)
        return AsyncSnapshot(self._connection, scope, reply.sequence)

    def transaction(self, *, sync: bool = False) -> AsyncTransaction:
        """A transaction that lasts for up to a minute. Use it in `async with`."""
        return AsyncTransaction(self._connection, self._scope.namespace, sync)

    async def transact(
        self, work: Callable[[AsyncTransaction], Awaitable[T]], *, sync: bool = False
    ) -> T:
        """Runs `work` in a transaction, commits it, and returns what `work` returned.

        After a conflict it starts afresh, up to 32 times in all. So `work` should have no other
        effects. With several endpoints, it also starts afresh if its snapshot was lost.
        """
        pauses = transaction_pauses()
        while True:
            try:
                async with self.transaction(sync=sync) as transaction:
                    return await work(transaction)
            except Error as error:
                if not may_repeat_transaction(self._connection.target, error):
                    raise
                if (pause := next(pauses, None)) is None:
                    raise
            await asyncio.sleep(pause)

    async def watch(
        self,
        prefix: Data = b"",
        *,
        start: Data = b"",
        end: Data = b"",
        after: int | None = None,
        cursor: bytes | None = None,
    ) -> AsyncWatch:
        """Follows the changes to a range, from now on or after a sequence number.

        A sharded namespace takes a `cursor` instead, from `scan_with_cursor` or an earlier watch.
        """
        state = WatchState(self._scope, (prefix, start, end), after, cursor)
        watch = AsyncWatch(self._connection, state, await self._connection.open(state.call()))
        await watch._receive()
        return watch

    async def list_namespaces(self) -> list[NamespaceInfo]:
        """The namespaces, in order of name."""
        return await self._connection.unary(calls.list_namespaces())

    async def create_namespace(
        self,
        name: str,
        *,
        ttl: bool = False,
        sharded: bool = False,
        prefix_length: int | None = None,
        prefix_separator: Data | None = None,
    ) -> "AsyncClient":
        """Creates a namespace and returns a client for it. With `ttl`, its keys may expire.

        A cluster spreads a `sharded` one over its nodes. Batches, transactions and snapshots then
        cover one prefix: a key's first `prefix_length` bytes, or all up to its first
        `prefix_separator`. With neither, they cover one key. Scans and `multi_get` see one view of
        each shard, and `delete_range` is atomic in each.
        """
        rules = calls.sharding(sharded, prefix_length, prefix_separator)
        if sharded:
            # A server from before shards refuses this. It would create a plain namespace.
            await self._connection.unary(calls.list_shards(""))
        await self._connection.unary(calls.create_namespace(name, ttl, rules))
        return self.namespace(name)

    async def list_shards(self) -> list[Shard]:
        """The shards of this client's namespace in order of key, or none if it is not sharded."""
        return await self._connection.unary(calls.list_shards(self._scope.namespace))

    async def split_shard(self, key: Data) -> None:
        """Makes a shard of this client's namespace begin with the key's prefix, ahead of a load."""
        await self._connection.unary(calls.split_shard(self._scope, key))

    async def configure_namespace(self, name: str, *, values: Placement | None = None) -> Placement:
        """Changes where a namespace stores its values, and returns what is in force."""
        return await self._connection.unary(calls.configure_namespace(name, values))

    async def drop_namespace(self, name: str) -> None:
        """Removes a namespace with all of its keys."""
        await self._connection.unary(calls.drop_namespace(name))

    async def stats(self) -> dict[str, Any]:
        """The counters of the database and the server."""
        return await self._connection.unary(calls.stats())

    async def flush(self) -> None:
        """Writes all memtables to table files."""
        await self._connection.unary(calls.flush())

    async def compact(self, *, prefix: Data = b"", start: Data = b"", end: Data = b"") -> None:
        """Compacts a range, and returns when that is done."""
        await self._connection.unary(calls.compact(self._scope, (prefix, start, end)))

    async def configure(
        self, *, memory: int | None = None, bypass_cache: bool | None = None
    ) -> Settings:
        """Changes settings until the server restarts, and returns those in force."""
        return await self._connection.unary(calls.configure(memory, bypass_cache))

    async def backup(
        self,
        name: str,
        *,
        incremental: bool = False,
        progress: Callable[[int, int], object] | None = None,
    ) -> str:
        """Takes a backup and returns its path on the server.

        An incremental one shares unchanged files with the one before it.
        `progress` is told the bytes that have been copied, and the bytes in all.
        """
        path = ""
        async for reply in self._connection.stream(calls.backup(name, incremental)):
            path = reply.path
            if progress is not None:
                progress(reply.copied_bytes, reply.total_bytes)
        return path

    async def list_backups(self) -> list[BackupInfo]:
        """The full backups by name, and then the incremental ones from the oldest."""
        return await self._connection.unary(calls.list_backups())

    async def verify_backup(self, name: str) -> int:
        """Reads an incremental backup and returns its size. Damage raises StorageError."""
        return await self._connection.unary(calls.verify_backup(name))

    async def remove_backup(self, name: str) -> None:
        """Removes one incremental backup. The others stay whole."""
        await self._connection.unary(calls.remove_backup(name))

    async def prune_backups(self, *, keep: int) -> list[str]:
        """Removes all but the newest `keep` incremental backups, and returns their names."""
        return await self._connection.unary(calls.prune_backups(keep))

    async def init_cluster(self) -> NewCluster:
        """Starts a cluster from the node that is asked, with the data that it has."""
        return await self._connection.unary(cluster_calls.init_cluster())

    async def cluster_status(self) -> ClusterStatus:
        """The cluster as the node that is asked sees it. It needs no quorum."""
        return await self._connection.unary(cluster_calls.cluster_status())

    async def remove_node(self, node: int) -> None:
        """Drains and removes a node. Raises `FailedPrecondition` if that would lose the quorum."""
        await self._connection.unary(cluster_calls.remove_node(node))

    async def transfer_leader(self, node: int) -> None:
        """Makes a voter the leader."""
        await self._connection.unary(cluster_calls.transfer_leader(node))

    async def verify_replicas(self) -> Verification:
        """Has every replica hash its data at one place in the log."""
        return await self._connection.unary(cluster_calls.verify_replicas())

    async def locate(self) -> Location:
        """What part the server that is asked has in a cluster."""
        return await self._connection.unary(cluster_calls.locate())
