"""Time and peak memory of the command on synthetic traces of growing length. Needs Linux or macOS.

python benchmarks/trace_scaling.py
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path

MAXRSS_PER_MEGABYTE = 2**20 if sys.platform == "darwin" else 2**10
COMMAND = [sys.executable, "-m", "fairshare_cache"]


def write_trace(path: Path, requests: int) -> None:
    """100 tenants. Nine requests in ten are for popular keys, and the tenth is for a key never seen again."""
    draw = random.Random(0)
    with path.open("w") as file:
        file.write("tenant,key\n")
        for number in range(requests):
            key = f"once:{number}" if number % 10 == 0 else f"item:{int(draw.expovariate(1 / 30))}"
            file.write(f"tenant-{draw.randrange(100)},{key}\n")


def measure(command: str, trace: Path, expected_status: int = 0) -> str:
    arguments = [*COMMAND, command, trace, "--maxsize", "10000", "--json"]
    errors = subprocess.DEVNULL if expected_status else None
    process = subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=errors)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode != expected_status:
        sys.exit(f"{command} exited with status {process.returncode}")
    return f"{usage.ru_utime + usage.ru_stime:.1f} s | {usage.ru_maxrss / MAXRSS_PER_MEGABYTE:.0f} MiB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("lengths", nargs="*", type=int, default=[100_000, 1_000_000])
    options = parser.parse_args()

    print("| Command | Input | CPU time | Peak memory |\n| --- | --- | ---: | ---: |")
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder, "trace.csv")
        for length in options.lengths:
            write_trace(trace, length)
            for command in "plan", "simulate":
                print(f"| `{command}` | {length:,} requests | {measure(command, trace)} |", flush=True)
        with trace.open("w") as file:
            file.writelines("x" * 1_000_000 for _ in range(100))
        print(f"| `simulate` | one line of 100 MB, refused | {measure('simulate', trace, 1)} |")


if __name__ == "__main__":
    main()
