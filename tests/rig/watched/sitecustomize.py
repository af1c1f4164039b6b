"""Lets a test see what a real server holds. `tests.rig.census` puts this on the server's path."""

import os
import runpy
import sys
from pathlib import Path

if "CENSUS" in os.environ:
    runpy.run_path(str(Path(__file__).with_name("counting.py")))["answer_signals"](Path(os.environ["CENSUS"]))

if "CENSUS" in os.environ and "master" in sys.orig_argv:
    from rkrp_master.engine import slab_cache
    from rkrp_master.pool import segment_pool

    segment_pool.IDLE_SECONDS = slab_cache.IDLE_SECONDS = 0.5
