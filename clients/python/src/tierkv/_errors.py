"""The exceptions, and which one each gRPC status becomes."""

import grpc


class Error(Exception):
    """The base of every error that tierkv raises."""


class InvalidArgument(Error, ValueError):
    """The request is malformed, or a key or value is too large. Repeating it will not help."""


class NotFound(Error):
    """There is no such namespace, or the snapshot has ended. A missing key is not an error."""


class AlreadyExists(Error):
    """A namespace or backup has that name."""


class FailedPrecondition(Error):
    """The server is not set up for the call, or it goes beyond a sharded namespace's prefix."""


class Unauthenticated(Error):
    """The token is missing, wrong or revoked."""


class PermissionDenied(Error):
    """The token's role is too weak."""


class HistoryLost(Error):
    """The server no longer has the changes that a watch needs. Start again from a snapshot."""


class Conflict(Error):
    """Something that a transaction read has changed. Nothing was written, so it can be repeated."""


class TooOld(Conflict):
    """A transaction began too long ago, or too many writes ago, to be checked."""


class ResourceExhausted(Error):
    """A limit was met or a disk is full. The message says which."""


class Unavailable(Error):
    """The server could not be reached. Nothing was changed."""


class Interrupted(Unavailable):
    """A stream broke after its first message."""


class DeadlineExceeded(Error):
    """The call took longer than the client's timeout. Nothing was changed."""


class OutcomeUnknown(Error):
    """A write got no answer. It may have been applied, so repeat it only if that is harmless."""


class StorageError(Error):
    """The server met damaged data or an I/O error."""


class ConditionFailed(Error):
    """A batch was not applied, because the condition at `index` did not hold."""

    def __init__(self, index: int) -> None:
        super().__init__(index)
        self.index = index

    def __str__(self) -> str:
        return f"condition {self.index} of the batch does not hold"


_BY_CODE: dict[grpc.StatusCode, type[Error]] = {
    grpc.StatusCode.INVALID_ARGUMENT: InvalidArgument,
    grpc.StatusCode.NOT_FOUND: NotFound,
    grpc.StatusCode.ALREADY_EXISTS: AlreadyExists,
    grpc.StatusCode.FAILED_PRECONDITION: FailedPrecondition,
    grpc.StatusCode.UNAUTHENTICATED: Unauthenticated,
    grpc.StatusCode.PERMISSION_DENIED: PermissionDenied,
    grpc.StatusCode.ABORTED: Conflict,
    grpc.StatusCode.OUT_OF_RANGE: HistoryLost,
    grpc.StatusCode.RESOURCE_EXHAUSTED: ResourceExhausted,
    grpc.StatusCode.UNAVAILABLE: Unavailable,
    grpc.StatusCode.CANCELLED: Unavailable,
    grpc.StatusCode.DEADLINE_EXCEEDED: DeadlineExceeded,
    grpc.StatusCode.DATA_LOSS: StorageError,
    grpc.StatusCode.INTERNAL: StorageError,
}
_BY_NUMBER = {code.value[0]: kind for code, kind in _BY_CODE.items()}


def from_status(status: grpc.RpcError, *, is_write: bool = False) -> Error:
    kind = _BY_CODE.get(status.code(), Error)
    message = status.details() or status.code().name
    if status.code() == grpc.StatusCode.UNIMPLEMENTED and not status.details():
        message = "the server is too old for this call"
    if is_write and kind in (Unavailable, DeadlineExceeded, Error):
        return OutcomeUnknown(f"the write may have been applied: {message}")
    return kind(message)


def from_broken_stream(status: grpc.RpcError, *, is_write: bool) -> Error:
    error = from_status(status, is_write=is_write)
    return Interrupted(str(error)) if isinstance(error, Unavailable) else error


def is_sharding_refusal(error: Error) -> bool:
    """Whether the call needs more than a sharded namespace promises. Nothing was written."""
    return isinstance(error, FailedPrecondition) and "sharded" in str(error)


def from_number(code: int, message: str) -> Error:
    return _BY_NUMBER.get(code, Error)(message)
