"""An experiment's CSV file: one row for each point of each curve."""

import csv
from collections.abc import Sequence
from pathlib import Path

from rkrp.stability.experiments import Experiment
from rkrp.stability.measuring import Measurement


def write_table(path: Path, experiment: Experiment, measurements: Sequence[Measurement]) -> None:
    quantity = "log_condition" if experiment.of_condition else "error"
    setting = ["curve", experiment.variable, "m", "n", "parity", "trials"]
    with path.open("w", newline="", encoding="ascii") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow([*setting, f"mean_{quantity}", f"median_{quantity}", "extra_fraction", "published"])
        for m in measurements:
            numbers = (m.mean, m.median, m.extra_fraction, m.published)
            cells = ["" if number is None else f"{number:.4g}" for number in numbers]
            table.writerow([m.curve.name, f"{m.point.x:g}", *m.point.counts, m.trials, *cells])
