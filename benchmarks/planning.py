"""The trial that `plan` runs, for several traces: its reserves against the default, on unseen traffic.

python benchmarks/planning.py traces/orm-busy.csv.xz traces/bu-users.csv.xz
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

KINDS = "calm", "scan", "hog"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("traces", nargs="+", type=Path)
    parser.add_argument("--maxsize", default="1000")
    options = parser.parse_args()

    print("| Trace | Reserves | No flood | `scan` | `hog` |\n| --- | --- | ---: | ---: | ---: |")
    for trace in options.traces:
        command = [
            sys.executable,
            "-m",
            "fairshare_cache",
            "plan",
            trace,
            "--maxsize",
            options.maxsize,
            "--json",
        ]
        trial = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)["trial"]
        if trial is None:
            sys.exit(f"{trace} is too short for a trial")
        for name, settings in (f"`{trace.name.partition('.')[0]}`", "default"), ("", "planned"):
            ratios = " | ".join(f"{trial[settings][kind]:.1%}" for kind in KINDS)
            print(f"| {name} | {settings} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
