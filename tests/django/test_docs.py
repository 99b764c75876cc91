"""Runs docs/django.md as a project. An example that begins with a file's name is that file."""

import os
import re
import subprocess
import sys

from ..project.test_docs import examples
from ..service import ROOT

SETTINGS = """
SECRET_KEY = "the tests' key"
ALLOWED_HOSTS = [".example.com"]
ROOT_URLCONF = "__main__"
"""
REQUESTS = """
import shop.clients
import shop.schemas
from django.http import HttpResponse
from django.test import Client
from django.urls import path

urlpatterns = [path("", lambda request: HttpResponse(cache.get_or_set("name", current_org.get())))]
for name in "acme", "globex", "acme":
    assert Client().get("/", headers={"Host": f"{name}.example.com"}).content.decode() == name
"""


def test_the_examples_run(location, tmp_path):
    (tmp_path / "shop").mkdir()
    program = ["import django", "django.setup()"]
    for example in examples(ROOT / "docs/django.md"):
        if name := re.match(r"# (shop/\w+\.py)\n", example):
            with (tmp_path / name[1]).open("a") as file:
                file.write(example + (SETTINGS if "settings" in name[1] else ""))
        else:
            program.append(example)
    (tmp_path / "program.py").write_text("\n".join([*program, REQUESTS]))
    result = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", tmp_path / "program.py"],
        env=os.environ | {"DJANGO_SETTINGS_MODULE": "shop.settings", "REDIS_URL": location},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
