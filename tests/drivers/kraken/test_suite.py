import struct

import pytest

from pdpdoa.drivers.kraken.suite_packets import AlignmentTracker, Packet

from support.kraken import Suite, noise_source, suite_packet
from support.running import wait_for
from support.watching import DECOY_DEG, Watch, config, frame


def test_the_suite_through_calibration_faults_and_a_retune(serve, rng):
    decoy = frame(rng, DECOY_DEG, 16_384)
    with Suite(frame(rng, count=16_384)) as kraken:
        daemon = serve(config("kraken-suite", kraken.address))
        watch = Watch(daemon)
        for marks in ({"state": 5}, {"state": 0x204}, {"state": 0x804}, {"noise_source": 1}, {"retuning": 1}):
            kraken.events += [marks | {"iq": decoy}] * 10
            watch.past()
        absurd = struct.pack(">8I", 0x4D434851, 5, 2**31, 4, 0, 0, 0, 0)
        for event in (rng.bytes(10_001), absurd):
            kraken.events.append(event)
            watch.past()
        assert kraken.connections == 1
        for event, reason in (("hang up", "hung up"), ("stall", "stalled")):
            kraken.events.append(event)
            daemon.statuses.until(lambda status, reason=reason: reason in status["source"]["reason"])
            watch.past()

        kraken.events.append({"skip": 100})  # The suite leaves no trace of packets that it skips.
        watch.past()
        assert daemon.dropped()["time_jump"] == pytest.approx(100 * 16_384, rel=0.2)

        kraken.events += [{"iq": decoy, "retuning": 1}] * 20
        kraken.iq, kraken.settings = frame(rng, count=16_384, frequency_hz=7e8), {"frequency_hz": 7e8, "state": 0x104}
        kraken.calibrate(rng, states=(1, 3))
        watch.past(lambda bearing: bearing["frequency_hz"] == 7e8)


def test_noise_that_comes_before_its_flag_or_outlasts_it_gives_no_bearing(serve, rng):
    with Suite(frame(rng, count=16_384)) as kraken:
        kraken.events += [{"iq": noise_source(rng, 5, 16_384)}] * 40  # We connect just after the flag has fallen.
        daemon = serve(config("kraken-suite", kraken.address))
        watch = Watch(daemon)
        kraken.calibrate(rng, tail_packets=100)
        watch.past()
        assert set(daemon.dropped()) == {"not_ready"}


def test_hops_of_the_scanner_give_no_bearing_until_the_suite_has_calibrated(serve, rng):
    here, there = frame(rng, count=16_384), frame(rng, count=16_384, frequency_hz=7e8)
    with Suite(here) as kraken:
        daemon = serve(config("kraken-suite", kraken.address))
        watch = Watch(daemon)
        kraken.hop(rng, there, 7e8)
        daemon.statuses.until(lambda status: "scanner" in status["source"]["reason"], 10)
        kraken.hop(rng, here, 1e9)  # Back again, the tuners have new phases all the same.
        kraken.calibrate(rng)  # The routine check corrects nothing.
        kraken.events += [{}] * 650  # Longer than any retune is waited for.
        kraken.calibrate(rng, states=(1, 3))
        wait_for(lambda: len(kraken.events) < 50)
        kraken.iq = here
        watch.past()


@pytest.mark.parametrize("step_hz", [100, -1000, 1000])
def test_a_step_too_small_for_the_suite_to_calibrate_gives_no_bearing_until_it_has(rng, step_hz):
    iq, watch = frame(rng, count=16_384), AlignmentTracker(2.4e6)

    def reasons(count, frequency_hz, **marks):
        packet = Packet.parse(memoryview(suite_packet(iq, frequency_hz, **marks)))
        return [watch.why_unusable(packet) for _ in range(count)]

    assert reasons(1, 433_950_000) == [None]
    assert all("1 kHz or less" in reason for reason in reasons(1000, 433_950_000 + step_hz))
    reasons(10, 434e6, state=5)
    assert reasons(200, 434e6)[-1] is None


def test_repeated_packets_give_no_bearing(serve, rng):
    with Suite(frame(rng, count=16_384)) as kraken:
        daemon = serve(config("kraken-suite", kraken.address))
        watch = Watch(daemon)
        kraken.events += [{"repeat": 1}] * 100
        daemon.statuses.until(lambda status: "old samples" in status["source"]["reason"], 10)
        watch.past()
        assert daemon.dropped() == {"repeated": pytest.approx(100 * 16_384, rel=0.2)}
