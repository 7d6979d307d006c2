"""Holds the server to gRPC's documents, as grpcio sees it.

Usage: protocol.py SCENARIO HOST:PORT SERVER_PID SERVER_TOKENS_FILE
"""

import gc
import os
import signal
import sys
import time
from pathlib import Path

import grpc
from every_method import code_of
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from tierkv.v1 import kv_pb2 as pb
from tierkv.v1 import kv_pb2_grpc

SCENARIO, ENDPOINT, PID, TOKENS = sys.argv[1:]
TOKEN = [("authorization", "Bearer secret-admin")]
SERVING = health_pb2.HealthCheckResponse.SERVING


def requests(channel, kv):
    value = os.urandom(10_000)
    puts = (pb.PutRequest(key=b"%d" % it, value=value, sync=True) for it in range(500))
    assert (
        len({it.result().sequence for it in [kv.Put.future(it, metadata=TOKEN) for it in puts]})
        == 500
    )

    for compression in grpc.Compression.Gzip, grpc.Compression.Deflate:
        for value in b"a" * 500, b"ab" * 100_000, os.urandom(1000) * 3000:
            kv.Put(pb.PutRequest(key=b"k", value=value), metadata=TOKEN, compression=compression)
            assert kv.Get(pb.GetRequest(key=b"k"), metadata=TOKEN).value == value

    heavy = [*TOKEN, ("note", "x" * 17_000)]
    assert code_of(lambda: kv.Get(pb.GetRequest(), metadata=heavy)) == StatusCode.RESOURCE_EXHAUSTED
    raw = channel.stream_unary("/tierkv.v1.Kv/Put")
    assert code_of(lambda: raw(iter([b"\xff"]), metadata=TOKEN)) == StatusCode.INTERNAL
    for messages in [], [b"", b""]:
        assert (
            code_of(lambda it=messages: raw(iter(it), metadata=TOKEN)) == StatusCode.UNIMPLEMENTED
        )


class WithToken(grpc.StreamStreamClientInterceptor):
    def intercept_stream_stream(self, continuation, details, requests):
        return continuation(details._replace(metadata=TOKEN), requests)


def services(channel, kv):
    channel = grpc.intercept_channel(channel, WithToken())
    symbols = ["no.such.Symbol", "tierkv.v1.Kv"]
    questions = (
        reflection_pb2.ServerReflectionRequest(file_containing_symbol=it) for it in symbols
    )
    unknown, known = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(
        questions
    )
    assert unknown.error_response.error_code == StatusCode.NOT_FOUND.value[0]
    assert unknown.original_request.file_containing_symbol == symbols[0]
    assert known.file_descriptor_response.file_descriptor_proto

    pool = DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
    method = pool.FindServiceByName("grpc.health.v1.Health").methods_by_name["List"]
    reply = channel.unary_unary("/grpc.health.v1.Health/List")(b"")
    listed = GetMessageClass(method.output_type).FromString(reply).statuses
    assert {name: listed[name].status for name in listed} == {"": SERVING, "tierkv.v1.Kv": SERVING}


def paused_scan(kv):
    """Its values are larger than the client's window, so it pauses inside a message."""
    for number in range(10):
        kv.Put(pb.PutRequest(key=b"%d" % number, value=bytes(4_000_000)), metadata=TOKEN)
    scan = kv.Scan(pb.ScanRequest(), metadata=TOKEN)
    next(scan)
    time.sleep(0.5)
    return scan


def stop(channel, kv):
    health = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest())
    assert next(health).status == SERVING
    scan = paused_scan(kv)
    os.kill(int(PID), signal.SIGTERM)
    assert next(health).status == health_pb2.HealthCheckResponse.NOT_SERVING
    assert code_of(lambda: next(health)) == StatusCode.UNAVAILABLE
    assert code_of(lambda: list(scan)) == StatusCode.UNAVAILABLE


def revocation(channel, kv):
    scan = paused_scan(kv)
    Path(TOKENS).write_text("admin another-secret\n")
    os.kill(int(PID), signal.SIGHUP)
    while code_of(lambda: kv.Get(pb.GetRequest(), metadata=TOKEN)) == StatusCode.OK:
        time.sleep(0.01)
    assert code_of(lambda: list(scan)) == StatusCode.UNAUTHENTICATED


if __name__ == "__main__":
    with grpc.insecure_channel(ENDPOINT, [("grpc.http2.bdp_probe", 0)]) as connection:
        globals()[SCENARIO](connection, kv_pb2_grpc.KvStub(connection))
    gc.collect()
