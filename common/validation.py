"""Turns pydantic's validation errors into short messages that name the key and the cause."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from .errors import InputError

Model = TypeVar("Model", bound=BaseModel)

#: For each of pydantic's type errors, what was expected, in the words of the manual.
_EXPECTED = {
    "model_type": "a table",
    "model_attributes_type": "a table",
    "dict_type": "a table",
    "list_type": "a list",
    "tuple_type": "a list",
    "float_type": "a number",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
}


def key_path(location: Sequence[str | int]) -> str:
    """A pydantic error's location as a dotted key, such as band[0].frequency_hz."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")


def cause(detail: Mapping[str, Any]) -> str:
    """What is wrong, for one item of `ValidationError.errors()`."""
    if detail["type"] == "missing":
        return "is missing"
    if detail["type"] == "extra_forbidden":
        return "is an unknown key"
    if detail["type"] == "value_error":
        return str(detail["ctx"]["error"])
    if detail["type"] in ("too_long", "string_too_long"):
        return f"is longer than the limit of {detail['ctx']['max_length']}"
    expected = _EXPECTED.get(detail["type"])
    message = f"should be {expected}" if expected else detail["msg"].removeprefix("Input ")
    return f"{message}, not {detail['input']!r:.60}"


def validated(model: type[Model], document: object, name: object) -> Model:
    """The document as a model; `name` is what an error calls its file."""
    try:
        return model.model_validate(document)
    except ValidationError as error:
        detail = error.errors()[0]
        parts = (str(name), key_path(detail["loc"]), cause(detail))
        raise InputError(": ".join(filter(None, parts))) from None
