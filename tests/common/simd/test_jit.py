"""The compile cache and the pool of compilers, each in a fresh process."""

import os
import subprocess
import sys

import pytest

KERNELS = '''
from pdpdoa.common.simd.jit import kernel

FACTOR = 2

@kernel("int64")
def scaled(x):
    """A docstring."""
    return FACTOR * x

@kernel("int64")
def scaled_twice(x):
    return scaled(scaled(x))
'''
#: Prints the result, and how many of the kernels this process did not have to compile itself.
PROGRAM = """
import sys
from pdpdoa.common.simd.compiler_pool import prepare
from tiny import scaled, scaled_twice
{before}
print(scaled_twice(10), sum(sum(kernel.stats.cache_hits.values()) for kernel in (scaled, scaled_twice)))
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "tiny.py").write_text(KERNELS)

    def run(before="", cache=tmp_path / "cache"):
        (tmp_path / "main.py").write_text(PROGRAM.format(before=before))
        env = os.environ | {"NUMBA_CACHE_DIR": str(cache), "XDG_CACHE_HOME": str(cache), "NUMBA_NUM_THREADS": "2"}
        result = subprocess.run([sys.executable, "-B", tmp_path / "main.py"], env=env, text=True, capture_output=True)
        assert result.returncode == 0, result.stderr
        return result.stdout.strip(), result.stderr

    return run


def test_a_damaged_cache_costs_only_time(run, tmp_path):
    output, log = run()
    assert (output, log.count("compiling")) == ("40 0", 1)
    (entry,) = (tmp_path / "cache").rglob("*scaled_twice*.kernel")
    data = bytearray(entry.read_bytes())
    data[400] ^= 0xFF
    entry.write_bytes(data)
    assert run()[0] == "40 1"
    entry.write_bytes(b"")
    assert run()[0] == "40 1"


def test_an_edit_of_code_recompiles_and_one_of_comments_does_not(run, tmp_path):
    run()
    (tmp_path / "tiny.py").write_text("# A comment.\n" + KERNELS.replace("A docstring", "Another"))
    (tmp_path / "neighbour.py").write_text("UNRELATED = 1\n")
    output, log = run("prepare(scaled, scaled_twice)")
    assert (output, log) == ("40 2", "")
    (tmp_path / "tiny.py").write_text(KERNELS.replace("FACTOR = 2", "FACTOR = 3"))
    assert run()[0] == "90 0"


def test_a_kernel_s_digest_covers_what_it_imports_and_not_its_folder():
    from pdpdoa.common.simd.source_digest import _with_imports
    from pdpdoa.dsp import impulses, squelch

    covered = _with_imports(impulses.__name__)
    assert {"pdpdoa.dsp.window", "pdpdoa.common.simd.lanes", "pdpdoa.common.simd.target"} <= set(covered)
    assert squelch.__name__ not in covered


def test_workers_compile_even_where_no_cache_can_be_written_and_that_is_logged(run, tmp_path):
    (tmp_path / "__pycache__").touch()  # A file in each folder's place stops even root from writing.
    output, log = run("prepare(scaled, scaled_twice)", cache=tmp_path / "tiny.py" / "cache")
    assert output == "40 2"
    assert log.count("cannot be kept") == 1


def test_the_process_compiles_by_itself_if_its_workers_fail(run):
    output, log = run("sys.executable = '/bin/false'\nprepare(scaled, scaled_twice)")
    assert output == "40 0"
    assert "this one takes over" in log
