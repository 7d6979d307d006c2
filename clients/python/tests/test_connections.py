"""Credentials, restarts and lost answers."""

import asyncio
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import grpc
import tierkv
from support import CREDENTIALS, ClientTest, async_client, wait
from tierkv import Delete, Put

TLS = ["--tls-cert", CREDENTIALS / "server.pem", "--tls-key", CREDENTIALS / "server.key"]


class FailsTwice(grpc.GenericRpcHandler):
    """Answers the third call of each method, with an empty message."""

    def __init__(self):
        self.calls = Counter()

    def service(self, details):
        def answer(_request, context):
            name = details.method.split("/")[-1]
            self.calls[name] += 1
            if name != "Check" and self.calls[name] < 3:
                context.abort(grpc.StatusCode.UNAVAILABLE, "stopping")
            return b""

        return grpc.unary_unary_rpc_method_handler(answer)


class Connections(ClientTest):
    def test_tokens_and_certificates_are_read_however_they_were_saved(self):
        flags = ["--tokens", CREDENTIALS / "tokens", "--tls-client-ca", CREDENTIALS / "ca.pem"]
        server = self.serve(*TLS, *flags)
        names = {"tls_ca": "ca.pem", "tls_cert": "client.pem", "tls_key": "client.key"}
        for encoding in "utf-8", "utf-8-sig", "utf-16":
            files = {}
            for argument, name in {**names, "token_file": "read-write"}.items():
                files[argument] = server.folder / name
                text = (CREDENTIALS / name).read_text()
                files[argument].write_text(text, encoding=encoding, newline="\r\n")
            db = self.connect(server.endpoint, **files)
            db.put("k", encoding)
            self.assertEqual(list(db.scan()), [(b"k", encoding.encode())])
        self.assertRaises(tierkv.PermissionDenied, db.flush)
        stranger = self.connect(server.endpoint, **files | {"token_file": None, "token": "wrong"})
        self.assertRaises(tierkv.Unauthenticated, stranger.put, "k", "v")
        self.assertRaises(tierkv.Unauthenticated, stranger.watch)
        plain = self.connect(server.endpoint, retry_for=0)
        self.assertRaises(tierkv.Unavailable, plain.put, "k", "v")

    def test_bad_settings_are_refused_at_once(self):
        for endpoint in "", "host", "host:0", "host:70000", "ftp://host:1":
            self.assertRaisesRegex(ValueError, "HOST:PORT", self.connect, endpoint)
        for cause, settings in {
            "one word": {"token": "two words"},
            "PEM": {"tls_ca": CREDENTIALS / "tokens"},
            "together": {"tls_key": CREDENTIALS / "client.key"},
            "timeout": {"timeout": 0},
        }.items():
            self.assertRaisesRegex(ValueError, cause, self.connect, "127.0.0.1:1", **settings)

    def test_a_read_is_repeated_and_a_write_never(self):
        handler = FailsTwice()
        mock = grpc.server(ThreadPoolExecutor(1), [handler])
        db = self.connect(f"127.0.0.1:{mock.add_insecure_port('127.0.0.1:0')}", retry_for=60)
        mock.start()
        self.addCleanup(mock.stop, None)
        self.assertIsNone(db.get("k"))
        self.assertRaises(tierkv.OutcomeUnknown, db.put, "k", "v")
        self.assertRaises(tierkv.OutcomeUnknown, db.compare_and_swap, "k", None, "v")
        self.assertEqual([handler.calls[it] for it in ("Get", "Put", "CompareAndSwap")], [3, 1, 1])

    def test_a_first_write_waits_for_a_server_that_is_starting(self):
        server = self.serve()
        server.stop()
        impatient = self.connect(server.endpoint, retry_for=0)
        self.assertRaises(tierkv.Unavailable, impatient.put, "k", "lost")
        starter = threading.Timer(0.2, server.start)
        starter.start()
        self.addCleanup(starter.join)
        self.assertTrue(self.connect(server.endpoint, retry_for=60).compare_and_swap("k", None, ""))

    def test_a_closed_client_says_so(self):
        db = self.connect(self.serve().endpoint)
        watch = db.watch()
        db.close()
        self.assertRaisesRegex(tierkv.Unavailable, "closed", db.get, "k")
        self.assertEqual(list(watch), [])

    def test_a_watch_resumes_across_restarts_with_no_gap_or_repeat(self):
        server = self.serve()
        db = self.connect(server.endpoint, retry_for=60)
        with db.watch("k") as watch:
            for number in range(3):
                before = watch.sequence
                db.get("k")
                sequence = db.batch([Put("k1", str(number)), Put("other", ""), Delete("k2")])
                put, position = next(watch), watch.sequence
                self.assertEqual((put.kind, put.key, put.value), ("put", b"k1", b"%d" % number))
                self.assertTrue(before <= position < sequence, "half of a batch is not a position")
                self.assertEqual((next(watch).kind, watch.sequence), ("delete", sequence))
                server.stop()
                server.start()
            threading.Timer(0.5, watch.close).start()
            self.assertEqual(list(watch), [])

    def test_a_watch_that_has_missed_changes_says_so(self):
        server = self.serve()
        db = self.connect(server.endpoint, retry_for=60)
        first = db.put("k", "1")
        db.delete_range(start="a", end="z")
        with db.watch(after=first) as watch:
            event = next(watch)
            self.assertEqual((event.kind, event.key, event.end), ("delete_range", b"a", b"z"))
        server.stop()
        server.start()
        self.assertRaises(tierkv.HistoryLost, db.watch, after=first)


class AsyncConnections(Connections):
    make_client = async_client

    def test_a_watch_outlasts_a_wait_that_timed_out(self):
        db = self.connect(self.serve().endpoint)
        with db.watch() as watch:
            for value in b"1", b"2":
                with self.assertRaises(asyncio.TimeoutError):
                    wait(asyncio.wait_for(anext(watch.inner), 0.05))
                db.put("k", value)
                self.assertEqual(next(watch).value, value)
