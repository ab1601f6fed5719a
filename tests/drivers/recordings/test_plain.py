"""The recordings that users already have, each written by the library that users would use."""

import itertools
import pickle
import struct
import tracemalloc
import wave

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import sigmf

from pdpdoa.common.errors import InputError
from pdpdoa.processing import DirectionFinder
from pdpdoa.service.acquisition.references import from_recording
from pdpdoa.service.acquisition.sources import make_source, open_checked_recording

from support.offline import ARRAY_TOML, POSITIONS_M, RATE_HZ, Collector, encode, make_config, write_sigmf
from support.running import rows, run
from support.signals import FREQUENCY_HZ, circle, noise, scene

SAID = {"frequency_hz": FREQUENCY_HZ, "sample_rate_hz": RATE_HZ}
IQ = 4 * scene(np.random.default_rng(1), POSITIONS_M, 20, 20_000)


def raw(ending, datatype, iq=IQ):
    return lambda folder: (folder / f"rec.{ending}").write_bytes(encode(iq, datatype))


def each_channel(write):
    return lambda folder: [write(folder / f"rec_ch{channel}", row[None]) for channel, row in enumerate(IQ)]


def npy(array):
    return lambda folder: np.save(folder / "rec.npy", array)


def mat(array, **options):
    return lambda folder: scipy.io.savemat(folder / "rec.mat", {"fs": 2.4e6, "note": "x", "iq": array}, **options)


def mat_73(array):
    def write(folder):
        with h5py.File(folder / "rec.mat", "w", userblock_size=512) as file:
            file.create_dataset("iq", data=array.T.copy().view([("real", "<f4"), ("imag", "<f4")]), compression="gzip")
        with (folder / "rec.mat").open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")

    return write


def wav(path, iq, datatype="ci16_le", dtype="<i2"):
    scipy.io.wavfile.write(
        f"{path}.wav", int(RATE_HZ), np.frombuffer(encode(iq, datatype), dtype).reshape(iq.shape[1], -1)
    )


def wav_24(folder):
    with wave.open(str(folder / "rec.wav"), "wb") as file:
        file.setparams((10, 3, int(RATE_HZ), 0, "NONE", ""))
        file.writeframes(np.frombuffer(encode(IQ, "ci32_le"), np.uint8).reshape(-1, 4)[:, 1:].tobytes())


def gnu_radio(path, iq, item_bytes=8, segment_bytes=24_000, is_killed=False):
    """As the File Meta Sink writes it, with a frequency among the further tags."""

    def entry(key, packing, *values):
        return b"\x09\x07\x02" + struct.pack(">H", len(key)) + key.encode() + struct.pack(packing, *values)

    data, tags = encode(iq, "cf32_le"), entry("rx_freq", ">Bd", 4, FREQUENCY_HZ) + b"\x06"
    with path.open("wb") as file:
        for start in range(0, len(data), segment_bytes):
            segment = data[start : start + segment_bytes]
            size = 0 if is_killed and start + segment_bytes >= len(data) else len(segment)
            file.write(entry("strt", ">BQ", 11, 149 + len(tags)) + entry("bytes", ">BQ", 11, size))
            file.write(entry("rx_rate", ">Bd", 4, RATE_HZ) + entry("rx_time", ">BIBQBd", 12, 2, 11, 0, 4, 0))
            file.write(entry("cplx", "B", 0) + entry("type", ">Bi", 3, 5) + entry("size", ">Bi", 3, item_bytes))
            file.write(entry("version", ">Bi", 3, 0) + b"\x06" + tags + segment)


def renamed(write, name):
    return lambda folder: (write(folder), next(folder.iterdir()).rename(folder / name))


def archive_of_raw(folder):
    raw("bin", "cf32_le")(folder.parent)
    keys = {"core:datatype": "cf32_le", "core:sample_rate": RATE_HZ, "core:num_channels": 5}
    recording = sigmf.SigMFFile(data_file=folder.parent / "rec.bin", global_info=keys)
    recording.add_capture(0, {"core:frequency": FREQUENCY_HZ})
    recording.archive(name=str(folder / "rec.sigmf"))


def raw_with_metadata(folder):
    write_sigmf(folder / "rec", IQ)
    (folder / "rec.sigmf-data").rename(folder / "rec.iq")


FORMS = {
    "GNU Radio": raw("cfile", "cf32_le"),
    "GNU Radio's headers": lambda folder: gnu_radio(folder / "rec.dat", IQ, item_bytes=40),
    "GNU Radio's headers, killed": lambda folder: gnu_radio(folder / "rec.cfile", IQ, is_killed=True),
    "GNU Radio's headers for each channel": each_channel(lambda stem, row: gnu_radio(stem.with_suffix(".cf32"), row)),
    "npy named as raw": renamed(npy(IQ), "rec.cf32"),
    "wav named as raw": renamed(lambda folder: wav(folder / "rec", IQ), "rec.cs16"),
    "UHD": raw("cs16", "ci16_le"),
    "8 bits": raw("CU8", "cu8"),
    "raw for each channel": each_channel(lambda stem, row: stem.with_suffix(".cu8").write_bytes(encode(row, "cu8"))),
    "SigMF for each channel": each_channel(write_sigmf),
    "raw with metadata beside it": raw_with_metadata,
    "sigmf-python's archive": archive_of_raw,
    "npy": npy(IQ),
    "npy transposed": npy(IQ.T),
    "npy by columns, big-endian": npy(np.ascontiguousarray(IQ.T, ">c16")),
    "npy of integer pairs": npy(np.stack([IQ.real, IQ.imag], axis=-1).__mul__(2**15).astype(np.int16)),
    "npy for each channel": each_channel(lambda stem, row: np.save(stem, row[0])),
    "mat": mat(IQ),
    "mat by columns, compressed": mat(IQ.T.astype(complex), do_compression=True),
    "mat 7.3": mat_73(IQ),
    "mat 7.3 by columns": mat_73(IQ.T),
    "wav": lambda folder: wav(folder / "rec", IQ),
    "wav of floats": lambda folder: wav(folder / "rec", IQ, "cf32_le", "<f4"),
    "wav of 24 bits": wav_24,
    "wav for each channel": each_channel(wav),
}


def whole(paths, config=None, **said):
    config, collector = config or make_config(), Collector()
    DirectionFinder(config).replay(open_checked_recording(config, paths, **said), collector, whole=True)
    return collector.bearings[0]


@pytest.mark.parametrize("form", FORMS)
def test_one_scene_gives_one_bearing_in_every_form(tmp_path, form, caplog):
    expected = whole(write_sigmf(tmp_path / "plain", IQ))
    (folder := tmp_path / "own").mkdir()
    FORMS[form](folder)
    files = sorted(folder.iterdir())
    found = whole(files, **SAID)
    assert [found[key] for key in ("angle_deg", "power_dbfs", "samples")] == pytest.approx(
        [expected[key] for key in ("angle_deg", "power_dbfs", "samples")], abs=0.01
    )
    pattern = files[0] if len(files) == 1 else folder / "rec*"
    assert from_recording(make_config(), pattern, 20, None, **SAID).snr_db == pytest.approx(20, abs=0.3)
    source = make_source(make_config(source={"path": str(files[0] if len(files) == 1 else folder)} | SAID))
    source.open()
    assert np.abs(next(filter(None, iter(source.read, 0))).iq - IQ[:, :4096]).max() < 0.01
    assert caplog.text == ""


def test_the_first_message_says_all_that_is_needed(tmp_path):
    raw("bin", "cu8")(tmp_path)
    (tmp_path / "c.toml").write_text(ARRAY_TOML)
    command = ["estimate", tmp_path / "rec.bin", "-c", tmp_path / "c.toml", "--whole"]
    assert "--frequency-hz 433.92e6 --sample-rate-hz 2.4e6 --datatype cf32_le" in run(*command, code=2).stderr
    (bearing,) = rows(run(*command, "--frequency-hz", "1GHz", "--sample-rate-hz", "2.4M", "--datatype", "cu8"))
    assert bearing["angle_deg"] == pytest.approx(20, abs=0.01)


def test_a_raw_file_is_taken_to_be_the_configured_receivers(tmp_path, caplog):
    raw("cf32", "cf32_le")(tmp_path)
    assert (
        whole(tmp_path / "rec.cf32", make_config(source={"kind": "soapy", "frequency_hz": 1e9}))["frequency_hz"] == 1e9
    )
    assert "is taken to be at 1000 MHz and 2.4 MS/s" in caplog.text


@pytest.mark.parametrize(("channels", "seen"), [(1, "one channel"), (4, "4 interleaved"), (8, "8 interleaved")])
def test_a_wrong_count_of_channels_is_seen(tmp_path, rng, channels, seen):
    raw("cf32", "cf32_le", scene(rng, 0.13 * np.arange(channels) ** 1.5, 20, 20_000))(tmp_path)
    with pytest.raises(InputError, match=f"looks like {seen}.*--file-channels"):
        whole(tmp_path / "rec.cf32", **SAID)


@pytest.mark.parametrize(("turns", "files"), [(0.001, 1), (0, 5)])
def test_one_channel_with_a_slow_signal_is_not_taken_for_a_wave_from_ahead(tmp_path, rng, turns, files):
    iq = scene(rng, POSITIONS_M, 20, 100_000, waveform=np.exp(2j * np.pi * turns * np.arange(100_000)))
    for channel in range(files):
        iq[channel].tofile(tmp_path / f"rx{channel}.cf32")
    with pytest.raises(InputError, match="looks like one channel"):
        whole(tmp_path / "rx0.cf32", **SAID)


def test_the_right_count_is_never_doubted(tmp_path, rng):
    for positions_m, angle_deg, snr_db, turns in itertools.product(
        ([0, 0.14], 0.14 * np.arange(4), circle(5, 0.35), 0.14 * np.arange(8)),
        (0, 1, 30),
        (-15, 0, 40),
        (0, 0.0004, 0.11, None),
    ):
        waveform = noise(rng, 8000) if turns is None else np.exp(2j * np.pi * turns * np.arange(8000))
        iq = scene(rng, positions_m, angle_deg, 8000, snr_db, waveform=waveform)
        for other in (0, scene(rng, positions_m, -50, 8000, 40, waveform=waveform * np.resize([1, 1j, -1, -1j], 8000))):
            raw("cf32", "cf32_le", iq + other)(tmp_path)
            assert open_checked_recording(make_config(positions_m), tmp_path / "rec.cf32", **SAID).samples == 8000


@pytest.mark.parametrize(
    ("write", "name", "cause"),
    [
        (FORMS["raw for each channel"], "rec_ch0.cu8", r"name them all, as in '.*rec_ch\*.cu8'"),
        (FORMS["SigMF for each channel"], "rec_ch2.sigmf-meta", r"name all of the files, as in '.*rec_ch\*"),
        (lambda folder: [np.save(folder / name, IQ) for name in ("a1", "a2")], "a*", "one recording at a time"),
        (lambda folder: [np.save(folder / name, IQ[0]) for name in ("a1", "b2")], ".", "holds several recordings"),
        (npy(IQ[:, :5]), "rec.npy", "either may be the channels"),
        (npy(IQ.real), "rec.npy", "no complex numbers"),
        (npy(IQ.reshape(5, 2, -1)), "rec.npy", "3 dimensions"),
        (
            lambda folder: scipy.io.savemat(folder / "r.mat", {"tx": IQ, "rx": IQ}),
            "r.mat",
            r"\(tx, rx\).*--variable tx",
        ),
        (lambda folder: scipy.io.wavfile.write(folder / "r.wav", 48_000, IQ.real.T), "r.wav", "has 5 tracks"),
    ],
)
def test_an_unclear_layout_says_what_to_pass(tmp_path, write, name, cause):
    write(tmp_path)
    with pytest.raises(InputError, match=cause):
        whole(tmp_path / name, **SAID)


def test_a_stem_with_brackets_is_no_pattern(tmp_path):
    write_sigmf(tmp_path / "take[1]", IQ)
    assert whole(tmp_path / "take[1]")["angle_deg"] == pytest.approx(20, abs=0.01)


def test_variables_can_be_one_channel_each(tmp_path):
    scipy.io.savemat(tmp_path / "r.mat", dict(zip("abcde", IQ, strict=True)))
    with pytest.raises(InputError, match="--variable a,b,c,d,e,"):
        whole(tmp_path / "r.mat", **SAID)
    assert whole(tmp_path / "r.mat", variable="a,b,c,d,e", **SAID)["angle_deg"] == pytest.approx(20, abs=0.01)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    for name in ("b.npy", "c.pkl"):
        (tmp_path / name).write_bytes(pickle.dumps(Trap()))
    for name, cause in (("a.npy", "pickled"), ("b.npy", "not a file from numpy.save"), ("c.pkl", "is a pickle")):
        with pytest.raises(InputError, match=cause):
            whole(tmp_path / name, **SAID)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    "write", [npy, mat, lambda iq: mat(iq, do_compression=True), lambda iq: raw("cf32", "cf32_le", iq)]
)
def test_large_files_stream(tmp_path, write):
    write(np.tile(IQ, 40))(tmp_path)
    tracemalloc.start()
    samples = sum(block.samples for block in open_checked_recording(make_config(), tmp_path, **SAID).blocks(4096))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (samples, peak_bytes < 8 << 20) == (800_000, True)


@pytest.mark.parametrize("form", ["npy", "mat", "mat by columns, compressed", "mat 7.3", "wav", "GNU Radio's headers"])
def test_a_damaged_file_gives_a_bearing_or_a_message(tmp_path, rng, form):
    FORMS[form](tmp_path)
    (path,) = tmp_path.iterdir()
    good, refused = path.read_bytes(), 0
    for trial in range(120):
        data = bytearray(good[: rng.integers(len(good)) if trial % 6 == 0 else None])
        for at in rng.integers(min(len(data), {"wav": 60, "mat 7.3": 3000}.get(form, 360)), size=3):
            data[at] = rng.choice([0, 255, rng.integers(256)])
        path.write_bytes(data)
        try:
            next(open_checked_recording(make_config(), path, **SAID).blocks(4096))
        except InputError:
            refused += 1
    assert refused > 10


@pytest.mark.parametrize(
    ("samples", "stated_samples", "trailer"),
    [
        (2**32 // 40 + 100, None, b""),
        (3 * 2**32 // 40 + 5000, None, b"LIST" + struct.pack("<I", 9000) + bytes(9000)),
        (5000, 100, b""),
        (5000, None, b"id3 " + struct.pack("<I", 9000) + bytes(9000)),
    ],
    ids=["wrapped", "wrapped, with tags", "its program was killed", "with tags"],
)
def test_a_wav_file_is_read_to_the_end_of_its_samples(tmp_path, caplog, samples, stated_samples, trailer):
    size = 40 * (stated_samples or samples) % 2**32
    head = struct.pack("<4sI8sIHHIIHH4sI", b"RIFF", 0, b"WAVEfmt ", 16, 3, 10, 48_000, 1_920_000, 40, 32, b"data", size)
    with (tmp_path / "r.wav").open("wb") as file:  # It is sparse, and takes no room.
        file.write(head)
        file.seek(file.truncate(len(head) + 40 * samples))
        file.write(trailer)
    assert open_checked_recording(make_config(), tmp_path / "r.wav", frequency_hz=1e9).samples == samples
    assert ("more samples than its header says" in caplog.text) == (size != 40 * samples)


def npy_claim(header, length=None):
    start = b"\x93NUMPY\x02\x00" + struct.pack("<I", length or len(header))
    return lambda folder: (folder / "rec.npy").write_bytes(start + header.encode() + bytes(4000))


def mat_73_claim(shape, **options):
    def write(folder):
        mat_73(IQ[:, :100])(folder)
        with h5py.File(folder / "rec.mat", "r+") as file:
            del file["iq"]
            file.create_dataset("iq", shape, [("real", "<f4"), ("imag", "<f4")], **options)

    return write


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (npy_claim("{}", 2**32 - 1), "is damaged"),
        (npy_claim("{'descr': '<c8', 'fortran_order': False, 'shape': (5, 1000000000000)}"), "shorter than its header"),
        (npy_claim("{'descr': '<c8', 'fortran_order': False, 'shape': (0, 1000000000000)}"), "holds no samples"),
        (npy_claim("{'shape': " + "-" * 9000 + "1}"), "is damaged"),
        (mat_73_claim((10**12, 5)), "claims 40,000,000,000,000 bytes"),
        (mat_73_claim((10**12, 5), chunks=(4096, 5), compression="gzip"), "claims"),
        (mat_73_claim((1000, 5), maxshape=(None, 5), chunks=(10**8, 5), compression="gzip"), "in chunks of"),
    ],
)
def test_a_size_that_is_only_claimed_is_refused_without_taking_it_up(tmp_path, write, cause):
    write(tmp_path)
    tracemalloc.start()
    with pytest.raises(InputError, match=cause):
        open_checked_recording(make_config(), tmp_path, **SAID)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 20 << 20


@pytest.mark.parametrize(
    "keys",
    [
        {"pdpdoa:positions_m": (-POSITIONS_M).tolist()},
        {"spatial:element_geometry": [{"point": [0.1 * channel, 0, 0]} for channel in range(5)]},
    ],
)
def test_a_recordings_own_geometry_is_compared(tmp_path, caplog, keys):
    same = {"spatial:element_geometry": [{"point": [0, -x_m, 0]} for x_m in POSITIONS_M]}
    whole(write_sigmf(tmp_path / "r", IQ, overall=same))
    assert caplog.text == ""
    whole(write_sigmf(tmp_path / "r", IQ, overall=keys))
    assert "its own geometry differs from [array]" in caplog.text
