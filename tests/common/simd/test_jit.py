import os
import subprocess
import sys


def test_a_damaged_or_unusable_compile_cache_costs_only_time(tmp_path):
    (tmp_path / "tiny.py").write_text(
        "from pdpdoa.common.simd.jit import kernel\n"
        "@kernel('int64')\ndef double(x): return 2 * x\n"
        "print(double(21), sum(double.stats.cache_hits.values()))"
    )

    def run(cache):
        env = os.environ | {"NUMBA_CACHE_DIR": str(cache), "XDG_CACHE_HOME": str(cache)}
        result = subprocess.run([sys.executable, tmp_path / "tiny.py"], env=env, text=True, capture_output=True)
        assert ("compiling" in result.stderr) == result.stdout.endswith("0\n")
        return result.stdout.split()

    assert [run(tmp_path / "cache") for _ in range(2)] == [["42", "0"], ["42", "1"]]
    (entry,) = (tmp_path / "cache").rglob("*.kernel")
    data = bytearray(entry.read_bytes())
    data[400] ^= 0xFF
    entry.write_bytes(data)
    assert [run(tmp_path / "cache") for _ in range(2)] == [["42", "0"], ["42", "1"]]
    (tmp_path / "__pycache__").touch()  # A file in each folder's place stops even root from writing.
    assert run(tmp_path / "tiny.py" / "cache") == ["42", "0"]
