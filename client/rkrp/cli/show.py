"""`rkrp demo --dashboard`: jobs of several kinds on a pool under random faults, until Ctrl-C."""

import concurrent.futures
import itertools
from typing import Any

import click
import numpy as np

from rkrp.cli.fault_injector import FaultInjector
from rkrp.cli.story import check_size
from rkrp.client import _sole_client
from rkrp.cluster import LocalCluster
from rkrp_codes.code import Code
from rkrp_codes.errors import Error
from rkrp_codes.partition import Array

_WORKERS = 8
_FIXED = Code(m=2, n=3, parity=2)
_VECTORS = 64
"""How many columns of B the stored matrix is multiplied by."""
_PAUSE_SECONDS = 0.3
"""The pause between jobs, which paces the demo for someone watching."""
_TOLERANCE = 1e-9


def run(size: int) -> None:
    """Run jobs under random faults until an exception, such as Ctrl-C or the error for a wrong product."""
    check_size(size)
    a, b = np.random.default_rng(0).standard_normal((2, size, size))
    with LocalCluster(_WORKERS, dashboard=True) as cluster, _sole_client(cluster) as client:
        client.wait_for_workers(_WORKERS)
        stored = client.store(a, name="demo")
        click.echo(f"The dashboard is at {cluster.dashboard_url}")
        click.echo(
            f"{_WORKERS} local workers are multiplying, and being frozen, slowed and killed at random."
        )
        click.echo("Every product is checked against NumPy. Press Ctrl-C to stop.\n")
        jobs: list[tuple[Any, Array, Code | None]] = [
            (a, b, None),
            (a, b, _FIXED),
            (a.T, a, None),
            (b, a, None),
            (stored, b[:, :_VECTORS], None),
        ]
        with FaultInjector(cluster, click.echo).running() as faults:
            for left, right, code in itertools.cycle(jobs):
                _check(client.matmul(left, right, code=code), a if left is stored else left, right)
                if concurrent.futures.wait([faults], _PAUSE_SECONDS).done:
                    faults.result()


def _check(product: Array, a: Array, b: Array) -> None:
    """Raise unless the product agrees with `a @ b` on a random vector.

    That is far cheaper than computing `a @ b`, and so leaves the cores to the workers.
    """
    probe = np.random.default_rng().standard_normal(b.shape[1])
    error = np.linalg.norm(product @ probe - a @ (b @ probe))
    if not error <= _TOLERANCE * np.linalg.norm(a) * np.linalg.norm(b):
        raise Error(f"a product is wrong: on a random vector it differs from NumPy's by {error:.1e}")
