"""The building blocks of the configuration's sections."""

import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo


def _from_file_folder(text: str, info: ValidationInfo) -> str:
    if not text or "\0" in text:
        raise ValueError("must be a file's path")
    folder = Path((info.context or {}).get("folder", "."))
    return str(folder / os.path.expanduser(text))


def _one_or_several(paths: Any) -> Any:
    if isinstance(paths, str):
        return [paths]
    if not (isinstance(paths, list) and paths):
        raise ValueError(f"should be a file's path in quotes, or a list of one or more, not {paths!r:.60}")
    return paths


RelativePath = Annotated[str, AfterValidator(_from_file_folder)]
RelativePaths = Annotated[list[RelativePath], BeforeValidator(_one_or_several)]
Seconds = Annotated[float, Field(gt=0, le=1e6)]
Text = Annotated[str, Field(max_length=1000, pattern=r"^[^\x00]*$")]


class Section(BaseModel):
    """Unknown keys and values of the wrong type are errors, never guesses."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)
