"""The peak memory and the speed of `pdpdoa estimate` on recordings of 200 MB and 2 GB."""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import harness

from pdpdoa.analysis.trials import PAPER_ARRAYS

POSITIONS_M = list(PAPER_ARRAYS["r2-5"].positions_m)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        config, stem = Path(folder, "c.toml"), Path(folder, "r")
        config.write_text(f"[array]\npositions_m = {POSITIONS_M}\n[source]\nangle_deg = 20\n")
        record = ["record", "-c", str(config), "-o", str(stem), "--seconds", str(5e5 / 2.4e6)]
        subprocess.run([*harness.PDPDOA, *record], check=True, capture_output=True)
        data = stem.with_suffix(".sigmf-data")
        twenty_megabytes, peaks_mb = data.read_bytes(), []
        for copies in (1, 10, 100):  # The first run only fills the compile cache.
            with data.open("wb") as file:
                for _ in range(copies):
                    file.write(twenty_megabytes)
            began_s = time.perf_counter()
            child = subprocess.Popen([*harness.PDPDOA, "estimate", stem, "-c", config], stdout=subprocess.PIPE)
            samples = sum(json.loads(line)["samples"] for line in child.stdout or ())
            peaks_mb.append(os.wait4(child.pid, 0)[2].ru_maxrss / 1024)
            if copies > 1:
                took_s = time.perf_counter() - began_s
                print(f"{20 * copies} MB: {samples:,} samples in {took_s:.1f} s, peak memory {peaks_mb[-1]:.0f} MiB")
    print(f"memory ratio {peaks_mb[2] / peaks_mb[1]:.3f}")


if __name__ == "__main__":
    main()
