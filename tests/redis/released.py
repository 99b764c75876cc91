"""Earlier releases beside this one, as workers that have not been upgraded. The benchmarks use it too."""

import atexit
import functools
import importlib
import importlib.util
import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

COMMITS = {1: "9798dba", 2: "f30cd34"}  # by layout: versions 0.1 and 0.2


def package_in(folder, name):
    """Import a checkout's package under another name."""
    spec = importlib.util.spec_from_file_location(name, Path(folder, "fairshare_cache/__init__.py"))
    sys.modules[name] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    importlib.import_module(f"{name}.redis")
    return package


@functools.cache
def release_with(layout):
    """The package from this repository's history, or None if that is not at hand."""
    command = ["git", "archive", COMMITS[layout], "fairshare_cache"]
    try:
        archive = subprocess.run(
            command, cwd=Path(__file__).parents[2], capture_output=True, check=True
        ).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    folder = tempfile.mkdtemp(prefix="released")
    atexit.register(shutil.rmtree, folder)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return package_in(folder, f"release_with_layout_{layout}")
