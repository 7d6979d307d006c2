"""Decides, for both clients, whether a call to a cluster is repeated and what is raised if not."""

import random
import time
from typing import Any

import grpc

from ._calls import Call
from ._errors import (
    AlreadyExists,
    Conflict,
    DeadlineExceeded,
    Error,
    FailedPrecondition,
    HistoryLost,
    Interrupted,
    InvalidArgument,
    NotFound,
    OutcomeUnknown,
    Unavailable,
    from_status,
)
from ._members import Members
from ._target import Metadata, Target

_WRITES = {"Put", "Delete", "DeleteRange", "Batch", "CompareAndSwap"}
_UNDER_ONE_ID = _WRITES | {"CreateNamespace", "DropNamespace", "ConfigureNamespace"}
_READS = {"Get", "MultiGet", "Scan", "Watch", "ListNamespaces", "ListShards"}
_SNAPSHOTS = {"CreateSnapshot", "RenewSnapshot", "ReleaseSnapshot"}
_REPEATED = _UNDER_ONE_ID | _READS | _SNAPSHOTS | {"Pipeline", "SplitShard"}
"""The other methods act on the node that is asked, or are not safe to do twice."""

_TRANSIENT = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.UNKNOWN, grpc.StatusCode.CANCELLED)
_VERDICTS = (Conflict, HistoryLost, AlreadyExists, NotFound, FailedPrecondition, InvalidArgument)
"""These judge the write itself, which the cluster does after it has looked up the id."""
_FIRST_PAUSE, _LONGEST_PAUSE = 0.01, 0.25


def is_transient(status: grpc.RpcError) -> bool:
    """Whether another attempt, or another member, may do better."""
    return status.code() in _TRANSIENT


def _was_not_sent(status: grpc.RpcError) -> bool:
    """Any other failure leaves doubt: grpcio reports a refusal and a broken connection alike."""
    return (status.details() or "").startswith("failed to connect to all addresses")


class Attempts:
    """The history of one call. A method that raises ends the call."""

    def __init__(
        self, target: Target, members: Members, call: Call[Any], timeout: float | None
    ) -> None:
        self._target, self._members, self._call = target, members, call
        self._id = members.next_request_id() if call.method in _UNDER_ONE_ID else None
        self._started = time.monotonic()
        self._deadline = None if timeout is None else self._started + timeout
        self._begun, self._pause = 0, _FIRST_PAUSE
        self._is_in_doubt = False
        self._last_error: Error | None = None

    def time_left(self) -> float | None:
        return None if self._deadline is None else max(0, self._deadline - time.monotonic())

    def begin(self) -> Metadata:
        """The headers of the next attempt."""
        self._check_patience()
        number, self._begun = self._begun, self._begun + 1
        if self._id is None:
            return self._target.metadata
        return (*self._target.metadata, ("tierkv-request", f"{self._id}.{number}"))

    def should_ask_others(self, status: grpc.RpcError) -> bool:
        """A member that has restarted has lost history that another may still have."""
        return self._call.method == "Watch" and status.code() == grpc.StatusCode.OUT_OF_RANGE

    def failed(self, member: int | None, status: grpc.RpcError) -> None:
        error = from_status(status)
        if is_transient(status):
            self._members.suspect(member)
            self._is_in_doubt |= not _was_not_sent(status)
            self._last_error = Unavailable(str(error))
            return
        if isinstance(error, _VERDICTS):
            raise error from None
        self._is_in_doubt |= isinstance(error, DeadlineExceeded)
        raise self.give_up(error) from None

    def found_no_member(self, error: Unavailable) -> None:
        self._last_error = error

    def pause(self) -> float:
        """How long to wait before the next attempt. It is random, to spread out the callers."""
        self._check_patience()
        pause, self._pause = self._pause, min(2 * self._pause, _LONGEST_PAUSE)
        return min(pause * random.uniform(0.5, 1), self.time_left() or pause)

    def out_of_time(self) -> Error:
        cause = "" if self._last_error is None else f", after this: {self._last_error}"
        return self.give_up(DeadlineExceeded(f"the deadline passed{cause}"))

    def give_up(self, error: Error) -> Error:
        if self._call.is_write and self._is_in_doubt:
            return OutcomeUnknown(f"the write may have been applied: {error}")
        return error

    def _check_patience(self) -> None:
        if self.time_left() == 0:
            raise self.out_of_time() from None
        if self._last_error is not None and time.monotonic() >= self._started + self._patience():
            raise self.give_up(self._last_error) from None

    def _patience(self) -> float:
        """No repeat begins later, which leaves it half of the request window to arrive in."""
        if self._members.request_window is None:
            return self._target.retry_for
        if self._call.method in _REPEATED:
            return self._members.request_window / 2
        return 0 if self._begun else self._target.retry_for


def may_resume_watch(target: Target, error: Error) -> bool:
    """In a cluster, history counts as lost only once a new watch is refused by every member."""
    return isinstance(error, Unavailable) or (target.is_cluster and isinstance(error, HistoryLost))


def may_repeat_transaction(target: Target, error: Error) -> bool:
    """A cluster's snapshot lives on one node, and is gone when that node is."""
    has_expired = isinstance(error, NotFound) and "the snapshot has expired" in str(error)
    is_lost = has_expired or isinstance(error, Interrupted)
    return isinstance(error, Conflict) or (target.is_cluster and is_lost)
