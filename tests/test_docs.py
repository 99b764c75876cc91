"""Runs the Python examples of each page, in order, as one program."""

import re
import subprocess
import sys

import pytest

from .service import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


# The Redis and Django pages need a server or a project, so their own tests run them.
RUNNABLE = [page for page in PAGES if examples(page) and not page.name.startswith(("redis", "django"))]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    program = tmp_path / "examples_of_the_page.py"
    program.write_text("\n".join(examples(page)), encoding="utf-8")
    result = subprocess.run([sys.executable, program], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
