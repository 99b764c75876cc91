"""Rebuilds the traces that the measurements use, from clones of their public sources.

python benchmarks/rebuild_traces.py CLONES OUTPUT [NAME...]

CLONES is a folder with a clone of each source. For one that is missing, the script prints the commands
that get it. It only reads data files there. nt-disks needs the zstd command.
"""

import argparse
import bz2
import csv
import gzip
import heapq
import json
import lzma
import re
import struct
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

MOST_REQUESTS = 300_000
Rows = Iterator[tuple]
"""The tenant, the key, and for some traces a size and a time."""


def orm_busy(folder: Path) -> Rows:
    """The top five bits of a key are taken to be the object's type."""
    keys = bz2.decompress((folder / "trace-mt-db-20160419-busy.trc.bin.bz2").read_bytes())
    return ((key >> 27, key) for (key,) in struct.iter_unpack(">I", keys))


def web07(folder: Path) -> Rows:
    keys = gzip.decompress((folder / "trace-mt-20130703.trc.bin.gz").read_bytes())
    return ((0, key) for (key,) in struct.iter_unpack(">I", keys))


def scarab_recs(folder: Path) -> Rows:
    keys = lzma.decompress((folder / "scarab-recs.trace.xz").read_bytes())
    return ((0, key) for (key,) in struct.iter_unpack(">Q", keys))


def boston(folder: Path, *, by_site: bool) -> Rows:
    """Each file is one session, and its name starts with the user's number."""
    requests = []
    for path in sorted(folder.glob("*/con*")):
        user = path.name.partition(".")[0]
        for line in path.read_bytes().split(b"\n"):  # some URLs hold a carriage return
            if match := re.match(rb'\S+ (\d+) (\d+) "(.*)" (\d+) ', line):
                requests.append((int(match[1]) + int(match[2]) / 1e6, user, match[3], int(match[4])))
    requests.sort()
    # A request that the browser's own cache served is logged with size 0.
    sizes = {}
    for _, _, url, size in requests:
        sizes[url] = max(size, sizes.get(url, 1))
    for time, user, url, _ in requests:
        site = re.match(rb"\w+://([^/?]*)", url)
        tenant = (site[1].lower() if site else b"") if by_site else user
        yield tenant, url, sizes[url], int(time - requests[0][0])


def github_owners(folder: Path) -> Rows:
    hours = [f"02/22/2015-02-22-{hour}" for hour in (21, 22, 23)]
    hours += [f"04/23/2015-04-23-{hour}" for hour in (10, 11)]
    for hour in hours:
        for line in (folder / f"{hour}.json").read_bytes().splitlines():
            repository = json.loads(line)["repo"]
            yield repository.partition("/")[0], repository


def llm_sessions(folder: Path) -> Rows:
    """Conversations start a minute apart. A chunk is 64 blocks of 64 tokens, and goes by its last block."""
    paths = [path for path in sorted(folder.glob("trace_*.json")) if path.stat().st_size < 4 * 2**20]
    prompts = []
    for number, path in enumerate(paths):
        for request in json.loads(path.read_bytes())["requests"]:
            prompts.append((60 * number + request["t"], number, request.get("hash_ids", [])[63::64]))
    prompts.sort(key=lambda prompt: prompt[:2])
    return ((number, chunk) for _, number, chunks in prompts for chunk in chunks)


def nt_disks(folder: Path) -> Rows:
    """The four traces are stretched to one length. A read goes by the 64-block extent in which it starts."""

    def reads(name: str) -> Iterator[tuple[float, str, int]]:
        unpacked = subprocess.run(
            ["zstd", "-dc", folder / f"{name}.lis.zst"], stdout=subprocess.PIPE, check=True
        )
        lines = unpacked.stdout.splitlines()
        return ((row / len(lines), name, int(line.split()[0]) // 64) for row, line in enumerate(lines))

    return ((name, extent) for _, name, extent in heapq.merge(*map(reads, ["P2", "P3", "P6", "P12"])))


@dataclass(frozen=True)
class Source:
    repository: str
    commit: str
    folder: str


CACHE2K = Source(
    "cache2k/cache2k-benchmark",
    "738948d580e757377e755f0c3bfa2ac8f818ffcd",
    "traces/src/main/resources/org/cache2k/benchmark/traces",
)
BOSTON = Source(
    "dfr99/mapreduce",
    "1625250fb51345dc10457652957bc4aa9aa63ae6",
    "mapreduce/webclient_logs/files/condensed/b19",
)
GITHUB = Source("mikeal/gharchive-minimized", "f910c26d0b9d15cc901e4fc1d0007b67d4ce2232", "2015")
WEKA = Source("callanjfox/kv-cache-tester", "94f6046dfd9c0c8bc0cdb24a5aa6579bac8669bf", "traces")
ARC = Source("moka-rs/cache-trace", "ef0a9de8cf0202a1f2fee186a0af497774b0f0a9", "arc")
CAFFEINE = Source(
    "ben-manes/caffeine",
    "ccef95542a9181182a60f5c6c33d2a0642c73574",
    "simulator/src/main/resources/com/github/benmanes/caffeine/cache/simulator/parser/scarab",
)
TRACES: dict[str, tuple[Source, Callable[[Path], Rows]]] = {
    "orm-busy": (CACHE2K, orm_busy),
    "web07": (CACHE2K, web07),
    "bu-users": (BOSTON, partial(boston, by_site=False)),
    "bu-sites": (BOSTON, partial(boston, by_site=True)),
    "github-owners": (GITHUB, github_owners),
    "llm-sessions": (WEKA, llm_sessions),
    "nt-disks": (ARC, nt_disks),
    "scarab-recs": (CAFFEINE, scarab_recs),
}


def write(rows: list[tuple], path: Path) -> None:
    """Tenants and keys are renumbered in order of first appearance."""
    tenants, keys = {}, {}
    with lzma.open(path, "wt", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["tenant", "key", "size", "time"][: len(rows[0])])
        for tenant, key, *rest in rows:
            writer.writerow(
                [
                    f"t{tenants.setdefault(tenant, len(tenants))}",
                    keys.setdefault((tenant, key), len(keys)),
                    *rest,
                ]
            )
    print(f"{path}: {len(rows):,} requests of {len(tenants):,} tenant(s)")


def rebuild(name: str, clones: Path, output: Path) -> bool:
    source, read = TRACES[name]
    clone = clones / source.repository.partition("/")[2]
    try:
        if rows := list(islice(read(clone / source.folder), MOST_REQUESTS)):
            write(rows, output / f"{name}.csv.xz")
            return True
        cause = f"no data in {clone / source.folder}"
    except (OSError, subprocess.CalledProcessError) as error:
        cause = str(error)
    print(f"{name}: {cause}", file=sys.stderr)
    if not clone.exists():
        print(
            f"  GIT_LFS_SKIP_SMUDGE=1 git clone https://github.com/{source.repository} {clone}",
            file=sys.stderr,
        )
        print(f"  GIT_LFS_SKIP_SMUDGE=1 git -C {clone} checkout {source.commit}", file=sys.stderr)
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("clones", type=Path, help="the folder that holds the clones")
    parser.add_argument("output", type=Path, help="the folder to write the traces to")
    parser.add_argument("names", nargs="*", metavar="name", help=f"default: all of {', '.join(TRACES)}")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in TRACES]:
        parser.error(f"no trace is named {unknown[0]!r}: choose from {', '.join(TRACES)}")
    options.output.mkdir(parents=True, exist_ok=True)
    built = [rebuild(name, options.clones, options.output) for name in options.names or TRACES]
    sys.exit(0 if all(built) else 1)


if __name__ == "__main__":
    main()
