"""A real `chipwatch serve` process on a free loopback port."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import httpx
import psutil
from prometheus_client.parser import text_string_to_metric_families

from chipwatch.client import Client

START_S = 600  # a cold compilation, on a loaded machine


def wait_until(condition, timeout_s=60.0, what=None):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what or condition}"
        time.sleep(0.01)
    return value


def clean_environment(**variables):
    """This process's environment, without the settings of whoever runs the tests."""
    return {key: value for key, value in os.environ.items() if not key.startswith("CHIPWATCH_")} | variables


def _family(server):
    parent = psutil.Process(server.process.pid)
    return [parent, *parent.children()]


def cpu_s_each(server):
    """Of a server's process, and of each of its children."""
    return [sum(each.cpu_times()[:2]) for each in _family(server)]


def cpu_s(server):
    return sum(cpu_s_each(server))


def rss_mb(server):
    """Of a server's process and its children. The libraries that they share count once for each."""
    return sum(each.memory_info().rss for each in _family(server)) / 1e6


class Service:
    """`with Service(tmp_path, "--max-sessions", 2) as service:` starts it and waits until it is ready.

    After `stop` or `kill`, `start` brings it back on the same port with the same store.
    """

    def __init__(self, folder, *flags, token=None, env=None, ca_file=None, prefix=()):
        self.folder = Path(folder)
        self.data_dir = self.folder / "data"
        self.flags = [str(flag) for flag in flags]
        self.token = token
        self.env = (env or {}) | ({"CHIPWATCH_TOKEN": token} if token else {})
        self.ca_file = ca_file
        self.prefix = prefix  # of the command
        self.port = 0
        self.url = None
        self.process = None
        self._log = self.folder / "service.log"

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self, wait=True):
        """With `wait=False`, returns as soon as the port is known."""
        self.folder.mkdir(parents=True, exist_ok=True)
        command = [*self.prefix, sys.executable, "-m", "chipwatch", "serve", "--port", str(self.port)]
        with self._log.open("ab") as log:
            offset = log.tell()
            self.process = subprocess.Popen(
                [*command, "--data-dir", str(self.data_dir), *self.flags],
                env=clean_environment(**self.env),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

        def logged(pattern):
            running = self.process.poll() is None
            found = re.search(pattern, self._log.read_bytes()[offset:].decode(errors="replace"))
            assert found or running, f"the service exited:\n{self.log}"
            return found

        try:
            found = wait_until(lambda: logged(r"Listening on (\w+)://\S+:(\d+)\s"), START_S, "the port")
            self.port, self.url = int(found[2]), f"{found[1]}://127.0.0.1:{found[2]}"
            if wait:
                wait_until(lambda: logged("Ready, after"), START_S, "the kernels")
        except BaseException:
            self.kill()
            raise
        return self

    def stop(self, timeout_s=60):
        """SIGTERM. Returns the exit code."""
        self.process.terminate()
        return self.process.wait(timeout_s)

    def kill(self):
        """SIGKILL."""
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    @property
    def log(self):
        return self._log.read_text(encoding="utf-8", errors="replace")

    @property
    def workers(self):
        return psutil.Process(self.process.pid).children()

    @property
    def rss_mb(self):
        return rss_mb(self)

    def ws(self, path):
        return "ws" + self.url.removeprefix("http") + path

    def client(self):
        return Client(self.url, self.token, ca_file=self.ca_file)

    def http(self):
        headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        return httpx.Client(base_url=self.url, headers=headers, trust_env=False, verify=False, timeout=60)

    def metric(self, name, **labels):
        """The value of one sample of /metrics, or None."""
        with self.http() as http:
            text = http.get("/metrics").raise_for_status().text
        samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
        return next((each.value for each in samples if each.name == name and each.labels == labels), None)
