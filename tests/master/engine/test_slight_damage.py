"""A block that is damaged on its way between workers, too little for the check to reject its products."""

import rkrp
from tests.rig.clusters import FaultyCluster
from tests.rig.promise import worst_error

INNER, TOLERANCE = 3000, 5e-14


def test_the_worker_that_multiplied_it_is_not_named(rng):
    # The faulty relay sets two entries of each message to 1000, so every entry is made nearly that.
    a, b = (1000 + 1e-8 * (1 + rng.random(shape) / 9) for shape in [(240, INNER), (INNER, 240)])
    with (
        FaultyCluster(workers=2, master_options=["--no-shared-memory"]) as cluster,
        rkrp.Client(cluster.address) as client,
    ):
        client.wait_for_workers(2)
        cluster.misbehave(cluster.workers, relay="corrupt")
        product, report = client.multiply(a, b, code=rkrp.Code(m=2, n=1, parity=0), tolerance=TOLERANCE)
    assert report.bytes_between_workers
    assert worst_error(product, a, b) <= TOLERANCE
    assert not report.wrong_workers
