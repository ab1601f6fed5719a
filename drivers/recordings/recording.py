"""The `Recording` protocol, and `open_recording`, which detects a recording's format and picks its reader.

It tries Heimdall's .iqf frames, then SigMF (a metadata file, a collection, an archive or a folder), and then plain
files (raw, NumPy, MATLAB and WAV).
"""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

from pdpdoa.common.errors import InputError

from ..kraken.heimdall_frames import SYNC_WORD
from ..source import Block, Tuning
from .hints import Hints, how_to_set
from .iqf_reader import IqfRecording
from .names import are_numbered, expand_patterns, pattern_of_siblings
from .plain.reader import ENDINGS_WITH_HEADER, REFUSALS, PlainRecording, is_plain
from .sigmf_meta import Streams, read_collection, read_metadata
from .sigmf_reader import SigmfRecording
from .storage import StoredFile, in_archive, natural_order, on_disk, reading

#: Files with these endings are opened as SigMF archives.
ARCHIVE_ENDINGS = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".tar", ".tar.gz", ".tgz")


class Recording(Protocol):
    label: str
    channels: int
    samples: int
    tunings: set[Tuning]
    #: The time of its first sample, usable or not. None if its time counts from its first block.
    start_ns: int | None
    #: The metadata that replay itself does not need: that of the whole, and each capture's with its `Block.file_s`.
    keys: dict[str, Any]
    capture_keys: list[tuple[float, dict[str, Any]]]

    def blocks(self, block_samples: int, injected: bool = False, raw_phases: bool = False) -> Iterator[Block]:
        """Every block from the start, stamped with the recorded time, or from 0 if none was recorded.

        `injected` asks for the samples of the calibration noise source in place of the antennas'.
        `raw_phases` leaves in the phase offsets that the metadata gives, for a calibration that holds them too.
        """


def open_recording(paths: Sequence[Path], channels: int, hints: Hints) -> Recording:
    """Open a recording of at least `channels` channels. Several files, or a pattern's, are its channels in order."""
    label = str(paths[0]) if len(paths) == 1 else f"{paths[0]} … {paths[-1].name}"
    with reading(label):
        paths = expand_patterns(paths)
        recording = _open(paths, label, channels, hints)
        if recording.channels >= channels:
            return recording
        advice = _advice_on_too_few_channels(paths, recording.channels, channels)
    noun = "channel" if recording.channels == 1 else "channels"
    raise InputError(f"{label}: has {recording.channels} {noun}, and the array needs {channels}; {advice}")


def _advice_on_too_few_channels(paths: list[Path], found: int, needed: int) -> str:
    if found != 1:
        return "give the array one element for each channel, and choose among them with array.channels (from 0)"
    pattern = pattern_of_siblings(paths[0], needed) if len(paths) == 1 else None
    if pattern:
        return f"name all of the files, as in '{pattern}'"
    return f"name a file for each channel, or if they are interleaved, {how_to_set(f'file_channels={needed}')}"


def _open(paths: list[Path], label: str, channels: int, hints: Hints) -> Recording:
    frame_files = [file for path in paths for file in _frame_files(path)]
    if frame_files:
        return IqfRecording(frame_files, label)
    if streams := _sigmf_streams(paths, channels):
        return SigmfRecording(streams, label, hints)
    if len(paths) == 1 and paths[0].is_dir():
        paths = _plain_files(paths[0], hints)
    return PlainRecording(paths, label, hints, channels)


def _sigmf_streams(paths: list[Path], channels: int) -> Streams | None:
    """The SigMF streams of all the paths together, or None if none of them is SigMF."""
    per_path = [_metadata_files(path) for path in paths]
    found = [streams for streams in per_path if streams]
    if not found:
        return None
    # Duplicates are dropped: a pattern matches both metadata and data, and each file of a collection stands for it all.
    files = list({file.label: file for streams in found for file in streams.files}.values())
    first = found[0]
    if len(files) > len(first.files):
        first_channels = sum(read_metadata(file).overall.channels for file in first.files)
        if first_channels >= channels:
            raise InputError(f"{paths[0]}: holds all {channels} channels itself; give one recording at a time")
    if len(found) < len(per_path):
        raise InputError(f"{paths[per_path.index(None)]}: has no SigMF metadata, as the other files do")
    return Streams(files, first.keys)


def _is_hidden(path: Path) -> bool:
    return path.name.startswith(".")


def _plain_files(folder: Path, hints: Hints) -> list[Path]:
    """The files of the one recording in a folder, in the order of their channels."""
    visible = [file for file in folder.iterdir() if file.is_file() and not _is_hidden(file)]
    files = [file for file in visible if is_plain(file, hints)]
    if not files:
        files = [file for file in visible if file.suffix.lower() not in REFUSALS]
    names = sorted((file.name for file in files), key=natural_order)
    if not names:
        raise InputError(f"{folder}: holds no recording")
    if len(names) > 1 and not are_numbered(names):
        raise InputError(_several_recordings_message(folder, names))
    return [folder / name for name in names]


def _several_recordings_message(path: Path, names: list[str]) -> str:
    return (
        f"{path}: holds several recordings ({', '.join(names[:3])}); unpack it if need be, and name one, or each of "
        "its channels' files"
    )


def _frame_files(path: Path) -> list[Path]:
    """The files of Heimdall frames that the path stands for, known by their ending or by their sync word."""
    if path.is_dir():
        found = list(path.glob("*.iqf")) or list(path.glob("iq/*.iqf"))
        return sorted((file for file in found if not _is_hidden(file)), key=lambda file: natural_order(file.name))
    if path.is_file() and ".sigmf" not in path.name:
        with path.open("rb") as file:
            if path.suffix == ".iqf" or file.read(4) == SYNC_WORD.to_bytes(4, "little"):
                return [path]
    return []


def _metadata_files(path: Path) -> Streams | None:
    """The SigMF metadata of each stream that the path stands for. None if it is something else."""
    if path.suffix == ".sigmf-data":
        path = path.with_suffix(".sigmf-meta")
    if path.is_file() and path.name.endswith(ARCHIVE_ENDINGS):
        return _choose_streams(in_archive(path), path)
    if path.suffix in (".sigmf-meta", ".sigmf-collection"):
        return _choose_streams([_with_raw_data(path)], path)
    for ending in (".sigmf-meta", ".sigmf-collection", ".sigmf"):
        if (candidate := Path(f"{path}{ending}")).is_file():
            return _metadata_files(candidate)
    if path.is_file():
        meta = path.with_suffix(".sigmf-meta")
        if _describes(meta, path):
            return Streams([_with_raw_data(meta)])
    if path.is_dir():
        files = [_with_raw_data(file) for file in path.glob("*.sigmf-*") if not _is_hidden(file)]
        if files:
            return _choose_streams(files, path)
    if path.exists():
        return None
    raise InputError(f"{path}: no such recording")


def _with_raw_data(meta: Path) -> StoredFile:
    """The metadata file. If it has no .sigmf-data file, the one raw file of the same stem takes that one's place."""
    stored = on_disk(meta)
    standard_data = meta.with_suffix(".sigmf-data")
    if meta.suffix != ".sigmf-meta" or standard_data.exists():
        return stored
    not_raw = (meta.suffix, ".sigmf-collection", ".sigmf", *ENDINGS_WITH_HEADER, *REFUSALS)
    raws = [file for file in meta.parent.iterdir() if file.stem == meta.stem and file.suffix.lower() not in not_raw]
    if len(raws) != 1:
        return stored

    def sibling(name: str) -> StoredFile:
        return stored.sibling(raws[0].name if name == standard_data.name else name)

    return dataclasses.replace(stored, sibling=sibling)


def _describes(meta: Path, data: Path) -> bool:
    """Whether the metadata is this data file's. With the same stem, it may still belong to a copy in another format."""
    if not meta.is_file():
        return False
    dataset = read_metadata(on_disk(meta)).overall.dataset
    if dataset:
        return Path(dataset).name == data.name
    return data.suffix.lower() not in ENDINGS_WITH_HEADER and not meta.with_suffix(".sigmf-data").exists()


def _choose_streams(files: list[StoredFile], path: Path) -> Streams:
    """Pick the streams of one recording from the files of a folder or an archive."""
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
        raise InputError(f"{path}: holds no .sigmf-meta or .sigmf-collection file")
    # With no single collection, the files are one recording's channels if their indices or their names say so.
    indices = {read_metadata(file).overall.channel_index for file in metas}
    if None not in indices and len(indices) == len(metas):
        return Streams(metas)
    metas.sort(key=lambda file: natural_order(file.name))
    names = [file.name for file in collections or metas]
    if not collections and are_numbered(names) and all(read_metadata(file).overall.channels == 1 for file in metas):
        return Streams(metas)
    raise InputError(_several_recordings_message(path, names))
