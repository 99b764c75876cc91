"""A frozen program gets the files that no import leads to. Freezing one takes too long for every run."""

import pkgutil
import runpy
import tomllib
from pathlib import Path

import pytest

import fairshare_cache

pytest.importorskip("PyInstaller")

PACKAGE = Path(fairshare_cache.__file__).parent
PROJECT = Path(__file__).parents[2] / "pyproject.toml"


def test_the_hook_puts_each_of_the_servers_scripts_in_its_place():
    entry_points = tomllib.loads(PROJECT.read_text(encoding="utf-8"))["project"]["entry-points"]
    [folder] = pkgutil.resolve_name(entry_points["pyinstaller40"]["hook-dirs"])()
    hook = runpy.run_path(str(Path(folder, "hook-fairshare_cache.redis.py")))
    frozen = {Path(place, Path(source).name) for source, place in hook["datas"]}
    scripts = {path.relative_to(PACKAGE.parent) for path in PACKAGE.rglob("*.lua")}
    assert scripts and frozen == scripts
