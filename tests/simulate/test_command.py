import csv
import gzip
import json
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import pytest

from fairshare_cache import COMPILED, ReservedCache, __version__

AWKWARD_NAMES = [
    "[bold]x[/red]",
    ":smile:",
    "$\\frac{$",
    "_hidden",
    "\x1b[2Jwipe",
    "a\nb",
    "'}; 1/0 #",
    "名前",
]


@pytest.fixture(autouse=True)
def in_a_folder_with_a_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_trace((tenant, turn % keys) for turn in range(100) for tenant, keys in [("acme", 10), ("a=b", 5)])


def write_trace(rows):
    with open("t.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("tenant", "key"), *rows])


def test_json_has_the_promised_shape(run):
    output = run("simulate t.csv --maxsize 20 --reserve acme=50% --reserve a=b=5 --flood scan --json")
    document = json.loads(output.out)
    assert output.err == ""
    assert document["requests"] == 200 + 4 * 160
    assert list(document["policies"]) == ["reserved", "lru", "lru_per_tenant", "belady"]
    assert document["policies"]["reserved"] == {
        "hits": 185,
        "misses": 655,
        "tenants": {
            "acme": {"hits": 90, "misses": 10},
            "a=b": {"hits": 95, "misses": 5},
            "flood": {"hits": 0, "misses": 640},
        },
    }


def test_the_table_shows_each_tenant_under_the_flood(run):
    output = run("simulate t.csv --maxsize 20 --reserve acme=10 --reserve a=b=5 --flood scan").out
    [acme] = [line.split() for line in output.splitlines() if line.startswith("acme")]
    assert acme[:4] == ["acme", "80", "10", "100.0%"]
    assert "recovers 100%" in output


def test_record_plan_and_configure_with_integer_tenants(run, tmp_path):
    cache = ReservedCache(20)
    with cache.recording("traffic.gz"):
        for turn in range(100):
            for key in (42, turn % 10), ("42", turn % 3), (7, turn % 4):
                if cache.get(key) is None:
                    cache[key] = "value"
    pasted = {}
    exec(run("plan traffic.gz --maxsize 20").out.rpartition("\n\n")[2], pasted)
    cache.configure(reserves=pasted["reserves"])
    assert [cache.tenant_stats()[tenant].reserve for tenant in (42, "42", 7)] == [10, 3, 4]

    (tmp_path / "plan.json").write_text(run("plan traffic.gz --maxsize 20 --json").out)
    (tmp_path / "typed.json").write_text('{"reserves": {"42 (int)": 10, "42": 3}}')
    for reserves in "--reserves plan.json", "--reserves typed.json --reserve 7=4":
        output = run(f"simulate traffic.gz --maxsize 20 {reserves} --default-reserve 0 --flood scan --json")
        tenants = json.loads(output.out)["policies"]["reserved"]["tenants"]
        assert [tenants[label]["misses"] for label in ("42 (int)", "42", "7")] == [10, 3, 4]
        assert output.err == ""


@pytest.mark.parametrize("command", ["simulate", "plan"])
def test_thousands_of_tenants_fit_on_a_screen(run, command):
    write_trace((f"tenant-{number}", 0) for number in range(3_000))
    lines = run(f"{command} t.csv --maxsize 50").out.splitlines()
    assert len(lines) < 50 and max(map(len, lines)) <= 80
    assert any(line.startswith("(2,980 more)") for line in lines)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("command", ["simulate", "plan"])
@pytest.mark.parametrize("names", [AWKWARD_NAMES[:4], AWKWARD_NAMES[4:]])
def test_names_stay_text_in_the_terminal_and_in_plots(run, command, names):
    write_trace([(name, 0) for name in names] * 3)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        output = run(f"{command} t.csv --maxsize 50 --plot p.svg").out
    drawn = {text.strip() for text in ElementTree.parse("p.svg").getroot().itertext()}
    for name in names:
        shown = name.replace("\x1b", "\\x1b").replace("\n", "\\n")
        assert f"\n{shown} " in output
        assert shown.replace("名前", "\\u540d\\u524d") in drawn


@pytest.mark.parametrize("command", ["simulate", "plan"])
def test_names_that_look_alike_stay_apart_with_a_warning(run, command):
    write_trace([("acme", 0), ("ACME", 0)])
    output = run(f"{command} t.csv --maxsize 20")
    assert "Tenants: 2." in output.out
    assert "'acme' and 'ACME' look alike" in output.err


def test_a_reserve_for_an_absent_tenant_draws_a_warning(run):
    assert "['Acme']" in run("simulate t.csv --maxsize 20 --reserve Acme=5").err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("simulate absent.csv --maxsize 5", "absent.csv: cannot open it"),
        ("plan . --maxsize 5", "cannot open it"),
        ("plan t.csv --maxsize 5 --sizes", "row 1: no column is named 'size'"),
        ("plan t.csv --maxsize 5 --size-column bytes", "row 1: no column is named 'bytes'"),
        ("plan t.csv --maxsize 5 --plot t.csv", "must end in"),
        ("plan t.csv --maxsize 5 --plot absent/p.png", "no folder 'absent'"),
        ("simulate t.csv --maxsize 5 --reserve acme=6", "maxsize"),
        ("simulate t.csv --maxsize 5 --reserve acme=0.2", "20%"),
        ("simulate t.csv --maxsize 5 --reserve acme=lots", "lots"),
        ("simulate t.csv --maxsize 5 --reserve acme=1 --reserve acme=2", "twice"),
        ("simulate t.csv --maxsize 5 --limit acme=1 --limit acme=2", "--limit names 'acme' twice"),
        ("simulate t.csv --maxsize 5 --limit acme=1 --reserve acme=2", "limit"),
        ("plan t.csv absent.csv", "absent.csv: cannot open it"),
        ("plan t.csv --tenant-pattern (x) --skip-bad-rows", "every row was skipped. The first: t.csv: row 2"),
        ("simulate t.csv --maxsize 5 --reserves absent.json", "absent.json: cannot read it"),
    ],
)
def test_bad_input_gets_one_line(run, arguments, cause):
    output = run(arguments, status=1)
    [line] = output.err.splitlines()
    assert cause in line and output.out == ""


@pytest.mark.parametrize(
    "option",
    [
        "--maxsize 0",
        "--maxsize nan",
        "--maxsize 1,000",
        "--reserve a",
        "--flood x",
        "--ttl 0",
        "--ttl nan",
        "--ttl 5m",
    ],
)
def test_a_bad_option_gets_one_line(run, option):
    [line] = run(f"simulate t.csv --maxsize 5 {option}", status=2).err.splitlines()
    assert f"argument {option.split()[0]}:" in line


@pytest.mark.parametrize("command", ["simulate", "plan"])
def test_help(run, command):
    assert "--tenant-column" in run(f"{command} --help").out


def test_a_limit_holds_a_tenant_down(run):
    document = json.loads(run("simulate t.csv --maxsize 20 --limit acme=1 --json").out)
    assert [counts["hits"] for counts in document["policies"]["reserved"]["tenants"].values()] == [0, 95]


@pytest.mark.parametrize("flag", ["--te", "--tenant", "--tenant-", "--tenant-c"])
def test_released_abbreviations_keep_their_meaning(run, flag):
    assert "Tenants: 11." in run(f"simulate t.csv --max 20 {flag}=key --k tenant --to 3 --sep , --fl hog").out


def test_skipped_rows_are_counted_and_the_first_few_shown(run, tmp_path):
    (tmp_path / "t.jsonl").write_text('{"msg": "started"}\n' * 5 + '{"tenant": "a", "key": 1}\n{"ten')
    assert "--skip-bad-rows" in run("plan t.jsonl", status=1).err
    output = run("plan t.jsonl t.csv --skip-bad-rows")
    assert "Requests: 201." in output.out
    assert "skipped 6 bad rows" in output.err and output.err.count("t.jsonl: row") == 3


@pytest.mark.parametrize("option", ["--watch", "--top 3", "--tenant acme"])
def test_the_options_for_one_cache_need_its_name(run, tmp_path, option):
    assert "need a cache's NAME" in run(f"inspect unix://{tmp_path}/socket {option}", status=2).err


@pytest.mark.parametrize("command", ["{}", "inspect a b {}", "inspect a b --json={}", "inspect {} --watch"])
def test_a_mistake_never_shows_a_password(run, command):
    assert "hunter2" not in run(command.format("redis://:hunter2@127.0.0.1"), status=2).err


def test_version(run):
    build = "compiled" if COMPILED else "pure Python"
    assert run("--version").out == f"fairshare-cache {__version__} ({build})\n"


def test_progress_shows_on_a_terminal_and_stays_out_of_the_result(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    output = run("simulate t.csv --maxsize 20 --json")
    assert "Reading" in output.err and "Belady" in output.err
    assert json.loads(output.out)["requests"] == 200


def test_the_module_reads_a_pipe(tmp_path):
    command = [sys.executable, "-m", "fairshare_cache", "plan", "-", "--maxsize", "20", "--json"]
    piped = gzip.compress((tmp_path / "t.csv").read_bytes())
    result = subprocess.run(command, input=piped, capture_output=True, check=True)
    assert json.loads(result.stdout)["reserves"] == {"acme": 10, "a=b": 5}


WITHOUT_THE_EXTRA = """
import sys
sys.modules["rich"] = sys.modules["matplotlib"] = None
from fairshare_cache.simulate import flooded, read_trace
print(len(list(flooded(read_trace("t.csv"), "scan", 20, 100))))
from fairshare_cache.__main__ import main
sys.exit(main(["plan", "t.csv", "--maxsize", "20"]))
"""


def test_only_the_command_needs_the_extra():
    result = subprocess.run([sys.executable, "-c", WITHOUT_THE_EXTRA], capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (1, "600\n")
    [line] = result.stderr.splitlines()
    assert 'pip install ".[cli]"' in line
