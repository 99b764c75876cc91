"""Follows the tutorial in an empty folder: saves each file, types each command, and compares the output."""

import os
import re
import shlex
import subprocess
import sys

import pytest

from ..service import ROOT
from .tools import SECRET


def without_times(output):
    return re.sub(r"\d+ ms", "some ms", output)


@pytest.mark.slow
def test_the_tutorial_works_as_written(server, tmp_path):
    text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    environment = os.environ | {"REDIS_URL": server.url, "CACHE_SECRET": SECRET}
    for language, block in re.findall(r"^```(python|console)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            (tmp_path / re.match(r"# (\w+\.py)\n", block)[1]).write_text(block, encoding="utf-8")
            continue
        for command, shown in re.findall(r"^\$ python (.*)\n((?:[^$].*\n)*)", block, re.MULTILINE):
            arguments = [sys.executable, "-B", *shlex.split(command)]
            result = subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True, text=True)
            assert (without_times(result.stdout), result.stderr) == (without_times(shown), "")
    assert server.admin.dbsize()
