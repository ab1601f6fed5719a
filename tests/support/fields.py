"""Bearings of a transmitter from stations in the field. Only `fixes` and `position` use the product."""

import csv
import json
import math
from xml.etree import ElementTree

import numpy as np
from pyproj import Geod

from pdpdoa.location.fixes.emitters import Emitters
from pdpdoa.location.fixes.fix import locate
from pdpdoa.location.fixes.line_of_bearing import read_line_of_bearing

GEOD = Geod(ellps="WGS84")
HOME = (50.0, 8.0)


def away(start, direction_deg, distance_m):
    longitude_deg, latitude_deg, _ = GEOD.fwd(start[1], start[0], direction_deg, distance_m)
    return latitude_deg, longitude_deg


def toward(start, end):
    """The direction in degrees, and the distance in metres."""
    direction_deg, _, distance_m = GEOD.inv(start[1], start[0], end[1], end[0])
    return direction_deg % 360, distance_m


def bearing(place, target, error_deg=0.0, **keys):
    compass_deg = (toward(place, target)[0] + error_deg) % 360
    return {"band": "fox", "latitude_deg": place[0], "longitude_deg": place[1], "compass_deg": compass_deg} | keys


def miss_m(position, truth):
    if position["latitude_deg"] is None:
        return math.inf
    return toward((position["latitude_deg"], position["longitude_deg"]), truth)[1]


def holds(position, truth):
    if position["latitude_deg"] is None:
        return False
    direction_deg, distance_m = toward((position["latitude_deg"], position["longitude_deg"]), truth)
    angle = math.radians(direction_deg - position["orientation_deg"])
    return (
        distance_m * math.hypot(math.cos(angle) / position["semi_major_m"], math.sin(angle) / position["semi_minor_m"])
        <= 1
    )


def ring(rng, stations=5, sigma_deg=2.0, outlier_probability=0.0, target=HOME, range_m=3000, **keys):
    """Stations spread round the transmitter. With the chance `outlier_probability`, one of them points anywhere."""
    directions_deg = rng.uniform(0, 360) + 360 / stations * (np.arange(stations) + rng.uniform(-0.25, 0.25, stations))
    errors_deg = rng.normal(0, sigma_deg, stations)
    if rng.random() < outlier_probability:
        errors_deg[rng.integers(stations)] = rng.uniform(-180, 180)
    return [
        bearing(away(target, direction_deg, range_m), target, error_deg, station=f"s{index}", **keys)
        for index, (direction_deg, error_deg) in enumerate(zip(directions_deg, errors_deg, strict=True))
    ]


def mirrored(rng, row):
    """As a line gives it, whose forward may point anywhere: the bearing is the side in front."""
    heading_deg = rng.uniform(0, 360)
    sides_deg = row["compass_deg"], (2 * heading_deg + 180 - row["compass_deg"]) % 360
    front, back = sorted(sides_deg, key=lambda side_deg: -math.cos(math.radians(side_deg - heading_deg)))
    return row | {"compass_deg": front, "mirror_compass_deg": back}


def drive(rng, count=100, sigma_deg=2.0, shared_m=0.0, askew_deg=0.0, target=HOME, **keys):
    """5 km with a bend, 1 to 3 km from the transmitter. The errors are alike over about `shared_m`."""
    step_m, course_deg = 5000 / count, rng.uniform(0, 360)
    place = away(away(target, course_deg + 90, rng.uniform(1000, 3000)), course_deg + 180, 2500)
    memory = math.exp(-step_m / shared_m) if shared_m else 0.0
    rows, error, bend_deg = [], rng.normal(), rng.uniform(-20, 40)
    for index in range(count):
        time_ns = 1_700_000_000 * 10**9 + round(index * step_m / 15 * 1e9)
        rows.append(bearing(place, target, sigma_deg * error + askew_deg, station="car", time_ns=time_ns, **keys))
        error = memory * error + math.sqrt(1 - memory**2) * rng.normal()
        place = away(place, course_deg + bend_deg * (index > count / 2), step_m)
    return rows


def aggregated_deg(document):
    """The compass bearing that DF-Aggregator takes from a station's XML."""
    root = ElementTree.fromstring(document)
    direction_deg = float(root.findtext("LOCATION/HEADING")) + 360 - float(root.findtext("DOA"))
    return direction_deg - 360 if direction_deg > 359 else direction_deg


def fixes(rows, sigma_deg=None):
    emitters = Emitters(sigma_deg)
    for row in rows:
        emitters.add(read_line_of_bearing(row, "a row"))
    return [locate(emitter) for emitter in emitters.all.values()]


def position(rows, sigma_deg=None):
    (fix,) = fixes(rows, sigma_deg)
    return vars(fix.position)


def write_jsonl(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def write_csv(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path
