"""A real server, and a blocking face on the asyncio client so that both pass the same tests.

TIERKV_BINARY names the server. TIERKV_CREDENTIALS names a folder of certificates and tokens.
"""

import asyncio
import inspect
import json
import os
import signal
import subprocess
import tempfile
import threading
import time
import unittest
from pathlib import Path

import tierkv

CREDENTIALS = Path(os.environ["TIERKV_CREDENTIALS"])


class Server:
    def __init__(self, *flags):
        self._scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self._scratch.name)
        self._flags = ["--dir", self.folder / "db", "--memory", "256MiB", *flags]
        self._flags += ["--backup-dir", self.folder / "backups", "--log-format", "json"]
        self.endpoint = "127.0.0.1:0"
        self.start()

    def start(self):
        log = self.folder / "log"
        command = [os.environ["TIERKV_BINARY"], "serve", "--listen", self.endpoint, *self._flags]
        with log.open("w") as output:
            self._process = subprocess.Popen(command, stdout=output, stderr=output)
        while self._process.poll() is None:
            for line in log.read_text().split("\n")[:-1]:
                if '"serving"' in line:
                    self.endpoint = json.loads(line)["listen"]
                    return
            time.sleep(0.01)
        raise AssertionError(log.read_text())

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def kill(self):
        self._process.kill()
        self._process.wait()

    def pause(self):
        self._process.send_signal(signal.SIGSTOP)

    def remove(self):
        self.kill()
        self._scratch.cleanup()


LOOP = asyncio.new_event_loop()
threading.Thread(target=LOOP.run_forever, daemon=True).start()


def wait(awaitable):
    async def result():
        return await awaitable

    return asyncio.run_coroutine_threadsafe(result(), LOOP).result(120)


class Blocking:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        member = getattr(self.inner, name)
        if not callable(member):
            return member

        async def call(*arguments, **keywords):
            result = member(*arguments, **keywords)
            return await result if inspect.isawaitable(result) else result

        def blocking(*arguments, **keywords):
            result = wait(call(*arguments, **keywords))
            is_async = hasattr(result, "__aenter__") or hasattr(result, "__anext__")
            return Blocking(result) if is_async else result

        return blocking

    def __enter__(self):
        return self.__aenter__()

    def __exit__(self, *error):
        return self.__aexit__(*error)

    def __iter__(self):
        return self

    def __next__(self):
        try:
            return wait(anext(self.inner))
        except StopAsyncIteration:
            raise StopIteration from None


def async_client(*arguments, **keywords):
    return Blocking(tierkv.AsyncClient(*arguments, **keywords))


class ClientTest(unittest.TestCase):
    make_client = tierkv.Client

    def serve(self, *flags):
        server = Server(*flags)
        self.addCleanup(server.remove)
        return server

    def connect(self, endpoint, **keywords):
        client = type(self).make_client(endpoint, **keywords)
        self.addCleanup(client.close)
        return client
