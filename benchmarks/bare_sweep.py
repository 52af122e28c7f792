"""A sweep's own work, with neither Hydra nor MLflow: the batch, its result files and its figure.

python benchmarks/bare_sweep.py ETA1,ETA1,… STEPS
"""

import sys
from pathlib import Path

from saddlelab.cli.gc_freeze import freeze_imports


def main(etas, steps):
    freeze_imports()  # as the command does, before these
    from saddlelab.engine.loop import Monitor
    from saddlelab.engine.plan import Plan
    from saddlelab.engine.settings import Setting
    from saddlelab.lab.start import start_run
    from saddlelab.optimizers import DSEG
    from saddlelab.problems import Bilinear
    from saddlelab.report.figure import save_comparison
    from saddlelab.report.series import Series
    from saddlelab.results.files import save_result
    from saddlelab.schedules import Auto
    from saddlelab.theory.notes import theory_notes

    problem, folder, series = Bilinear(), Path("multirun"), []
    settings = [Setting(DSEG(), Auto(eta1=eta).resolve(problem, DSEG())) for eta in etas]
    results = start_run(problem, settings, Plan(steps)).complete(Monitor())
    for eta, setting, result in zip(etas, settings, results, strict=True):
        result.notes |= theory_notes(problem, *setting, result)
        result.config = {"problem": {"name": problem.name}, "optimizer": {"name": "dseg"}}
        save_result(folder / str(eta), result)
        series.append(Series(f"dseg eta1={eta}", result))
    save_comparison(series, folder / "comparison")


if __name__ == "__main__":
    main([float(eta) for eta in sys.argv[1].split(",")], int(sys.argv[2]))
