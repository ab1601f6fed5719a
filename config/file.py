"""Reads the TOML configuration, validates it with Pydantic, and turns the first error into advice for the user.

Misspelt keys are matched to known ones by difflib's similarity ratio.
"""

import difflib
import os
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ValidationError

from pdpdoa.common.errors import InputError
from pdpdoa.common.files import decode_text, read_bytes
from pdpdoa.common.units import parse_with_unit
from pdpdoa.common.validation import cause, key_path
from pdpdoa.drivers.settings import SourceSettings

from .schema import NO_POSITIONS, Config, default_config

#: A larger file is refused.
MAX_FILE_BYTES = 1 << 20
#: What a word processor puts in place of quotes, minus signs and spaces.
TYPOGRAPHIC_CHARACTERS = frozenset("“”‘’−\N{NO-BREAK SPACE}")
#: Only this much of a faulty line is searched for a number with a unit.
MAX_SEARCHED_CHARACTERS = 500
#: A value of this length or more is not taken for a number with a unit.
MAX_QUANTITY_CHARACTERS = 50
#: A key so similar to one of its section's is taken for a typing error, even if another section has that very key.
MIN_TYPO_SIMILARITY = 0.85
#: The values that `source.kind` may have.
SOURCE_KINDS = [model.model_fields["kind"].default for model in typing.get_args(SourceSettings)]


class Key(NamedTuple):
    #: The names of the tables that hold it, outermost first.
    section: tuple[str, ...]
    #: The kind of source that it belongs to, or None outside [source].
    kind: str | None
    name: str


def load_config(path: Path | None) -> Config:
    if path is None:
        return default_config()
    text = decode_text(read_bytes(path, MAX_FILE_BYTES), path)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}{_syntax_advice(text, str(error))}") from None
    return config_of(document, path)


def _syntax_advice(text: str, error: str) -> str:
    """The likely cause of a TOML syntax error, such as `frequency_hz = 433 MHz`. Empty if none is known."""
    if not TYPOGRAPHIC_CHARACTERS.isdisjoint(text):
        return "; it has curly quotes, minus signs or spaces from a word processor"
    line_number = re.search(r"at line ([0-9]+)", error)
    lines = text.split("\n")
    if not line_number or int(line_number[1]) > len(lines):
        return ""
    line = lines[int(line_number[1]) - 1][:MAX_SEARCHED_CHARACTERS]
    # An inline table has several assignments on one line.
    for key, value in re.findall(r"(\w+)\s*=\s*([^#=}]+?)\s*(?=[#}]|,\s*[a-z]|$)", line):
        if value[-1].isalpha() or "," in value:
            return _plain_number_advice(key, value)
    return ""


def _plain_number_advice(key: str, value: object) -> str:
    """How to write a value such as "433 MHz" as a plain number. Empty if it is no such value."""
    if not isinstance(value, str) or len(value) >= MAX_QUANTITY_CHARACTERS:
        return ""
    spellings = parse_with_unit(key, value)
    if not spellings:
        return ""
    unit = "hertz" if key.endswith("_hz") else "metres"
    return f"; write it in {unit} as a plain number: {key} = " + ", or if the comma marks decimals, ".join(spellings)


def config_from_mapping(sections: Mapping[str, Any]) -> Config:
    """Validate settings from a Python program, in which NumPy's values, tuples and paths may stand for TOML's."""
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
    """Validate a parsed document. Its relative paths start at the folder of its file, if it has one."""
    try:
        return Config.model_validate(document, context={"folder": path.parent if path else "."})
    except ValidationError as error:
        # A misspelt key is often why another is missing.
        findings = sorted(error.errors(), key=lambda finding: finding["type"] != "extra_forbidden")
        problem = _explain(findings[0])
        raise InputError(f"{path}: {problem}" if path else problem) from None


def _explain(finding: Mapping[str, Any]) -> str:
    """Word one of Pydantic's errors for the user."""
    location = list(finding["loc"])
    kind = None
    # Pydantic puts the union's tag into the location, as in ("source", "soapy", "gain_db").
    if len(location) > 1 and location[0] == "source" and location[1] in SOURCE_KINDS:
        kind = location.pop(1)
    if finding["type"] == "union_tag_invalid":
        given = finding["ctx"]["tag"]
        suggestion = _did_you_mean(given, SOURCE_KINDS)
        return f"source.kind: should be one of {', '.join(SOURCE_KINDS)}, not {given!r:.60}{suggestion}"
    if finding["type"] == "extra_forbidden":
        return f"{key_path(location):.200}: {_unknown_key(location, kind)}"
    if location == ["array"] and finding["type"] == "missing":
        return f"array.positions_m: {NO_POSITIONS}"
    if location == ["band"] and finding["type"] == "list_type":
        return "band: each band needs double brackets, as in [[band]]"
    message = ": ".join(filter(None, [key_path(location), cause(finding)]))
    if finding["type"] == "float_type":
        message += _plain_number_advice(str(location[-1]), finding["input"])
    return message


def _unknown_key(location: list[str | int], kind: str | None) -> str:
    """Say where an unknown key belongs, or which key may have been meant."""
    *tables, name = (part for part in location if isinstance(part, str))
    section = tuple(tables)
    known = list(known_keys())
    names_here = [key.name for key in known if key.section == section and key.kind in (None, kind)]
    same_name = [key for key in known if key.name == name]
    other_kinds = [key.kind for key in same_name if key.section == section and key.kind]
    if other_kinds:
        return f'is not a key of kind = "{kind}"; it belongs to {", ".join(other_kinds)}'
    if same_name and not difflib.get_close_matches(name, names_here, cutoff=MIN_TYPO_SIMILARITY):
        right_section = ".".join(same_name[0].section)
        where = f"in [{right_section}]" if right_section else "above the first section"
        return f"is an unknown key here; it belongs {where}"
    advice = _did_you_mean(name, names_here) or f"; the keys here are {', '.join(names_here)}"
    return f"is an unknown key{advice}"


def _did_you_mean(word: str, choices: list[str]) -> str:
    word = word.lower()[:100]
    matches = difflib.get_close_matches(word, choices, n=1)
    if word and not matches:
        matches = [choice for choice in choices if choice.startswith(word)]
    return f"; did you mean {matches[0]}?" if matches else ""


def known_keys(
    model: type[BaseModel] = Config, section: tuple[str, ...] = (), kind: str | None = None
) -> Iterator[Key]:
    """Every key of the schema, depth first."""
    if "kind" in model.model_fields:
        kind = model.model_fields["kind"].default
    for name, field in model.model_fields.items():
        yield Key(section, kind, name)
        for inner in _models_in(field.annotation):
            yield from known_keys(inner, (*section, name), kind)


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The models within a type annotation, such as a union's members or a list's items."""
    if not typing.get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
