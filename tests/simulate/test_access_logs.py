import bz2
import gzip
import json
from pathlib import Path

import pytest

from fairshare_cache.simulate import InputError

ORGS = {"tenant_column": "path", "tenant_pattern": "^/orgs/([^/?]+)"}
BY_ORG = "--tenant-column path --tenant-pattern ^/orgs/([^/?]+)"


def line(request="GET /orgs/acme/a?b=1 HTTP/1.1", start="10.0.0.1 - ann", clock="12:00:00", end="200 512"):
    return f'{start} [01/Mar/2025:{clock} +0100] "{request}" {end}\n'


@pytest.mark.parametrize(
    "text",
    [
        line(),
        line(end='200 512 "-" "curl/8.5"'),
        line(end=r'200 512 "http://a/ \"b\"" "say \"hi\" \x22 \\"'),
        line(end='200 512 "-" "{\\"a\\": 1}" "10.1.1.1, 10.2.2.2" rt=0.003'),
        line(start="shop.example:443 2001:db8::1 - ann"),
        line(start="10.0.0.1 identity ann"),
        line(start="10.0.0.1, 10.0.0.2 - ann"),
        line("GET /orgs/acme/a?b=1"),
        line("PROPFIND /orgs/acme/a?b=1 HTTP/2.0"),
        "\n" + line().replace("\n", "\r\n\r\n"),
    ],
)
def test_the_usual_forms_read_alike(read, text):
    assert read(text, **ORGS) == [("acme", "/orgs/acme/a?b=1", 512)]
    assert read(text, tenant_column="User", key_column="status") == [("ann", "200", 512)]


def test_odd_but_whole_lines_are_read(read):
    text = line(start="::1 - ann lee", end="304 -") + line(r"GET /a b\"c HTTP/1.1")
    assert read(text, tenant_column="user") == [("ann lee", "/orgs/acme/a?b=1", 0), ("ann", r"/a b\"c", 512)]


def test_a_tenant_has_the_name_that_the_service_saw(read):
    text = "".join(line(f"GET /orgs/{name}/a") for name in ("zo%C3%AB", r"zo\xC3\xab", "zo%EB"))
    assert [request.tenant for request in read(text, **ORGS)] == ["zoë", "zoë", "zo%EB"]
    assert read(line(start=r"::1 - zo\xC3\xAB%41"), tenant_column="user")[0].tenant == "zoë%41"


def test_a_site_is_one_tenant_on_every_port(read):
    text = "".join(line(start=f"shop.example{port} 10.0.0.1 - -") for port in (":80", ":443", ""))
    assert [request.tenant for request in read(text, tenant_column="vhost")] == ["shop.example"] * 3


def test_the_tenant_must_be_chosen_from_the_columns_that_the_log_has(read):
    with pytest.raises(InputError, match=r"--tenant-column, from host, user, time, .*, size\. .*-pattern"):
        read(line())
    with pytest.raises(InputError, match="status, size, vhost"):
        read(line(start="shop.example 10.0.0.1 - -"))


def test_a_log_is_a_table_when_the_user_says_so(read):
    assert read(line(), header=False, tenant_column="3", key_column="7") == [("ann", "200", 1)]
    with pytest.raises(InputError, match="no column is named 'user'"):
        read(line(), separator=" ", tenant_column="user")


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (line("", end="400 0"), "no method and path"),
        (line("-", end="408 -"), "no method and path"),
        (line(r"\x16\x03\x01 \x02", end="400 157"), "no method and path"),
        (line("GET /health HTTP/1.1"), "finds no tenant in '/health'"),
        (line()[25:], "not a line of an access log"),
        ("\0" * 600 + line(), "NUL"),
        ("x" * 250_000 + "\n", "longer than"),
    ],
    ids=range(7),
)
@pytest.mark.parametrize("row", [1, 2])
def test_a_bad_line_is_an_error_or_is_skipped(read, bad, cause, row):
    text = line() * (row - 1) + bad + line() * (3 - row)
    with pytest.raises(InputError, match=f"row {row}: .*{cause}.*--skip-bad-rows"):
        read(text, **ORGS)
    skipped = []
    assert len(read(text, on_bad_row=skipped.append, **ORGS)) == 2
    [error] = skipped
    assert f"row {row}: " in str(error) and cause in str(error)


def test_a_dash_is_not_a_tenant(read):
    with pytest.raises(InputError, match=r"row 2: .*has no user"):
        read(line() + line(start="10.0.0.1 - -"), tenant_column="user")


@pytest.mark.parametrize(("pattern", "cause"), [("orgs", "needs parentheses"), ("(", "not a regular")])
def test_a_bad_pattern_is_refused(read, pattern, cause):
    with pytest.raises(InputError, match=cause):
        read(line(), tenant_column="path", tenant_pattern=pattern)


def test_a_pattern_can_find_an_integer(read):
    assert read(line("GET /orgs/42/a"), integer_tenants=True, **ORGS)[0].tenant == 42


def test_rotated_logs_are_read_as_one(run):
    Path("log.2.bz2").write_bytes(bz2.compress((line(clock="10:00:00") + line("", end="400 0")).encode()))
    Path("log.1.gz").write_bytes(gzip.compress((line(clock="10:00:20") + line(clock="11:00:00")).encode()))
    Path("log").write_text("")
    options = f"--maxsize 5 {BY_ORG} --skip-bad-rows --json"
    output = run(f"simulate log.2.bz2 log.1.gz log {options} --ttl 30")
    assert json.loads(output.out)["policies"]["reserved"]["tenants"] == {"acme": {"hits": 1, "misses": 2}}
    heading, first = output.err.splitlines()
    assert "skipped 1 bad row" in heading and "log.2.bz2: row 2" in first
    assert "oldest file first" in run(f"simulate log log.1.gz log.2.bz2 {options} --ttl 30").err
