"""The error that every folder raises for input that the user can mend."""


class InputError(ValueError):
    """Bad configuration, arguments or files. The message names the cause."""
