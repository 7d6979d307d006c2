"""What a transaction has read and written, and its scans. Both clients use it."""

import random
from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from ._arguments import Data, Duration, to_bytes
from ._calls import Call
from ._errors import InvalidArgument
from ._operations import Delete, Put, encode_mutation
from .v1 import kv_pb2 as pb

MOST_ITEMS = 32_768
"""Of reads, and again of writes. Together they are what one request may hold."""

_MOST_ATTEMPTS = 32
_FIRST_PAUSE, _LONGEST_PAUSE = 0.001, 0.2


def pauses() -> Iterator[float]:
    """The seconds to wait between the attempts at a transaction."""
    for attempt in range(_MOST_ATTEMPTS - 1):
        yield random.uniform(0, min(_FIRST_PAUSE * 2**attempt, _LONGEST_PAUSE))


def plain_name(namespace: str) -> str:
    """The default namespace has two names."""
    return "" if namespace == "default" else namespace


@dataclass
class Lease:
    """The snapshot that a transaction reads."""

    granted: pb.CreateSnapshotResponse = field(default_factory=pb.CreateSnapshotResponse)
    is_final: bool = False
    """Until a read has succeeded, a snapshot of one prefix can take its place."""


def without_snapshot(commit: Call[int]) -> Call[int] | None:
    """A transaction that read nothing needs no snapshot. None if it did read."""
    request = commit.request
    if not isinstance(request, pb.BatchRequest) or request.conditions:
        return None
    return replace(commit, request=pb.BatchRequest(mutations=request.mutations, sync=request.sync))


@dataclass
class Span:
    """The keys from `start` up to, but not including, `end`."""

    namespace: str
    start: bytes
    end: bytes | None

    def is_empty(self) -> bool:
        return self.end is not None and self.end <= self.start


class Footprint:
    def __init__(self) -> None:
        self.has_ended = False
        self._writes: dict[tuple[str, bytes], pb.Mutation] = {}
        self._order: list[tuple[str, bytes]] = []
        self._keys: set[tuple[str, bytes]] = set()
        self._spans: list[Span] = []

    def is_own(self, namespace: str, key: bytes) -> bool:
        """Whether the transaction has written the key. If not, the key now counts as read."""
        self._check_open()
        place = (namespace, key)
        if place not in self._writes and place not in self._keys:
            self._admit_read()
            self._keys.add(place)
        return place in self._writes

    def own(self, namespace: str, key: bytes) -> bytes | None:
        mutation = self._writes[namespace, key]
        return mutation.put.value if mutation.HasField("put") else None

    def write(self, namespace: str, key: Data, value: Data | None, ttl: Duration | None) -> None:
        self._check_open()
        place = (namespace, to_bytes(key))
        change = Delete(key) if value is None else Put(key, value, ttl=ttl)
        mutation = encode_mutation(change, namespace)
        if place not in self._writes:
            if len(self._writes) >= MOST_ITEMS:
                raise InvalidArgument(f"a transaction may write at most {MOST_ITEMS} keys")
            insort(self._order, place)
        self._writes[place] = mutation

    def add_span(self, span: Span) -> None:
        self._admit_read()
        self._spans.append(span)

    def next_write(self, span: Span, reverse: bool) -> bytes | None:
        """The first of its own writes that a scan of `span` meets."""
        self._check_open()
        first = bisect_left(self._order, (span.namespace, span.start))
        end = (span.namespace + "\0", b"") if span.end is None else (span.namespace, span.end)
        last = bisect_left(self._order, end) - 1
        return self._order[last if reverse else first][1] if first <= last else None

    def commit(self, snapshot: int, sync: bool) -> Call[int] | None:
        """Ends it. None if there is nothing to send."""
        self._check_open()
        self.has_ended = True
        if not self._writes:
            return None
        request = pb.BatchRequest(
            mutations=self._writes.values(), sync=sync, snapshot=snapshot, release_snapshot=True
        )
        for namespace, key in self._keys:
            request.conditions.add(namespace=namespace, key=key, unchanged=True)
        for span in self._spans:
            end = span.end or b""
            request.conditions.add(namespace=span.namespace, key=span.start, unchanged_until=end)
        return Call("Batch", request, lambda reply: reply.sequence, is_write=True)

    def _admit_read(self) -> None:
        if len(self._keys) + len(self._spans) >= MOST_ITEMS:
            raise InvalidArgument(f"a transaction may read at most {MOST_ITEMS} keys and ranges")

    def _check_open(self) -> None:
        if self.has_ended:
            raise InvalidArgument("the transaction has ended")


class Overlay:
    """Lays a transaction's writes over the entries of one scan, and notes how far it came."""

    def __init__(
        self,
        footprint: Footprint,
        namespace: str,
        bounds: tuple[Data, Data, Data],
        limit: int | None,
        reverse: bool,
        keys_only: bool,
    ) -> None:
        if limit is not None and limit < 0:
            raise InvalidArgument(f"limit must not be negative, but is {limit}")
        prefix, start, end = map(to_bytes, bounds)
        stem = prefix.rstrip(b"\xff")
        past_prefix = stem[:-1] + bytes([stem[-1] + 1]) if stem else b""
        last = min(filter(None, [end, past_prefix]), default=None)
        self._whole = Span(namespace, max(prefix, start), last)
        self._rest = Span(namespace, self._whole.start, last)
        self._covered: Span | None = None
        self._footprint, self._reverse, self._keys_only = footprint, reverse, keys_only
        self._remaining = limit

    @property
    def is_done(self) -> bool:
        return self._remaining == 0 or self._rest.is_empty()

    @property
    def start(self) -> bytes:
        return self._rest.start

    def call(self, snapshot: int) -> Call[pb.ScanResponse]:
        """Asks for the rest. Own deletes can hide entries, so it may take several such calls."""
        request = pb.ScanRequest(
            namespace=self._rest.namespace,
            start=self._rest.start,
            end=self._rest.end,
            limit=self._remaining,
            reverse=self._reverse,
            keys_only=self._keys_only,
            snapshot=snapshot,
        )
        return Call("Scan", request, lambda reply: reply)

    def up_to(self, stored: pb.Entry | None) -> Iterator[tuple[bytes, bytes]]:
        """Yields its own writes as far as the next stored entry, and that. None is the end."""
        while not self.is_done:
            key = self._footprint.next_write(self._rest, self._reverse)
            if key is not None and (stored is None or self._comes_first(key, stored.key)):
                value = self._footprint.own(self._rest.namespace, key)
            elif stored is not None:
                key, value = stored.key, stored.value
            else:
                self._cover(self._whole.start, self._whole.end)
                self._remaining = 0
                return
            self._pass(key)
            if value is not None:
                if self._remaining is not None:
                    self._remaining -= 1
                yield key, b"" if self._keys_only else value
            if stored is not None and key == stored.key:
                return

    def _comes_first(self, own: bytes, stored: bytes) -> bool:
        return own >= stored if self._reverse else own <= stored

    def _pass(self, key: bytes) -> None:
        if self._reverse:
            self._cover(key, self._whole.end)
            self._rest.end = key
        else:
            self._cover(self._whole.start, key + b"\0")
            self._rest.start = key + b"\0"

    def _cover(self, start: bytes, end: bytes | None) -> None:
        if self._covered is None:
            span = Span(self._whole.namespace, start, end)
            self._footprint.add_span(span)
            self._covered = span
        self._covered.start, self._covered.end = start, end
