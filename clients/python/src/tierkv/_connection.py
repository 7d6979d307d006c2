"""Makes calls on blocking channels, and repeats those that are safe to repeat."""

import time
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from typing import Any, Generic, TypeVar

import grpc

from ._attempts import Attempts, is_transient
from ._calls import Call, reach_member
from ._errors import OutcomeUnknown, Unavailable, from_broken_stream, from_status
from ._members import Members
from ._routing import Routing
from ._target import Metadata, Stub, Target
from .v1 import kv_pb2 as pb

T = TypeVar("T")
_Attempt = Callable[[Any, float | None, Metadata], T]
"""Sends a call on a stub, with a timeout and headers."""


class Stream(Generic[T]):
    """A streamed answer, whose first message has arrived."""

    def __init__(self, call: Call[T], replies: Any) -> None:
        self._call, self._replies = call, replies
        self._first = next(replies, None)

    def read(self) -> T | None:
        """None at the end."""
        reply, self._first = self._first, None
        try:
            reply = next(self._replies, None) if reply is None else reply
        except grpc.RpcError as status:
            raise from_broken_stream(status, is_write=self._call.is_write) from None
        return None if reply is None else self._call.decode(reply)

    def cancel(self) -> None:
        self._replies.cancel()


class Connection:
    def __init__(self, target: Target) -> None:
        self.target = target
        self.is_closed = False
        self._channels = [server.channel() for server in target.servers]
        self._stubs: list[Any] = list(map(Stub, self._channels))
        self._members = Members(target, self._channels) if target.is_cluster else None
        self._routing = self._members and Routing(target, self._members)
        self._has_answered = False

    def close(self) -> None:
        self.is_closed = True
        if self._routing is not None:
            self._routing.close()
        for channel in self._channels:
            channel.close()

    def unary(self, call: Call[T]) -> T:
        def attempt(stub: Any, timeout: float | None, metadata: Metadata) -> Any:
            return getattr(stub, call.method)(call.request, timeout, metadata)

        return call.decode(self._send(call, attempt, None if call.is_slow else self.target.timeout))

    def open(self, call: Call[T]) -> Stream[T]:
        def attempt(stub: Any, _timeout: float | None, metadata: Metadata) -> Stream[T]:
            return Stream(call, getattr(stub, call.method)(call.request, metadata=metadata))

        return self._send(call, attempt, None)

    def stream(self, call: Call[T]) -> Generator[T, None, None]:
        stream = self.open(call)
        try:
            while (reply := stream.read()) is not None:
                yield reply
        finally:
            stream.cancel()

    def pipeline(
        self, requests: Iterator[pb.PipelineRequest]
    ) -> Generator[pb.PipelineResponse, None, None]:
        def reach(stub: Any, timeout: float | None, metadata: Metadata) -> Any:
            stub.Locate(pb.LocateRequest(), timeout, metadata)
            return stub

        def start(stub: Any) -> Any:
            return stub.Pipeline(requests, metadata=self.target.metadata)

        if self._members is None:
            replies = self._send_to_server(lambda: start(self._stubs[0]), is_write=True)
        else:
            replies = start(self._send(reach_member(), reach, self.target.timeout))
        try:
            yield from replies
        except grpc.RpcError as status:
            self._has_answered = False
            raise from_status(status, is_write=True) from None
        finally:
            replies.cancel()

    def _send(self, call: Call[Any], attempt: _Attempt[T], timeout: float | None) -> T:
        if self._members is not None:
            return self._fail_over(self._members, call, attempt, timeout)
        return self._send_to_server(
            lambda: attempt(self._stubs[0], timeout, self.target.metadata), is_write=call.is_write
        )

    def _fail_over(
        self, members: Members, call: Call[Any], attempt: _Attempt[T], timeout: float | None
    ) -> T:
        attempts = Attempts(self.target, members, call, timeout)
        if self._routing and not self.is_closed and (leader := self._routing.leader(call.request)):
            metadata = attempts.begin()
            try:
                return attempt(leader.stub, attempts.time_left(), metadata)
            except grpc.RpcError as status:
                if is_transient(status):
                    self._routing.suspect(leader)
                attempts.failed(leader.member, status)
        while not self.is_closed:
            try:
                choice = members.choose()
                member = choice if isinstance(choice, int) else choice.result(attempts.time_left())
            except futures.TimeoutError:
                raise attempts.out_of_time() from None
            except Unavailable as error:
                attempts.found_no_member(error)
            else:
                if self.is_closed:
                    break
                metadata = attempts.begin()
                try:
                    return attempt(self._stubs[member], attempts.time_left(), metadata)
                except grpc.RpcError as status:
                    failure = status
                if attempts.should_ask_others(failure):
                    for other in members.others(member).result():
                        try:
                            return attempt(self._stubs[other], attempts.time_left(), metadata)
                        except grpc.RpcError as status:
                            failure = status if is_transient(status) else failure
                attempts.failed(member, failure)
            time.sleep(attempts.pause())
        raise attempts.give_up(Unavailable("the client is closed"))

    def _send_to_server(self, attempt: Callable[[], T], *, is_write: bool) -> T:
        if is_write and not self._has_answered:
            # So that a write to a server that is not there is known not to have been applied.
            check = self._stubs[0].check_health
            self._send_to_server(lambda: check(b"", self.target.timeout), is_write=False)
        pauses = self.target.pauses()
        while not self.is_closed:
            try:
                answer = attempt()
            except grpc.RpcError as status:
                error = from_status(status, is_write=is_write)
            else:
                self._has_answered = True
                return answer
            self._has_answered = not isinstance(error, Unavailable | OutcomeUnknown)
            if not isinstance(error, Unavailable) or (pause := next(pauses, None)) is None:
                raise error
            time.sleep(pause)
        raise Unavailable("the client is closed")
