"""Stores, reads and scans keys over TLS, with a token.

Usage: client.py HOST:PORT CA_FILE TOKEN_FILE
docs/clients.md shows how to generate the modules that it imports.
"""

import sys
from pathlib import Path

import grpc
from tierkv.v1 import kv_pb2, kv_pb2_grpc


def main(endpoint: str, ca_file: str, token_file: str) -> None:
    credentials = grpc.composite_channel_credentials(
        grpc.ssl_channel_credentials(Path(ca_file).read_bytes()),
        grpc.access_token_call_credentials(Path(token_file).read_text().strip()),
    )
    # gRPC's own limit on replies, 4 MiB, is below the largest value.
    options = [("grpc.max_receive_message_length", -1)]
    # For a server on loopback with no TLS or tokens: grpc.insecure_channel(endpoint, options).
    with grpc.secure_channel(endpoint, credentials, options) as channel:
        kv = kv_pb2_grpc.KvStub(channel)
        kv.Put(kv_pb2.PutRequest(key=b"fruit/apple", value=b"red"))
        kv.Put(kv_pb2.PutRequest(key=b"fruit/plum", value=b"blue", sync=True))

        found: kv_pb2.GetResponse = kv.Get(kv_pb2.GetRequest(key=b"fruit/apple"))
        if found.HasField("value"):
            print("fruit/apple is", found.value.decode())

        for message in kv.Scan(kv_pb2.ScanRequest(prefix=b"fruit/")):
            for entry in message.entries:
                print(entry.key.decode(), "=", entry.value.decode())


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
