"""The asyncio client's transactions. They mirror the blocking ones."""

import asyncio
import copy
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import suppress
from typing import TypeVar

from . import _calls as calls
from ._arguments import Data, Duration, to_bytes
from ._async_connection import AsyncConnection, AsyncStream
from ._errors import (
    Error,
    FailedPrecondition,
    HistoryLost,
    PermissionDenied,
    ResourceExhausted,
    TooOld,
    is_sharding_refusal,
)
from ._footprint import Footprint, Lease, Overlay, plain_name, without_snapshot
from .v1 import kv_pb2 as pb

T = TypeVar("T")


class AsyncTransaction:
    """Reads and writes that take effect together, as if nothing else happened meanwhile.

    It reads one snapshot and sees its own writes. `async with` commits it at the end, or discards
    it after an exception. The commit raises `Conflict` if anything that it read has changed.

    In a sharded namespace it covers one prefix: that of its first read, which takes its snapshot.
    A read or a commit that goes beyond it raises `FailedPrecondition`.
    """

    def __init__(self, connection: AsyncConnection, namespace: str, sync: bool) -> None:
        self._connection, self._namespace, self._sync = connection, plain_name(namespace), sync
        self._footprint = Footprint()
        self._lease = Lease()
        self._beginning, self._choosing = asyncio.Lock(), asyncio.Lock()

    def namespace(self, name: str) -> "AsyncTransaction":
        """The same transaction, in another namespace."""
        other = copy.copy(self)
        other._namespace = plain_name(name)
        return other

    async def get(self, key: Data) -> bytes | None:
        """The key's value, or None."""
        if self._footprint.is_own(self._namespace, to_bytes(key)):
            return self._footprint.own(self._namespace, to_bytes(key))
        return await self._read(
            to_bytes(key), lambda scope: self._connection.unary(calls.get(scope, key))
        )

    async def multi_get(self, keys: Iterable[Data]) -> list[bytes | None]:
        """The values of the keys, in their order."""
        wanted = calls.key_list(keys)
        others = [it for it in wanted if not self._footprint.is_own(self._namespace, it)]
        values: list[bytes | None] = []
        if others:
            values = await self._read(
                others[0], lambda scope: self._connection.unary(calls.multi_get(scope, others))
            )
        stored = dict(zip(others, values, strict=True))
        return [
            stored[it] if it in stored else self._footprint.own(self._namespace, it)
            for it in wanted
        ]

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
        """Yields `(key, value)`. Only the part of the range that is gone through counts as read."""
        bounds = (prefix, start, end)
        overlay = Overlay(self._footprint, self._namespace, bounds, limit, reverse, keys_only)

        async def open_rest(scope: calls.Scope) -> AsyncStream[pb.ScanResponse]:
            return await self._connection.open(overlay.call(scope.snapshot))

        has_more = True
        while has_more and not overlay.is_done:
            stream, has_more = await self._read(overlay.start, open_rest), False
            try:
                while (message := await stream.read()) is not None:
                    has_more = message.more
                    for entry in message.entries:
                        for pair in overlay.up_to(entry):
                            yield pair
            finally:
                stream.cancel()
        for pair in overlay.up_to(None):
            yield pair

    def put(self, key: Data, value: Data, *, ttl: Duration | None = None) -> None:
        """Stores a key. `ttl` counts from the commit."""
        self._footprint.write(self._namespace, key, to_bytes(value), ttl)

    def delete(self, key: Data) -> None:
        """Removes a key."""
        self._footprint.write(self._namespace, key, None, None)

    async def commit(self) -> int:
        """Applies its writes and returns their sequence number. With none, it never conflicts."""
        snapshot = (await self._scope()).snapshot
        call = self._footprint.commit(snapshot, self._sync)
        if call is None:
            await self._release()
            return self._lease.granted.sequence
        try:
            return await self._connection.unary(call)
        except FailedPrecondition as error:
            await self._release()
            # The snapshot that it began with does not cover a sharded namespace.
            if is_sharding_refusal(error) and (blind := without_snapshot(call)):
                return await self._connection.unary(blind)
            raise
        except HistoryLost as error:
            raise TooOld(str(error)) from None
        except (ResourceExhausted, PermissionDenied):
            # These come before the server has looked at the batch.
            await self._release()
            raise

    async def discard(self) -> None:
        """Ends it with nothing written. It does nothing once the transaction has ended."""
        if not self._footprint.has_ended:
            self._footprint.has_ended = True
            await self._release()

    async def __aenter__(self) -> "AsyncTransaction":
        await self._scope()
        return self

    async def __aexit__(self, kind: object, *_: object) -> None:
        if kind is None and not self._footprint.has_ended:
            await self.commit()
        await self.discard()

    async def _scope(self) -> calls.Scope:
        """The first call takes the snapshot."""
        async with self._beginning:
            if not self._lease.granted.snapshot:
                self._lease.granted = await self._connection.unary(calls.create_snapshot(None))
        return calls.Scope(self._namespace, self._lease.granted.snapshot)

    async def _read(self, key: bytes, read: Callable[[calls.Scope], Awaitable[T]]) -> T:
        """Reads take turns until one succeeds, since the first may swap the snapshot."""
        async with self._choosing:
            if not self._lease.is_final:
                try:
                    result = await read(await self._scope())
                except FailedPrecondition as error:
                    if not is_sharding_refusal(error):
                        raise
                    await self._swap_snapshot(key)
                else:
                    self._lease.is_final = True
                    return result
        return await read(await self._scope())

    async def _swap_snapshot(self, key: bytes) -> None:
        first = self._lease.granted.snapshot
        call = calls.create_snapshot(None, self._namespace, key)
        self._lease.granted, self._lease.is_final = await self._connection.unary(call), True
        await self._release(first)

    async def _release(self, snapshot: int | None = None) -> None:
        # The lease ends by itself.
        if snapshot := snapshot or self._lease.granted.snapshot:
            with suppress(Error):
                await self._connection.unary(calls.release_snapshot(calls.Scope("", snapshot)))
