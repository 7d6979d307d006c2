"""Makes calls on asyncio channels, by the same rules as the blocking connection."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from typing import Any, Generic, TypeVar

import grpc
from grpc import aio

from ._attempts import Attempts, is_transient
from ._calls import Call, reach_member
from ._errors import OutcomeUnknown, Unavailable, from_broken_stream, from_status
from ._members import Members
from ._routing import Leader, Routing
from ._target import Metadata, Stub, Target
from .v1 import kv_pb2 as pb

T = TypeVar("T")
_Attempt = Callable[[Any, float | None, Metadata], Awaitable[T]]
"""Sends a call on a stub, with a timeout and headers."""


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
            raise from_broken_stream(status, is_write=self._call.is_write) from None
        return None if reply is None else self._call.decode(reply)

    def cancel(self) -> None:
        self._replies.cancel()


class AsyncConnection:
    def __init__(self, target: Target) -> None:
        self.target = target
        self.is_closed = False
        self._channels: list[Any] = []
        self._stubs: list[Any] = []
        self._members: Members | None = None
        self._routing: Routing | None = None
        self._dialled: dict[Leader, tuple[Any, Stub]] = {}
        self._has_answered = False

    async def close(self) -> None:
        self.is_closed = True
        if self._routing is not None:
            await asyncio.to_thread(self._routing.close)
            await self._hang_up(self._routing)
        if self._members is not None:
            await asyncio.to_thread(self._members.close)
        for channel in self._channels:
            await channel.close()

    async def unary(self, call: Call[T]) -> T:
        def attempt(stub: Any, timeout: float | None, metadata: Metadata) -> Any:
            return getattr(stub, call.method)(call.request, timeout=timeout, metadata=metadata)

        timeout = None if call.is_slow else self.target.timeout
        return call.decode(await self._send(call, attempt, timeout))

    async def open(self, call: Call[T]) -> AsyncStream[T]:
        async def attempt(stub: Any, _timeout: float | None, metadata: Metadata) -> AsyncStream[T]:
            replies = getattr(stub, call.method)(call.request, metadata=metadata)
            return AsyncStream(call, replies, await _read(replies))

        return await self._send(call, attempt, None)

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
        async def reach(stub: Any, timeout: float | None, metadata: Metadata) -> Any:
            await stub.Locate(pb.LocateRequest(), timeout=timeout, metadata=metadata)
            return stub

        async def start(stub: Any) -> Any:
            return stub.Pipeline(requests, metadata=self.target.metadata)

        self._connect()
        if self._members is None:
            replies = await self._send_to_server(lambda: start(self._stubs[0]), is_write=True)
        else:
            replies = await start(await self._send(reach_member(), reach, self.target.timeout))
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
        if self._channels or self.is_closed:
            return
        self._channels = [server.channel(aio) for server in self.target.servers]
        self._stubs = list(map(Stub, self._channels))
        if self.target.is_cluster:
            self._members = Members(self.target, [it.channel() for it in self.target.servers])
            self._routing = Routing(self.target, self._members)

    async def _stub_of(self, routing: Routing, leader: Leader) -> Any:
        if leader.server is None:
            return self._stubs[leader.member or 0]
        if (dialled := self._dialled.get(leader)) is None:
            channel = leader.server.channel(aio)
            dialled = self._dialled[leader] = channel, Stub(channel)
            await self._hang_up(routing)
        return dialled[1]

    async def _hang_up(self, routing: Routing) -> None:
        """Closes the channels to the leaders that the routing has dropped."""
        dropped = [self._dialled.pop(it) for it in list(self._dialled) if not routing.is_kept(it)]
        for channel, _ in dropped:
            await channel.close()

    async def _send(self, call: Call[Any], attempt: _Attempt[T], timeout: float | None) -> T:
        self._connect()
        if self._members is not None:
            return await self._fail_over(self._members, call, attempt, timeout)
        return await self._send_to_server(
            lambda: attempt(self._stubs[0], timeout, self.target.metadata), is_write=call.is_write
        )

    async def _fail_over(
        self, members: Members, call: Call[Any], attempt: _Attempt[T], timeout: float | None
    ) -> T:
        attempts = Attempts(self.target, members, call, timeout)
        if self._routing and not self.is_closed and (leader := self._routing.leader(call.request)):
            stub, metadata = await self._stub_of(self._routing, leader), attempts.begin()
            try:
                return await attempt(stub, attempts.time_left(), metadata)
            except grpc.RpcError as status:
                if is_transient(status):
                    self._routing.suspect(leader)
                attempts.failed(leader.member, status)
        while not self.is_closed:
            try:
                member = members.choose()
                if not isinstance(member, int):
                    probe = asyncio.wrap_future(member)
                    member = await asyncio.wait_for(probe, attempts.time_left())
            except asyncio.TimeoutError:
                raise attempts.out_of_time() from None
            except Unavailable as error:
                attempts.found_no_member(error)
            else:
                if self.is_closed:
                    break
                metadata = attempts.begin()
                try:
                    return await attempt(self._stubs[member], attempts.time_left(), metadata)
                except grpc.RpcError as status:
                    failure = status
                if attempts.should_ask_others(failure):
                    for other in await asyncio.wrap_future(members.others(member)):
                        try:
                            return await attempt(self._stubs[other], attempts.time_left(), metadata)
                        except grpc.RpcError as status:
                            failure = status if is_transient(status) else failure
                attempts.failed(member, failure)
            await asyncio.sleep(attempts.pause())
        raise attempts.give_up(Unavailable("the client is closed"))

    async def _send_to_server(self, attempt: Callable[[], Awaitable[T]], *, is_write: bool) -> T:
        if is_write and not self._has_answered:
            # So that a write to a server that is not there is known not to have been applied.
            await self._send_to_server(
                lambda: self._stubs[0].check_health(b"", timeout=self.target.timeout),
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
