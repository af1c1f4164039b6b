"""Who gets in: the token, TLS and mutual TLS, on both hops."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa

import rkrp
from rkrp._processes import Process
from tests.rig.certificates import Authority
from tests.rig.clusters import wait_until
from tests.rig.wire import METHODS, Peer

TOKEN = "a-token-for-these-tests"


def environment(**settings):
    return {name: value for name, value in os.environ.items() if not name.startswith("RKRP_")} | settings


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """Starts a server, whose `log` is a file."""
    started = []

    def start(*arguments, **settings):
        log = tmp_path_factory.mktemp("server") / "log"
        started.append(server := Process(arguments[0], [*map(str, arguments)], environment(**settings), log))
        server.log = log
        server.wait_until_listening()
        return server

    yield start
    for server in started:
        server.kill()


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    directory = tmp_path_factory.mktemp("certificates")
    ours, theirs = Authority(directory, "ours"), Authority(directory, "theirs")
    return SimpleNamespace(
        ours=ours,
        theirs=theirs,
        server=ours.issue("server"),
        named=ours.issue("named", "master.example"),
        client=ours.issue("client", "client.example"),
        expired=ours.issue("expired", days=-1),
        foreign=theirs.issue("foreign"),
    )


def serving(identity):
    return "--tls-cert", identity[0], "--tls-key", identity[1]


@pytest.fixture(scope="module")
def mutual(start, pki, tmp_path_factory):
    """Mutual TLS and a token on both hops. The worker reads the token from a file."""
    token_file = tmp_path_factory.mktemp("token") / "token"
    token_file.write_text(TOKEN + "\n")
    options = (*serving(pki.server), "--tls-client-ca", pki.ours.path, "--log-level", "debug")
    worker = start("worker", *options, "--token-file", token_file)
    master = start(
        "master", *options, "--workers", worker.address, "--tls-ca", pki.ours.path, RKRP_TOKEN=TOKEN
    )
    return SimpleNamespace(worker=worker, master=master, token_file=token_file)


@pytest.fixture(scope="module")
def one_way(start, pki):
    """TLS alone on both hops. The master's certificate bears a name that is not its address."""
    worker = start("worker", *serving(pki.server))
    master = start("master", *serving(pki.named), "--workers", worker.address, "--tls-ca", pki.ours.path)
    return SimpleNamespace(worker=worker, master=master)


def connect(mutual, pki, **changes):
    cert, key = changes.pop("identity", pki.client)
    settings = {"token": TOKEN, "tls_ca": pki.ours.path, "tls_cert": cert, "tls_key": key}
    return rkrp.Client(mutual.master.address, **settings | changes)


def assert_works(client):
    client.wait_for_workers(1)
    assert client.matmul([[1, 2], [3, 4]], [5, 6]).tolist() == [17, 39]


def test_mutual_tls_and_a_token_carry_jobs_and_stored_matrices(mutual, pki):
    with connect(mutual, pki) as client:
        assert_works(client)
        with client.store([[1, 2]]) as stored:
            assert (stored @ [3, 4]).tolist() == [11]


def test_the_client_reads_its_secrets_from_files_and_variables(mutual, pki, monkeypatch):
    for name, path in zip(("CA", "CERT", "KEY"), (pki.ours.path, *pki.client), strict=True):
        monkeypatch.setenv(f"RKRP_TLS_{name}", str(path))
    with rkrp.Client(mutual.master.address, token_file=mutual.token_file) as client:
        assert_works(client)
    for name, value in (("RKRP_TOKEN", TOKEN), ("RKRP_TOKEN_FILE", str(mutual.token_file))):
        with monkeypatch.context() as patch:
            patch.setenv(name, value)
            with rkrp.Client(mutual.master.address) as client:
                assert_works(client)


@pytest.mark.parametrize("token", [None, "", "wrong", TOKEN[:-1], TOKEN + "x", TOKEN.upper()])
@pytest.mark.parametrize("server", ["master", "worker"])
def test_every_method_but_health_needs_the_token(mutual, pki, server, token):
    with Peer(getattr(mutual, server).address, token, pki.ours.trust(pki.client)) as peer:
        statuses = {name: peer.call(name, b"").finish().status() for name in METHODS}
    assert statuses == dict.fromkeys(METHODS, "UNAUTHENTICATED") | {"Health": "OK"}


@pytest.mark.parametrize(("token", "cause"), [(None, "needs a token"), ("wrong", "token is wrong")])
def test_the_client_says_that_its_token_was_refused(mutual, pki, token, cause):
    with connect(mutual, pki, token=token) as client, pytest.raises(rkrp.AuthenticationError, match=cause):
        client.matmul([1], [1])


def test_refused_callers_are_logged_but_cannot_fill_the_log(mutual, pki):
    with Peer(mutual.worker.address, "wrong", pki.ours.trust(pki.client)) as peer:
        for _ in range(100):
            peer.call("Heartbeat", b"").status()
    assert 1 <= mutual.worker.log.read_text().count("caller refused") < 20


@pytest.mark.parametrize("server", ["master", "worker"])
def test_mutual_tls_refuses_all_but_a_good_certificate(mutual, pki, server):
    credentials = {
        "good": pki.ours.trust(pki.client),
        "plain text": None,
        "no certificate": pki.ours.trust(),
        "another authority's": pki.ours.trust(pki.foreign),
        "expired": pki.ours.trust(pki.expired),
    }
    statuses = {}
    for name, shown in credentials.items():
        with Peer(getattr(mutual, server).address, TOKEN, shown) as peer:
            statuses[name] = peer.call("Health", b"").finish().status()
    assert statuses == dict.fromkeys(credentials, "UNAVAILABLE") | {"good": "OK"}


def test_the_client_hints_at_why_tls_failed(mutual, pki):
    for changes, hint in [
        ({"tls_ca": None, "identity": (None, None)}, "if it uses TLS"),
        ({"tls_ca": pki.theirs.path}, "authority"),
        ({"identity": (None, None)}, "needs our certificate"),
    ]:
        with connect(mutual, pki, **changes) as client, pytest.raises(rkrp.UnavailableError, match=hint):
            client.matmul([1], [1])


def test_tls_checks_the_masters_name(one_way, pki):
    with rkrp.Client(
        one_way.master.address, tls_ca=pki.ours.path, tls_server_name="master.example"
    ) as client:
        assert_works(client)
    for name in (None, "other.example"):
        client = rkrp.Client(one_way.master.address, tls_ca=pki.ours.path, tls_server_name=name)
        with client, pytest.raises(rkrp.UnavailableError):
            client.status()


def test_a_master_uses_no_worker_that_it_cannot_trust_or_that_refuses_it(start, pki, mutual, one_way):
    unfit = [
        start("worker"),
        start("worker", *serving(pki.foreign)),
        start("worker", *serving(pki.named)),
        start("worker", *serving(pki.server), RKRP_TOKEN="another"),
        mutual.worker,  # wants a certificate
    ]
    listed = ",".join(worker.address for worker in [one_way.worker, *unfit])
    master = start("master", "--workers", listed, "--tls-ca", pki.ours.path, RKRP_TOKEN=TOKEN)
    with rkrp.Client(master.address, token=TOKEN) as client:
        assert_works(client)
        wait_until(lambda: not any("no answer" in line for line in client.status().unreachable))
        status = client.status()
    assert [worker.address for worker in status.workers] == [one_way.worker.address]
    reasons = dict(line.split(": ", 1) for line in status.unreachable)
    assert reasons.keys() == {worker.address for worker in unfit}
    assert "the token is wrong" in reasons[unfit[3].address]


def test_no_secret_is_in_a_log_a_report_or_a_command_line(mutual, pki):
    with connect(mutual, pki, token=TOKEN + "-typo") as client, pytest.raises(rkrp.Error) as refusal:
        client.status()
    with connect(mutual, pki) as client:
        client.wait_for_workers(1)
        report = client.multiply([[1.0]], [[2.0]]).report
        shown = [repr(client), repr(client.status()), json.dumps(report.to_dict()), repr(refusal.value)]
    for server in (mutual.master, mutual.worker):
        wait_until(lambda server=server: report.job_id in server.log.read_text())
        shown += [server.log.read_text(), *psutil.Process(server.pid).cmdline()]
    for secret in (TOKEN, pki.server[1].read_text().splitlines()[1]):
        assert secret not in "\n".join(shown)


@pytest.mark.parametrize(
    ("kind", "key"),
    [
        ("Ed25519", ed25519.Ed25519PrivateKey.generate()),
        ("Ed448", ed448.Ed448PrivateKey.generate()),
        ("P-521", ec.generate_private_key(ec.SECP521R1())),
        ("secp256k1", ec.generate_private_key(ec.SECP256K1())),
    ],
)
def test_a_key_that_grpc_cannot_use_is_refused_at_the_start(start, pki, kind, key):
    identity = pki.ours.issue(kind, key=key)
    with pytest.raises(rkrp.Error, match=f"key of type {kind}.*P-256"):
        start("worker", *serving(identity))
    with pytest.raises(rkrp.InvalidArgumentError, match=f"key of type {kind}"):
        rkrp.Client("127.0.0.1:1", tls_ca=pki.ours.path, tls_cert=identity[0], tls_key=identity[1])


@pytest.mark.parametrize(
    "key",
    [rsa.generate_private_key(65537, 2048), ec.generate_private_key(ec.SECP384R1())],
    ids=["RSA", "P-384"],
)
def test_the_keys_that_the_refusal_advises_work(start, pki, key):
    master = start("master", *serving(pki.ours.issue("advised", key=key)), "--workers", "127.0.0.1:1")
    with rkrp.Client(master.address, tls_ca=pki.ours.path) as client:
        assert client.status().live_workers == 0


def test_unusable_secrets_are_explained_and_not_quoted(pki, tmp_path):
    (tmp_path / "empty").touch()
    for settings, cause in [
        ({"token": "my secret"}, "no spaces"),
        ({"token_file": tmp_path / "empty"}, "not empty"),
        ({"token_file": tmp_path / "absent"}, "cannot read the token file"),
        ({"tls_ca": pki.client[1]}, "certificate authority"),
        ({"tls_cert": pki.client[0], "tls_key": pki.client[1]}, "needs TLS"),
        ({"tls_ca": pki.ours.path, "tls_cert": pki.client[0]}, "together"),
        ({"tls_ca": pki.ours.path, "tls_cert": pki.client[0], "tls_key": pki.server[1]}, "cannot use"),
    ]:
        with pytest.raises(rkrp.InvalidArgumentError, match=cause) as error:
            rkrp.Client("127.0.0.1:1", **settings)
        assert "my secret" not in str(error.value)


@pytest.mark.parametrize(
    ("command", "host", "protection", "warnings"),
    [
        ("worker", "0.0.0.0", None, 1),
        ("master", "0.0.0.0", None, 1),
        ("worker", "0.0.0.0", "token", 0),
        ("worker", "0.0.0.0", "tls", 0),
        ("worker", "127.0.0.1", None, 0),
    ],
)
def test_an_open_server_beyond_loopback_warns_once(pki, one_way, command, host, protection, warnings):
    options = [*serving(pki.server)] if protection == "tls" else []
    options += ["--workers", one_way.worker.address] if command == "master" else []
    with subprocess.Popen(
        [sys.executable, "-m", "rkrp", command, "--owned", "--listen", f"{host}:0", *options],
        env=environment(RKRP_TOKEN=TOKEN if protection == "token" else ""),
        text=True,
        **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
    ) as server:
        assert server.stdout.readline().startswith(host)
        _, log = server.communicate()
    assert log.count("warning listening beyond loopback with neither a token nor TLS") == warnings


def test_a_local_cluster_answers_only_to_its_own_random_token(monkeypatch, tmp_path):
    monkeypatch.setenv("RKRP_TOKEN", TOKEN)
    log = Path(tmp_path, "log")
    with rkrp.LocalCluster(1, log=log) as cluster, rkrp.LocalCluster(1) as other:
        with rkrp.Client(cluster.address) as client:
            assert_works(client)
        for server, method in ((cluster.master, "GetStatus"), (cluster.workers[0], "Heartbeat")):
            for token in (None, TOKEN, other.token, cluster.token):
                with Peer(server.address, token) as peer:
                    status = peer.call(method, b"").finish().status()
                assert status == ("OK" if token == cluster.token else "UNAUTHENTICATED")
            assert cluster.token not in " ".join(psutil.Process(server.pid).cmdline())
        assert cluster.token not in log.read_text() + repr(cluster)
