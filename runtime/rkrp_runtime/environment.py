"""Reading environment variables that belong to other programs, whose bad values are not ours to refuse."""

import os
import re


def positive_number(variable: str) -> int:
    """Return the whole number in an environment variable, or zero if it is unset or holds anything else.

    Of a comma-separated list, as OpenMP allows, return the first.
    """
    found = re.fullmatch(r"\s*([0-9]{1,18})\s*(,.*)?", os.environ.get(variable, ""))
    return int(found[1]) if found else 0
