"""The parts of batches and pipelines. One that names no namespace uses its client's."""

from dataclasses import KW_ONLY, dataclass, field

from ._arguments import Data, Duration, optional_bytes, to_bytes, to_milliseconds
from .v1 import kv_pb2 as pb


@dataclass(frozen=True)
class _InNamespace:
    namespace: str | None = field(default=None, kw_only=True)

    def _namespace_or(self, default: str) -> str:
        return default if self.namespace is None else self.namespace


@dataclass(frozen=True)
class Get(_InNamespace):
    """Reads a key, in a pipeline."""

    key: Data

    def _encode(self, namespace: str) -> pb.GetRequest:
        return pb.GetRequest(key=to_bytes(self.key), namespace=self._namespace_or(namespace))


@dataclass(frozen=True)
class Put(_InNamespace):
    """Stores a key, in a batch or a pipeline."""

    key: Data
    value: Data
    _: KW_ONLY
    ttl: Duration | None = None

    def _encode(self, namespace: str, sync: bool) -> pb.PutRequest:
        return pb.PutRequest(
            key=to_bytes(self.key),
            value=to_bytes(self.value),
            ttl_ms=to_milliseconds("ttl", self.ttl),
            namespace=self._namespace_or(namespace),
            sync=sync,
        )


@dataclass(frozen=True)
class Delete(_InNamespace):
    """Removes a key, in a batch or a pipeline."""

    key: Data

    def _encode(self, namespace: str, sync: bool) -> pb.DeleteRequest:
        namespace = self._namespace_or(namespace)
        return pb.DeleteRequest(key=to_bytes(self.key), namespace=namespace, sync=sync)


@dataclass(frozen=True, kw_only=True)
class DeleteRange(_InNamespace):
    """Removes a range, in a batch. A range with no bounds needs `all`."""

    prefix: Data = b""
    start: Data = b""
    end: Data = b""
    all: bool = False

    def _encode(self, namespace: str, sync: bool) -> pb.DeleteRangeRequest:
        return pb.DeleteRangeRequest(
            prefix=to_bytes(self.prefix),
            start=to_bytes(self.start),
            end=to_bytes(self.end),
            all=self.all,
            namespace=self._namespace_or(namespace),
            sync=sync,
        )


@dataclass(frozen=True)
class CompareAndSwap(_InNamespace):
    """Changes a key if it has the expected value, in a pipeline. None stands for an absent key."""

    key: Data
    expected: Data | None
    value: Data | None
    _: KW_ONLY
    ttl: Duration | None = None

    def _encode(self, namespace: str, sync: bool) -> pb.CompareAndSwapRequest:
        return pb.CompareAndSwapRequest(
            key=to_bytes(self.key),
            expected=optional_bytes(self.expected),
            value=optional_bytes(self.value),
            ttl_ms=to_milliseconds("ttl", self.ttl),
            namespace=self._namespace_or(namespace),
            sync=sync,
        )


@dataclass(frozen=True)
class Equals(_InNamespace):
    """A batch's condition: the key has exactly this value."""

    key: Data
    value: Data


@dataclass(frozen=True)
class Exists(_InNamespace):
    """A batch's condition: the key has some value."""

    key: Data


@dataclass(frozen=True)
class Absent(_InNamespace):
    """A batch's condition: the key has no value."""

    key: Data


Mutation = Put | Delete | DeleteRange
Operation = Get | Put | Delete | CompareAndSwap
Condition = Equals | Exists | Absent


def encode_mutation(mutation: Mutation, namespace: str) -> pb.Mutation:
    match mutation:
        case Put():
            return pb.Mutation(put=mutation._encode(namespace, False))
        case Delete():
            return pb.Mutation(delete=mutation._encode(namespace, False))
        case DeleteRange():
            return pb.Mutation(delete_range=mutation._encode(namespace, False))
    raise TypeError(f"a batch takes Put, Delete and DeleteRange, not {type(mutation).__name__}")


def encode_operation(operation: Operation, namespace: str, sync: bool) -> pb.Operation:
    match operation:
        case Get():
            return pb.Operation(get=operation._encode(namespace))
        case Put():
            return pb.Operation(put=operation._encode(namespace, sync))
        case Delete():
            return pb.Operation(delete=operation._encode(namespace, sync))
        case CompareAndSwap():
            return pb.Operation(compare_and_swap=operation._encode(namespace, sync))
    kind = type(operation).__name__
    raise TypeError(f"a pipeline takes Get, Put, Delete and CompareAndSwap, not {kind}")


def encode_condition(condition: Condition, namespace: str) -> pb.Condition:
    if not isinstance(condition, Condition):
        raise TypeError(f"a condition is Equals, Exists or Absent, not {type(condition).__name__}")
    key, namespace = to_bytes(condition.key), condition._namespace_or(namespace)
    if isinstance(condition, Equals):
        return pb.Condition(key=key, namespace=namespace, equals=to_bytes(condition.value))
    return pb.Condition(key=key, namespace=namespace, exists=isinstance(condition, Exists))
