"""Matrices in files: reading them, and writing them so that they read back exactly.

`loading` detects a file's format and hands a `source.Source` to that format's reader. Delimited text has the
longest path, which `table` describes. `saving` writes every format, and `atomic` and `stores` see to it that
a failed write leaves the earlier file whole.
"""

from rkrp.files.atomic import atomic_path, check_writable
from rkrp.files.loading import load
from rkrp.files.saving import check_output, mapped_npy, save, write_csv

__all__ = ["atomic_path", "check_output", "check_writable", "load", "mapped_npy", "save", "write_csv"]
