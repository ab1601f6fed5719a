"""The manual's commands work, and its links lead somewhere."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from support.running import free_port, run

ROOT = Path(__file__).parents[1]
GUIDE = (ROOT / "docs" / "first-bearing.md").read_text()


def blocks(language):
    return re.findall(f"```{language}\n(.*?)```", GUIDE, re.DOTALL)


@pytest.mark.live
def test_the_first_guide_can_be_followed_on_the_simulator(tmp_path):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    address, printed, bearings = f"127.0.0.1:{free_port()}", "", []
    for index, block in enumerate(blocks("sh")):
        *lines, last = (line for line in block.splitlines() if "# KrakenSDR" not in line)
        if last == "pdpdoa listen":
            continue
        serves = last.startswith("pdpdoa serve")
        script = "\n".join(lines if serves else [*lines, last])
        done = subprocess.run(["bash", "-e", "-c", script], cwd=tmp_path, env=env, capture_output=True, text=True)
        assert (done.returncode, "WARNING" in done.stderr) == (0, False), done.stderr
        printed += done.stdout
        if index == 0:  # The usual ports may be taken.
            with (tmp_path / "roof.toml").open("a") as file:
                file.write(f'[publish]\nendpoint = "tcp://{address}"\n[http]\nlisten = "127.0.0.1:0"\n')
        if serves:
            with subprocess.Popen(last.split(), cwd=tmp_path, env=env) as daemon:
                try:
                    bearings.append(json.loads(run("listen", address, "--count", 1, timeout=200).stdout))
                finally:
                    daemon.terminate()
    raw, calibrated = bearings
    assert blocks("text")[0] in printed
    assert raw["angle_deg"] == pytest.approx(int(re.search(r"reads about (\d+)°", GUIDE)[1]), abs=1)
    assert [calibrated[key] for key in ("angle_deg", "compass_deg")] == pytest.approx([75, 15], abs=0.5)
    assert (round(calibrated["compass_sigma_deg"]), calibrated["flags"]) == (2, [])


def test_the_guides_whole_configuration_is_what_its_steps_give(tmp_path):
    run(*re.search("pdpdoa (init.*)# KrakenSDR", GUIDE)[1].split(), cwd=tmp_path)
    made = tomllib.loads((tmp_path / "roof.toml").read_text() + re.search("<<END\n(.*?)END", GUIDE, re.DOTALL)[1])
    assert made | {"station": "roof"} == tomllib.loads(blocks("toml")[0])


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings], anchor


def test_the_python_example_plots_both_transmitters(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    example = re.search("```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL)[1]
    exec(example, names := {})
    names["plt"].close()
    assert [source["angle_deg"] for source in names["bearing"].sources] == pytest.approx([40, 85], abs=3)
    assert (tmp_path / "bearings.png").stat().st_size > 5000
