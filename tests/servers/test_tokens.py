"""TLS, tokens and Pelican. nginx stands in for the federation, its director and its caches."""

import os
import subprocess
from types import SimpleNamespace

import pytest
from mounting import status
from serving import free_port, nginx, nginx_of

FRAME = "frames/X-X1_DEMO-1400000000-8.gwf"
SAMPLES = f"{FRAME}/channels/X1:STRAIN/data.bin"
JOINED = "@all/X-X1_DEMO/channels/X1:STRAIN/1400000000..+24/data.bin"
DAV = "dav_ext_methods PROPFIND OPTIONS;"
NOBODY = 65534


def gwfs(*words):
    return subprocess.run(["gwfs", *words], capture_output=True, timeout=60, check=False)


def cat(url):
    ran = gwfs("cat", url)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


def needing_token(accepted):
    """It takes each token that is the name of a file in that folder."""
    return f"""set $token none; if ($http_authorization ~ "^Bearer (.+)") {{ set $token $1; }}
               if (!-f {accepted}/$token) {{ return 401; }}"""


@pytest.fixture
def accepted(tmp_path):
    (tmp_path / "accepted").mkdir()
    (tmp_path / "accepted/SECRET1").touch()
    return tmp_path / "accepted"


@pytest.fixture
def token(tmp_path):
    (tmp_path / "token").write_text("\ufeffSECRET1\r\n")
    return tmp_path / "token"


@pytest.fixture
def want(archive):
    return gwfs("cat", archive / SAMPLES).stdout


def test_a_certificate_must_be_trusted(archive, certificate, enter, monkeypatch, want):
    port = free_port()
    enter(nginx({port: f"root {archive};"}, certificate))
    assert gwfs("cat", f"https://127.0.0.1:{port}/{SAMPLES}").stdout == want != b""
    assert b"not valid for name" in gwfs("cat", f"https://localhost:{port}/{SAMPLES}").stderr
    monkeypatch.delenv("SSL_CERT_FILE")
    assert b"TLS failed: invalid peer certificate" in gwfs("cat", f"https://127.0.0.1:{port}/{SAMPLES}").stderr


def test_https_is_never_redirected_to_http(archive, certificate, enter):
    plain, log = enter(nginx_of(archive))
    port = free_port()
    enter(nginx({port: f"return 302 {plain}$request_uri;"}, certificate))
    assert b"which has no TLS" in gwfs("cat", f"https://127.0.0.1:{port}/{SAMPLES}").stderr
    assert log.take() == []


def test_a_token_is_read_again_when_it_is_refused(archive, certificate, enter, mount, accepted, token, want):
    port = free_port()
    enter(nginx({port: f"root {archive}; {needing_token(accepted)}"}, certificate))
    point = mount(f"https://127.0.0.1:{port}/", f"token-file={token}")
    (accepted / "SECRET1").rename(accepted / "SECRET2")
    with pytest.raises(PermissionError):
        (point / SAMPLES).read_bytes()
    token.write_text("SECRET2")
    assert (point / SAMPLES).read_bytes() == want
    assert "401" in str(status(point)) and "SECRET" not in str(status(point))


def test_a_token_goes_only_to_the_host_named(archive, certificate, enter, mount, token, monkeypatch, want):
    named, other = free_port(), free_port()
    servers = {named: f"root {archive}; location /frames {{ return 307 https://127.0.0.1:{other}$request_uri; }}"}
    log = enter(nginx(servers | {other: f"root {archive};"}, certificate))
    (archive / "a.lcf").write_text(f"https://127.0.0.1:{other}/{FRAME}\n")
    assert gwfs("cat", "--token-file", token, f"https://127.0.0.1:{named}/{SAMPLES}").stdout == want
    point = mount(f"https://127.0.0.1:{named}/a.lcf", f"remote,token-file={token}")
    assert (point / SAMPLES.removeprefix("frames/")).read_bytes() == want
    assert {(one.port, one.authorization) for one in log.take()} == {(named, "Bearer SECRET1"), (other, "-")}
    monkeypatch.setenv("BEARER_TOKEN", "SECRET1")
    assert gwfs("cat", f"https://127.0.0.1:{named}/{SAMPLES}").stdout == want
    assert {one.authorization for one in log.take()} == {"-"}


def test_what_a_token_fetched_is_not_given_without_one(archive, certificate, enter, accepted, token, want, tmp_path):
    """This server tells anyone of its files, and keeps only their bytes behind the token."""
    port, index = free_port(), tmp_path / "index"
    anyone_may_ask = "if ($request_method = HEAD) { break; }"
    log = enter(nginx({port: f"root {archive}; {anyone_may_ask} {needing_token(accepted)}"}, certificate))
    os.utime(archive / FRAME, (0, 1e9))
    url = f"https://127.0.0.1:{port}/{SAMPLES}"
    for is_first in (True, False):
        assert gwfs("cat", "--token-file", token, "--index", index, url).stdout == want
        assert any(one.method == "GET" for one in log.take()) == is_first
    assert b"401" in gwfs("cat", "--index", index, url).stderr
    assert b"SECRET" not in (index / "gwfs-index.sqlite").read_bytes()


def read_as_nobody(point, path):
    point.parent.chmod(0o755)
    return subprocess.run(
        ["cat", point / path], user=NOBODY, group=NOBODY, capture_output=True, timeout=30, check=False
    )


def test_what_a_credential_fetched_is_closed_to_others(archive, certificate, enter, mount, token, want):
    port = free_port()
    enter(nginx({port: f"root {archive};"}, certificate))
    url = f"https://127.0.0.1:{port}/"
    (archive / "a.lcf").write_text(f"{url}{FRAME}\n")
    assert read_as_nobody(mount(url, "allow_other"), SAMPLES).stdout == want
    for source, options, path in [
        (url, f"token-file={token}", SAMPLES),
        (url, f"token-file={token}", JOINED),
        (f"{url}?authz=SECRET", "", SAMPLES),
        (url.replace("//", "//me:SECRET@"), "", SAMPLES),
        (archive / "a.lcf", f"remote,token-file={token}", SAMPLES.removeprefix("frames/")),
    ]:
        point = mount(source, f"allow_other,{options}")
        assert (point / path).read_bytes().startswith(want)
        assert b"Permission denied" in read_as_nobody(point, path).stderr


@pytest.fixture(params=["redirects PROPFIND", "answers PROPFIND", "knows no PROPFIND"])
def federation(request, archive, certificate, enter, accepted):
    """Its first cache is down, the second fails, and the third works."""
    host, director, down, failing, good, last = (free_port() for _ in range(6))
    caches = {last: 4, failing: 2, down: 1, good: 3}
    links = ", ".join(f'<https://127.0.0.1:{port}$uri>; rel="duplicate"; pri={pri}' for port, pri in caches.items())
    redirect = f"return 307 https://127.0.0.1:{down}$uri?authz=SECRET;"
    if request.param == "answers PROPFIND":
        redirect = f"root {archive}; {DAV} if ($request_method != PROPFIND) {{ {redirect} }}"
    servers = {
        host: f"""location = /.well-known/pelican-configuration {{
                      return 200 '{{"director_endpoint": "https://127.0.0.1:{director}"}}'; }}""",
        director: f"add_header Link '{links}' always; {redirect}",
        failing: "return 503;",
        good: f"root {archive}; {needing_token(accepted)} {'' if request.param == 'knows no PROPFIND' else DAV}",
        last: "return 404;",
    }
    log = enter(nginx(servers, certificate))
    return SimpleNamespace(url=f"pelican://127.0.0.1:{host}/", log=log, host=host, director=director, good=good)


def test_pelican_falls_back_on_other_caches(federation, archive, mount, token, monkeypatch):
    monkeypatch.setenv("BEARER_TOKEN_FILE", str(token))
    point = mount(federation.url + "frames/", "timeout=3")
    assert (point / JOINED).read_bytes() == (mount(archive) / JOINED).read_bytes()
    assert not os.path.exists(point / "none.gwf") and "SECRET" not in str(status(point))
    requests = federation.log.take()
    assert [one.authorization for one in requests if one.port == federation.host] == ["-"]
    reads = [one.port for one in requests if one.method == "GET" and one.target.endswith(".gwf")]
    assert 0 < reads.count(federation.director) < reads.count(federation.good) / 2


def test_tokens_are_discovered_in_the_order_of_wlcg(federation, tmp_path, monkeypatch, token, want):
    url = federation.url + SAMPLES
    (tmp_path / f"bt_u{os.geteuid()}").write_text("SECRET1")
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    assert cat(url) == want
    token.write_text("EXPIRED")
    monkeypatch.setenv("BEARER_TOKEN_FILE", str(token))
    refused = gwfs("cat", "--timeout=1", url)
    assert refused.returncode == 1 and b"SECRET" not in refused.stderr and b"401" in refused.stderr
    monkeypatch.setenv("BEARER_TOKEN", "SECRET1")
    assert cat(url) == want


@pytest.fixture
def public_federation(archive, certificate, enter, accepted):
    """It works as Pelican does: /frames is public, /raw is not, and the director refuses any token that has expired."""

    def start(origin_words, director_words=""):
        host, director, origin, cache = (free_port() for _ in range(4))
        expired = """if ($http_authorization ~ "^Bearer (?!SECRET1)") { return 401; }"""

        def namespace(name, required):
            return f"""location /{name} {{ {director_words}
                add_header X-Pelican-Namespace "namespace=/{name}, require-token={required}" always;
                if ($request_method = PROPFIND) {{ return 307 https://127.0.0.1:{origin}$uri; }}
                return 307 https://127.0.0.1:{cache}$uri; }}"""

        data = f"root {archive}; {DAV} location /raw {{ {DAV} {needing_token(accepted)} }}"
        servers = {
            host: f"""return 200 '{{"director_endpoint": "https://127.0.0.1:{director}"}}';""",
            director: expired + namespace("frames", "false") + namespace("raw", "true"),
            cache: data,
        }
        if origin_words is not None:
            servers[origin] = origin_words + data
        return f"pelican://127.0.0.1:{host}/", enter(nginx(servers, certificate)), director

    return start


def test_a_token_is_sent_only_for_data_that_need_it(public_federation, archive, mount, monkeypatch, want):
    url, log, director = public_federation("")
    for token in ("SECRET1", "EXPIRED", "not one token"):
        monkeypatch.setenv("BEARER_TOKEN", token)
        assert cat(url + SAMPLES) == want
        assert (mount(url + "frames") / JOINED).read_bytes().startswith(want)
        assert {one.authorization for one in log.take()} == {"-"}
    monkeypatch.setenv("BEARER_TOKEN", "SECRET1")
    header = "raw/demo_guppi.0000.raw/header.txt"
    assert cat(url + header) == cat(archive / header)
    sent = {(one.port == director, one.authorization) for one in log.take() if one.target.startswith("/raw")}
    assert sent == {(True, "-"), (False, "Bearer SECRET1")}


@pytest.mark.parametrize(
    ("origin", "director"),
    [(None, ""), ("return 503;", ""), ("return 403;", ""), ("", "if ($request_method = PROPFIND) { return 405; }")],
    ids=["down", "failing", "closed", "closed by the director"],
)
def test_the_caches_serve_what_the_origin_does_not(public_federation, mount, want, origin, director):
    url, _, _ = public_federation(origin, director)
    assert cat(url + SAMPLES) == want
    assert (mount(url + "frames") / JOINED).read_bytes().startswith(want)


def test_while_the_origin_is_down_nothing_is_said_to_be_absent(public_federation, mount):
    url, _, _ = public_federation("return 503;")
    with pytest.raises(OSError, match="Input/output"):
        (mount(url + "frames", "timeout=1") / "none.gwf").stat()


def test_discovery_passes_over_a_file_of_white_space(federation, tmp_path, monkeypatch, token, want):
    (tmp_path / f"bt_u{os.geteuid()}").write_text("SECRET1")
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    token.write_text("\n")
    monkeypatch.setenv("BEARER_TOKEN_FILE", str(token))
    assert cat(federation.url + SAMPLES) == want
