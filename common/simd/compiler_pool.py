"""Compiles kernels on all cores, in worker processes, since Numba compiles one at a time and holds the GIL meanwhile.

Kernels are handed out by the longest-processing-time rule, so that no long one is left to run alone at the end.
A worker runs this module. It reads a kernel's name on each line, and answers with the cache's entry for it.
"""

import contextlib
import importlib
import logging
import os
import queue
import signal
import struct
import subprocess
import sys
import threading
from collections import deque
from pathlib import Path
from typing import IO, Any, cast

import numba

from .cache import announce_compiling
from .jit import Function, Kernel

log = logging.getLogger(__name__)

#: With more, the longest kernel alone sets the time.
MAX_WORKERS = 8
#: The machine needs this much memory for each worker, which leaves room for the daemon and the system.
MEMORY_PER_WORKER_BYTES = 600 << 20
#: A running daemon's threads get nine tenths of any core that they share with a worker, which is still not starved.
BACKGROUND_NICENESS = 10

_LENGTH = struct.Struct("<Q")


def prepare(*functions: Function, in_background: bool = False) -> None:
    """Load these kernels, and compile those that the cache lacks.

    `in_background` is for a caller that is streaming: even one kernel then goes to a worker, at a low priority.
    """
    kernels = [cast(Kernel, function) for function in dict.fromkeys(functions)]
    missing = deque(sorted((kernel for kernel in kernels if kernel.needs_compiler), key=_code_size, reverse=True))
    workers = min(len(missing), _affordable_workers())
    if workers > 1 or (workers == 1 and in_background):
        announce_compiling()
        threads = [threading.Thread(target=_feed, args=(missing, in_background), daemon=True) for _ in range(workers)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    for kernel in kernels:
        kernel.prepare()  # This also compiles what a worker has failed to, and so shows the error if there is one.


def _affordable_workers() -> int:
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(OSError, ValueError):  # Outside a container it is absent, and without a limit it is "max".
        memory_bytes = min(memory_bytes, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    cores = int(numba.config.NUMBA_NUM_THREADS)  # Those that the process may use, unless the user says fewer.
    return max(min(cores, memory_bytes // MEMORY_PER_WORKER_BYTES, MAX_WORKERS), 1)


def _code_size(kernel: Kernel) -> int:
    """The bytecode of a kernel and of all that it calls, which predicts its compile time."""
    functions = [kernel.py_func]
    for function in functions:
        callees = (function.__globals__.get(name) for name in function.__code__.co_names)
        functions += {callee.py_func for callee in callees if hasattr(callee, "py_func")} - set(functions)
    return sum(len(function.__code__.co_code) for function in functions)


def _feed(missing: deque[Kernel], in_background: bool) -> None:
    """Start a worker, and give it kernels until there are none left or it fails."""
    command = [sys.executable, "-P", "-m", __name__, str(BACKGROUND_NICENESS if in_background else 0)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    try:
        # In a process group of its own, it is not hit by Ctrl-C. It ends when its input closes.
        with subprocess.Popen(command, env=environment, process_group=0, **pipes) as worker:
            assert worker.stdin
            assert worker.stdout
            while kernel := _take(missing):
                _compile_in(worker.stdin, worker.stdout, kernel)
    except (OSError, struct.error) as error:
        log.warning("a process that was compiling kernels has failed, so this one takes over: %s", error)


def _take(missing: deque[Kernel]) -> Kernel | None:
    try:
        return missing.popleft()
    except IndexError:  # Another thread may take the last between a check and the call.
        return None


def _compile_in(requests: IO[Any], replies: IO[Any], kernel: Kernel) -> None:
    requests.write(f"{kernel.__module__} {kernel.__name__}\n".encode())
    requests.flush()
    (length,) = _LENGTH.unpack(replies.read(_LENGTH.size))
    entry = replies.read(length)
    if entry and kernel.needs_compiler:  # The worker could not write to the cache.
        kernel.cache.write(entry)


def _work(niceness: int) -> None:
    # systemd stops all of a unit's processes at once, and the parent would take a worker's end for a failure.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with contextlib.suppress(OSError):
        if niceness:
            os.nice(niceness)
    names: queue.SimpleQueue[str] = queue.SimpleQueue()  # It never holds more than one.

    def read_requests() -> None:
        for line in sys.stdin:
            names.put(line)
        os._exit(0)  # The parent is done or gone, so even a kernel under way is of no use.

    replies, sys.stdout = sys.stdout.buffer, sys.stderr  # Nothing that a module prints may pass for a reply.
    threading.Thread(target=read_requests, daemon=True).start()
    while True:
        module, name = names.get().split()
        kernel: Kernel = getattr(importlib.import_module(module), name)
        kernel.prepare()
        entry = kernel.cache.read() or b""
        replies.write(_LENGTH.pack(len(entry)) + entry)
        replies.flush()


if __name__ == "__main__":
    try:
        _work(int(sys.argv[1]))
    finally:
        os._exit(1)  # A normal exit would wait for the thread that holds the input.
