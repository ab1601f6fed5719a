"""Reads the TOML configuration, and explains what is wrong with it."""

import difflib
import os
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from pdpdoa.common.errors import InputError
from pdpdoa.common.files import decode_text, read_bytes
from pdpdoa.common.units import plain_spellings
from pdpdoa.common.validation import cause, key_path
from pdpdoa.drivers.settings import SourceSettings

from .schema import NO_POSITIONS, Config, default_config

MAX_FILE_BYTES = 1 << 20
KINDS = [model.model_fields["kind"].default for model in typing.get_args(SourceSettings)]


def load_config(path: Path | None) -> Config:
    if path is None:
        return default_config()
    text = decode_text(read_bytes(path, MAX_FILE_BYTES), path)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        pasted = set(text) & set("“”‘’−\N{NO-BREAK SPACE}")
        hint = "; it has curly quotes, minus signs or spaces from a word processor" if pasted else ""
        raise InputError(f"{path}: is not valid TOML: {error}{hint or _unit_hint(text, str(error))}") from None
    return config_of(document, path)


def _unit_hint(text: str, error: str) -> str:
    number = re.search(r"at line ([0-9]+)", error)
    line = "".join(text.split("\n")[int(number[1]) - 1 :][:1])[:500] if number else ""
    pairs = re.findall(r"(\w+)\s*=\s*([^#=}]+?)\s*(?=[#}]|,\s*[a-z]|$)", line)
    return next((_respelling(key, value) for key, value in pairs if value[-1].isalpha() or "," in value), "")


def _respelling(key: str, value: object) -> str:
    spellings = plain_spellings(key, value) if isinstance(value, str) and len(value) < 50 else []
    if not spellings:
        return ""
    unit = "hertz" if key.endswith("_hz") else "metres"
    return f"; write it in {unit} as a plain number: {key} = " + ", or if the comma marks decimals, ".join(spellings)


def config_from_mapping(sections: Mapping[str, Any]) -> Config:
    """A program's own settings, in which NumPy's values, tuples and paths may stand for TOML's."""
    return config_of(_as_toml_values(sections), None)


def _as_toml_values(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _as_toml_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_toml_values(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def config_of(document: dict[str, Any], path: Path | None) -> Config:
    """Relative paths in the document start at the folder of its file, if it has one."""
    try:
        return Config.model_validate(document, context={"folder": path.parent if path else "."})
    except ValidationError as error:
        # A misspelt key is often why another is missing.
        findings = sorted(error.errors(), key=lambda finding: finding["type"] != "extra_forbidden")
        problem = _explain(findings[0])
        raise InputError(f"{path}: {problem}" if path else problem) from None


def _explain(finding: Mapping[str, Any]) -> str:
    location, kind = list(finding["loc"]), None
    if location[:1] == ["source"] and location[1:2] and location[1] in KINDS:
        kind = location.pop(1)
    if finding["type"] == "union_tag_invalid":
        given = finding["ctx"]["tag"]
        return f"source.kind: should be one of {', '.join(KINDS)}, not {given!r:.60}{_suggest(given, KINDS)}"
    if finding["type"] == "extra_forbidden":
        return f"{key_path(location):.200}: {_unknown_key(location, kind)}"
    if location == ["array"] and finding["type"] == "missing":
        return f"array.positions_m: {NO_POSITIONS}"
    if location == ["band"] and finding["type"] == "list_type":
        return "band: each band needs double brackets, as in [[band]]"
    spelling = _respelling(str(location[-1]), finding["input"]) if finding["type"] == "float_type" else ""
    return ": ".join(filter(None, [key_path(location), cause(finding)])) + spelling


def _unknown_key(location: list[str | int], kind: str | None) -> str:
    *section, key = (part for part in location if isinstance(part, str))
    known = list(known_keys())
    here = [name for where, of_kind, name in known if where == tuple(section) and of_kind in (None, kind)]
    kinds = [of_kind for where, of_kind, name in known if (where, name) == (tuple(section), key) and of_kind]
    if kinds:
        return f'is not a key of kind = "{kind}"; it belongs to {", ".join(kinds)}'
    homes = [".".join(where) for where, _, name in known if name == key]
    if homes and not difflib.get_close_matches(key, here, cutoff=0.85):
        return "is an unknown key here; it belongs " + (f"in [{homes[0]}]" if homes[0] else "above the first section")
    return "is an unknown key" + (_suggest(key, here) or f"; the keys here are {', '.join(here)}")


def _suggest(word: str, choices: list[str]) -> str:
    word = word.lower()[:100]
    close = difflib.get_close_matches(word, choices, n=1) or [c for c in choices if word and c.startswith(word)]
    return f"; did you mean {close[0]}?" if close else ""


def known_keys(
    model: type[BaseModel] = Config, section: tuple[str, ...] = (), kind: str | None = None
) -> Iterator[tuple[tuple[str, ...], str | None, str]]:
    """Every key, as its section, the source kind that it belongs to, and its name."""
    if "kind" in model.model_fields:
        kind = model.model_fields["kind"].default
    for name, field in model.model_fields.items():
        yield section, kind, name
        for inner in _models_in(field.annotation):
            yield from known_keys(inner, (*section, name), kind)


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if not typing.get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
