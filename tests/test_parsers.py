"""Whatever is done to a valid input, a parser gives a result or a clear error."""

import contextlib
import copy
import json
import shutil
import struct
import tarfile
import time
import tomllib
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pdpdoa.config.file import load_config
from pdpdoa.drivers.kraken.heimdall import HeimdallSource
from pdpdoa.drivers.kraken.suite import KrakenSuiteSource
from pdpdoa.drivers.settings import HeimdallSettings, KrakenSuiteSettings
from pdpdoa.drivers.source import SourceError
from pdpdoa.estimation import InputError, Table
from pdpdoa.estimation.pdp.table import _checksum
from pdpdoa.location.formats.geojson import feature_collection
from pdpdoa.service.locating.outputs import Outputs
from pdpdoa.service.locating.runs import Run
from pdpdoa.service.preflight import preflight

from support.fields import ring, write_jsonl
from support.kraken import Server, heimdall_header, suite_packet
from support.offline import Bench, estimate, make_config
from support.signals import scene

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "tests" / "samples"
POSITIONS_M = [0.0, 0.06, 0.36, 0.6]
IQ = scene(np.random.default_rng(1), POSITIONS_M, 20, 300)
FRAME = heimdall_header(IQ.shape, 0, 1_767_225_600_000) + IQ.tobytes()
EXTREMES = [0, -1, 1, 2, 1e-300, 1e300, 2**31, 2**63, 10**400, float("nan"), float("inf"), "", "\0", "../x", True]
VALUES = st.recursive(
    st.sampled_from(EXTREMES) | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=4), inner, max_size=2),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("parsers")


def places(node, path=()):
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield (*path, key)
        yield from places(node[key], (*path, key))


@st.composite
def altered(draw, document):
    """The document with one value replaced or removed."""
    document = node = copy.deepcopy(document)
    *path, last = draw(st.sampled_from(list(places(document))))
    for key in path:
        node = node[key]
    if draw(st.integers(0, 5)):
        node[last] = draw(st.sampled_from(EXTREMES) | VALUES)
    else:
        del node[last]
    return document


@st.composite
def damaged(draw, data, reach=None):
    """The bytes with a few overwritten, and perhaps cut short."""
    data, words = bytearray(data), st.sampled_from([0, 1, 2**23, 2**31, 2**32 - 1])
    for _ in range(draw(st.integers(1, 3))):
        patch = draw(st.binary(min_size=1, max_size=4) | words.map(lambda word: struct.pack("<I", word)))
        at = draw(st.integers(0, (reach or len(data)) // 4 - 1)) * 4
        data[at : at + len(patch)] = patch
    return bytes(data[: draw(st.just(len(data)) | st.integers(0, len(data)))])


@contextlib.contextmanager
def only_clear_errors(most_mb=300):
    tracemalloc.start()
    began_s = time.monotonic()
    try:
        yield
    except (InputError, SourceError) as error:
        assert len(str(error)) > 10
    finally:
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak_bytes < most_mb << 20
    assert time.monotonic() - began_s < 60


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


CONFIG_TEXT = (ROOT / "deploy" / "examples" / "simulator.toml").read_text() + (
    '[estimator]\nwindow_s = 0.05\nbursts = true\n[squelch]\nfalse_alarm = 1e-4\n[publish]\nendpoint = "tcp://127.0.0.1:1"\n'
    '[http]\nlisten = "127.0.0.1:2"\n[calibration]\npilot_band = "beacon"\npilot_angle_deg = 5\n'
)


@settings(max_examples=400)
@given(
    altered(tomllib.loads(CONFIG_TEXT)).map(lambda d: "\n".join(f"{k} = {as_toml(v)}" for k, v in d.items()).encode())
    | damaged(CONFIG_TEXT.encode())
)
def test_configuration(folder, data):
    (folder / "c.toml").write_bytes(data)
    with only_clear_errors():
        preflight(load_config(folder / "c.toml"))


def json_forms(name, sign=lambda document: document):
    data = (SAMPLES / name).read_bytes()
    return altered(json.loads(data)).map(lambda document: json.dumps(sign(document)).encode()) | damaged(data)


@given(json_forms("table-v1.wpdp", lambda d: d | {"sha256": _checksum({k: d[k] for k in d if k != "sha256"})}))
def test_table(folder, data):
    (folder / "t.wpdp").write_bytes(data)
    with only_clear_errors():
        Table.load(folder / "t.wpdp")


@settings(max_examples=300)
@given(json_forms("calibration-v1.json") | json_forms("calibration-v2.json"))
def test_calibration(folder, data):
    (folder / "cal.json").write_bytes(data)
    with only_clear_errors():
        Bench(make_config(POSITIONS_M, calibration={"file": str(folder / "cal.json")})).feed(IQ).finish()


@settings(max_examples=400)
@given(json_forms("recording-v1.sigmf-meta") | json_forms("recording-v1.2.sigmf-meta"))
def test_sigmf_metadata(folder, data):
    shutil.copy(SAMPLES / "recording-v1.sigmf-data", folder / "r.sigmf-data")
    (folder / "r.sigmf-meta").write_bytes(data)
    with only_clear_errors():
        estimate(folder / "r", make_config(POSITIONS_M))


BEARINGS = ring(np.random.default_rng(1), 3, time_ns=5, frequency_hz=1e8, bandwidth_hz=1e4, compass_sigma_deg=1.0)
BEARINGS[0] |= {"angle_deg": 5, "alt_angle_deg": 50, "ambiguity": 0.1, "mirror_compass_deg": 9, "flags": ["gap"]}
BEARINGS[1] |= {"heading_error_deg": 1, "sources": [{"compass_deg": 3}, {"compass_deg": 8, "sigma_deg": 1}]}


@settings(max_examples=400)
@given(altered(BEARINGS), st.sampled_from([None, 0, 90]))
def test_bearings(folder, bearings, sigma_deg):
    paths, outputs = [write_jsonl(folder / "b.jsonl", bearings)], Outputs()
    with only_clear_errors():
        run = Run(outputs=outputs, paths=paths, sigma_deg=sigma_deg, show=(fixes := []).extend)
        run.once(print)
        json.dumps(feature_collection(fixes), allow_nan=False)


@given(st.data(), st.sampled_from(["w", "w:gz"]))
def test_sigmf_archive(folder, data, mode):
    with tarfile.open(folder / "a.sigmf", mode, format=tarfile.GNU_FORMAT) as tar:
        for part in ("meta", "data"):
            tar.add(SAMPLES / f"recording-v1.sigmf-{part}", f"a/a.sigmf-{part}")
    good = (folder / "a.sigmf").read_bytes().ljust(8192, b"\0")[:8192]
    (folder / "a.sigmf").write_bytes(data.draw(damaged(good)))
    with only_clear_errors():
        estimate(folder / "a.sigmf", make_config(POSITIONS_M))


@settings(max_examples=300)
@given(damaged(FRAME * 2, reach=256) | damaged(FRAME * 2))
def test_heimdall_files(folder, data):
    (folder / "f.iqf").write_bytes(data)
    with only_clear_errors():
        estimate(folder / "f.iqf", make_config(POSITIONS_M))


@given(
    st.tuples(st.just((HeimdallSource, HeimdallSettings)), damaged(FRAME * 2, reach=256).map((FRAME * 2).__add__))
    | st.tuples(st.just((KrakenSuiteSource, KrakenSuiteSettings)), damaged(suite_packet(IQ) * 3, reach=64))
)
def test_kraken_streams(case):
    (source_type, settings_type), data = case

    def talk(connection):
        connection.sendall(data)
        connection.shutdown(1)
        while connection.recv(100):
            pass

    # A frame of the largest size that Heimdall can send is allowed its 512 MiB.
    with Server(talk) as server, only_clear_errors(most_mb=600):
        source = source_type(settings_type(address=server.address), 4)
        with contextlib.closing(source):
            source.open()
            for _ in range(10_000):
                source.read()
        pytest.fail("the source never noticed that the stream had ended")
