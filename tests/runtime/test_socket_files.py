"""The folder of sockets that containers share. tests/chaos has real containers use it."""

import os
import socket
from pathlib import Path

from rkrp_runtime.sharing import socket_files


def test_only_the_sockets_of_servers_that_died_are_cleared_up(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # a socket's path must be short
    with socket.socket(socket.AF_UNIX) as live:
        live.bind("rkrp-live")
        live.listen()
        for name in ("rkrp-dead", "rkrp-anew", "another"):
            with socket.socket(socket.AF_UNIX) as closed:
                closed.bind(name)
        Path("rkrp-file").touch()
        for name in ("rkrp-live", "rkrp-dead", "rkrp-file", "another"):
            os.utime(name, (0, 0))
        with socket_files.temporary_path(Path(), "ours") as path, socket.socket(socket.AF_UNIX) as ours:
            ours.bind(path)
    assert {path.name for path in tmp_path.iterdir()} == {"rkrp-live", "rkrp-anew", "rkrp-file", "another"}
