"""The base model and the field types that the configuration's sections share."""

import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo


def _resolve_path(text: str, info: ValidationInfo) -> str:
    """Expands ~, and takes a relative path from the folder of the file that is being validated."""
    if not text or "\0" in text:
        raise ValueError("must be a file's path")
    folder = Path((info.context or {}).get("folder", "."))
    return str(folder / os.path.expanduser(text))


def _as_path_list(paths: Any) -> Any:
    if isinstance(paths, str):
        return [paths]
    if not (isinstance(paths, list) and paths):
        raise ValueError(f"should be a file's path in quotes, or a list of one or more, not {paths!r:.60}")
    return paths


#: A path, which may be relative to the configuration file.
RelativePath = Annotated[str, AfterValidator(_resolve_path)]
#: One such path or a list of them, always stored as a list.
RelativePaths = Annotated[list[RelativePath], BeforeValidator(_as_path_list)]
Seconds = Annotated[float, Field(gt=0, le=1e6)]
#: Text without NUL characters, so that it is safe to pass to a C library.
Text = Annotated[str, Field(max_length=1000, pattern=r"^[^\x00]*$")]


class Section(BaseModel):
    """Unknown keys and values of the wrong type are errors, never guesses."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)
