"""Makes one stage of a master's arithmetic go on for as long as it is allowed to.

The directory that ENDLESS names has a file `stage`, which names the stage, and a folder `busy`, which has a
file for each call that is stuck in it. Only calls in threads get stuck.
"""

import os
import sys
import threading
import time
import uuid
from pathlib import Path


def install(directory):
    from rkrp_codes import operands
    from rkrp_codes.assembly import Product
    from rkrp_codes.encoding import Coded
    from rkrp_codes.group import Group
    from rkrp_codes.partition import spans
    from rkrp_codes.scaling import Scaled
    from rkrp_codes.sketch import Sketch

    def make_endless(stage, owner, name):
        original = getattr(owner, name)

        def endless(*arguments, **options):
            in_thread = threading.current_thread() is not threading.main_thread()
            if in_thread and (directory / "stage").read_text() == stage:
                (marker := directory / "busy" / uuid.uuid4().hex).touch()
                try:
                    for _ in spans(sys.maxsize, 1):
                        time.sleep(0.005)
                finally:
                    marker.unlink()
            return original(*arguments, **options)

        setattr(owner, name, endless)

    make_endless("stacking", operands.Operands, "part")
    make_endless("scaling", Scaled, "__init__")
    make_endless("looking for fractions", operands, "tiles")  # inside a cached property
    make_endless("sketching", Sketch, "__init__")
    make_endless("encoding", Coded, "write")
    make_endless("checking", Group, "check")
    make_endless("decoding", Product, "fill")


if "ENDLESS" in os.environ and "master" in sys.orig_argv:
    install(Path(os.environ["ENDLESS"]))
