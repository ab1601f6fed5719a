"""Runs the product in processes of its own, and reads it with nothing of its code."""

import itertools
import json
import os
import pty
import re
import select
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request

import msgpack
import zmq

PDPDOA = [sys.executable, "-m", "pdpdoa.cli"]


def run(*arguments, code=0, env=None, **options):
    result = subprocess.run(
        [*PDPDOA, *map(str, arguments)], capture_output=True, text=True, env=os.environ | (env or {}), **options
    )
    assert "Traceback" not in result.stderr, result.stderr
    assert result.returncode == code, result.stderr
    return result


def on_terminal(pattern, *arguments):
    """Runs a command on a terminal until the pattern shows, and then stops it. Returns all that it has drawn."""
    ours, theirs = pty.openpty()
    env, screen = os.environ | {"TERM": "xterm", "COLUMNS": "100"}, b""
    with subprocess.Popen([*PDPDOA, *arguments], stdout=theirs, env=env) as process:
        try:
            deadline_s = time.monotonic() + 60
            while not re.search(pattern, screen.decode(errors="replace"), re.DOTALL):
                assert time.monotonic() < deadline_s, screen[-2000:]
                screen += os.read(ours, 4096) if select.select([ours], [], [], 1)[0] else b""
        finally:
            process.terminate()
    assert process.returncode == 0
    return screen.decode(errors="replace")


def rows(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, timeout_s=30):
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "timed out"
        time.sleep(0.02)
    return result


def get(url):
    try:
        with urllib.request.urlopen(url, timeout=10) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError as error:
        return 0, str(error)


class Subscriber:
    def __init__(self, endpoint, *topics):
        self.socket = zmq.Context.instance().socket(zmq.SUB)
        self.socket.linger, self.socket.rcvhwm, self.socket.reconnect_ivl = 0, 0, 20
        for topic in topics:
            self.socket.subscribe(topic)
        self.socket.connect(endpoint)

    def until(self, condition, timeout_s=60):
        """Messages up to and including the first that meets the condition."""
        messages, deadline_s = [], time.monotonic() + timeout_s
        while not messages or not condition(messages[-1]):
            assert self.socket.poll(max(deadline_s - time.monotonic(), 0) * 1000), f"timed out: {messages[-2:]}"
            assert time.monotonic() < deadline_s, f"timed out: {messages[-2:]}"
            topic, payload = self.socket.recv_multipart()
            messages.append(msgpack.unpackb(payload) | {"topic": topic.decode()})
        return messages

    def take(self, count):
        return [self.until(lambda message: True)[0] for _ in range(count)]


class Daemon:
    """`bearings` and `statuses` are subscribed before it starts."""

    def __init__(self, path, config, env=None, publish=""):
        self.endpoint, self.address = f"tcp://127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
        self.url, self.path, self._env = f"http://{self.address}", path, os.environ | (env or {})
        path.write_text(
            f'{config}\n[publish]\nendpoint = "{self.endpoint}"\n{publish}\n[http]\nlisten = "{self.address}"\n'
        )
        self._subscribers = []
        self.bearings, self.statuses = self.subscribe("bearing/"), self.subscribe("status/")
        self.start()

    def start(self):
        with self.path.with_suffix(".log").open("a") as log:
            self.process = subprocess.Popen([*PDPDOA, "serve", "--config", self.path], stderr=log, env=self._env)

    @property
    def log(self):
        return self.path.with_suffix(".log").read_text()

    def subscribe(self, *topics):
        self._subscribers.append(Subscriber(self.endpoint, *topics))
        return self._subscribers[-1]

    def get(self, route):
        assert self.process.poll() is None, self.log
        return get(self.url + route)

    def wait_ready(self):
        wait_for(lambda: self.get("/readyz")[0] == 200, 150)

    def wait_unready(self, words):
        wait_for(lambda: (reply := self.get("/readyz"))[0] == 503 and words in reply[1], 60)

    def metrics(self):
        lines = [line.rpartition(" ") for line in self.get("/metrics")[1].splitlines() if line[0] != "#"]
        return {name: float(value) for name, _, value in lines}

    def dropped(self):
        prefix = 'pdpdoa_dropped_samples_total{cause="'
        return {name[len(prefix) : -2]: n for name, n in self.metrics().items() if name.startswith(prefix) and n}

    def stop(self):
        self.process.terminate()
        return self.process.wait(10)

    def close(self):
        self.process.kill()
        self.process.wait()
        for subscriber in self._subscribers:
            subscriber.socket.close()
        assert "Traceback" not in self.log, self.log


def assert_in_order(messages):
    """Numbered without holes, never overlapping in time, and flagged wherever time jumps."""
    for before, after in itertools.pairwise(messages):
        assert after["seq"] == before["seq"] + 1
        pause_ns = after["time_ns"] - before["time_ns"] - round(before["samples"] * 1e9 / before["sample_rate_hz"])
        assert pause_ns >= -2
        assert pause_ns <= 2 or "gap" in after["flags"]
