"""Lints the Lua with luacheck: `python -m tests.redis.lint_scripts`.

Each script is checked as the server gets it. So is each file with only the files that it says it needs,
where a name from any other shows up as an undefined variable.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from fairshare_cache.redis import _scripts
from fairshare_cache.redis._linking import joined

OPTIONS = [
    *("--std", "lua51", "--codes", "--quiet", "--no-color", "--max-line-length", "120"),
    *("--read-globals", "KEYS", "ARGV", "redis", "cmsgpack", "struct"),
]
UNUSED_AT_TOP_LEVEL = ["211", "221", "231", "241"]  # a file is joined whole, whatever a script uses of it


TOO_LONG = "631"  # linking lengthens the names of functions


def lint(sources, *ignored):
    with tempfile.TemporaryDirectory() as folder:
        for name, source in sources.items():
            Path(folder, f"{name}.lua").write_bytes(source)
        command = ["luacheck", ".", *OPTIONS, "--ignore", *UNUSED_AT_TOP_LEVEL, *ignored]
        return subprocess.run(command, cwd=folder).returncode


if __name__ == "__main__":
    scripts = {f"script-{name}": script.source for name, script in _scripts.SCRIPTS.items()}
    files = {part.replace("/", "-"): joined(part, _scripts.FILES, set()).encode() for part in _scripts.FILES}
    sys.exit(lint(files) or lint(scripts, TOO_LONG))
