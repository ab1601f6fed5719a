import time
import urllib.parse
from xml.etree import ElementTree

import numpy as np
import pytest

from support.fields import aggregated_deg
from support.running import wait_for

NAME = '<b>A, "1" & ü'
CONFIG = f"""station = '{NAME}'
[array]
circle = {{ elements = 5, radius_m = 0.24 }}
[source]
frequency_hz = 433.9e6
sample_rate_hz = 96e3
[[source.emitter]]
angle_deg = 15
offset_hz = 20e3
start_s = 1
burst_s = 1.5
[[band]]
name = "quiet"
frequency_hz = 433.88e6
bandwidth_hz = 10e3
[[band]]
name = "fox & co"
frequency_hz = 433.92e6
bandwidth_hz = 10e3
[location]
latitude_deg = 50
longitude_deg = 8
heading_deg = 30
"""


def test_the_apps_get_whole_answers_and_no_stale_bearing(serve):
    daemon, fox = serve(CONFIG, ready=False), "?" + urllib.parse.urlencode({"band": "fox & co"})

    def lines(query=""):
        body = daemon.get(f"/DOA_value.html{query}")[1]
        assert "<" not in body
        return [line.split(", ") for line in body.splitlines()]

    def document(query=""):
        return ElementTree.fromstring(daemon.get(f"/doa.xml{query}")[1])

    wait_for(lambda: daemon.get("/doa.xml")[0] == 200)
    assert [(len(own), own[2], own[4]) for own in lines()] == [(377, "0.00", "433880000"), (377, "0.00", "433920000")]
    assert [document().findtext(tag) for tag in ("STATION_ID", "CONF", "LOCATION/HEADING")] == [NAME, "0", "30.00"]

    daemon.bearings.take(3)
    (line,), heard = lines(fox), document()
    assert (line[1], line[5], line[10], np.array(line[17:], float).argmax()) == ("15", "UCA", "30.0", 345)
    assert (float(line[2]) > 10, int(line[0])) == (True, pytest.approx(time.time() * 1000, abs=1500))
    assert aggregated_deg(ElementTree.tostring(heard)) == pytest.approx(45, abs=0.2)
    assert (heard.findtext("FREQUENCY"), int(heard.findtext("CONF")) > 10) == ("433.92", True)
    assert document("?band=quiet").findtext("CONF") == "0"

    wait_for(lambda: document(fox).findtext("CONF") == "0")
    (line,) = lines(fox)
    assert (len(line), line[2], set(np.array(line[17:], float))) == (377, "0.00", {0})
    assert int(line[0]) == int(document(fox).findtext("TIME")) < time.time() * 1000 - 1900
    assert daemon.get("/doa.xml?band=nope") == (404, "no such band; there are: quiet, fox & co\n")
