"""Makes calls on a blocking channel, and repeats those that are safe to repeat."""

import time
from collections.abc import Callable, Generator, Iterator
from typing import Any, Generic, TypeVar

import grpc

from ._calls import Call
from ._errors import OutcomeUnknown, Unavailable, from_status
from ._target import HEALTH_CHECK, Target
from .v1 import kv_pb2 as pb
from .v1.kv_pb2_grpc import KvStub

T = TypeVar("T")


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
            raise from_status(status, is_write=self._call.is_write) from None
        return None if reply is None else self._call.decode(reply)

    def cancel(self) -> None:
        self._replies.cancel()


class Connection:
    def __init__(self, target: Target) -> None:
        self.target = target
        self.is_closed = False
        if target.credentials is None:
            self._channel = grpc.insecure_channel(target.address, target.options)
        else:
            self._channel = grpc.secure_channel(target.address, target.credentials, target.options)
        self._stub: Any = KvStub(self._channel)  # type: ignore[no-untyped-call]
        self._has_answered = False

    def close(self) -> None:
        self.is_closed = True
        self._channel.close()

    def unary(self, call: Call[T]) -> T:
        method, metadata = getattr(self._stub, call.method), self.target.metadata
        timeout = None if call.is_slow else self.target.timeout
        return call.decode(
            self._send(lambda: method(call.request, timeout, metadata), is_write=call.is_write)
        )

    def open(self, call: Call[T]) -> Stream[T]:
        method = getattr(self._stub, call.method)
        return self._send(
            lambda: Stream(call, method(call.request, metadata=self.target.metadata)),
            is_write=call.is_write,
        )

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
        replies = self._send(
            lambda: self._stub.Pipeline(requests, metadata=self.target.metadata), is_write=True
        )
        try:
            yield from replies
        except grpc.RpcError as status:
            self._has_answered = False
            raise from_status(status, is_write=True) from None
        finally:
            replies.cancel()

    def _send(self, attempt: Callable[[], T], *, is_write: bool) -> T:
        if is_write and not self._has_answered:
            # So that a write to a server that is not there is known not to have been applied.
            check: Any = self._channel.unary_unary(HEALTH_CHECK)
            self._send(lambda: check(b"", self.target.timeout), is_write=False)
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
