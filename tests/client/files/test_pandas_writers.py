"""Whatever pandas writes is read as the frame's values, or with advice that leads to them."""

import csv
import random
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from rkrp.files import load
from rkrp_codes.errors import InvalidArgumentError

WORDS = ["north", "% growth", "New York", "a,b", 'the "best"', "# of cars", "größe", "x;y", "//x", "Q1 2024"]
VALUES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "prices": lambda rng, shape: rng.integers(1, 10**6, shape) / 4 + 0.125,
    "counts": lambda rng, shape: rng.integers(-50, 2000, shape),
    "tiny": lambda rng, shape: rng.normal(size=shape) * 1e-12,
}
INDEXES = {
    "range": lambda n: pd.RangeIndex(n),
    "from one": lambda n: pd.RangeIndex(1, n + 1),
    "filtered": lambda n: pd.Index([17, 3, 250, 8, 41][:n]),
    "words": lambda n: pd.Index(WORDS[:n]),
    "odd words": lambda n: pd.Index(WORDS[-n:]),
    "plain words": lambda n: pd.Index(list("vwxyz")[:n]),
    "dates": lambda n: pd.date_range("2024-01-30", periods=n),
    "times": lambda n: pd.date_range("2024-01-30 08:00", periods=n, freq="h"),
    "months": lambda n: pd.period_range("2024-01", periods=n, freq="M"),
    "durations": lambda n: pd.to_timedelta(range(1, n + 1), "D"),
    "intervals": lambda n: pd.interval_range(0, n),
    "categories": lambda n: pd.CategoricalIndex(list("ppqqr")[:n]),
    "seconds": lambda n: pd.Index(np.arange(n) / 2 + 0.5),
    "two levels": lambda n: pd.MultiIndex.from_arrays([list("ppqqr")[:n], list("vwvwv")[:n]]),
    "word and year": lambda n: pd.MultiIndex.from_arrays(
        [list("ppqqr")[:n], [2023, 2024, 2023, 2024, 2023][:n]]
    ),
}
HEADERS = {
    "range": lambda n: pd.RangeIndex(n),
    "letters": lambda n: pd.Index(list("abcd")[:n]),
    "words": lambda n: pd.Index(WORDS[:n]),
    "odd words": lambda n: pd.Index(WORDS[5 : 5 + n]),
    "years": lambda n: pd.RangeIndex(2021, 2021 + n),
    "wavelengths": lambda n: pd.Index([400, 450, 500, 550][:n]),
    "dates": lambda n: pd.date_range("2024-01-30", periods=n),
    "two levels": lambda n: pd.MultiIndex.from_arrays([list("AABB")[:n], list("abab")[:n]]),
}


@dataclass
class Case:
    story: str
    expected: np.ndarray
    truth: dict
    """What the frame's owner would answer, if asked for an option."""


def write_case(seed, path):
    """Raises NotImplementedError for a case that nobody could read, or that pandas does not write."""
    pick, rng = random.Random(seed).choice, np.random.default_rng(seed)
    values, index, header = (pick(list(kinds)) for kinds in (VALUES, INDEXES, HEADERS))
    rows, columns = pick([3, 4, 5]), pick([1, 2, 3, 4])
    frame = pd.DataFrame(VALUES[values](rng, (rows, columns)), INDEXES[index](rows), HEADERS[header](columns))
    if name := pick([None, None, "id", "sample"]):
        frame.index.names = [name, "part"][: frame.index.nlevels]
    options = {"index": pick([True, True, False]), "header": pick([True, True, True, False])}
    truth = {"header": options["header"], "comments": False}
    if path.suffix == ".csv":
        sep, decimal = pick([",.", ",.", ",,", ";,", ";.", "\t.", "\t,", " .", "|."])
        truth |= {"delimiter": sep, "decimal": decimal}
        options |= {"sep": sep, "decimal": decimal, "lineterminator": pick(["\n", "\r\n"])}
        options |= pick([{}, {}, {"quoting": csv.QUOTE_ALL}, {"quoting": csv.QUOTE_NONNUMERIC}])
        options |= pick([{}, {}, {}, {"float_format": "%.17e"}, {"index_label": False}])
        options |= pick([{}, {}, {"encoding": "utf-16"}, {"encoding": "utf-8-sig"}, {"compression": "zip"}])
        frame.to_csv(path, **options)
    elif path.suffix in (".xlsx", ".ods"):
        options |= pick([{}, {}, {"startrow": 2, "startcol": 1}, {"merge_cells": False}])
        frame.to_excel(path, **options)
    elif path.suffix == ".parquet":
        options = {"index": pick([None, True, False]), "compression": pick(["snappy", "zstd", None])}
        frame.to_parquet(path, **options)
    else:
        options = {"compression": pick(["lz4", "zstd", "uncompressed"])}
        frame.to_feather(path, **options)
    if values == "counts" and path.suffix in (".csv", ".xlsx", ".ods"):
        # Whole numbers beside whole numbers, with no order or name to set them apart, are data to anybody.
        bare_labels = options["index"] and index == "filtered" and (name == "sample" or not options["header"])
        bare_names = options["header"] and header in ("range", "years", "wavelengths") and columns < 3
        if bare_labels or bare_names:
            raise NotImplementedError
    story = f"seed {seed}: {values}, index {index} named {name}, header {header}, {options}"
    return Case(story, frame.to_numpy(), truth)


def follow_the_advice(path, case, options=None):
    """The messages at which a user would be stuck, or None if some of the advice leads to the matrix."""
    options, messages = options or {}, []
    try:
        matrix = load(path, notify=messages.append, **options)
    except InvalidArgumentError as error:
        messages.append(str(error))
    else:
        # The writers of spreadsheets keep 15 or 16 digits.
        if matrix.shape == case.expected.shape and np.allclose(matrix, case.expected, 1e-14, 0):
            return None
    said = "\n".join(messages)
    advice = [(name, value) for name, value in case.truth.items() if re.search(rf"[Ss]et {name} to", said)]
    advice += [("skip_lines", int(lines)) for lines in re.findall(r"set skip_lines to (\d+)", said)]
    advice += [("columns", kept) for kept in re.findall(r"(?:set columns to|select columns) ([\d,-]+)", said)]
    stuck = [options, *messages]
    for name, value in advice:
        if name not in options and not (stuck := follow_the_advice(path, case, options | {name: value})):
            break
    return stuck


@pytest.mark.filterwarnings("ignore:The DataFrame has column names of mixed type")
@pytest.mark.parametrize(
    ("suffix", "count"), [(".csv", 300), (".xlsx", 8), (".ods", 4), (".parquet", 40), (".feather", 20)]
)
def test_no_matrix_is_wrong_without_advice_that_mends_it(tmp_path, suffix, count):
    path, stuck, tried = tmp_path / f"frame{suffix}", {}, 0
    for seed in range(count):
        try:
            case = write_case(seed, path)
        except NotImplementedError:
            continue
        tried += 1
        if messages := follow_the_advice(path, case):
            stuck[case.story] = messages
    assert not stuck
    assert tried > count / 2
