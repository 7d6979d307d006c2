"""Where a client connects, with what credentials, and how patiently."""

import codecs
import os
import random
import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import grpc

from ._arguments import Duration, to_seconds
from ._errors import InvalidArgument
from .v1.cluster_pb2_grpc import ClusterStub
from .v1.kv_pb2_grpc import KvStub

File = str | os.PathLike[str]
Metadata = tuple[tuple[str, str], ...]

_ENDPOINT = re.compile(r"(?:(https?)://)?((\[[^\]\s]+\]|[^\s:/\[\]]+):(\d{1,5}))/?")
_LOOPBACK = re.compile(r"localhost|127(\.\d+){3}|\[::1\]")

_OPTIONS = {
    # The server bounds both, and names the limit when it refuses.
    "grpc.max_receive_message_length": -1,
    "grpc.max_send_message_length": -1,
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 1000,
    # Otherwise a quiet watch would never notice that its server's machine is gone.
    "grpc.keepalive_time_ms": 30_000,
    "grpc.http2.max_pings_without_data": 0,
    "grpc.use_local_subchannel_pool": 1,
}
# With other members to turn to, one that is silent for five seconds is left.
_MEMBER_OPTIONS = _OPTIONS | {
    "grpc.keepalive_time_ms": 2000,
    # Which of these two bounds a ping depends on the version of gRPC.
    "grpc.keepalive_timeout_ms": 3000,
    "grpc.http2.ping_timeout_ms": 3000,
    # In spite of its name, this bounds an attempt to connect.
    "grpc.min_reconnect_backoff_ms": 5000,
}


class Stub(KvStub, ClusterStub):
    """The methods of both services, and the health check."""

    def __init__(self, channel: Any) -> None:
        KvStub.__init__(self, channel)  # type: ignore[no-untyped-call]
        ClusterStub.__init__(self, channel)  # type: ignore[no-untyped-call]
        self.check_health = channel.unary_unary("/grpc.health.v1.Health/Check")


@dataclass(frozen=True)
class Server:
    address: str
    credentials: grpc.ChannelCredentials | None
    options: list[tuple[str, int]]

    def channel(self, api: Any = grpc) -> Any:
        """`api` is `grpc` or `grpc.aio`."""
        if self.credentials is None:
            return api.insecure_channel(self.address, self.options)
        return api.secure_channel(self.address, self.credentials, self.options)


@dataclass(frozen=True)
class Target:
    servers: list[Server]
    metadata: Metadata = field(repr=False)
    timeout: float | None
    retry_for: float

    @property
    def is_cluster(self) -> bool:
        return len(self.servers) > 1

    def server_at(self, address: str) -> Server | None:
        """Another member, with TLS if any endpoint has it. None if the address is malformed."""
        try:
            server = _server(address, [None, None, None], _MEMBER_OPTIONS)
        except InvalidArgument:
            return None
        secure = (it.credentials for it in self.servers if it.credentials is not None)
        return replace(server, credentials=next(secure, None))

    def pauses(self, *, forever: bool = False) -> Iterator[float]:
        """The waits between attempts. The clock starts at the first, which follows a failure."""
        end, pause = time.monotonic() + self.retry_for, 0.02
        while forever or time.monotonic() < end:
            yield pause * random.uniform(0.5, 1)
            pause = min(2 * pause, 0.5)


def _read_text(file: File) -> str:
    """Editors and shells on Windows add a byte-order mark, or save UTF-16."""
    data = Path(file).read_bytes()
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")


def _read_pem(file: File | None) -> bytes | None:
    if file is None:
        return None
    text = _read_text(file)
    if "-----BEGIN " not in text:
        raise InvalidArgument(f"{os.fspath(file)!r} is not a PEM file")
    return text.encode()


def _metadata(token: str | None, token_file: File | None) -> Metadata:
    if token_file is not None:
        if token is not None:
            raise InvalidArgument("give token or token_file, not both")
        token = _read_text(token_file)
    if token is None:
        return ()
    if not re.fullmatch(r"[!-~]+", token.strip()):
        raise InvalidArgument("a token must be one word of ASCII characters")
    return (("authorization", f"Bearer {token.strip()}"),)


def _server(endpoint: str, pems: list[bytes | None], options: dict[str, int]) -> Server:
    parts = _ENDPOINT.fullmatch(endpoint.strip())
    if parts is None or not 0 < int(parts[4]) < 65536:
        raise InvalidArgument(f"an endpoint is HOST:PORT or https://HOST:PORT, not {endpoint!r}")
    scheme, address, host, _port = parts.groups()
    ca, certificate, key = pems
    if (certificate is None) != (key is None):
        raise InvalidArgument("tls_cert and tls_key go together")
    uses_tls = scheme == "https" or ca is not None or certificate is not None
    if uses_tls and scheme == "http":
        raise InvalidArgument(f"{endpoint!r} asks for no TLS, but TLS files were given")
    return Server(
        address,
        grpc.ssl_channel_credentials(ca, key, certificate) if uses_tls else None,
        [*options.items(), ("grpc.enable_http_proxy", int(not _LOOPBACK.fullmatch(host)))],
    )


def make_target(
    endpoint: str | Sequence[str],
    token: str | None,
    token_file: File | None,
    tls_files: tuple[File | None, File | None, File | None],
    timeout: Duration | None,
    retry_for: Duration,
) -> Target:
    endpoints = (endpoint if isinstance(endpoint, str) else ",".join(endpoint)).split(",")
    options = _MEMBER_OPTIONS if len(endpoints) > 1 else _OPTIONS
    pems = list(map(_read_pem, tls_files))
    servers = [_server(it, pems, options) for it in endpoints]
    if timeout is not None and not 0 < to_seconds(timeout) < 1e9:
        raise InvalidArgument(f"timeout must be a positive time or None, not {timeout}")
    return Target(
        servers,
        _metadata(token, token_file),
        None if timeout is None else to_seconds(timeout),
        to_seconds(retry_for),
    )
