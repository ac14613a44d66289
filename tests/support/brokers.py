"""Real mosquitto and NATS servers on free loopback ports, and independent clients for them."""

import asyncio
import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import paho.mqtt.client as paho
import psutil
import pytest

from chipwatch.addresses import parse_list
from chipwatch.storage.nats.link import Link
from chipwatch.storage.nats.store import NatsStore
from chipwatch.storage.nats.streams import Layout
from chipwatch.storage.store import Limits
from tests.support.service import wait_until


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def program(name):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", ""), "/usr/sbin"])
    return shutil.which(name, path=path) or pytest.skip(f"{name} is not installed")


@contextmanager
def paused(server):
    """SIGSTOP for the duration, and then SIGCONT."""
    process = psutil.Process(server.process.pid)
    process.suspend()
    try:
        wait_until(lambda: process.status() == psutil.STATUS_STOPPED)
        yield
    finally:
        if process.is_running():
            process.resume()


class _Server:
    """After `stop` or `kill`, `start` brings it back on the same port with the same data."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self):
        log = self.folder / "server.log"
        with log.open("wb") as file:
            self.process = subprocess.Popen(
                self.command(), stdin=subprocess.DEVNULL, stdout=file, stderr=file
            )

        def ready():
            assert self.process.poll() is None, log.read_text()
            return self.READY in log.read_text()

        wait_until(ready, what="the server")
        return self

    def stop(self):
        self.process.terminate()
        self.process.wait(60)

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()


class Mosquitto(_Server):
    """Keeps its subscribers' sessions over a `stop`. `lines` go into its configuration."""

    READY = " running"

    def __init__(self, folder, *lines, users=None):
        super().__init__(folder)
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._program = program("mosquitto")
        self._lines = [*lines, f"allow_anonymous {'false' if users else 'true'}"]
        if users:
            passwords = self.folder / "passwords"
            passwords.touch(0o600)
            for user in users.items():
                subprocess.run([program("mosquitto_passwd"), "-b", passwords, *user], check=True)
            self._lines.append(f"password_file {passwords}")

    def command(self):
        lines = [
            f"user {getpass.getuser()}",
            "persistence true",
            f"persistence_location {self.folder}{os.sep}",
            f"listener {self.port} 127.0.0.1",
            *self._lines,
        ]
        (config := self.folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        return [self._program, "-c", config]


class Nats(_Server):
    READY = "Server is ready"

    def __init__(self, folder, *flags, jetstream=True):
        super().__init__(folder)
        self.url = f"nats://127.0.0.1:{self.port}"
        self._flags = [*map(str, flags), *(["-js", "-sd", str(self.folder)] if jetstream else [])]

    def command(self):
        return [program("nats-server"), "-a", "127.0.0.1", "-p", str(self.port), *self._flags]

    def shorten_leases(self, lease_s):
        """Nodes keep the lease time of the store that they find."""

        async def create():
            await (await open_store(self.url, lease_s=lease_s)).close()

        asyncio.run(create())
        return self


async def until(condition, timeout_s=60):
    async with asyncio.timeout(timeout_s):
        while not (value := condition()):
            await asyncio.sleep(0.01)
    return value


async def open_link(url, lease_s=5.0, replicas=1):
    layout = Layout(replicas, lease_s)
    link = Link(parse_list("nats", url), None, layout.prepare)
    await link.open()
    await until(lambda: link.connections)
    return link, layout


def limits(retention=10**6, every=None, **more):
    """For rows that mean nothing: thinning keeps one in `every` keys, or none."""

    def thin(last, rows):
        assert last is None or not rows or last.key < rows[0].key
        return [row for row in rows if every and row.key % every == 0]

    return Limits(retention, thin, **more)


async def open_store(url, lease_s=5.0, **options):
    return NatsStore(*await open_link(url, lease_s), limits(**options))


class Listener:
    """A paho client with a lasting session, subscribed to everything at QoS 1."""

    def __init__(self, broker, name="listener", user=None, tls=None):
        self.messages = []
        self._subscribed = False
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean_session=False)
        client.reconnect_delay_set(0.05, 0.2)
        client.on_message = lambda _, __, message: self.messages.append(message)
        client.on_connect = lambda *_: client.subscribe("#", qos=1)
        client.on_subscribe = lambda *_: setattr(self, "_subscribed", True)
        if user:
            client.username_pw_set(*user)
        if tls:
            client.tls_set(**tls)
        client.connect("127.0.0.1", broker.port)

    def __enter__(self):
        self._client.loop_start()
        wait_until(lambda: self._subscribed)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def on(self, topic):
        """Every payload so far, parsed. One that clears the topic is None."""
        return [json.loads(each.payload or "null") for each in list(self.messages) if each.topic == topic]

    def last(self, topic):
        return (self.on(topic) or [None])[-1]

    def settle(self):
        """Wait for all that the broker has sent before now, the retained messages included."""
        count = len(self.on("mark"))
        self._client.publish("mark", "0", qos=1)
        wait_until(lambda: len(self.on("mark")) > count)
        return self


def retained(broker, **options):
    """What a new subscriber is given, by topic."""
    with Listener(broker, f"late-{free_port()}", **options) as late:
        return {each.topic: json.loads(each.payload) for each in late.settle().messages if each.retain}
