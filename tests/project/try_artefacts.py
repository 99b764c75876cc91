"""Installs each file that `make dist` built into a new environment, and runs it outside the checkout."""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

PROGRAM = """
from importlib.resources import files
from fairshare_cache import reserved_cache

square = reserved_cache(10)(lambda number: number**2)
assert [square(number % 30) for number in range(90)][-1] == 841 and square.cache_info().currsize == 10
assert (files("fairshare_cache") / "py.typed").is_file()
assert (files("fairshare_cache") / "redis/lua/migrations/from_layout_2.lua").is_file()
"""


def check(artefact, build, **variables):
    environment = {name: each for name, each in os.environ.items() if name != "PYTHONPATH"} | variables
    with tempfile.TemporaryDirectory() as folder:

        def run(command, *arguments):
            path = Path(folder, "venv", "bin", command)
            return subprocess.check_output([path, *arguments], cwd=folder, env=environment, text=True)

        venv.create(Path(folder, "venv"))
        pip = [sys.executable, "-m", "pip", "--python", Path(folder, "venv"), "--disable-pip-version-check"]
        subprocess.run([*pip, "install", "--quiet", artefact], cwd=folder, env=environment, check=True)
        run("python", "-c", PROGRAM)
        version = run("fairshare-cache", "--version").strip()
    print(f"{artefact.name}: {version}")
    assert version.endswith(f"({build})")


def main():
    dist = Path(sys.argv[1]).resolve()
    [pure], [compiled], [source] = (dist.glob(each) for each in ("*-any.whl", "*-cp3*.whl", "*.tar.gz"))
    check(pure, "pure Python")
    check(compiled, "compiled")
    # The compiled wheel was made from this archive, so what is left to try is a compiler that fails.
    check(source, "pure Python", CC="false", FAIRSHARE_CACHE_PURE="0")


if __name__ == "__main__":
    main()
