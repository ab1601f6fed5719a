"""Opens a recording in whatever form the user has it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

from pdpdoa.common.errors import InputError

from ..kraken.heimdall_frames import SYNC_WORD
from ..source import Block, Tuning
from .iqf_reader import IqfRecording
from .sigmf_meta import Streams, read_collection, read_metadata
from .sigmf_reader import SigmfRecording
from .storage import StoredFile, in_archive, natural_order, on_disk, reading

ARCHIVE_ENDINGS = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".tar", ".tar.gz", ".tgz")


class Recording(Protocol):
    label: str
    channels: int
    samples: int
    tunings: set[Tuning]
    #: The time of its first sample, usable or not. None if it counts from its first block.
    start_ns: int | None
    #: The metadata that replay itself does not need: that of the whole, and each capture's with its `Block.file_s`.
    keys: dict[str, Any]
    capture_keys: list[tuple[float, dict[str, Any]]]

    def blocks(self, block_samples: int, injected: bool = False, raw_phases: bool = False) -> Iterator[Block]:
        """All of it, from the start, in the recording's own time (from 0 if it has none).

        `raw_phases` leaves in the phase offsets that the metadata gives, for a calibration that holds them too.
        """


def open_recording(
    path: Path, channels: int, frequency_hz: float | None = None, sample_rate_hz: float | None = None
) -> Recording:
    """Open a recording of at least `channels` channels. The last two stand in for missing metadata."""
    with reading(path):
        frames = _frame_files(path)
        if frames:
            recording: Recording = IqfRecording(frames, str(path))
        else:
            recording = SigmfRecording(_metadata_files(path), str(path), frequency_hz, sample_rate_hz)
    if recording.channels < channels:
        advice = (
            "set core:num_channels if they are interleaved, or open the .sigmf-collection that lists all the files"
            if recording.channels == 1
            else "give the array one element for each channel, and choose among them with array.channels (from 0)"
        )
        plural = "s" * (recording.channels != 1)
        raise InputError(f"{path}: has {recording.channels} channel{plural}, and the array needs {channels}; {advice}")
    return recording


def _frame_files(path: Path) -> list[Path]:
    if path.is_dir():
        found = list(path.glob("*.iqf")) or list(path.glob("iq/*.iqf"))
        return sorted((file for file in found if file.name[0] != "."), key=lambda file: natural_order(file.name))
    if path.is_file() and ".sigmf" not in path.name:
        with path.open("rb") as file:
            if path.suffix == ".iqf" or file.read(4) == SYNC_WORD.to_bytes(4, "little"):
                return [path]
    return []


def _metadata_files(path: Path) -> Streams:
    """The SigMF metadata of each stream that the path stands for."""
    if path.suffix == ".sigmf-data":
        path = path.with_suffix(".sigmf-meta")
    if path.is_file() and path.name.endswith(ARCHIVE_ENDINGS):
        return _choose(in_archive(path), path)
    if path.suffix in (".sigmf-meta", ".sigmf-collection"):
        return _choose([on_disk(path)], path)
    # A stem, or a data file with an ending of its own.
    for stem in (path, path.with_suffix("") if path.is_file() else path):
        for ending in (".sigmf-meta", ".sigmf-collection", ".sigmf"):
            if (candidate := Path(f"{stem}{ending}")).is_file():
                return _metadata_files(candidate)
    if path.is_dir():
        return _choose([on_disk(file) for file in path.glob("*.sigmf-*") if file.name[0] != "."], path)
    if path.exists():
        raise InputError(
            f"{path}: is neither SigMF nor a Heimdall frame; raw samples need a {path.stem}.sigmf-meta beside "
            "them that gives their datatype, channels, rate and frequency"
        )
    raise InputError(f"{path}: no such recording")


def _choose(files: list[StoredFile], path: Path) -> Streams:
    collections = [file for file in files if file.name.endswith(".sigmf-collection")]
    metas = [file for file in files if file.name.endswith(".sigmf-meta")]
    if len(collections) == 1:
        return read_collection(collections[0])
    if len(metas) == 1:
        overall = read_metadata(metas[0]).overall
        if overall.channels == 1 and overall.collection:
            try:
                collection = metas[0].sibling(overall.collection + ".sigmf-collection")
            except InputError:
                return Streams(metas)  # Too few channels, which the caller explains.
            return read_collection(collection)
        return Streams(metas)
    if not metas:
        raise InputError(f"{path}: holds no .sigmf-meta, .sigmf-collection or .iqf file")
    indices = {read_metadata(file).overall.channel_index for file in metas}
    if None not in indices and len(indices) == len(metas):
        return Streams(metas)
    names = sorted(file.name for file in collections or metas)
    raise InputError(f"{path}: holds several recordings ({', '.join(names[:3])}); unpack it if need be, and name one")
