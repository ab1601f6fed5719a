"""Reads WAV files (RIFF and RF64) whose tracks are I and Q of the first channel, then of the second, and so on.

SciPy's reader is not used, since it cannot stream all of them.
"""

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
from .matrix import FileLayout, Matrix, matrix_in_file

log = logging.getLogger(__name__)

#: The format tag of integer samples.
PCM = 1
#: The format tag of IEEE floating-point samples.
FLOAT = 3
#: The format tag of WAVE_FORMAT_EXTENSIBLE, whose true tag comes later in the format chunk.
EXTENSIBLE = 0xFFFE
#: Where that true tag is.
SUBFORMAT_OFFSET = 24
#: The size of the longest format chunk, the extensible one.
FORMAT_CHUNK_BYTES = 40
#: SigMF's datatypes, by the format tag and the bytes in one track's sample. 24-bit samples are widened to 32.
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
#: The samples are looked for in this many chunks.
MAX_CHUNKS = 1000
#: A chunk's size has 32 bits, and many programs let it wrap round.
SIZE_MODULUS = 1 << 32
#: More bytes than this after the samples, which are not a chunk, are no tag or padding but further samples.
MAX_TRAILING_BYTES = 4096


def open_wav(path: Path) -> Matrix:
    with path.open("rb") as file:
        format_chunk, offset, stated_size = _find_samples(file)
        size = _true_size(file, offset, stated_size)
    format_tag, tracks, rate_hz, _, frame_bytes = struct.unpack_from("<HHIIH", format_chunk)
    if format_tag == EXTENSIBLE:
        format_tag = struct.unpack_from("<H", format_chunk, SUBFORMAT_OFFSET)[0]
    if tracks % 2 or not tracks:
        raise InputError(f"has {tracks} tracks, and needs two for each channel: I and then Q")
    track_bytes = frame_bytes // tracks
    if (format_tag, track_bytes) not in DATATYPES:
        raise InputError("is compressed, or has samples of an odd size; save it as PCM or as floating point")
    present_bytes = path.stat().st_size - offset
    if size > present_bytes:
        log.warning("%s: is cut short; what there is of it is used", path)
    elif size > stated_size:
        log.warning("%s: holds more samples than its header says, as a file past 4 GiB does; all are used", path)
    sample_format = SampleFormat.named(DATATYPES[format_tag, track_bytes], "")
    if track_bytes == 1:
        sample_format = dataclasses.replace(sample_format, zero=128.0, scale=128.0)
    samples = min(size, present_bytes) // frame_bytes
    layout = FileLayout(offset, 2 * track_bytes, tracks // 2, samples, is_planar=False)
    widen = _widen_24_bits if track_bytes == 3 else bytes
    return matrix_in_file(path, layout, sample_format, rate_hz or None, widen)


def _find_samples(file: IO[bytes]) -> tuple[bytes, int, int]:
    """The format chunk, and the offset and stated size of the samples."""
    format_chunk = b""
    rf64_size = None
    head = file.read(12)
    if head[:4] not in (b"RIFF", b"RF64") or head[8:] != b"WAVE":
        raise InputError("is not a WAV file; if it is raw, give it an ending such as .cs16")
    for _ in range(MAX_CHUNKS):
        head = file.read(8)
        if len(head) < 8:
            break
        name = head[:4]
        size = int.from_bytes(head[4:], "little")
        start = file.tell()
        if name == b"data" and format_chunk:
            if rf64_size:
                size = rf64_size
            elif size in UNKNOWN_SIZES:
                size = file.seek(0, os.SEEK_END) - start
            return format_chunk, start, size
        if name == b"fmt ":
            format_chunk = file.read(min(size, FORMAT_CHUNK_BYTES)).ljust(FORMAT_CHUNK_BYTES, b"\0")
        elif name == b"ds64":
            rf64_size = int.from_bytes(file.read(16)[8:], "little")
        file.seek(start + size + size % 2)
    raise InputError("is a WAV file with no samples")


def _true_size(file: IO[bytes], offset: int, stated_size: int) -> int:
    """The size of the samples. The stated one may have wrapped round, or be stale if the writer was killed."""
    present_bytes = file.seek(0, os.SEEK_END) - offset
    wraps = max(present_bytes - stated_size, 0) // SIZE_MODULUS
    size = stated_size + wraps * SIZE_MODULUS
    if present_bytes - size <= MAX_TRAILING_BYTES:
        return size
    for padding in {0, size % 2}:  # A chunk should start on an even byte, and some do not.
        file.seek(offset + size + padding)
        name, chunk_size = struct.unpack("<4sI", file.read(8))
        is_chunk = re.fullmatch(rb"[\w ]{4}", name) and chunk_size <= present_bytes - size
        if is_chunk or name.startswith(b"ID3"):
            return size
    return present_bytes


def _widen_24_bits(data: bytes) -> bytes:
    """Make 32-bit little-endian integers by adding a low byte of zero."""
    return np.pad(np.frombuffer(data, np.uint8).reshape(-1, 3), ((0, 0), (1, 0))).tobytes()
