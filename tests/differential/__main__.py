"""Runs the cases of consecutive seeds, and prints each failure and the counts: `make differential`."""

import argparse
import itertools
import random
import sys
import time
import traceback
from collections import Counter
from contextlib import closing

from tests.differential import trial
from tests.differential.cases import Case
from tests.differential.pools import Pools


def parse_arguments():
    parser = argparse.ArgumentParser(prog="make differential ARGS=...", description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(10**9), help="the first; default: any")
    parser.add_argument("--minutes", type=float, default=5, help="start no case after this long")
    parser.add_argument("--cases", type=int, help="stop after this many")
    words = {"action": "append", "default": [], "metavar": "TEXT"}
    parser.add_argument("--only", **words, help="run only cases whose description holds this")
    parser.add_argument("--skip", **words, help="skip cases whose description holds this")
    parser.add_argument("--verbose", action="store_true", help="print every case, and tracebacks")
    return parser.parse_args()


def chosen_cases(arguments):
    until = time.monotonic() + 60 * arguments.minutes
    for seed in itertools.takewhile(lambda _: time.monotonic() < until, itertools.count(arguments.seed)):
        text = repr(case := Case.of(seed))
        if all(word in text for word in arguments.only) and not any(word in text for word in arguments.skip):
            yield case


def main():
    arguments, outcomes = parse_arguments(), Counter()
    print(f"Starting at seed {arguments.seed}", flush=True)
    with closing(Pools()) as pools:
        for case in itertools.islice(chosen_cases(arguments), arguments.cases):
            started = time.monotonic()
            try:
                outcome = trial.run(case, pools)
            except Exception as error:
                outcome = "FAILED"
                lines = (
                    traceback.format_exception if arguments.verbose else traceback.format_exception_only
                )(error)
                print("\nFAILED", "".join(lines), sep="\n", flush=True)
            outcomes[outcome] += 1
            if arguments.verbose:
                print(f"{time.monotonic() - started:5.1f} s  {outcome}  {case}", flush=True)
    print(
        f"{outcomes.total()} cases:", ", ".join(f"{count} {name}" for name, count in outcomes.most_common())
    )
    return "FAILED" in outcomes


if __name__ == "__main__":
    sys.exit(main())
