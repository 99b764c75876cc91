import subprocess
import sys
from pathlib import Path

from fairshare_cache.simulate import read_trace

SCRIPT = Path(__file__).parents[2] / "benchmarks/rebuild_traces.py"


def test_a_trace_is_rebuilt_and_a_missing_clone_is_explained(tmp_path):
    sessions = tmp_path / "mapreduce/mapreduce/webclient_logs/files/condensed/b19/Jan95"
    sessions.mkdir(parents=True)
    (sessions / "con7.pc.100").write_text('pc 100 5 "http://a/x" 20 0.5\npc 102 0 "http://a/x" 0 0.0\n')
    (sessions / "con3.pc.101").write_text('pc 101 0 "http://a/x" 0 0.0\n')
    command = [sys.executable, SCRIPT, tmp_path, tmp_path / "traces", "web07", "bu-users"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1 and "git clone https://github.com/cache2k/" in result.stderr
    requests = list(read_trace(tmp_path / "traces/bu-users.csv.xz"))
    assert requests == [("t0", "0", 20), ("t1", "1", 20), ("t0", "0", 20)]
