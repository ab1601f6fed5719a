"""A missing system package skips a test, except in CI, where it fails."""

import os
import shutil

import pytest


def _missing(package):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs the system package {package}")


def need_program(name, package):
    return shutil.which(name) or _missing(package)


def need_file(path, package):
    return os.path.exists(path) or _missing(package)
