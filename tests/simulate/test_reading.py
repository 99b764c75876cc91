import bz2
import csv
import gzip
import io
import json
import lzma
import sys
import tracemalloc
from pathlib import Path
from uuid import UUID

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fairshare_cache import SHARED
from fairshare_cache.simulate import InputError, read_trace
from fairshare_cache.simulate._reading import recorded
from fairshare_cache.simulate._reading.source import MAX_LINE_LENGTH
from fairshare_cache.simulate._tenants import OpaqueTenant

SAMPLES = Path(__file__).parent / "samples"
CLEAN = "tenant,key,size\nacme,a,10\nzoë,b,2500\nacme,a,10\n"
REQUESTS = [("acme", "a", 10), ("zoë", "b", 2500), ("acme", "a", 10)]
JSON_LINES = "".join(json.dumps({"tenant": t, "key": k, "size": s}) + "\n" for t, k, s in REQUESTS)
RECORDING_HEADER = '{"format":"fairshare-cache-trace","version":1}\n'
WIDE_ENCODINGS = ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]


SPELLINGS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "upper-case header": CLEAN.replace("tenant,key,size", "Tenant,KEY,Size"),
    "title": "Hits by tenant and key or size\n\n" + CLEAN,
    "title with an open quote": '"Export, March\n' + CLEAN,
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "comment": CLEAN + "# the end\n",
    "joined files": "\ufefftenant,key,size\nacme,a,10\n\ufefftenant,key,size\nzoë,b,2500\nacme,a,10\n",
    "reordered": 'size,note,key,tenant\n10,"x,\ny",a,acme\n2.5e3,,b,zoë\n10.0,,a,"acme"\n',
    "decimal commas": "tenant;key;size\nacme;a;10,0\nzoë;b;2500,00\nacme;a;10\n",
    "json lines": JSON_LINES,
    "json lines with a title": "Export\n\n" + JSON_LINES.replace("\n", "\r\n\r\n"),
    "json lines in upper case": JSON_LINES.replace("tenant", "Tenant").replace("10", '"10"'),
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_reads_alike(read, text):
    assert read(text) == REQUESTS


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", *WIDE_ENCODINGS])
def test_compression_and_encoding_are_detected(read, compress, encoding):
    assert read(compress(CLEAN.encode(encoding))) == REQUESTS
    assert read(compress(JSON_LINES.encode(encoding))) == REQUESTS


def test_standard_input_is_read_and_left_open(monkeypatch):
    stdin = io.TextIOWrapper(io.BytesIO(gzip.compress(CLEAN.encode())))
    monkeypatch.setattr("sys.stdin", stdin)
    assert list(read_trace("-")) == REQUESTS
    assert not stdin.closed


def test_a_code_page_must_be_named_only_if_a_tenant_depends_on_it(read):
    with pytest.raises(InputError, match=r"row 3: .*zo\\xeb.*--encoding"):
        read(CLEAN.encode("cp1252"))
    assert read(CLEAN.encode("cp1252"), encoding="cp1252") == REQUESTS
    first, second = read("Größen\ntenant,key\na,é\na,è\n".encode("cp1252"))
    assert first.key != second.key


def test_columns_can_be_named_numbered_or_nested(read):
    names = {"tenant_column": "org id", "key_column": "url", "size_column": "bytes"}
    assert read(CLEAN.replace("tenant,key,size", "Org_ID,URL,Bytes"), **names) == REQUESTS
    numbers = {"tenant_column": "1", "key_column": "2", "size_column": "3"}
    assert read(CLEAN.partition("\n")[2], header=False, sizes=True, **numbers) == REQUESTS
    assert read('{"user": {"org": 7}, "key": "a"}', tenant_column="user.org") == [(7, "a", 1)]


def test_sizes_that_are_not_wanted_are_not_judged(read):
    assert read("tenant,key,size\na,b,n/a\n", sizes=False) == [("a", "b", 1)]


def test_tenants_in_a_table_are_text_unless_asked(read):
    assert read("tenant,key\n42,a\n007,a\n") == [("42", "a", 1), ("007", "a", 1)]
    assert read("tenant,key\n42,a\n", integer_tenants=True) == [(42, "a", 1)]


def test_json_keys_of_different_types_stay_apart(read):
    keys = ["1", '"1"', "[1]", '"[1]"', '{"a": 1, "b": 2}', '{"b": 2, "a": 1}']
    requests = read("".join(f'{{"tenant": "a", "key": {key}}}\n' for key in keys))
    assert len(set(requests)) == 5


FAULTS = [
    ("", {}, "no requests"),
    ("tenant,key\n", {}, "no requests"),
    (
        "Title\norg,key\na,b\n",
        {},
        r"row 2: no column is named 'tenant' among \['org', 'key'\].*--tenant-column",
    ),
    ("a,b\nc,d\n", {}, "row 1: .*--no-header"),
    ("tenant,key\na,b\n", {"sizes": True}, "row 1: no column is named 'size'"),
    ("tenant,key,Key\na,b,c\n", {}, "row 1: more than one column is named 'key'"),
    ("tenant,key\na,b\nc\n", {}, "row 3: it has 1 of 2 columns"),
    ("tenant,key\n\na,b,c\n", {}, "row 3: it has 3 columns, not 2"),
    ('tenant,key\na,"x\ny"\n,b\n', {}, "row 4: the tenant is empty"),
    ('tenant,key\na,b\na,"b\na,c\n', {}, "row 3: a quote is not closed"),
    ("tenant,key\na,b\0\n", {}, "row 2: .*NUL"),
    ("tenant,key\n007,b\n", {"integer_tenants": True}, "row 2: the tenant '007'"),
    ('tenant,key,size\na,b,"1,234"\n', {}, "row 2: the size '1,234' is ambiguous"),
    ("tenant;key;size\na;b;1.234\n", {}, "row 2: the size '1.234' is ambiguous"),
    *(
        (f"tenant,key,size\na,b,{size}\n", {}, "row 2: the size")
        for size in ["", "-1", "nan", "1e999", "2 kB"]
    ),
    ("a,b;c\n", {"header": False, "tenant_column": "1", "key_column": "2"}, "row 1: .*--separator"),
    ("a,b\n", {"header": False}, "give the tenant column's number"),
    (CLEAN, {"encoding": "rot13"}, "not a known text encoding"),
    (JSON_LINES + '{"tenant": "a", "ke', {}, "row 4: not a JSON object"),
    (JSON_LINES[3:], {}, "row 1: not a JSON object"),
    # From Python 3.14, how deep is too deep depends on the size of the C stack.
    (JSON_LINES + "[" * 50_000, {}, f"row 4: .*{'too deep' if sys.version_info < (3, 14) else 'not a JSON'}"),
    (JSON_LINES + '{"tenant": null, "key": 1}', {}, "row 4: the tenant is empty"),
    (JSON_LINES + '{"tenant": "a"}', {}, "row 4: no field is named 'key'"),
    (JSON_LINES + '{"tenant": "a", "Tenant": "b", "key": 1}', {}, "row 4: more than one field"),
    (JSON_LINES + '{"tenant": "a", "tenant": "b", "key": 1}', {}, "row 4: more than one field"),
    ('[{"tenant": "a", "key": 1}]', {}, "row 1: a JSON array"),
    (RECORDING_HEADER.replace("1", "3"), {}, "row 1: .*format version 3.*reads versions 1 and 2"),
    (RECORDING_HEADER + '{"event": "peek"}\n', {}, "row 2: not a recorded hit"),
    (b"PK\x03\x04....", {}, "zip archive or a workbook"),
    (gzip.compress(CLEAN.encode())[:-12], {}, r"row \d: the file is damaged or cut short"),
    (lzma.compress(CLEAN.encode())[:-20], {}, r"row \d: the file is damaged or cut short"),
]


@pytest.mark.parametrize(("content", "options", "message"), FAULTS, ids=range(len(FAULTS)))
def test_a_fault_gets_one_line_with_its_cause(read, content, options, message):
    with pytest.raises(InputError, match=message) as raised:
        read(content, **options)
    assert str(raised.value).isprintable()


def test_a_stray_quote_costs_only_its_own_row(read):
    skipped = []
    requests = read('tenant,key\na,"1\nb,2\n,3\nc,"4\n4"\nd,5,6\ne,"7\nf,8', on_bad_row=skipped.append)
    assert [request.tenant for request in requests] == ["b", "c", "f"]
    assert [str(error).split(": ")[1] for error in skipped] == ["row 2", "row 4", "row 7", "row 8"]


def test_the_line_limit_is_exact(read):
    line = "a," + "k" * (MAX_LINE_LENGTH - 2)
    assert len(read(f"tenant,key\r\n{line}\r\n")) == 1
    with pytest.raises(InputError, match="row 2: the line is longer than 100,000"):
        read(f"tenant,key\r\n{line}k\r\n")


def test_a_long_line_is_refused_without_reading_it_all(monkeypatch):
    source = io.BytesIO(b"tenant,key\n" + b"x" * 50 * MAX_LINE_LENGTH)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(source))
    with pytest.raises(InputError, match="row 2: the line is longer"):
        list(read_trace("-"))
    assert source.tell() < 2 * MAX_LINE_LENGTH


def test_requests_are_streamed(tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("tenant,key\n" + "".join(f"acme,{number:0100}\n" for number in range(20_000)))
    tracemalloc.start()
    count = sum(1 for _ in read_trace(path))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count == 20_000
    assert peak < path.stat().st_size / 5


fuzzed = settings(
    derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
cells = st.text('ab#,;"\t\n é', min_size=1).filter(lambda cell: cell == cell.strip())


@fuzzed
@given(st.lists(st.tuples(cells, cells), min_size=1), st.sampled_from(",;\t|"))
def test_what_a_csv_writer_writes_reads_back(read, rows, separator):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("tenant", "key"), *rows])
    assert read(text.getvalue()) == [(*row, 1) for row in rows]


@fuzzed
@given(st.sampled_from([CLEAN, JSON_LINES, RECORDING_HEADER]), st.integers(0, 60), st.binary(min_size=1))
def test_damage_raises_nothing_but_input_error(read, text, position, junk):
    content = text.encode()
    try:
        assert read(content[:position] + junk + content[position:])
    except InputError as error:
        assert str(error).isprintable()


def test_a_version_1_recording_still_reads():
    assert list(read_trace(SAMPLES / "recording-v1.jsonl")) == [
        (42, "5d1c0e7a90b3f244", 3),
        ("42", "c27be1f04a9d6630", 1),
        (42, "5d1c0e7a90b3f244", 3),
        (SHARED, "09e4aa6c3b7f18d5", 0.5),
        (("eu", 7, None), "7f30d9b85e21c4a6", 2),
        (UUID(int=1), "e8a15f2706cd4b93", 1),
        (OpaqueTenant("31b6c8de5a0472f9", "<Plan.FREE: 1>"), "a4f7023dc1986e5b", 1),
    ]


def test_recordings_can_be_joined_and_may_end_in_mid_line(read):
    recording = (SAMPLES / "recording-v1.jsonl").read_text()
    assert len(read(recording + recording[:-10])) == 7 + 6


def test_a_miss_waits_only_so_long_for_its_store(read, monkeypatch):
    monkeypatch.setattr(recorded, "LOOKAHEAD", 2)
    events = [("hit", "a", 5), ("miss", "b", None), ("hit", "a", 5), ("hit", "a", 5), ("store", "b", 9)]
    lines = [
        json.dumps({"event": event, "tenant": "t", "key": key, "size": size}) for event, key, size in events
    ]
    requests = read(RECORDING_HEADER + "\n".join(lines))
    assert [(key, size) for _, key, size in requests] == [("a", 5), ("b", 5), ("a", 5), ("a", 5), ("b", 9)]


@pytest.mark.parametrize("comment", ["# restarted", "#restarted here, twice", "# a, b, c", "# a, b, c, d"])
def test_a_comment_that_is_no_request_is_passed_over(read, comment):
    assert read(f"tenant,key,size\na,b,1\n{comment}\n#general,b,2\n") == [("a", "b", 1), ("#general", "b", 2)]
    numbered = {"header": False, "tenant_column": "1", "key_column": "2"}
    assert read(f"{comment}\na\tb\n", **numbered) == [("a", "b", 1)]


def test_a_comment_that_fits_the_columns_is_warned_of(read, run, caplog):
    assert read("tenant,key\n#general,a\n") == [("#general", "a", 1)] and not caplog.text
    assert len(read("tenant,key\n#general,a\n# restarted here, after the deploy\n")) == 2
    for warnings in caplog.text, run("plan trace").err:
        assert "row 3: ['# restarted here', " in warnings and "If it is a comment" in warnings
