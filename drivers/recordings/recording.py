"""Opens a recording in whatever form the user has it."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

from pdpdoa.common.errors import InputError

from ..kraken.heimdall_frames import SYNC_WORD
from ..source import Block, Tuning
from .hints import Hints, ways_to_say
from .iqf_reader import IqfRecording
from .names import are_numbered, expanded, pattern_of_siblings
from .plain.reader import REFUSED, WITH_HEADER, PlainRecording, is_plain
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


def open_recording(paths: Sequence[Path], channels: int, hints: Hints) -> Recording:
    """One of at least `channels` channels. Several files, or a pattern's, are its channels in turn."""
    label = str(paths[0]) if len(paths) == 1 else f"{paths[0]} … {paths[-1].name}"
    with reading(label):
        paths = expanded(paths)
        recording = _open(paths, label, channels, hints)
        if recording.channels >= channels:
            return recording
        pattern = pattern_of_siblings(paths[0], channels) if len(paths) == recording.channels == 1 else None
    advice = "give the array one element for each channel, and choose among them with array.channels (from 0)"
    if recording.channels == 1:
        advice = f"name a file for each channel, or if they are interleaved, {ways_to_say(f'file_channels={channels}')}"
    advice = f"name all of the files, as in '{pattern}'" if pattern else advice
    plural = "s" * (recording.channels != 1)
    raise InputError(f"{label}: has {recording.channels} channel{plural}, and the array needs {channels}; {advice}")


def _open(paths: list[Path], label: str, channels: int, hints: Hints) -> Recording:
    if frames := [frame for path in paths for frame in _frame_files(path)]:
        return IqfRecording(frames, label)
    found = [_metadata_files(path) for path in paths]
    if listed := [own for own in found if own]:
        # A pattern also matches each file's partner, and each file of a collection stands for it all.
        files = list({file.label: file for own in listed for file in own.files}.values())
        if (
            len(files) > len(listed[0].files)
            and sum(read_metadata(own).overall.channels for own in listed[0].files) >= channels
        ):
            raise InputError(f"{paths[0]}: holds all {channels} channels itself; give one recording at a time")
        if len(listed) < len(found):
            raise InputError(f"{paths[found.index(None)]}: has no SigMF metadata, as the other files do")
        return SigmfRecording(Streams(files, listed[0].keys), label, hints)
    if len(paths) == 1 and paths[0].is_dir():
        paths = _plain_files(paths[0], hints)
    return PlainRecording(paths, label, hints, channels)


def _plain_files(folder: Path, hints: Hints) -> list[Path]:
    files = [file for file in folder.iterdir() if file.is_file() and file.name[0] != "."]
    files = [file for file in files if is_plain(file, hints)] or [own for own in files if own.suffix not in REFUSED]
    names = sorted((file.name for file in files), key=natural_order)
    if not names:
        raise InputError(f"{folder}: holds no recording")
    if len(names) > 1 and not are_numbered(names):
        raise InputError(_several(folder, names))
    return [folder / name for name in names]


def _several(path: Path, names: list[str]) -> str:
    return (
        f"{path}: holds several recordings ({', '.join(names[:3])}); unpack it if need be, and name one, or each of "
        "its channels' files"
    )


def _frame_files(path: Path) -> list[Path]:
    if path.is_dir():
        found = list(path.glob("*.iqf")) or list(path.glob("iq/*.iqf"))
        return sorted((file for file in found if file.name[0] != "."), key=lambda file: natural_order(file.name))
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
        return _choose(in_archive(path), path)
    if path.suffix in (".sigmf-meta", ".sigmf-collection"):
        return _choose([_with_raw_data(path)], path)
    for ending in (".sigmf-meta", ".sigmf-collection", ".sigmf"):
        if (candidate := Path(f"{path}{ending}")).is_file():
            return _metadata_files(candidate)
    if path.is_file() and _describes(meta := path.with_suffix(".sigmf-meta"), path):
        return Streams([_with_raw_data(meta)])
    if path.is_dir() and (files := [_with_raw_data(file) for file in path.glob("*.sigmf-*") if file.name[0] != "."]):
        return _choose(files, path)
    if path.exists():
        return None
    raise InputError(f"{path}: no such recording")


def _with_raw_data(meta: Path) -> StoredFile:
    """Metadata that was written for a raw file finds it by their stem, if the file has kept its own ending."""
    stored, usual = on_disk(meta), meta.with_suffix(".sigmf-data")
    if meta.suffix != ".sigmf-meta" or usual.exists():
        return stored
    others = (meta.suffix, ".sigmf-collection", ".sigmf", *WITH_HEADER, *REFUSED)
    raws = [own for own in meta.parent.iterdir() if own.stem == meta.stem and own.suffix.lower() not in others]
    if len(raws) != 1:
        return stored
    return dataclasses.replace(
        stored, sibling=lambda name: stored.sibling(raws[0].name if name == usual.name else name)
    )


def _describes(meta: Path, data: Path) -> bool:
    """Metadata of the same stem may belong to another form of the same samples."""
    if not meta.is_file():
        return False
    dataset = read_metadata(on_disk(meta)).overall.dataset
    if dataset:
        return Path(dataset).name == data.name
    return data.suffix.lower() not in WITH_HEADER and not meta.with_suffix(".sigmf-data").exists()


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
        raise InputError(f"{path}: holds no .sigmf-meta or .sigmf-collection file")
    indices = {read_metadata(file).overall.channel_index for file in metas}
    if None not in indices and len(indices) == len(metas):
        return Streams(metas)
    metas.sort(key=lambda file: natural_order(file.name))
    names = [file.name for file in collections or metas]
    if not collections and are_numbered(names) and all(read_metadata(own).overall.channels == 1 for own in metas):
        return Streams(metas)
    raise InputError(_several(path, names))
