"""The examples in the pages about the algorithm are true."""

import doctest
import re
from pathlib import Path

import pytest

from fairshare_cache.reference import FractionalMarking

from .cases import pages

DOCS = Path(__file__).parents[2] / "docs/theory"


def test_the_worked_example():
    text = (DOCS / "algorithm.md").read_text(encoding="utf-8")
    rows = [line.strip("| ").split(" | ") for line in text.splitlines() if re.match(r"\| [ab]\d \|", line)]
    assert len(rows) == 6

    algorithm = FractionalMarking(4, {"a": 2}, pages("a0 a1 a2 b0"))
    for request, kind, fetched, marked, unmarked, _ in rows:
        step = algorithm.step(*pages(request))
        assert (step.kind.value, str(step.fetched)) == (kind, fetched)
        assert algorithm.marked == set(pages(marked))
        assert unmarked == ", ".join(f"{i}{n} {algorithm.x[i, n]}" for i, n in sorted(algorithm.unmarked))


def test_the_reference_example():
    pytest.importorskip("scipy")
    text = (DOCS / "reference-model.md").read_text(encoding="utf-8")
    [example] = re.findall(r"```pycon\n(.*?)```", text, flags=re.DOTALL)
    test = doctest.DocTestParser().get_doctest(example, {}, "reference-model.md", None, 0)
    result = doctest.DocTestRunner().run(test)
    assert result.attempted
    assert not result.failed
