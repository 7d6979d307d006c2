"""The members of a cluster, and which of them calls go to. Both clients use it."""

import itertools
import os
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import grpc

from ._errors import Error, InvalidArgument, Unavailable
from ._target import Target
from .v1 import kv_pb2 as pb
from .v1.kv_pb2_grpc import KvStub

_FRESH_FOR = 2.0
"""An older choice is still used, while a probe looks for a better one."""
_PROBE_TIMEOUT = 10.0
_WAIT_AFTER_READY, _WAIT_AFTER_UNREADY = 0.2, 1.0
"""How much longer the others may take once a ready member has answered, or one that is not."""

_Answer = pb.LocateResponse | Error


def best(answers: list[_Answer]) -> tuple[int, pb.LocateResponse]:
    """The leader, else a ready member, else any node. Of equals, the one that was named first."""
    nodes = [(at, it) for at, it in enumerate(answers) if not isinstance(it, Error)]
    if not nodes:
        raise Unavailable(f"cannot connect to any member: {'; '.join(map(str, answers))}")
    return max(nodes, key=lambda it: (it[1].ready, it[1].leader, bool(it[1].cluster_id)))


def in_background(work: Callable[[], Any]) -> Future[Any]:
    """Its future is already running, so that no waiter can cancel it for the others."""
    future: Future[Any] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="tierkv-probe", daemon=True).start()
    return future


class Members:
    """Probes run on blocking channels in a thread, so that threads and tasks can wait alike."""

    def __init__(self, target: Target, channels: list[grpc.Channel]) -> None:
        self._names = [server.address for server in target.servers]
        self.channels = channels
        self.stubs: list[Any] = list(map(KvStub, channels))
        self._client_id, self._writes = os.urandom(8).hex(), itertools.count()
        self._cluster_id = ""
        self._nodes = [0] * len(channels)
        self._lock = threading.Lock()
        self._chosen: int | None = None
        self._probe: Future[int] | None = None
        self._probed_at = 0.0
        self.request_window: float | None = None
        """For how long the cluster recognises a repeated write. None until a member answers."""

    def close(self) -> None:
        for channel in self.channels:
            channel.close()

    def next_request_id(self) -> str:
        with self._lock:
            return f"{self._client_id}{next(self._writes):016x}"

    def member_of(self, node: int) -> int | None:
        """The endpoint at which the node with this number last answered."""
        return next((at for at, it in enumerate(self._nodes) if it == node), None)

    def is_member(self, node: pb.LocateResponse) -> bool:
        """Whether this answer is from the cluster that the client keeps to."""
        return bool(node.cluster_id) and node.cluster_id == self._cluster_id

    def choose(self) -> int | Future[int]:
        """The member to call, or after a failure the probe that all callers wait for."""
        with self._lock:
            if self._chosen is not None and time.monotonic() < self._probed_at + _FRESH_FOR:
                return self._chosen
            if self._probe is None:
                self._probe = in_background(self._choose_afresh)
            return self._probe if self._chosen is None else self._chosen

    def suspect(self, member: int | None) -> None:
        """Makes the next call choose afresh, if `member` is still the choice."""
        with self._lock:
            if self._chosen == member:
                self._chosen = None

    def others(self, tried: int) -> Future[list[int]]:
        """The ready members other than `tried`."""

        def find() -> list[int]:
            answers = enumerate(self._ask(stop_at_leader=False))
            return [
                at for at, it in answers if at != tried and not isinstance(it, Error) and it.ready
            ]

        return in_background(find)

    def _choose_afresh(self) -> int:
        chosen, is_first = None, self.request_window is None
        try:
            answers = self._ask(stop_at_leader=not is_first)
            # At first a stranger is a mistake in the settings. Later the rest can still serve.
            for answer in answers:
                if is_first and isinstance(answer, InvalidArgument):
                    raise answer
            chosen, node = best(answers)
            self.request_window = node.request_window_ms / 1000
            return chosen
        finally:
            with self._lock:
                self._chosen, self._probe, self._probed_at = chosen, None, time.monotonic()

    def _ask(self, *, stop_at_leader: bool) -> list[_Answer]:
        """Asks all at once, so that a dead or paused member costs little."""
        answers: list[_Answer] = [Unavailable(f"{name}: no answer") for name in self._names]
        try:
            calls = [it.Locate.future(pb.LocateRequest(), _PROBE_TIMEOUT) for it in self.stubs]
        except ValueError:
            raise Unavailable("the client is closed") from None
        ended: queue.SimpleQueue[int] = queue.SimpleQueue()
        for member, call in enumerate(calls):
            call.add_done_callback(partial(lambda member, _: ended.put(member), member))
        deadline = time.monotonic() + _PROBE_TIMEOUT
        for _ in calls:
            try:
                member = ended.get(timeout=max(0, deadline - time.monotonic()))
            except queue.Empty:
                break
            node = answers[member] = self._check(self._names[member], calls[member])
            if not isinstance(node, Error):
                self._nodes[member] = node.node if self.is_member(node) else 0
                if stop_at_leader and node.ready and node.leader:
                    break
                wait = _WAIT_AFTER_READY if node.ready else _WAIT_AFTER_UNREADY
                deadline = min(deadline, time.monotonic() + wait)
        for call in calls:
            call.cancel()
        return answers

    def _check(self, name: str, call: Any) -> _Answer:
        # A server from before clusters does not know the method.
        if call.code() not in (grpc.StatusCode.OK, grpc.StatusCode.UNIMPLEMENTED):
            return Unavailable(f"{name}: {call.details()}")
        node = call.result() if call.code() == grpc.StatusCode.OK else pb.LocateResponse()
        if not node.peer_address:
            return InvalidArgument(
                f"{name} is not a cluster node, so it cannot be one of several endpoints"
            )
        # Request ids and sequence numbers mean nothing in another cluster.
        if node.ready:
            self._cluster_id = self._cluster_id or node.cluster_id
            if node.cluster_id != self._cluster_id:
                return InvalidArgument(
                    f"{name} is in another cluster than the endpoint that answered first"
                )
        return node
