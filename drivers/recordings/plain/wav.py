"""WAV files whose tracks are I and Q of each channel in turn. SciPy's reader cannot stream all of them."""

import dataclasses
import logging
import os
import re
import struct
from pathlib import Path
from typing import IO

import numpy as np

from pdpdoa.common.errors import InputError

from ...sample_format import SampleFormat
from ..hints import Hints
from .matrix import Matrix, Strip, stored

log = logging.getLogger(__name__)

PCM = 1
FLOAT = 3
EXTENSIBLE = 0xFFFE
DATATYPES = {
    (PCM, 1): "cu8",
    (PCM, 2): "ci16_le",
    (PCM, 3): "ci32_le",
    (PCM, 4): "ci32_le",
    (FLOAT, 4): "cf32_le",
    (FLOAT, 8): "cf64_le",
}
#: What the header gives as the size while the file is being written, or if it outgrows 4 GiB.
UNKNOWN_SIZES = (0, 0x7FFFFFFF, 0xFFFFFFFF)
MOST_CHUNKS = 1000
#: A chunk's size has 32 bits, and many programs let it wrap round.
SIZE_MODULUS = 1 << 32
#: More bytes than this after the samples, which are not a chunk, are no tag or padding but further samples.
MOST_TRAILING_BYTES = 4096


def open_wav(path: Path, hints: Hints, needed: int) -> Matrix:
    with path.open("rb") as file:
        description, offset, stated_size = _find_samples(file)
        size = _true_size(file, offset, stated_size)
    kind, tracks, rate_hz, _, frame_bytes = struct.unpack_from("<HHIIH", description)
    kind = struct.unpack_from("<H", description, 24)[0] if kind == EXTENSIBLE else kind
    if tracks % 2 or not tracks:
        raise InputError(f"has {tracks} tracks, and needs two for each channel: I and then Q")
    width = frame_bytes // tracks
    if (kind, width) not in DATATYPES:
        raise InputError("is compressed, or has samples of an odd size; save it as PCM or as floating point")
    if size > (present := path.stat().st_size - offset):
        log.warning("%s: is cut short; what there is of it is used", path)
    elif size > stated_size:
        log.warning("%s: holds more samples than its header says, as a file past 4 GiB does; all are used", path)
    sample_format = SampleFormat.named(DATATYPES[kind, width], "")
    if width == 1:
        sample_format = dataclasses.replace(sample_format, zero=128.0, scale=128.0)
    strip = Strip(offset, 2 * width, tracks // 2, min(size, present) // frame_bytes, by_channel=False)
    return stored(path, strip, sample_format, rate_hz or None, _widen_24_bits if width == 3 else bytes)


def _find_samples(file: IO[bytes]) -> tuple[bytes, int, int]:
    """The format's chunk, and the offset and size of the samples."""
    head, description, large_size = file.read(12), b"", None
    if head[:4] not in (b"RIFF", b"RF64") or head[8:] != b"WAVE":
        raise InputError("is not a WAV file; if it is raw, give it an ending such as .cs16")
    for _ in range(MOST_CHUNKS):
        if len(head := file.read(8)) < 8:
            break
        name, size, start = head[:4], int.from_bytes(head[4:], "little"), file.tell()
        if name == b"data" and description:
            return (
                description,
                start,
                large_size or (file.seek(0, os.SEEK_END) - start if size in UNKNOWN_SIZES else size),
            )
        if name == b"fmt ":
            description = file.read(min(size, 40)).ljust(40, b"\0")
        elif name == b"ds64":
            large_size = int.from_bytes(file.read(16)[8:], "little")
        file.seek(start + size + size % 2)
    raise InputError("is a WAV file with no samples")


def _true_size(file: IO[bytes], offset: int, stated_size: int) -> int:
    """The header's size may have wrapped round, or date from before its program was stopped."""
    present = file.seek(0, os.SEEK_END) - offset
    size = stated_size + max(present - stated_size, 0) // SIZE_MODULUS * SIZE_MODULUS
    if present - size <= MOST_TRAILING_BYTES:
        return size
    for padding in {0, size % 2}:  # A chunk should start on an even byte, and some do not.
        file.seek(offset + size + padding)
        name, chunk_size = struct.unpack("<4sI", file.read(8))
        if name.startswith(b"ID3") or (re.fullmatch(rb"[\w ]{4}", name) and chunk_size <= present - size):
            return size
    return present


def _widen_24_bits(data: bytes) -> bytes:
    return np.pad(np.frombuffer(data, np.uint8).reshape(-1, 3), ((0, 0), (1, 0))).tobytes()
