"""The trial that `plan` runs, and what its sampling saves in time and costs in misses, for several traces.

python benchmarks/planning.py traces/orm-busy.csv.xz traces/bu-users.csv.xz

Options that this script does not know, such as --sizes, go to `plan`. Needs Linux or macOS.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

KINDS = "calm", "scan", "hog"


def plan(trace: Path, *options: str) -> dict:
    command = [sys.executable, "-m", "fairshare_cache", "plan", trace, "--json", *options]
    before = os.times()
    advice = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    after = os.times()
    if advice["trial"] is None:
        sys.exit(f"{trace} is too short for a trial")
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    return advice | {"seconds": seconds}


def miss_ratio(advice: dict, exact: dict) -> float:
    """What following the verdict gives in the exact trial, on average with and without the floods."""
    followed = exact["trial"]["planned" if advice["trial"]["plan_is_better"] else "default"]
    return 1 - sum(followed[kind] for kind in KINDS) / len(KINDS)


def comparison(sampled: dict, exact: dict) -> str:
    assert all(sampled[part] == exact[part] for part in ("reserves", "suggested_maxsize"))
    sizes = zip(sampled["sizes"], exact["sizes"], strict=True)
    size_error = max(abs(one["hit_ratio"] - other["hit_ratio"]) for one, other in sizes)
    trial_error = max(
        abs(sampled["trial"][settings][kind] - exact["trial"][settings][kind])
        for settings in ("default", "planned")
        for kind in KINDS
    )
    return (
        f"{sampled['seconds']:.1f} s | {exact['seconds']:.1f} s | {miss_ratio(sampled, exact):.1%} | "
        f"{miss_ratio(exact, exact):.1%} | {100 * size_error:.1f} | {100 * trial_error:.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("traces", nargs="+", type=Path)
    parser.add_argument("--maxsize", default="1000")
    options, others = parser.parse_known_args()

    print("| Trace | Reserves | No flood | `scan` | `hog` |\n| --- | --- | ---: | ---: | ---: |")
    comparisons = []
    for trace in options.traces:
        title, arguments = f"`{trace.name.partition('.')[0]}`", ["--maxsize", options.maxsize, *others]
        exact = plan(trace, *arguments, "--all-keys")
        for name, settings in (title, "default"), ("", "planned"):
            ratios = " | ".join(f"{exact['trial'][settings][kind]:.1%}" for kind in KINDS)
            print(f"| {name} | {settings} | {ratios} |", flush=True)
        comparisons.append(f"| {title} | {comparison(plan(trace, *arguments), exact)} |")

    print(
        "\n| Trace | Time | With `--all-keys` | Misses | With `--all-keys` | Error in sizes | In the trial |"
    )
    print("| --- |" + " ---: |" * 6, *comparisons, sep="\n")


if __name__ == "__main__":
    main()
