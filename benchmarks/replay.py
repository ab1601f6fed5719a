"""The peak memory and the speed of `pdpdoa estimate` on recordings of 200 MB and 2 GB."""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import harness

from pdpdoa.analysis.trials import PAPER_ARRAYS

#: A line of five, whose samples take 40 bytes for each instant.
POSITIONS_M = list(PAPER_ARRAYS["r2-5"].positions_m)
#: The length of the 20 MB recording that is repeated to make the large ones.
SEED_RECORDING_S = 5e5 / 2.4e6


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "c.toml")
        stem = Path(folder, "r")
        config.write_text(f"[array]\npositions_m = {POSITIONS_M}\n[source]\nangle_deg = 20\n")
        record = ["record", "-c", str(config), "-o", str(stem), "--seconds", str(SEED_RECORDING_S)]
        subprocess.run([*harness.PDPDOA, *record], check=True, capture_output=True)
        data = stem.with_suffix(".sigmf-data")
        twenty_megabytes = data.read_bytes()
        peaks_mib = []
        for copies in (1, 10, 100):  # The first run only fills the compile cache.
            with data.open("wb") as file:
                for _ in range(copies):
                    file.write(twenty_megabytes)
            began_s = time.perf_counter()
            child = subprocess.Popen([*harness.PDPDOA, "estimate", stem, "-c", config], stdout=subprocess.PIPE)
            samples = sum(json.loads(line)["samples"] for line in child.stdout or ())
            _, _, usage = os.wait4(child.pid, 0)
            peaks_mib.append(usage.ru_maxrss / 1024)
            if copies > 1:
                took_s = time.perf_counter() - began_s
                print(f"{20 * copies} MB: {samples:,} samples in {took_s:.1f} s, peak memory {peaks_mib[-1]:.0f} MiB")
    print(f"memory ratio {peaks_mib[2] / peaks_mib[1]:.3f}")


if __name__ == "__main__":
    main()
