import signal
import struct
import subprocess
import time

import numpy as np
import pytest

from support.kraken import CAL, DUMMY, Heimdall, TunableHeimdall, heimdall_header
from support.running import PDPDOA, free_port, rows, run, wait_for
from support.watching import DECOY_DEG, RIGHT_DEG, Watch, config, frame


def test_heimdall_through_calibration_losses_and_a_retune(serve, rng):
    decoy, empty = frame(rng, DECOY_DEG), np.empty((5, 0), np.complex64)
    unusable = [{"iq": empty, "kind": DUMMY}, {"iq": decoy, "kind": CAL}, {"iq": decoy, "synced": 0}]
    with Heimdall(frame(rng)) as kraken:
        kraken.events += unusable
        daemon = serve(config("heimdall", kraken.address))
        watch = Watch(daemon)
        assert watch.seen[0]["flags"] == []

        kraken.events.append({"skip": 2})
        watch.past()
        assert daemon.dropped() == {"overflow": 96_000}

        kraken.events += unusable * 20
        daemon.wait_unready("the receiver")
        watch.past()
        assert daemon.dropped()["not_ready"] == pytest.approx(20 * 98_400, rel=0.01)

        kraken.events += [{"iq": decoy, "kind": CAL}] * 10
        kraken.iq, kraken.settings = frame(rng, frequency_hz=1.3e9), {"frequency_hz": 1.3e9, "rate_hz": 1.2e6}
        watch.past(lambda bearing: bearing["frequency_hz"] == 1.3e9)
        assert (watch.seen[-1]["samples"], watch.seen[-1]["sample_rate_hz"]) == (60_000, 1.2e6)

        kraken.events.append({"overdrive": 4})
        watch.past(lambda bearing: "clipped" in bearing["flags"])
        assert daemon.stop() == 0
        wait_for(lambda: kraken.requests[-1] == b"q")
        assert kraken.connections == 1


def test_heimdall_faults(serve, rng):
    with Heimdall(frame(rng)) as kraken:
        daemon = serve(config("heimdall", kraken.address))
        watch = Watch(daemon)
        absurd = heimdall_header((5, 2**32 - 1), 0, 0)
        for event, reason in (
            ("hang up", "hung up"),
            ("stall", "stalled"),
            (absurd, "absurd"),
            (bytes(1024), "sync word"),
        ):
            kraken.events.append(event)
            daemon.statuses.until(lambda status, reason=reason: reason in status["source"]["reason"])
            watch.past()
        assert daemon.metrics()["pdpdoa_source_reopens_total"] == 4
        assert set(daemon.dropped()) == {"outage"}


def tunable(rng, frequency_hz=1e9):
    return TunableHeimdall(rng, lambda hz: frame(rng, frequency_hz=hz), int(frequency_hz))


def test_heimdall_is_tuned_only_once_its_calibration_is_over(serve, rng):
    """We connect during its last frames, which show the very gain that we want."""
    with tunable(rng) as kraken:
        kraken.calibrate(states=[4] * 20 + [5] * 20)
        keys = f"frequency_hz = 800e6\ngain_db = 25\ncontrol_port = {kraken.control.port}"
        watch = Watch(serve(config("heimdall", kraken.address, keys)))
        watch.past(lambda bearing: bearing["frequency_hz"] == 800e6)
        wait_for(lambda: len(kraken.commands) == 3)
        kraken.events.append("hang up")  # Nothing differs at the next connection, so nothing is asked for.
        watch.past()
    assert kraken.commands == [
        struct.pack("<4s124x", b"INIT"),
        struct.pack("<4sQ116x", b"FREQ", 800_000_000),
        struct.pack("<4s5I104x", b"GAIN", *[254] * 5),
    ]


def test_a_frequency_that_would_stop_heimdalls_controller_is_not_sent(serve, rng):
    with tunable(rng) as kraken:
        keys = f"frequency_hz = 4339.2e6\ngain_db = 30\ncontrol_port = {kraken.control.port}"
        daemon = serve(config("heimdall", kraken.address, keys))
        wait_for(lambda: kraken.settings["gain"] == 297)
    assert (kraken.is_dead, "Heimdall cannot be asked" in daemon.log) == (False, True)


def test_a_band_that_the_array_cannot_use_stays_idle(serve, rng):
    bands = "".join(f'[[band]]\nname = "{hz}"\nfrequency_hz = {hz}\nbandwidth_hz = 2e6\n' for hz in (433.92, 1e9))
    with Heimdall(frame(rng)) as kraken:
        daemon = serve(config("heimdall", kraken.address, bands))
        assert round(daemon.bearings.take(1)[0]["angle_deg"]) == RIGHT_DEG
    assert "for 433.92 MHz, write frequency_hz = 433.92e6" in daemon.log


def test_it_waits_for_a_receiver_that_is_not_there_yet(serve):
    daemon = serve(config("heimdall", f"127.0.0.1:{free_port()}"), ready=False)
    daemon.wait_unready("out_data_iface_type")
    wait_for(lambda: daemon.metrics()["pdpdoa_source_reopens_total"] >= 4)
    assert daemon.log.count("cannot connect") == 1
    assert daemon.get("/healthz")[0] == 200


def test_the_two_frames_kept_from_long_ago_are_neither_used_nor_counted(serve, rng, tmp_path):
    with Heimdall(frame(rng, DECOY_DEG)) as kraken:
        kraken.iq, began_ns = frame(rng), time.time_ns()
        daemon = serve(config("heimdall", kraken.address))
        bearings = daemon.bearings.take(5)
        assert [(round(b["angle_deg"]), b["flags"]) for b in bearings] == [(RIGHT_DEG, [])] * 5
        assert bearings[0]["time_ns"] > began_ns
        assert daemon.dropped() == {}
        daemon.stop()

        kraken.iq = frame(rng, 5)
        run("record", "-c", daemon.path, "--seconds", 0.1, "-o", tmp_path / "r")
    assert [round(row["angle_deg"]) for row in rows(run("estimate", tmp_path / "r", "-c", daemon.path))] == [5, 5]


def test_repeated_frames_give_no_bearing(serve, rng):
    with Heimdall(frame(rng)) as kraken:
        daemon = serve(config("heimdall", kraken.address))
        watch = Watch(daemon)
        kraken.events += [{"repeat": 2}] * 30
        daemon.statuses.until(lambda status: "old samples" in status["source"]["reason"], 10)
        watch.past()
        assert daemon.dropped() == {"repeated": pytest.approx(30 * 48_000, rel=0.01)}


@pytest.mark.parametrize("rate_hz", [2.4e6, 6e5])
def test_channels_that_heimdall_has_not_corrected_are_flagged(serve, rng, rate_hz):
    with Heimdall(frame(rng), raw_phases_rad=[0, 0.3, 2, 3, 7], rate_hz=rate_hz) as kraken:
        daemon = serve(config("heimdall", kraken.address))
        assert all("uncalibrated" in bearing["flags"] for bearing in daemon.bearings.take(5))
    assert "en_iq_cal" in daemon.log


def test_a_calibration_between_long_frames_does_not_make_us_hang_up(serve, rng):
    """At a decimation of 8, a frame takes longer than we wait after short ones."""
    with Heimdall(frame(rng, count=1 << 20), rate_hz=3e5) as kraken:
        kraken.events += [{"iq": frame(rng, 0, 65_536), "kind": CAL, "rate_hz": 2.4e6}] * 3
        daemon = serve(config("heimdall", kraken.address), ready=False)
        wait_for(lambda: kraken.is_dead or len(kraken.requests) > 6, 150)  # Two kept, three short, and a long one.
        assert (kraken.is_dead, kraken.connections) == (False, 1)
        assert round(daemon.bearings.take(1)[0]["angle_deg"]) == RIGHT_DEG


@pytest.mark.parametrize(("command", "stop"), [("serve", signal.SIGTERM), ("record", signal.SIGHUP)])
def test_a_stop_waits_for_the_long_frame_that_is_owed(serve, rng, tmp_path, command, stop):
    with Heimdall(frame(rng, count=1 << 20), rate_hz=6e5) as kraken:
        (tmp_path / "c.toml").write_text(config("heimdall", kraken.address))
        record = [*PDPDOA, "record", "-c", tmp_path / "c.toml", "--seconds", "99", "-o", tmp_path / "r"]
        process = (
            subprocess.Popen(record, preexec_fn=lambda: signal.signal(stop, signal.SIG_DFL))  # As on a terminal.
            if command == "record"
            else serve(config("heimdall", kraken.address), False).process
        )
        wait_for(lambda: len(kraken.requests) == 4, 150)
        process.send_signal(stop)
        assert process.wait(20) == 0
        wait_for(lambda: kraken.is_dead or kraken.requests[-1] == b"q")
        assert not kraken.is_dead


def test_giving_up_on_a_late_frame_does_not_kill_the_server(serve, rng):
    with Heimdall(frame(rng)) as kraken:
        watch = Watch(serve(config("heimdall", kraken.address)))
        kraken.events.append({"skip": 200})  # Four seconds of silence.
        wait_for(lambda: kraken.is_dead or kraken.connections > 1)
        assert not kraken.is_dead
        watch.past()
