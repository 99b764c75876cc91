"""Runs the examples of each page: its Python, in order and as one program, and then its commands."""

import gzip
import os
import re
import shlex
import subprocess
import sys

import pytest

from ..service import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])

# The Django model that some examples take for granted.
DJANGO_PRODUCTS = """
import django
from django.conf import settings
from django.db import connection, models

settings.configure(DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}})
django.setup()


class Product(models.Model):
    org = models.CharField(max_length=50)
    price = models.IntegerField(default=10)

    class Meta:
        app_label = "shop"


with connection.schema_editor() as editor:
    editor.create_model(Product)
Product.objects.bulk_create([Product(id=1, org="acme"), Product(id=2, org="globex")])
"""
# The recipe's task again, sent to a real worker through a broker in memory.
THROUGH_A_WORKER = """
from celery.contrib.testing.worker import start_worker

app.conf.broker_transport_options = {"polling_interval": 0.01}
with start_worker(app, perform_ping_check=False):
    for org in "initech", "acme", "initech":
        assert write_invoice.delay(org, 3).get(timeout=60, interval=0.01) == f"{org} Ltd, invoice 3"
assert load_letterhead.cache_info()[:2] == (2, 3)
"""
# The recipes invalidate only when the outermost transaction has ended.
OF_ORMS = """
with Session.begin() as session:
    with session.begin_nested():
        save_user(session, "acme", 1, "Grace")
    assert find_user("acme", 1).name == "Ada"
assert find_user("acme", 1).name == "Grace"

with transaction.atomic():
    set_price("acme", 1, 15)
    assert load_price("acme", 1) == 12
assert load_price("acme", 1) == 15
"""
BEFORE = {"batches.md": DJANGO_PRODUCTS, "recipes.md": DJANGO_PRODUCTS}
AFTER = {"recipes.md": OF_ORMS + THROUGH_A_WORKER}


def examples(page, language="python"):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def commands(page):
    """Yield each command that reads a trace, with the output that the page shows for it, if any."""
    text = page.read_text(encoding="utf-8")
    for language, block in re.findall(r"^```(console|sh)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "console":
            yield block.removeprefix("$ ").split("\n", 1)
        else:
            lines = block.replace("\\\n", "").splitlines()
            yield from ((line, None) for line in lines if re.search("fairshare-cache (plan|simulate)", line))


def write_the_readers_own_logs(folder):
    requests = [(f"org{n % 3}", n % 7, f"01/Mar/2025:14:{n // 60:02}:{n % 60:02} +0000") for n in range(90)]
    log = [
        f'::1 - - [{time}] "GET /orgs/{org}/items/{item} HTTP/1.1" 200 5\n' for org, item, time in requests
    ]
    objects = [f'{{"user": {{"org": "{org}"}}, "path": "/{item}"}}\n' for org, item, _ in requests]
    (folder / "access.log.2.gz").write_bytes(gzip.compress("".join(log[:30]).encode()))
    (folder / "access.log.1").write_text("".join(log[30:60]))
    (folder / "access.log").write_text("".join(log[60:]) + log[-1].replace("/orgs/", "/health/"))
    (folder / "app.jsonl.gz").write_bytes(gzip.compress("".join(objects).encode()))
    (folder / "requests.tsv").write_text("".join(f"-\t{org}\t-\t-\t{item}\n" for org, item, _ in requests))


def run(arguments, folder):
    # Celery would prefer a broker named in the environment to the recipe's own.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("CELERY_")}
    environment |= {"COLUMNS": "100", "PYTHONUTF8": "1"}
    result = subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, encoding="utf-8")
    assert result.returncode == 0, result.stderr
    return result.stdout


# These need a server or a project, so the tests of Redis and Django run them.
ELSEWHERE = "tutorial", "redis", "django"
RUNNABLE = [page for page in PAGES if examples(page) and not page.name.startswith(ELSEWHERE)]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    program = [BEFORE.get(page.name, ""), *examples(page), AFTER.get(page.name, "")]
    (tmp_path / "examples_of_the_page.py").write_text("\n".join(program), encoding="utf-8")
    run([sys.executable, "examples_of_the_page.py"], tmp_path)

    write_the_readers_own_logs(tmp_path)
    for command, shown in commands(page):
        command = command.replace("fairshare-cache", f"{shlex.quote(sys.executable)} -m fairshare_cache")
        printed = run(["sh", "-c", command], tmp_path)
        if shown is not None:
            assert printed.split() == shown.split()


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []
