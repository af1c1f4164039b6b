"""Who may read the dashboard."""

import contextlib
import http.client
import logging
import socket
import ssl
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

import rkrp
from rkrp_master.service.dashboard.server import MOST_CONNECTIONS
from rkrp_runtime.security import Security
from tests.rig.certificates import Authority
from tests.rig.crowd import Crowd, tiled
from tests.rig.pages import get


@pytest.fixture
def url():
    with Crowd(1).served() as url:
        yield url


def connect(url):
    return socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=60)


def test_a_token_is_demanded_in_a_header_and_never_logged(caplog):
    caplog.set_level(logging.DEBUG)
    crowd = Crowd(1)
    job = f"api/jobs/{crowd.begin(tiled(1, 1), []).job_id}"
    with crowd.served(Security("sesame")) as url:
        for path in ("api/pool", job):
            assert get(url, path).status == get(url, f"{path}?token=sesame").status == 401
            assert get(url, path, {"Authorization": "Bearer sésame"}).status == 401
            assert get(f"{url}#token=sesame", path, {"Host": "behind-a-proxy"}).status == 200
        assert "node-1" not in get(url).text
        with connect(url) as connection:
            connection.sendall(b"GET / HTTP/1.1\r\nAuthorization Bearer sesame\r\n\r\n")
            assert b" 400 " in connection.recv(100)
    assert "sesame" not in repr([vars(record) for record in caplog.records])


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "[::1]:1"}, 200),
        ({"Sec-Fetch-Site": "same-origin"}, 200),
        ({"Host": "rebound.example"}, 403),
        ({"Host": "127.0.0.1.example"}, 403),
        ({"Host": "["}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
    ],
)
def test_another_site_cannot_read_it(url, headers, status):
    answer = get(url, "api/pool", headers)
    assert (answer.status, "node-1" in answer.text) == (status, status == 200)
    assert not [name for name in answer.headers if name.lower().startswith("access-control")]


def test_it_is_read_only_and_serves_nothing_else_under_a_strict_policy(url):
    assert {get(url, "api/pool", method=method).status for method in ("POST", "DELETE", "OPTIONS")} == {405}
    assert {get(url, path).status for path in ("../server.py", "static/", "api/jobs/", "api/jobs/x")} == {404}
    policy = get(url).headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy and "unsafe" not in policy


def test_idle_connections_make_room_for_a_viewer(url):
    with contextlib.ExitStack() as held:
        idle = [held.enter_context(connect(url)) for _ in range(MOST_CONNECTIONS)]
        assert get(url, "api/pool").status == 200
        assert idle[0].recv(1) == b""


def test_it_uses_the_masters_tls_and_demands_its_client_certificates(tmp_path):
    ours, theirs = Authority(tmp_path, "ours"), Authority(tmp_path, "theirs")

    def showing(*identity):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(ours.path)
        if identity:
            context.load_cert_chain(*identity)
        return context

    identity = ours.issue("master")
    with Crowd(1).served(Security(None, *identity)) as url:
        assert url.startswith("https:") and get(url, "api/pool", tls=showing()).status == 200
    with Crowd(1).served(Security(None, *identity, client_ca=ours.path)) as url:
        assert get(url, "api/pool", tls=showing(*ours.issue("viewer"))).status == 200
        for tls in (None, showing(), showing(*theirs.issue("stranger"))):
            with pytest.raises((OSError, http.client.HTTPException)):
                get(url, "api/pool", tls=tls)


def test_a_bad_or_busy_address_is_one_line():
    def master(address):
        command = [sys.executable, "-m", "rkrp", "master", "--listen", "127.0.0.1:0", "--workers", busy]
        return subprocess.run([*command, "--dashboard", address], capture_output=True, text=True)

    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = f"127.0.0.1:{taken.getsockname()[1]}"
        done = master(busy)
        assert done.returncode == 1
        assert done.stderr == f"rkrp: cannot serve the dashboard on {busy}: Address already in use\n"
        done = master("8787")
        assert done.returncode == 2 and "not an address of the form HOST:PORT" in done.stderr
    with pytest.raises(rkrp.InvalidArgumentError, match="True or False"):
        rkrp.LocalCluster(dashboard=busy)


def test_a_master_without_it_loads_no_http_library():
    script = "import sys, rkrp_master.service.server; sys.exit('aiohttp' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_cookies_of_other_programs_on_this_host_do_no_harm(url):
    cookies = "; ".join(f"program{number}={'x' * 4000}" for number in range(180))
    assert [get(url, path, {"Cookie": cookies}).status for path in ("", "api/pool")] == [200, 200]
