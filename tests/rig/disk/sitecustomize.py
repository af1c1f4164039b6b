"""Makes a real master's disk misbehave on demand. `tests.rig.disks.DiskCluster` puts it on the path.

While the directory DISK has a file of one of these names, the master
    write       stops before it syncs a matrix's entries
    rename      stops before it replaces a manifest
    renamed     stops just after that, or after it has moved a deleted matrix aside
    hash        stops before it hashes a file of the matrix named "slow"
    eio         fails to sync a folder, once "rename" or "renamed" has been passed
    nfs         cannot sync folders, and keeps a deleted file as .nfs… for as long as it is mapped
On stopping it makes the file NAME.reached.
"""

import os
import sys


def install(switches):
    import errno
    import secrets
    import stat
    import time

    from rkrp_runtime import machine

    machine.limit_blas_threads(1)

    from rkrp_master.store import folder, matrix_files

    fsync, rename, replace, unlink, digest = os.fsync, os.rename, os.replace, os.unlink, matrix_files.digest
    renamed = []

    def stop_at(name):
        if (switches / name).exists():
            (switches / f"{name}.reached").touch()
        while (switches / name).exists():
            time.sleep(0.01)

    def fail(number):
        raise OSError(number, os.strerror(number))

    def faulty_fsync(descriptor):
        after_rename = renamed and renamed.pop()
        if not stat.S_ISDIR(os.fstat(descriptor).st_mode):
            stop_at("write")
        elif (switches / "nfs").exists():
            fail(errno.EINVAL)
        elif after_rename and (switches / "eio").exists():
            fail(errno.EIO)
        fsync(descriptor)

    def faulty_replace(source, target):
        stop_at("rename")
        replace(source, target)
        renamed.append(True)
        stop_at("renamed")

    def faulty_rename(source, target):
        rename(source, target)
        if Path(target).name.startswith(".partial-"):
            stop_at("renamed")

    def faulty_unlink(path, *, dir_fd=None):
        whole = Path(path) if dir_fd is None else Path(f"/proc/self/fd/{dir_fd}").readlink() / path
        if not ((switches / "nfs").exists() and f"{whole}\n" in Path("/proc/self/maps").read_text()):
            unlink(path, dir_fd=dir_fd)
        elif whole.name.startswith(".nfs"):
            fail(errno.EBUSY)
        else:
            rename(whole, whole.with_name(f".nfs{secrets.token_hex(12)}"))

    def slow_digest(path):
        if path.parent.name == folder.key_of("slow"):
            stop_at("hash")
        return digest(path)

    os.fsync, os.rename, os.replace, os.unlink = faulty_fsync, faulty_rename, faulty_replace, faulty_unlink
    matrix_files.digest = slow_digest


if "--data" in sys.orig_argv and "DISK" in os.environ:
    from pathlib import Path

    install(Path(os.environ["DISK"]))
