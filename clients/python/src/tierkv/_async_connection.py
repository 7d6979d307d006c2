"""Makes calls on an asyncio channel, by the same rules as the blocking connection."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from typing import Any, Generic, TypeVar

import grpc
from grpc import aio

from ._calls import Call
from ._errors import OutcomeUnknown, Unavailable, from_status
from ._target import HEALTH_CHECK, Target
from .v1 import kv_pb2 as pb
from .v1.kv_pb2_grpc import KvStub

T = TypeVar("T")


async def _read(replies: Any) -> Any:
    """None at the end. gRPC reports a closed channel as if the reading task had been cancelled."""
    if replies.cancelled():
        raise Unavailable("the call was cancelled")
    reply = await replies.read()
    return None if reply is aio.EOF else reply


class AsyncStream(Generic[T]):
    """A streamed answer, whose first message has arrived."""

    def __init__(self, call: Call[T], replies: Any, first: Any) -> None:
        self._call, self._replies, self._first = call, replies, first

    async def read(self) -> T | None:
        """None at the end."""
        reply, self._first = self._first, None
        try:
            reply = await _read(self._replies) if reply is None else reply
        except grpc.RpcError as status:
            raise from_status(status, is_write=self._call.is_write) from None
        return None if reply is None else self._call.decode(reply)

    def cancel(self) -> None:
        self._replies.cancel()


class AsyncConnection:
    def __init__(self, target: Target) -> None:
        self.target = target
        self.is_closed = False
        self._channel: Any = None
        self._stub: Any = None
        self._has_answered = False

    async def close(self) -> None:
        self.is_closed = True
        if self._channel is not None:
            await self._channel.close()

    async def unary(self, call: Call[T]) -> T:
        timeout = None if call.is_slow else self.target.timeout

        def attempt() -> Any:
            method = getattr(self._stub, call.method)
            return method(call.request, timeout=timeout, metadata=self.target.metadata)

        return call.decode(await self._send(attempt, is_write=call.is_write))

    async def open(self, call: Call[T]) -> AsyncStream[T]:
        async def attempt() -> AsyncStream[T]:
            replies = getattr(self._stub, call.method)(call.request, metadata=self.target.metadata)
            return AsyncStream(call, replies, await _read(replies))

        return await self._send(attempt, is_write=call.is_write)

    async def stream(self, call: Call[T]) -> AsyncGenerator[T, None]:
        stream = await self.open(call)
        try:
            while (reply := await stream.read()) is not None:
                yield reply
        finally:
            stream.cancel()

    async def pipeline(
        self, requests: Iterator[pb.PipelineRequest]
    ) -> AsyncGenerator[pb.PipelineResponse, None]:
        async def attempt() -> Any:
            return self._stub.Pipeline(requests, metadata=self.target.metadata)

        replies = await self._send(attempt, is_write=True)
        try:
            async for reply in replies:
                yield reply
        except grpc.RpcError as status:
            self._has_answered = False
            raise from_status(status, is_write=True) from None
        finally:
            replies.cancel()

    def _connect(self) -> None:
        """Not before the first call, since a channel belongs to the loop that is running."""
        target = self.target
        if target.credentials is None:
            self._channel = aio.insecure_channel(target.address, target.options)
        else:
            self._channel = aio.secure_channel(target.address, target.credentials, target.options)
        self._stub = KvStub(self._channel)  # type: ignore[no-untyped-call]

    async def _send(self, attempt: Callable[[], Awaitable[T]], *, is_write: bool) -> T:
        if self._channel is None and not self.is_closed:
            self._connect()
        if is_write and not self._has_answered:
            # So that a write to a server that is not there is known not to have been applied.
            await self._send(
                lambda: self._channel.unary_unary(HEALTH_CHECK)(b"", timeout=self.target.timeout),
                is_write=False,
            )
        pauses = self.target.pauses()
        while not self.is_closed:
            try:
                answer = await attempt()
            except grpc.RpcError as status:
                error = from_status(status, is_write=is_write)
            else:
                self._has_answered = True
                return answer
            self._has_answered = not isinstance(error, Unavailable | OutcomeUnknown)
            if not isinstance(error, Unavailable) or (pause := next(pauses, None)) is None:
                raise error
            await asyncio.sleep(pause)
        raise Unavailable("the client is closed")
