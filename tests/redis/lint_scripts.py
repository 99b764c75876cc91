"""Lints the Lua with luacheck: `python -m tests.redis.lint_scripts`.

The files are checked as one text that declares all their shared names first. So a name that is unknown or
unused shows up, and so does a variable that hides a shared one, which linking would mistake for it.
"""

import re
import subprocess
import sys

from fairshare_cache.redis._scripts import FILES

OPTIONS = [
    *("--std", "lua51", "--codes", "--quiet", "--no-color", "--max-line-length", "120"),
    *("--read-globals", "KEYS", "ARGV", "redis", "cmsgpack", "struct", "record", "--globals", "script"),
]

if __name__ == "__main__":
    text = "".join(FILES.values())
    names = re.findall(r"^function (\w+)\(", text, re.MULTILINE)
    names += ", ".join(re.findall(r"^local (\w+(?:, \w+)*)", text, re.MULTILINE)).split(", ")
    declarations = [f"local {name}" for name in names]
    for kind in re.findall(r"^record\('(\w+)'", text, re.MULTILINE):
        declarations.append(f"local decode_{kind}, encode_{kind} = record, record")
    text = re.sub(r"^local (.* = )", r"\1", re.sub(r"^local \w+( --.*)?$", "", text, flags=re.M), flags=re.M)
    source = "\n".join([*declarations, text])
    result = subprocess.run(["luacheck", "-", *OPTIONS], input=source, text=True, capture_output=True)
    lines = source.splitlines()
    print(re.sub(r"stdin:(\d+):\d+:(.*)", lambda at: f"{at[2]}\n\t{lines[int(at[1]) - 1]}", result.stdout))
    sys.exit(result.returncode)
