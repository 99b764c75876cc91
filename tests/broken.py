"""Running a program on a copy of the package in which something has been broken on purpose."""

import shutil
import subprocess
import sys
from pathlib import Path

import fairshare_cache

from .support import PATIENCE


def output_of_broken_copy(folder, file, old, new, program):
    package = shutil.copytree(
        Path(fairshare_cache.__file__).parent,
        folder / "fairshare_cache",
        ignore=shutil.ignore_patterns("*.so"),
    )
    text = (package / file).read_text(encoding="utf-8")
    assert text.count(old) == 1
    (package / file).write_text(text.replace(old, new), encoding="utf-8")
    (folder / "tests").symlink_to(Path(__file__).parent)
    command = [sys.executable, "-c", program]
    return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, timeout=4 * PATIENCE).stdout
