import json
import time
from collections import defaultdict

import numpy as np

from support.fields import toward
from support.gps import Car, gpsd_of
from support.kraken import Heimdall, Server
from support.offline import ARRAY_TOML, POSITIONS_M
from support.running import rows, run, wait_for
from support.signals import apart_deg, scene

SIM = ARRAY_TOML + "[source]\nangle_deg = 20\nsample_rate_hz = 48e3\nblock_samples = 1024\n"
LEGS = [
    ("straight", 1.5, 12, 0),
    ("right", 2.5, 12, 25),
    ("left", 2, 12, -30),
    ("walking", 1.2, 1, 0),
    ("stopped", 1.2, 0, 0),
    ("lost", 1.6, 10, 20),
    ("found", 2, 12, 0),
    ("compass", 3, 0, 0),
]


def state_of(daemon):
    return next(name.split('"')[1] for name, value in daemon.metrics().items() if "location_state" in name and value)


def test_a_drive_through_a_real_gpsd(serve, rng, tmp_path):
    frame = scene(rng, POSITIONS_M, 20, 24_000)  # Half a second, as a Kraken's.
    with Car(LEGS) as car, gpsd_of(car) as gpsd, Heimdall(frame, rate_hz=48_000) as kraken:
        location = f'[location]\ngpsd = "{gpsd.address}"\nmount_deg = 90\nheading_error_deg = 0.5\n'
        late = serve(f'{ARRAY_TOML}[source]\nkind = "heimdall"\naddress = "{kraken.address}"\n{location}', ready=False)
        prompt = serve(SIM + location)
        late.wait_ready()
        assert (state_of(prompt), prompt.metrics()["pdpdoa_gpsd_up"]) == ("down", 0)
        assert prompt.bearings.take(1)[0]["compass_deg"] is None

        gpsd.start()
        wait_for(lambda: state_of(prompt) == state_of(late) == "tracking")
        car.start()
        end_s = car.began_s + sum(leg[1] for leg in LEGS)
        for daemon in (prompt, late):
            check_drive(car, daemon.bearings.until(lambda bearing: bearing["time_ns"] / 1e9 > end_s - 0.5))
        statuses = prompt.statuses.until(lambda status: status["time_ns"] / 1e9 > end_s - 1.5)
        assert {status["location"]["state"] for status in statuses} >= {"down", "no_fix", "tracking"}

        run("record", "-c", prompt.path, "--seconds", 0.3, "-o", tmp_path / "car")
        gpsd.stop()
        wait_for(lambda: state_of(prompt) == "down")
        gpsd.start()
        wait_for(lambda: state_of(prompt) == "tracking")

    *_, place, heading_deg = car.at(time.time())
    replayed = rows(run("estimate", tmp_path / "car", "-c", prompt.path))
    assert len(replayed) == 6
    for bearing in replayed:
        assert abs(apart_deg(bearing["compass_deg"], heading_deg + 110)) < 0.3
        assert toward((bearing["latitude_deg"], bearing["longitude_deg"]), place)[1] < 1


def check_drive(car, bearings):
    settled = defaultdict(list)
    for bearing in bearings:
        time_s = (bearing["time_ns"] + 25e6) / 1e9
        if time_s < car.began_s:
            continue
        leg, since_s, _, place, heading_deg = car.at(time_s)
        error_deg = bearing["compass_deg"] and abs(apart_deg(bearing["compass_deg"], heading_deg + 110))
        # A turn that reverses at once is sharper than any car's, and is seen only at the next report.
        assert not error_deg or error_deg < 4 * bearing["compass_sigma_deg"] + 10 * (since_s < 0.5), (leg, bearing)
        if since_s > 0.8:
            settled[leg].append((error_deg, bearing))
            if leg != "lost":
                assert toward((bearing["latitude_deg"], bearing["longitude_deg"]), place)[1] < 3
    for leg in ("straight", "right", "left", "found", "compass"):
        assert np.median([error_deg for error_deg, _ in settled[leg]]) < 1.5, leg
        assert np.median([bearing["compass_sigma_deg"] for _, bearing in settled[leg]]) < 5, leg
    for leg in ("walking", "stopped"):
        assert all(error_deg < bearing["compass_sigma_deg"] < 20 for error_deg, bearing in settled[leg]), leg
    assert {(bearing["latitude_deg"], bearing["heading_deg"]) for _, bearing in settled["lost"]} == {(None, None)}


def test_rubbish_from_gpsd_is_counted_and_disturbs_nothing(serve):
    good = {"class": "TPV", "mode": 3, "lat": -33.9, "lon": 151.2, "speed": 10, "track": 80}
    bad = [b"\xff\xfe", b"[1]", b"{" * 5000, b"x" * 70_000]
    bad += [json.dumps(good | own).encode() for own in ({"lat": 91}, {"lat": "9"}, {"track": np.nan}, {"time": 5})]

    def talk(connection):
        while True:
            connection.sendall(b"\n".join([json.dumps(good).encode(), *bad, b""]))
            time.sleep(0.1)

    with Server(talk) as gpsd:
        daemon = serve(f'{SIM}[location]\ngpsd = "{gpsd.address}"\n')
        daemon.bearings.until(lambda bearing: bearing["compass_deg"])
        for bearing in daemon.bearings.take(20):
            assert (round(bearing["compass_deg"]), bearing["latitude_deg"], bearing["flags"]) == (100, -33.9, [])
        assert daemon.metrics()["pdpdoa_gpsd_unreadable_lines_total"] > len(bad)
        assert daemon.dropped() == {}
