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


@pytest.mark.parametrize(
    "logged",
    [
        r"a\\x41\"\t\v\x0c\x01\xc3\xab\\n",  # Apache
        r"a\x5Cx41\x22\x09\x0B\x0C\x01\xC3\xAB\x5Cn",  # nginx
        r"a\\x41\"\t\u000B\f\u0001ë\\n",  # nginx with escape=json
    ],
)
def test_each_servers_escapes_give_the_same_name(read, logged):
    text, name = line(f"GET /orgs/{logged}/\\xFF", start=f"::1 - {logged}"), 'a\\x41"\t\v\f\x01ë\\n'
    assert read(text, tenant_column="user")[0].tenant == read(text, **ORGS)[0].tenant == name


def test_a_pattern_sees_the_name_without_its_escapes(read):
    text = line(start=r"::1 - CORP\\tom") + line(start=r"::1 - CORP\x5Ctom")
    assert {each.tenant for each in read(text, tenant_column="user", tenant_pattern=r"\\(.+)")} == {"tom"}


@pytest.mark.parametrize("start", ["10.0.0.1 - ", "shop.example 10.0.0.1 - "])
def test_with_json_escapes_a_missing_user_is_left_empty(read, start):
    assert read(line(start=start), tenant_column="host")[0].tenant == "10.0.0.1"
    with pytest.raises(InputError, match="has no user"):
        read(line(start=start), tenant_column="user")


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


IIS = """#Software: Microsoft Internet Information Services 10.0
#Version: 1.0
#Date: 2025-03-01 23:59:50
#Fields: date time cs-host cs-uri-stem cs-uri-query cs(User-Agent) sc-bytes
2025-03-01 23:59:50 acme.example /a b=1 Mozilla/5.0+(Windows) 512
2025-03-02 00:00:10 acme.example /a b=1 - 512
2025-03-02 00:00:40 acme.example /a b=1 - 512
2025-03-02 00:00:41 zoo.example /a - - -
"""
IIS_REQUESTS = [("acme.example", "/a?b=1", 512)] * 3 + [("zoo.example", "/a", 0)]
W3C_FORMS = {
    "as written": IIS,
    "windows": "\ufeff" + IIS.replace("\n", " \r\n"),
    "tabs": IIS.replace(" ", "\t").replace("+", " "),
    "quoted": IIS.replace("Mozilla/5.0+(Windows)", '"say ""hi"" now"').replace(
        "zoo.example", '"zoo.example"'
    ),
    "a stray quote": IIS.replace("Mozilla", '"Mozilla'),
    "other fields later": IIS.replace(
        "2025-03-02 00:00:41 zoo.example /a - - -",
        "#Date: 2025-03-02 00:00:41\n#Fields: sc-bytes cs-uri CS-Host time\n- /a zoo.example 00:00:41",
    ),
}


def s3_line(
    bucket="photos", clock="12:00:00", rest='REST.GET.OBJECT a.jpg "GET /a.jpg?s=1 HTTP/1.1" 206 - 9 512'
):
    return f'0a1b {bucket} [01/Mar/2025:{clock} +0000] 192.0.2.3 arn:ann 3E5 {rest} 7 - "-" "a b" -\n'


def hits_and_misses(run, text, options):
    Path("log").write_text(text, encoding="utf-8")
    lru = json.loads(run(f"simulate log --maxsize 5 --json {options}").out)["policies"]["lru"]
    return lru["hits"], lru["misses"]


@pytest.mark.parametrize("form", W3C_FORMS)
def test_a_w3c_log_is_read_by_its_fields(read, run, form):
    assert read(W3C_FORMS[form], tenant_column="cs-host") == IIS_REQUESTS
    assert hits_and_misses(run, W3C_FORMS[form], "--tenant-column cs-host --ttl 30") == (1, 3)


def test_a_w3c_log_says_what_it_has(read):
    with pytest.raises(
        InputError, match=r"from date, time, cs-host, .*cs\(User-Agent\), sc-bytes, path, size"
    ):
        read(IIS)
    bare = "#Fields: cs-host s-port\nacme 80\n"
    assert read(bare, tenant_column="cs-host", key_column="s-port") == [("acme", "80", 1)]
    with pytest.raises(InputError, match="--key-column"):
        read(bare, tenant_column="cs-host")
    with pytest.raises(InputError, match="--size-column"):
        read(bare, tenant_column="cs-host", key_column="s-port", sizes=True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (IIS + "2025-03-02 00:00:42 acme.exa", "row 9: it has 3 fields, not 7"),
        (IIS + "#Fields: cs-uri\n/a\n", "row 10: .*has no cs-host"),
        (IIS + "#Fields: cs-host\nacme\n", "row 10: .*has no key"),
        ("2025-03-01 23:00:00 acme.example /a - - 1\n" + IIS, "row 1: no #Fields: line"),
    ],
    ids=range(4),
)
def test_a_bad_w3c_line_is_an_error_or_is_skipped(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text, tenant_column="cs-host")
    assert read(text, tenant_column="cs-host", on_bad_row=lambda error: None) == IIS_REQUESTS


def test_cloudfront_encodes_a_url_once_more(read):
    text = (
        "#Version: 1.0\n#Fields: x-edge-location cs-uri-stem cs(Cookie)\nLHR3\t/orgs/zo%25C3%25AB/a\ta%20b\n"
    )
    assert read(text, **ORGS)[0].tenant == "zoë"
    assert read(text, tenant_column="cs(Cookie)")[0].tenant == "a b"


def test_an_s3_log_is_read_by_object(read, run):
    text = (
        s3_line()
        + s3_line(rest='REST.GET.BUCKET - "GET /?prefix="a" b HTTP/1.1" 200 - 113 -')
        + s3_line(clock="12:00:20", rest="S3.EXPIRE.OBJECT a.jpg - - - - 512")
        + s3_line("videos", clock="12:00:25")
        + s3_line(clock="12:00:40")
    )
    assert read(text, tenant_column="bucket")[:3] == [
        ("photos", "a.jpg", 512),
        ("photos", '/?prefix="a" b', 113),
        ("photos", "a.jpg", 512),
    ]
    assert hits_and_misses(run, text, "--tenant-column requester --ttl 30") == (1, 4)
    by_prefix = {"tenant_column": "key", "tenant_pattern": "^([^/]+)/"}
    assert read(s3_line().replace("a.jpg", "zo%C3%AB/a"), **by_prefix)[0].tenant == "zoë"
    with pytest.raises(InputError, match="row 6: not a line of an S3 access log"):
        read(text + s3_line()[:70], tenant_column="bucket")
