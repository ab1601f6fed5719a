"""The `pdpdoa` command. Each subcommand imports what it needs when it runs, so that all start quickly."""

import io
import os
import sys

#: The exit status when the system fails the command, as a full disk does.
EXIT_SYSTEM_ERROR = 1
#: The exit status for bad input, which is also Click's for a bad flag.
EXIT_BAD_INPUT = 2


def main() -> None:
    # Our matrices are small, and BLAS threads that spin while they wait would take the acquisition thread's core.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    from pdpdoa.common.errors import InputError
    from pdpdoa.service.logs import log_to_stderr

    from .app import app

    log_to_stderr(with_time=False)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A terminal may have no degree sign.
    try:
        app(prog_name="pdpdoa")
    except InputError as error:
        _fail(str(error), EXIT_BAD_INPUT)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error.strerror or error)
        _fail(message, EXIT_SYSTEM_ERROR)


def _fail(message: str, code: int) -> None:
    print(f"pdpdoa: {message}", file=sys.stderr)
    sys.exit(code)
