import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from support.needs import need_file, need_program
from support.running import Daemon

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

#: These hold tests whose daemons, radios or mock servers run in real time.
LIVE_PATHS = ("cli/test_calibrate_live", "cli/test_record", "drivers/kraken/", "drivers/soapy/", "service/test_")


def _is_live(item):
    by_path = item.path.relative_to(Path(__file__).parent).as_posix().startswith(LIVE_PATHS)
    return by_path or bool({"serve", "soapy_module"} & set(item.fixturenames) or item.get_closest_marker("live"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """With two workers, one takes all live tests first, so that no two of them compete for the processor."""
    for item in filter(_is_live, items):
        item.add_marker(pytest.mark.xdist_group("live"))


@pytest.fixture(autouse=True)
def _give_way_to_live_tests(request):
    if "PYTEST_XDIST_WORKER" in os.environ and not _is_live(request.node):
        os.setpriority(os.PRIO_PROCESS, 0, 19)


@pytest.fixture(scope="session", autouse=True)
def _own_cache_folder(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(scope="session")
def shared():
    """Other people's recordings and curves, which the project may not carry."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "recordings").is_dir():
        pytest.skip("the measured recordings and published curves are not in ../shared")
    return folder


@pytest.fixture(scope="session")
def soapy_module(tmp_path_factory):
    """Builds the test device, for the real libSoapySDR to load."""
    need_file("/usr/include/SoapySDR/Device.hpp", "libsoapysdr-dev")
    folder = tmp_path_factory.mktemp("soapy")
    source = Path(__file__).parent / "support" / "soapy_module.cpp"
    options = ["-std=c++17", "-O2", "-shared", "-fPIC", "-o", folder / "libtestarray.so", "-lSoapySDR"]
    subprocess.run([need_program("g++", "g++"), source, *options], check=True)
    os.environ["SOAPY_SDR_PLUGIN_PATH"] = str(folder)
    # Keeps the machine's own modules out, some of which search the network.
    os.environ["SOAPY_SDR_ROOT"] = str(folder)


@pytest.fixture
def serve(tmp_path):
    """Starts daemons as a user would, and stops them after the test."""
    daemons = []

    def start(config, ready=True, **options):
        daemons.append(Daemon(tmp_path / f"daemon{len(daemons)}.toml", config, **options))
        if ready:
            daemons[-1].wait_ready()
        return daemons[-1]

    yield start
    for daemon in daemons:
        daemon.close()
