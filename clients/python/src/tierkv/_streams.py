"""The bookkeeping of watches and pipelines, which both clients share."""

from collections import deque
from collections.abc import Iterable, Iterator

from ._arguments import Data, to_bytes
from ._calls import Call, Scope
from ._errors import Error, FailedPrecondition, InvalidArgument, from_number
from ._operations import Operation, encode_operation
from ._results import Event, Swap, decode_event, decode_swap, decode_value
from .v1 import kv_pb2 as pb

Outcome = bytes | int | Swap | Error | None
"""What the same call would return by itself, or the error that it would raise."""

_MESSAGE_OPERATIONS = 512
_MESSAGE_BYTES = 256 << 10


class WatchState:
    """The events of one message, and how far the caller has come."""

    def __init__(
        self,
        scope: Scope,
        bounds: tuple[Data, Data, Data],
        after: int | None,
        cursor: bytes | None = None,
    ) -> None:
        if cursor is not None and after is not None:
            raise InvalidArgument("give after or cursor, not both")
        if cursor is not None and not (isinstance(cursor, bytes) and cursor):
            raise InvalidArgument("a cursor must be the bytes that a scan or a watch gave")
        prefix, start, end = map(to_bytes, bounds)
        self._request = pb.WatchRequest(
            prefix=prefix,
            start=start,
            end=end,
            namespace=scope.namespace,
            after_sequence=after,
            cursor=cursor,
        )
        self._events: deque[pb.Event] = deque()
        self.sequence = after or 0
        self.cursor = cursor

    def call(self) -> Call[pb.WatchResponse]:
        """Goes on after all that has been received."""
        return Call("Watch", self._request, lambda reply: reply)

    def receive(self, message: pb.WatchResponse) -> None:
        if message.cursor:
            self._request.cursor = message.cursor
        elif self._request.cursor:
            # A server from before shards ignores the cursor, and would skip changes.
            raise InvalidArgument("a cursor needs a sharded namespace")
        else:
            # A member that lags may begin below the point from which it was asked to resume.
            self._request.after_sequence = max(self._request.after_sequence, message.sequence)
        self._events.extend(message.events)
        if not self._events:
            self._catch_up()

    def take(self) -> Event | None:
        if not self._events:
            return None
        event = self._events.popleft()
        if not self._events:
            self._catch_up()
        elif self.cursor is None and self._events[0].sequence != event.sequence:
            self.sequence = event.sequence
        return decode_event(event)

    def _catch_up(self) -> None:
        self.sequence, self.cursor = self._request.after_sequence, self._request.cursor or None


class CursorScanState:
    """The entries of one message, and the cursor that comes with the last."""

    def __init__(self) -> None:
        self._entries: deque[pb.Entry] = deque()
        self._cursor = b""

    @property
    def cursor(self) -> bytes:
        """Where `watch(cursor=...)` follows on from this scan. It is known once that has ended."""
        if self._entries or not self._cursor:
            raise FailedPrecondition("only a whole scan of a sharded namespace has a cursor")
        return self._cursor

    def _receive(self, message: pb.ScanResponse) -> None:
        self._entries.extend(message.entries)
        self._cursor = message.cursor

    def _take(self) -> tuple[bytes, bytes]:
        entry = self._entries.popleft()
        return entry.key, entry.value


class PipelineFeed:
    """Packs operations into messages as gRPC asks for them."""

    def __init__(self, scope: Scope, operations: Iterable[Operation], sync: bool) -> None:
        self._operations = (encode_operation(it, scope.namespace, sync) for it in operations)
        self._failure: Exception | None = None

    def messages(self) -> Iterator[pb.PipelineRequest]:
        operations: list[pb.Operation] = []
        size = 0
        try:
            for operation in self._operations:
                size += operation.ByteSize()
                if operations and (size > _MESSAGE_BYTES or len(operations) == _MESSAGE_OPERATIONS):
                    yield pb.PipelineRequest(operations=operations)
                    operations, size = [], operation.ByteSize()
                operations.append(operation)
        except Exception as failure:
            # gRPC would log it and cancel the call, so the caller would not learn the cause.
            self._failure = failure
        if operations:
            yield pb.PipelineRequest(operations=operations)

    def raise_failure(self) -> None:
        """Comes once all the operations before the failure have been answered."""
        if self._failure is not None:
            raise self._failure


def decode_outcome(outcome: pb.Outcome) -> Outcome:
    match outcome.WhichOneof("kind"):
        case "get":
            return decode_value(outcome.get)
        case "put":
            return outcome.put.sequence
        case "delete":
            return outcome.delete.sequence
        case "compare_and_swap":
            return decode_swap(outcome.compare_and_swap)
    return from_number(outcome.failure.code, outcome.failure.message)
