import csv
import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from rkrp.cli.stability import stability
from rkrp.stability import study
from rkrp.stability.experiments import (
    CONDITION_BY_FRACTION,
    DEFAULTS,
    ERROR_BY_FRACTION,
    ERROR_BY_STRAGGLERS,
    ERROR_BY_WORKERS,
    NONSYSTEMATIC,
    ORTHOPOLY,
    POLYNOMIAL,
    SYSTEMATIC,
    THOUSAND_BLOCKS,
    UNGUARDED,
    Point,
)
from rkrp.stability.findings import defaults_against_paper, largest_gap
from rkrp.stability.measuring import measure
from rkrp.stability.trials import outcomes
from rkrp_codes.errors import InvalidArgumentError


def test_points_have_the_papers_sizes():
    for point in ERROR_BY_WORKERS.points:
        m, n, parity = point.counts
        assert (m * n, m * n + parity) == (math.floor(0.9 * point.x), point.x)
    for experiment, digits in (ERROR_BY_FRACTION, 1e-2), (CONDITION_BY_FRACTION, 1e-4):
        for point in experiment.points:
            assert point.counts[2] / (49 + point.counts[2]) == pytest.approx(point.x, abs=digits)


@pytest.mark.parametrize(
    ("curve", "trials", "limit"), [(SYSTEMATIC, 60, 0.15), (NONSYSTEMATIC, 60, 0.15), (ORTHOPOLY, 15, 0.7)]
)
def test_condition_numbers_match_figure_4(curve, trials, limit):
    measurement = measure(CONDITION_BY_FRACTION, curve, CONDITION_BY_FRACTION.points[1], trials, seed=0)
    assert largest_gap([measurement], curve) <= limit


def test_defaults_beat_the_papers_systematic_curve_and_seldom_wait():
    """The error follows the rounding in the BLAS's own sums, so the lines are drawn for its worst kernel."""
    points = ERROR_BY_STRAGGLERS.points[1::4]
    measurements = [measure(ERROR_BY_STRAGGLERS, DEFAULTS, point, trials=50, seed=0) for point in points]
    ours, published, extra = defaults_against_paper(measurements)
    assert ours <= published / 3
    assert 0 < extra < 0.15


def test_guard_mends_the_trials_that_it_delays():
    def trials(tolerance):
        return outcomes(DEFAULTS.code((7, 7, 10)), tolerance, 40, np.random.default_rng(0))

    pairs = [pair for pair in zip(trials(math.inf), trials(2e-13), strict=True) if pair[1].extra_results]
    assert not any(raw.extra_results for raw, _ in pairs)
    assert sum(guarded.error for _, guarded in pairs) < sum(raw.error for raw, _ in pairs) / 3


def test_baselines_lose_digits_that_rkrp_keeps():
    point = ERROR_BY_STRAGGLERS.points[20]
    curves = (POLYNOMIAL, ORTHOPOLY, NONSYSTEMATIC)
    errors = [measure(ERROR_BY_STRAGGLERS, curve, point, trials=10, seed=0).median for curve in curves]
    assert errors[0] > 1e-3 > errors[1] > 1e-13 > errors[2] > 0


def test_a_thousand_blocks_decode():
    assert 0 < measure(THOUSAND_BLOCKS, UNGUARDED, THOUSAND_BLOCKS.points[0], trials=1, seed=0).mean < 1e-12


def test_seed_fixes_an_unguarded_point():
    point = ERROR_BY_STRAGGLERS.points[3]
    first, again, other = (measure(ERROR_BY_STRAGGLERS, SYSTEMATIC, point, 3, seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.fixture
def run_briefly(monkeypatch):
    """The command, on a few points of the figures that it sums up and a stand-in for the large code."""
    experiments = [
        replace(ERROR_BY_STRAGGLERS, points=ERROR_BY_STRAGGLERS.points[:2]),
        replace(CONDITION_BY_FRACTION, points=CONDITION_BY_FRACTION.points[:1]),
        replace(THOUSAND_BLOCKS, points=(Point(6, (2, 3, 2), {}),)),
    ]
    monkeypatch.setattr(study, "EXPERIMENTS", experiments)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    return lambda output: CliRunner().invoke(stability, ["--trials=1", f"-o{output}"], catch_exceptions=False)


def test_command_writes_tables_plots_and_plain_progress(run_briefly, tmp_path):
    pytest.importorskip("matplotlib")
    result = run_briefly(tmp_path / "new")
    stem = tmp_path / "new" / ERROR_BY_STRAGGLERS.name
    rows = csv.DictReader(stem.with_suffix(".csv").read_text().splitlines())
    published = {row["curve"]: row["published"] for row in rows if row["S"] == "1"}
    assert published == {
        "polynomial": "",
        "orthopoly": "4.671e-15",
        "rkrp_nonsystematic": "3.317e-14",
        "rkrp_systematic": "1.003e-14",
        "defaults": "",
    }
    assert stem.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert "[1/3] fig3" in result.stderr
    assert "\x1b" not in result.output
    assert "Published, systematic  1.0e-14" in result.stdout


def test_without_matplotlib_it_says_so_first_and_writes_the_tables(run_briefly, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = run_briefly(tmp_path)
    assert "rkrp[plot]" in result.output.splitlines()[0]
    assert [path.suffix for path in tmp_path.iterdir()] == [".csv"] * 3


def test_unusable_output_is_refused_before_any_trial(run_briefly, tmp_path, monkeypatch):
    monkeypatch.delattr(study, "measure")
    (tmp_path / "file").touch()
    with pytest.raises(InvalidArgumentError, match="cannot write to"):
        run_briefly(tmp_path / "file" / "figures")


def test_command_loads_no_numerical_library_until_it_runs():
    script = "import sys, rkrp.cli.stability; print(sorted({'numpy', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
