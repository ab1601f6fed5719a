"""Binds the C API of libSoapySDR 0.8 through ctypes.

SoapySDR's Python bindings are not on PyPI, so no virtual environment has them.
"""

import atexit
import ctypes
import ctypes.util
import functools
import logging
import os
from ctypes import POINTER, byref, c_bool, c_char_p, c_double, c_int, c_longlong, c_size_t, c_void_p
from typing import Any

from pdpdoa.common.errors import InputError

from ..source import SourceError

log = logging.getLogger(__name__)

#: SOAPY_SDR_RX, the direction of a channel that receives.
RX = 1
#: SOAPY_SDR_HAS_TIME, the flag of a stream call whose timestamp is valid.
HAS_TIME = 4

# The error codes of stream calls, as in SoapySDR/Errors.h.
#: No samples came in time.
TIMEOUT = -1
#: The stream failed for a reason that has no other code.
STREAM_ERROR = -2
#: The data was damaged, as by a malformed packet.
CORRUPTION = -3
#: A buffer overflowed, and samples were lost.
OVERFLOW = -4
#: The module lacks the operation, or one of its flags.
NOT_SUPPORTED = -5
#: The time of a timed command had passed.
TIME_ERROR = -6

#: SOAPY_SDR_WARNING. Lower log levels are worse. Higher ones include the letter that modules print for each overflow.
WARNING_LEVEL = 4


class _Kwargs(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("keys", POINTER(c_char_p)), ("vals", POINTER(c_char_p)))

    def as_dict(self) -> dict[str, str]:
        return {_text(self.keys[i]): _text(self.vals[i]) for i in range(self.size)}


#: The first arguments of a call about a channel: the device, the direction and the channel's index.
_CHANNEL = (c_void_p, c_int, c_size_t)
#: The first arguments of a call about a stream: the device and the stream.
_STREAM = (c_void_p, c_void_p)
#: The result, then the arguments. Text that we must free is c_void_p: c_char_p would lose the pointer.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "SoapySDR_errToStr": (c_char_p, c_int),
    "SoapySDR_free": (None, c_void_p),
    "SoapySDR_registerLogHandler": (None, c_void_p),
    "SoapySDR_listModules": (POINTER(c_char_p), POINTER(c_size_t)),
    "SoapySDR_getLoaderResult": (_Kwargs, c_char_p),
    "SoapySDRStrings_clear": (None, c_void_p, c_size_t),
    "SoapySDRKwargs_fromString": (_Kwargs, c_char_p),
    "SoapySDRKwargs_clear": (None, POINTER(_Kwargs)),
    "SoapySDRKwargsList_clear": (None, POINTER(_Kwargs), c_size_t),
    "SoapySDRDevice_lastStatus": (c_int,),
    "SoapySDRDevice_lastError": (c_char_p,),
    "SoapySDRDevice_enumerateStrArgs": (POINTER(_Kwargs), c_char_p, POINTER(c_size_t)),
    "SoapySDRDevice_makeStrArgs": (c_void_p, c_char_p),
    "SoapySDRDevice_unmake": (c_int, c_void_p),
    "SoapySDRDevice_getNumChannels": (c_size_t, c_void_p, c_int),
    "SoapySDRDevice_setupStream": (
        c_void_p,
        c_void_p,
        c_int,
        c_char_p,
        POINTER(c_size_t),
        c_size_t,
        POINTER(_Kwargs),
    ),
    "SoapySDRDevice_activateStream": (c_int, *_STREAM, c_int, c_longlong, c_size_t),
    "SoapySDRDevice_deactivateStream": (c_int, *_STREAM, c_int, c_longlong),
    "SoapySDRDevice_closeStream": (c_int, *_STREAM),
    "SoapySDRDevice_setFrequency": (c_int, *_CHANNEL, c_double, c_void_p),
    "SoapySDRDevice_hasGainMode": (c_bool, *_CHANNEL),
    "SoapySDRDevice_setGainMode": (c_int, *_CHANNEL, c_bool),
    "SoapySDRDevice_getGainMode": (c_bool, *_CHANNEL),
    "SoapySDRDevice_setAntenna": (c_int, *_CHANNEL, c_char_p),
    "SoapySDRDevice_getAntenna": (c_void_p, *_CHANNEL),
    "SoapySDRDevice_hasHardwareTime": (c_bool, c_void_p, c_char_p),
    "SoapySDRDevice_getHardwareTime": (c_longlong, c_void_p, c_char_p),
    "SoapySDRDevice_setHardwareTime": (c_int, c_void_p, c_longlong, c_char_p),
    **{f"SoapySDRDevice_set{name}": (c_int, *_CHANNEL, c_double) for name in ("SampleRate", "Gain", "Bandwidth")},
    **{f"SoapySDRDevice_get{name}": (c_double, *_CHANNEL) for name in ("SampleRate", "Gain", "Bandwidth", "Frequency")},
    **{f"SoapySDRDevice_set{name}Source": (c_int, c_void_p, c_char_p) for name in ("Clock", "Time")},
    **{f"SoapySDRDevice_get{name}Source": (c_void_p, c_void_p) for name in ("Clock", "Time")},
}


def _text(data: bytes | None) -> str:
    return (data or b"").decode(errors="replace")


def _forward_log(level: int, message: bytes) -> None:
    log.log(logging.WARNING if level <= WARNING_LEVEL else logging.DEBUG, "SoapySDR: %s", _text(message).strip())


#: The callback must live as long as the process, since the library keeps no reference to it.
_LOG_HANDLER = ctypes.CFUNCTYPE(None, c_int, c_char_p)(_forward_log)


@functools.cache
def library() -> ctypes.CDLL:
    """Load the library, check its ABI, declare its functions' types, and send its log to Python's."""
    name = os.environ.get("PDPDOA_SOAPY_LIBRARY") or ctypes.util.find_library("SoapySDR") or "libSoapySDR.so.0.8"
    try:
        api = ctypes.CDLL(name)
        api.SoapySDR_getABIVersion.restype = c_char_p
    except (OSError, AttributeError):
        raise InputError(
            f"libSoapySDR 0.8 was not found (tried {name}). On Debian or Ubuntu: apt install "
            "--no-install-recommends libsoapysdr0.8, and your radio's soapysdr0.8-module-* package"
        ) from None
    abi = _text(api.SoapySDR_getABIVersion())
    if abi.partition("-")[0] != "0.8":
        raise InputError(f"{name} has the ABI {abi}, which is unsafe to call; install libSoapySDR 0.8")
    for function_name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(api, function_name)
        function.restype = result
        function.argtypes = arguments
    api.SoapySDR_registerLogHandler(ctypes.cast(_LOG_HANDLER, c_void_p))
    atexit.register(api.SoapySDR_registerLogHandler, None)
    return api


def parse_args(text: str) -> dict[str, str]:
    kwargs = library().SoapySDRKwargs_fromString(text.encode())
    try:
        return dict(kwargs.as_dict())
    finally:
        library().SoapySDRKwargs_clear(byref(kwargs))


def find_devices(args: str) -> list[dict[str, str]]:
    count = c_size_t()
    found = library().SoapySDRDevice_enumerateStrArgs(args.encode(), byref(count))
    try:
        return [found[i].as_dict() for i in range(count.value)]
    finally:
        library().SoapySDRKwargsList_clear(found, count)


def installed_drivers() -> list[str]:
    """The drivers that loaded. Valid after a search or an attempt to open, which loads the modules."""
    api = library()
    count = c_size_t()
    drivers = []
    paths = api.SoapySDR_listModules(byref(count))
    for index in range(count.value):
        result = api.SoapySDR_getLoaderResult(paths[index])
        drivers += [driver for driver, error in result.as_dict().items() if not error]
        api.SoapySDRKwargs_clear(byref(result))
    api.SoapySDRStrings_clear(byref(paths), count)
    return sorted(drivers)


def require_driver(args: str) -> None:
    """Refuse arguments that no installed module could ever satisfy."""
    driver = parse_args(args).get("driver")
    installed = installed_drivers()
    if not installed or (driver and driver not in installed):
        package = "lms7" if driver == "lime" else driver or "*"
        lack = f"provides driver={driver}" if driver else "is installed"
        raise InputError(
            f"no SoapySDR module {lack} "
            f"(installed: {', '.join(installed) or 'none'}). On Debian or Ubuntu: apt install "
            f"--no-install-recommends soapysdr0.8-module-{package}"
        )


def describe_code(code: int) -> str:
    """The text of an error. Call it before any other device call, which would clear the thread's last error."""
    return _text(library().SoapySDRDevice_lastError()) or _text(library().SoapySDR_errToStr(code))


class Device:
    """An open device. A call that fails raises `SourceError` with the module's error text."""

    def __init__(self, args: str) -> None:
        self._api = library()
        self.handle = self._api.SoapySDRDevice_makeStrArgs(args.encode())
        if not self.handle:
            reason = describe_code(STREAM_ERROR)
            require_driver(args)
            raise SourceError(f"cannot open the SoapySDR device {args!r}; is it plugged in and free? ({reason})")

    def attempt(self, function: str, *arguments: object) -> Any:
        """Call SoapySDRDevice_`function`, and leave it to the caller to check for an error."""
        encoded = (argument.encode() if isinstance(argument, str) else argument for argument in arguments)
        return getattr(self._api, f"SoapySDRDevice_{function}")(self.handle, *encoded)

    def call(self, function: str, *arguments: object) -> Any:
        result = self.attempt(function, *arguments)
        if self._api.SoapySDRDevice_lastStatus():
            raise SourceError(f"{function} failed: {describe_code(STREAM_ERROR)}")
        return result

    def text(self, function: str, *arguments: object) -> str:
        """Call a function that returns a string, and free the string."""
        pointer = self.call(function, *arguments)
        try:
            return _text(ctypes.string_at(pointer)) if pointer else ""
        finally:
            self._api.SoapySDR_free(pointer)

    def setup_stream(self, channels: int, args: str) -> int:
        kwargs = self._api.SoapySDRKwargs_fromString(args.encode())
        try:
            indices = (c_size_t * channels)(*range(channels))
            stream = self.call("setupStream", RX, "CF32", indices, channels, byref(kwargs))
        finally:
            self._api.SoapySDRKwargs_clear(byref(kwargs))
        if not stream:
            raise SourceError("setupStream gave no stream")
        return int(stream)
