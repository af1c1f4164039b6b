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
    parser.add_argument(
        "--pin", action="append", default=[], metavar="AXIS=VALUE", help="a choice for every case"
    )
    parser.add_argument("--verbose", action="store_true", help="print every case, and tracebacks")
    arguments = parser.parse_args()
    try:
        Case.of(arguments.seed, *arguments.pin)
    except ValueError as error:
        parser.error(str(error))
    return arguments


def chosen_cases(arguments):
    until = time.monotonic() + 60 * arguments.minutes
    for seed in itertools.takewhile(lambda _: time.monotonic() < until, itertools.count(arguments.seed)):
        yield Case.of(seed, *arguments.pin)


def main():
    arguments, outcomes = parse_arguments(), Counter()
    sys.stdout.reconfigure(line_buffering=True)
    print(f"Starting at seed {arguments.seed}")
    with closing(Pools()) as pools:
        for case in itertools.islice(chosen_cases(arguments), arguments.cases):
            started = time.monotonic()
            try:
                outcome = trial.run(case, pools)
            except Exception as error:
                outcome = "FAILED"
                print("\nFAILED")
                traceback.print_exception(error, limit=None if arguments.verbose else 0, file=sys.stdout)
            outcomes[outcome] += 1
            if arguments.verbose:
                print(f"{time.monotonic() - started:5.1f} s  {outcome}  {case}")
    print(
        f"{outcomes.total()} cases:", ", ".join(f"{count} {name}" for name, count in outcomes.most_common())
    )
    return "FAILED" in outcomes


if __name__ == "__main__":
    sys.exit(main())
