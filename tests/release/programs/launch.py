"""Runs something under the rkrp on PYTHONPATH, and tells which files that was loaded from.

launch.py PROGRAM FUNCTION      calls a function of a file in this folder, with the JSON on standard input
launch.py --serve ARGUMENTS     is `python -m rkrp ARGUMENTS`, and answers each byte on standard input
"""

import json
import os
import runpy
import sys
import threading
from pathlib import Path


def sources():
    modules = [module for name, module in sys.modules.copy().items() if name.startswith("rkrp")]
    return [module.__file__ for module in modules if getattr(module, "__file__", None)]


def answer_until_orphaned():
    while os.read(0, 1):
        print(json.dumps(sources()), flush=True)
    os._exit(0)


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        del sys.argv[1]
        threading.Thread(target=answer_until_orphaned, daemon=True).start()
        runpy.run_module("rkrp", run_name="__main__")
    else:
        program = runpy.run_path(str(Path(__file__).with_name(f"{sys.argv[1]}.py")))
        result = program[sys.argv[2]](*json.load(sys.stdin))
        print(json.dumps({"result": result, "sources": sources()}))
