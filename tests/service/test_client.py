"""The client, the proxy and encryption, over real sockets."""

import asyncio
import contextlib
import re
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from pdpdoa.processing.messages import BearingReport
from pdpdoa.service.client import Bearing, Snapshots, Status, subscribe, subscribe_async
from pdpdoa.service.stream.publisher import Publisher

from support.offline import ARRAY_TOML, POSITIONS_M, Bench, make_config
from support.running import PDPDOA, Subscriber, free_port, rows, run
from support.signals import scene

SLOW_SIM = ARRAY_TOML + "[source]\nangle_deg = 20\nsample_rate_hz = 200e3\n"
TOPIC = "bearing/wideband/"


@pytest.fixture
def report(rng):
    return BearingReport(**Bench().feed(scene(rng, POSITIONS_M, 20, 1000)).finish().bearings[0])


@pytest.fixture
def station():
    with contextlib.ExitStack() as stack:
        yield lambda name: stack.enter_context(
            contextlib.closing(Publisher(make_config(station=name, publish={"endpoint": "tcp://127.0.0.1:*"})))
        )


@contextlib.contextmanager
def proxy(*arguments):
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    with subprocess.Popen([*PDPDOA, "proxy", "--bind", endpoint, *arguments]) as process:
        try:
            yield endpoint
        finally:
            process.terminate()
    assert process.returncode == 0


def test_importing_the_client_is_light():
    code = "import sys, pdpdoa.service.client; print({'numba', 'scipy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_typed_messages_in_both_forms_and_a_restart(serve):
    daemon, seen = serve(SLOW_SIM), {}
    stream = subscribe(daemon.endpoint, "", timeout_s=60)
    while len(seen) < 3:
        message = next(stream)
        seen[type(message)] = message
        assert not (message.missed or message.restarted)
    assert seen[Bearing].angle_deg == pytest.approx(20, abs=0.05)
    assert seen[Snapshots].angle_deg.shape == (4096,)
    assert seen[Status].source["state"] == "up"

    async def first():
        async for message in subscribe_async(daemon.endpoint, timeout_s=60):
            return message
        return None

    assert asyncio.run(first()).angle_deg == pytest.approx(20, abs=0.05)
    daemon.stop()
    daemon.start()
    assert next(message for message in stream if message.run_id != seen[Bearing].run_id).restarted
    assert not next(stream).restarted


def test_the_documented_subscriber_works(serve):
    text = (Path(__file__).parents[2] / "docs" / "messages.md").read_text()
    code = next(block for block in re.findall(r"```python\n(.*?)```", text, re.S) if "import zmq" in block)
    code = code.replace("tcp://127.0.0.1:5556", serve(SLOW_SIM).endpoint)
    with subprocess.Popen([sys.executable, "-u", "-c", code], stdout=subprocess.PIPE, text=True) as reader:
        line = reader.stdout.readline()
        reader.kill()
    assert "20.0" in line


def test_missed_messages_are_counted_and_skipped_ones_are_not(station, report):
    roof, mast = station("roof"), station("mast")
    every, newest = (subscribe([roof.endpoint, mast.endpoint], newest_only=flag, timeout_s=1) for flag in (False, True))
    time.sleep(1)  # PUB drops what is sent before the subscription arrives.
    for index in range(10):
        if index == 4:
            roof._envelope.wrap(TOPIC, report)  # Numbered, and lost on the way.
        roof.send(TOPIC, report, 0.001)
    roof.send(TOPIC, SimpleNamespace(nonsense=True))
    mast.send(TOPIC, SimpleNamespace(**vars(report), a_key_of_a_later_release=1), 0.001)
    time.sleep(0.5)
    assert sorted((m.station, m.seq, m.missed) for m in (next(newest), next(newest))) == [
        ("mast", 0, 0),
        ("roof", 10, 1),
    ]
    assert [m.seq for m in (next(every) for _ in range(11)) if m.missed] == [5]
    with pytest.raises(TimeoutError):
        next(every)


def test_fifty_stations_reach_one_subscriber_through_the_proxy(station, report):
    stations = [station(f"s{index}") for index in range(50)]
    with proxy(*(each.endpoint for each in stations)) as endpoint:
        subscriber, joined = Subscriber(endpoint, ""), set()
        while len(joined) < 50:
            for each in stations:
                each.send("status/", SimpleNamespace())
            while subscriber.socket.poll(100):
                joined.add(subscriber.take(1)[0]["station"])
        for _ in range(20):
            for each in stations:
                each.send(TOPIC, report)
        received = set()
        subscriber.until(
            lambda m: (m["topic"] == TOPIC and received.add((m["station"], m["seq"]))) or len(received) == 1000
        )
        subscriber.socket.close()
    assert received == {(f"s{index}", seq) for index in range(50) for seq in range(20)}


def test_only_clients_with_an_allowed_key_receive_anything(serve, tmp_path):
    for name in ("roof", "hub", "desk"):
        run("keygen", tmp_path / name)
    assert (tmp_path / "roof.key_secret").stat().st_mode & 0o777 == 0o600
    assert "--force" in run("keygen", tmp_path / "roof", code=2).stderr

    def keys(own, server):
        return ["--secret-key", tmp_path / f"{own}.key_secret", "--server-key", tmp_path / f"{server}.key"]

    def assert_shut_out(endpoint, own, server):
        keyed = {"secret_key_file": tmp_path / f"{own}.key_secret", "server_key_file": tmp_path / f"{server}.key"}
        for options in ({}, keyed):
            with pytest.raises(TimeoutError):
                next(subscribe(endpoint, "", timeout_s=1, **options))

    daemon = serve(SLOW_SIM, publish='secret_key_file = "roof.key_secret"\nallowed_keys = ["hub.key"]')
    with proxy(daemon.endpoint, *keys("hub", "roof"), "--allow", tmp_path / "desk.key") as endpoint:
        (bearing,) = rows(run("listen", endpoint, "--count", 1, *keys("desk", "hub"), timeout=60))
        assert bearing["angle_deg"] == pytest.approx(20, abs=0.05)
        assert_shut_out(daemon.endpoint, "desk", "roof")
        assert_shut_out(endpoint, "roof", "hub")
