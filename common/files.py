"""Reads users' files with size limits and detection of their text encoding, and writes files atomically."""

import codecs
import contextlib
import io
import json
import logging
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .errors import InputError

log = logging.getLogger(__name__)

#: A longer line of text comes in pieces, so that a file without line ends cannot fill the memory.
MAX_LINE_CHARACTERS = 1 << 20
#: What the error handler "surrogateescape" makes of a byte that is not UTF-8.
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
#: The warning for a file in a legacy encoding. It takes the file's name.
_NOT_UTF8 = "%s: is not UTF-8, so it is read as Windows-1252 and names in it may be garbled"


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """Read a whole file, refusing one that is missing, unreadable or over the limit."""
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a usable file name") from None
    if len(data) > limit_bytes:
        raise InputError(f"{path}: is larger than the limit of {limit_bytes >> 20} MiB for such a file")
    return data


def decode_text(data: bytes, name: object) -> str:
    """Decode text as editors save it: UTF-8 or UTF-16, with or without a BOM, or Windows-1252."""
    if encoding := _utf16_encoding(data):
        text = data.decode(encoding, errors="replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            log.warning(_NOT_UTF8, name)
            text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_lines(path: Path) -> Iterator[str]:
    """The lines of a file or a pipe of any length, in the encodings of `decode_text`."""
    try:
        with path.open("rb") as file:
            if encoding := _utf16_encoding(file.peek(2)):
                text = io.TextIOWrapper(file, encoding, errors="replace")
            else:
                text = io.TextIOWrapper(file, "utf-8", errors="surrogateescape")
            has_warned = False
            while line := text.readline(MAX_LINE_CHARACTERS):
                line = line.removeprefix("\ufeff")  # Files that were joined have a byte order mark each.
                if not line.isascii() and _UNDECODED_BYTE.search(line):
                    line = line.encode(errors="surrogateescape").decode("cp1252", errors="replace")
                    if not has_warned:
                        log.warning(_NOT_UTF8, path)
                    has_warned = True
                yield line
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def _utf16_encoding(start: bytes) -> str | None:
    """Detects UTF-16 by its byte order mark, or else by the zero byte of a first character that is ASCII."""
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(start) > 1 and start[:2].count(0) == 1:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def parse_json_object(data: bytes, name: object) -> dict[str, Any]:
    """Parse a JSON object; `name` is what error messages call the file."""
    try:
        document = json.loads(decode_text(data, name))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: is damaged or is not JSON: {error}") from None
    if not isinstance(document, dict):
        raise InputError(f"{name}: is damaged: it should hold a JSON object")
    return document


def check_format(document: dict[str, Any], name: object, kind: str, newest: int) -> None:
    """Refuse a document of another kind, or one that a later release wrote."""
    if document.get("format") != f"pdpdoa-{kind}":
        raise InputError(f"{name}: is damaged or is not a pdpdoa {kind} file")
    if document.get("version") not in range(1, newest + 1):
        raise InputError(
            f"{name}: has {kind} format version {document.get('version')!r:.20}, and this release "
            f"reads up to version {newest}; upgrade pdpdoa or make the file again"
        )


def write_atomically(path: Path, data: bytes, mode: int = 0o666) -> None:
    """Replace `path` so that a reader, or a crash, sees the old content or the new, never a part."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except BaseException as error:
        with contextlib.suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError):
            # The user knows the file by its final name.
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
