import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = [path.parent.name for path in ROOT.glob("*/__init__.py")]


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def build(kind, folder):
    code = f"from setuptools.build_meta import build_{kind}; build_{kind}('dist')"
    subprocess.run([sys.executable, "-c", code], cwd=folder, check=True, capture_output=True)
    return next((folder / "dist").iterdir())


def test_the_sdist_holds_the_whole_project_and_its_wheel_every_source_file(tmp_path):
    clone = tmp_path / "clone"
    for name in [*FOLDERS, ".ci", "benchmarks", "docs", "tests"]:
        shutil.copytree(ROOT / name, clone / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "MANIFEST.in", "Makefile"):
        shutil.copy(ROOT / name, clone)
    project = files_in(clone)
    shutil.unpack_archive(build("sdist", clone), tmp_path / "sdist")
    (unpacked,) = (tmp_path / "sdist").iterdir()
    assert project <= files_in(unpacked)

    wanted = {f"pdpdoa/{name}" for name in project if name.partition("/")[0] in FOLDERS}
    assert {"pdpdoa/service/web/page/index.html", "pdpdoa/deploy/examples/circle.toml"} <= wanted
    assert wanted == {
        name for name in zipfile.ZipFile(build("wheel", unpacked)).namelist() if name.startswith("pdpdoa/")
    }
