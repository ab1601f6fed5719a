"""The daemon's load and delay on a circle of five at 2.4 MS/s: plain, with elevation, and with a measured response."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import harness

from stream import receive

#: A uniform circular array of five.
CIRCLE = "[array]\ncircle = { elements = 5, radius_m = 0.105 }\n"
#: Makes the daemon estimate elevation too.
ELEVATION = "elevation_deg = [0, 60]\n"
#: Mutual coupling between the simulator's antennas, for the measured response to correct.
COUPLED = "coupling_db = -15\n"
#: Without it, the daemon works on the whole stream.
BAND = '[[band]]\nname = "wide"\nfrequency_hz = 1.0003e9\nbandwidth_hz = 200e3\n'


def measure_response(folder: Path) -> str:
    """Calibrates the coupled antennas with a burst from every 15°. Returns the section that applies the result."""
    emitters = (
        f"[[source.emitter]]\nangle_deg = {15 * n}\noffset_hz = 3e5\nstart_s = {n / 100}\nburst_s = 0.01\n"
        for n in range(24)
    )
    (folder / "sweep.toml").write_text(f"{CIRCLE}[source]\n{COUPLED}{''.join(emitters)}")
    rows = (f"{n / 100 + 0.001},{n / 100 + 0.009},{15 * n}\n" for n in range(24))
    (folder / "sweep.csv").write_text("start_s,end_s,angle_deg\n" + "".join(rows))
    for command in ("record --seconds 0.24 -o sweep", "calibrate sweep@sweep.csv --fit-response -o response.json"):
        subprocess.run(
            [*harness.PDPDOA, *command.split(), "-c", "sweep.toml"], cwd=folder, check=True, capture_output=True
        )
    return f'[calibration]\nfile = "{folder / "response.json"}"\n'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--snr-db", type=float, default=20)
    options = parser.parse_args()
    source = f"[source]\nangle_deg = 170\nsnr_db = {options.snr_db}\n"
    with tempfile.TemporaryDirectory() as folder:
        configs = {
            "plain": CIRCLE + source,
            "elevation": CIRCLE + ELEVATION + source,
            "response": CIRCLE + source + COUPLED + measure_response(Path(folder)),
        }
        for name, config in configs.items():
            for width, band in (("whole stream", ""), ("200 kHz band", BAND)):
                with harness.serving(config + band) as daemon:
                    reception = receive(daemon.endpoint, options.seconds)
                    metrics = daemon.metrics()
                print(
                    f"{name}, {width}: {reception.snapshots:,} angles, {reception.missed_messages} messages missed, "
                    f"{harness.losses_and_load(metrics)}, median delay {reception.median_ms:.2f} ms"
                )


if __name__ == "__main__":
    main()
