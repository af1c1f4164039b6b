"""The manifests on a real kube-apiserver and etcd, on loopback. There is no node, so no pod runs."""

import json
import secrets
import shutil
import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.rig.certificates import Authority
from tests.rig.clusters import wait_until

ROOT = Path(__file__).parents[2]
PROGRAMS = ROOT / ".venv-kubernetes/bin"

pytestmark = pytest.mark.skipif(
    not (PROGRAMS / "kube-apiserver").exists(), reason="make kubernetes installs the programs for these"
)


def free_urls(*schemes):
    with ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in schemes]
        return [
            f"{s}://127.0.0.1:{each.getsockname()[1]}" for s, each in zip(schemes, listeners, strict=True)
        ]


@pytest.fixture(scope="module")
def kubectl(tmp_path_factory):
    """With the manifests applied."""
    folder, token = tmp_path_factory.mktemp("kubernetes"), secrets.token_hex(16)
    store, peers, api = free_urls("http", "http", "https")
    authority = Authority(folder, "authority")
    cert, key = authority.issue("api")
    (folder / "tokens").write_text(f"{token},admin,1,system:masters\n")
    servers = {
        "etcd": f"""--data-dir={folder}/etcd --listen-client-urls={store} --advertise-client-urls={store}
            --listen-peer-urls={peers} --initial-advertise-peer-urls={peers}
            --initial-cluster=default={peers}""",
        "kube-apiserver": f"""--etcd-servers={store} --bind-address=127.0.0.1 --advertise-address=127.0.0.1
            --secure-port={api.rpartition(":")[2]} --tls-cert-file={cert} --tls-private-key-file={key}
            --token-auth-file={folder}/tokens --authorization-mode=RBAC --endpoint-reconciler-type=none
            --service-account-key-file={cert} --service-account-signing-key-file={key}
            --service-account-issuer={api} --service-cluster-ip-range=10.0.0.0/24""",
    }

    def run(*arguments, document=None):
        options = [f"--server={api}", f"--token={token}", f"--certificate-authority={authority.path}"]
        command = [PROGRAMS / "kubectl", *options, "--namespace=rkrp", *arguments]
        return subprocess.run(
            command, input=json.dumps(document), capture_output=True, text=True, env={"HOME": str(folder)}
        )

    with ExitStack() as stack:
        for name, flags in servers.items():
            log = stack.enter_context((folder / f"{name}.log").open("w"))
            server = stack.enter_context(
                subprocess.Popen([PROGRAMS / name, *flags.split()], stderr=log, env={})
            )
            stack.callback(server.kill)
        wait_until(lambda: not run("get", "--raw=/readyz").returncode, 120)
        manifests = shutil.copytree(ROOT / "deploy/kubernetes", folder / "manifests")
        (manifests / "token").write_text(secrets.token_hex(32))
        applied = run("apply", "--kustomize", manifests, "--validate=strict", "--warnings-as-errors")
        assert not applied.returncode, applied.stderr
        assert not run("create", "serviceaccount", "default").returncode  # a controller's job
        yield run


def pod_of(kubectl, role):
    template = json.loads(kubectl("get", "deployment", role, "--output=json").stdout)["spec"]["template"]
    return {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": role}, "spec": template["spec"]}


@pytest.mark.parametrize("role", ["master", "worker"])
def test_a_pod_is_admitted_under_the_restricted_level_and_its_secret_exists(kubectl, role):
    pod = pod_of(kubectl, role)
    created = kubectl("create", "--filename=-", "--warnings-as-errors", document=pod)
    assert not created.returncode, created.stderr
    (secret,) = (volume["secret"]["secretName"] for volume in pod["spec"]["volumes"] if "secret" in volume)
    assert not kubectl("get", "secret", secret).returncode


def test_that_level_is_enforced(kubectl):
    pod = pod_of(kubectl, "worker")
    del pod["spec"]["containers"][0]["securityContext"]["capabilities"]
    assert 'violates PodSecurity "restricted' in kubectl("create", "--filename=-", document=pod).stderr
