"""Nothing that a publisher sends stops `listen` or `locate`."""

import contextlib
import json
import signal
import subprocess
import threading

import msgpack
import pytest
import zmq

from support.fields import HOME, away, bearing, miss_m
from support.running import PDPDOA, on_terminal

ENVELOPE = {"version": 1, "run_id": "a", "time_ns": 10**18, "latency_s": 0.001}
MEASURED = {"frequency_hz": 1e9, "sample_rate_hz": 1e4, "samples": 500, "angle_deg": 12.5, "sigma_deg": 1.0}
QUALITY = {"alt_angle_deg": None, "ambiguity": 0.0, "snr_db": 9.0, "coherence": 1.0, "power_dbfs": -30.0, "flags": []}
GOOD = [ENVELOPE | MEASURED | QUALITY | bearing(away(HOME, deg, 3000), HOME, station=f"good{deg}") for deg in (0, 90)]


def nested(depth):
    return [nested(depth - 1)] if depth else []


NOT_JSON = [{"band": b"\xff"}, {"flags": nested(500)}, {"sources": [{b"a": 1}]}, {"snr_db": msgpack.Timestamp(1)}]
WRONG_VALUES = [
    {"compass_sigma_deg": 1e200},
    {"compass_deg": float("nan")},
    {"flags": [1]},
    {"sources": [{"angle_deg": "left"}]},
    {"sigma_deg": "small"},
]


@contextlib.contextmanager
def publishing(changes):
    """Sends a bearing with each of these changes, and then the good ones, again and again."""
    stop = threading.Event()
    messages = [GOOD[0] | {"station": f"bad{index}"} | change for index, change in enumerate(changes)] + GOOD
    with zmq.Context.instance().socket(zmq.XPUB) as socket:
        socket.linger = 0
        endpoint = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"

        def send():
            while not (stop.is_set() or socket.poll(50)):
                continue
            for seq in range(10**6):
                for message in messages:
                    socket.send_multipart([b"bearing/fox/", msgpack.packb(message | {"seq": seq})])
                if stop.wait(0.2):
                    return

        (thread := threading.Thread(target=send)).start()
        try:
            yield endpoint
        finally:
            stop.set()
            thread.join()


def test_listen_counts_and_skips_what_json_cannot_hold():
    with publishing(NOT_JSON) as endpoint:
        done = subprocess.run([*PDPDOA, "listen", endpoint, "--count", "2"], capture_output=True, text=True, timeout=60)
    assert (done.returncode, [json.loads(line)["station"] for line in done.stdout.splitlines()]) == (
        0,
        ["good0", "good90"],
    )
    assert "its band holds binary data" in done.stderr
    assert "were skipped: 4" in done.stderr


def test_the_live_table_goes_on():
    with publishing(NOT_JSON + WRONG_VALUES) as endpoint:
        assert "+12.5°" in on_terminal("(good90.*){3}", "listen", endpoint)


def test_locate_goes_on_and_counts_what_it_left_out():
    with publishing(NOT_JSON + WRONG_VALUES[:3]) as endpoint:
        process = subprocess.Popen([*PDPDOA, "locate", endpoint], stdout=-1, stderr=-1, text=True)
        try:
            position = json.loads(process.stdout.readline())
        finally:
            process.send_signal(signal.SIGINT)
            log = process.communicate(timeout=20)[1]
    assert (process.returncode, position["stations"], miss_m(position, HOME)) == (0, 2, pytest.approx(0, abs=1))
    assert "state an error of over 360°" in log.splitlines()[-1]
    assert "cannot be read" in log.splitlines()[-1]
