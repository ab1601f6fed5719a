"""Five channels at 2.4 MS/s through the real libSoapySDR and through a mock Heimdall, counting losses."""

import argparse
import os
import subprocess
import tempfile
import time

import harness

#: A sparse linear array of five.
POSITIONS_M = [0.0, 0.06, 0.36, 0.6, 1.38]
ARRAY = f"[array]\npositions_m = {POSITIONS_M}\n"


def run(name: str, source: str, seconds: float) -> None:
    with harness.serving(f"{ARRAY}[source]\n{source}") as daemon:
        time.sleep(seconds)
        metrics = daemon.metrics()
    snapshots = metrics['pdpdoa_snapshots_total{band="wideband"}']
    print(
        f"{name}: {metrics['pdpdoa_samples_total']:,.0f} samples, {snapshots:,.0f} snapshots, "
        f"{harness.losses_and_load(metrics)}"
    )


def soapy(seconds: float) -> None:
    """Compiles the tests' SoapySDR module, which simulates a radio, and runs the daemon on it."""
    with tempfile.TemporaryDirectory() as folder:
        module = harness.TESTS / "support" / "soapy_module.cpp"
        options = ["-std=c++17", "-O2", "-shared", "-fPIC", "-o", f"{folder}/libtestarray.so", "-lSoapySDR"]
        subprocess.run(["g++", module, *options], check=True)
        os.environ["SOAPY_SDR_PLUGIN_PATH"] = os.environ["SOAPY_SDR_ROOT"] = folder
        args = f"driver=testarray,mtu=1020,positions={':'.join(map(str, POSITIONS_M))}"
        run("SoapySDR, reads of 1,020", f'kind = "soapy"\nargs = "{args}"\nfrequency_hz = 1e9', seconds)


def heimdall(seconds: float) -> None:
    with harness.mock_heimdall(POSITIONS_M, 1 << 20) as kraken:
        run("Heimdall, frames of 42 MB", f'kind = "heimdall"\naddress = "{kraken.address}"', seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    for benchmark in (soapy, heimdall):
        benchmark(parser.parse_args().seconds)
