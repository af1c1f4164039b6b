"""A master behind a proxy. The client runs where there is only loopback, so nothing leaves the machine."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from bench import isolation
from rkrp._calls import proxies

PROGRAM = """
import os, subprocess, sys, rkrp
from tests.rig.forwarder import Forwarder

with rkrp.LocalCluster(1, master_options=["--no-shared-memory"]) as cluster:
    def job(address, proxy):
        os.environ["https_proxy"] = f"http://user:secret@{proxy}"
        try:
            print(rkrp.Client(address, token=cluster.token).matmul([2], [3]))
        except rkrp.UnavailableError as error:
            print(error)

    with Forwarder(cluster.address, proxy=True) as proxy:
        job(cluster.address, proxy.address)
        print(proxy.asked_for)
        job("192.0.2.1:50051", proxy.address)
        print(proxy.asked_for)
    job("192.0.2.1:50051", proxy.address)

subprocess.run(["ip", "address", "add", "192.0.2.2/32", "dev", "lo"], check=True)
command = [sys.executable, *"-m rkrp master --owned --listen 192.0.2.2:7 --workers 127.0.0.1:9".split()]
with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as master:
    master.stdout.readline()
    print(rkrp.Client("192.0.2.2:7").status().live_workers)
"""


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.mark.skipif(not isolation.prefix(), reason="this machine allows no network namespace")
def test_the_proxy_is_used_only_for_a_master_that_cannot_be_reached_directly():
    command = [*isolation.prefix(), sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True)
    assert not done.returncode, done.stderr
    *answers, failure, direct = done.stdout.splitlines()
    assert answers == ["6", "[]", "6", "['192.0.2.1:50051']"]
    assert "cannot reach a master at 192.0.2.1:50051" in failure
    assert "The proxy at 127.0.0.1:" in failure
    assert "secret" not in failure
    assert direct == "0"


@pytest.mark.parametrize(
    ("variables", "proxy"),
    [
        ({}, None),
        ({"HTTP_PROXY": "gate:3128"}, "http://gate:3128"),
        ({"http_proxy": "http://a:1", "grpc_proxy": "http://b:1"}, "http://b:1"),
        ({"https_proxy": "http://a:1", "NO_PROXY": "other,.example"}, None),
    ],
)
def test_the_variables(monkeypatch, variables, proxy):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert proxies.for_address("head.example:50051") == proxy
    assert proxies.for_address("localhost:50051") is None


@pytest.mark.parametrize(
    ("no_proxy", "covered", "not_covered"),
    [
        ("192.0.2.0/25", ["192.0.2.127"], ["192.0.2.128", "[2001:db8::1]", "head.example"]),
        ("other, 192.0.2.9/24", ["192.0.2.1"], ["198.51.100.1"]),
        ("192.0.2.1", ["192.0.2.1"], ["192.0.2.11"]),
        ("2001:db8::1", ["[2001:db8::1]", "[2001:DB8:0::1]"], ["[2001:db8::1:1]"]),
        ("[2001:db8::1]", ["[2001:db8::1]"], ["[2001:db8::2]"]),
        ("2001:db8::/48", ["[2001:db8::7]"], ["[2001:db8:1::7]", "192.0.2.1"]),
        ("[2001:db8::1]:7,[2001:db8::2]:8", ["[2001:db8::1]"], ["[2001:db8::2]"]),
        ("a.example:7 b.example:8", ["a.example"], ["b.example"]),
        ("*.Head.example", ["head.example", "a.HEAD.example"], ["ahead.example"]),
        ("other,*", ["head.example", "192.0.2.1"], []),
        ("192.0.2.0/99,,/,[,.,:7", [], ["192.0.2.1", "head.example", "head.example."]),
    ],
)
def test_what_no_proxy_covers(monkeypatch, no_proxy, covered, not_covered):
    monkeypatch.setenv("https_proxy", "http://gate:1")
    monkeypatch.setenv("no_proxy", no_proxy)
    assert [host for host in covered + not_covered if not proxies.for_address(f"{host}:7")] == covered
