"""The error that every folder raises for input that the user can mend."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """Bad configuration, arguments or files. The message names the cause."""


@contextlib.contextmanager
def prefix_errors(name: object) -> Iterator[None]:
    """Prefix any `InputError` raised inside with `name`, usually a file's, if there is one."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}" if name else str(error)) from None
