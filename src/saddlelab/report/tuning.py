"""A study's history, and how much each setting mattered."""

import warnings
from pathlib import Path

import numpy as np
import optuna
from matplotlib import rc_context
from matplotlib.figure import Figure
from optuna.trial import TrialState

from saddlelab.report.style import GREY, METHOD_COLOURS, RC_PARAMS

_BLUE, _RED = METHOD_COLOURS["dseg"], METHOD_COLOURS["eg"]


def save_history(study: optuna.Study, folder: Path, *, log: bool) -> Path:
    complete = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
    finite = [trial for trial in complete if "diverged" not in trial.user_attrs]
    numbers, values = [t.number for t in finite], np.array([t.values[0] for t in finite])
    better = np.minimum if study.direction.name == "MINIMIZE" else np.maximum
    off_scale = {
        "diverged": ("x", _RED, [t.number for t in complete if "diverged" in t.user_attrs]),
        "pruned": ("|", "grey", [t.number for t in study.get_trials(states=[TrialState.PRUNED])]),
    }
    with rc_context(RC_PARAMS):
        figure = Figure(figsize=(6, 3.4), layout="constrained")
        what = f"objective ({'log₁₀ of ' * log}the main metric)"
        axes = figure.add_subplot(xlabel="trial", ylabel=what)
        axes.plot(numbers, values, ".", color=GREY, markeredgecolor="grey", label="trial")
        axes.step(
            numbers, better.accumulate(values), where="post", color=_BLUE, label="best so far"
        )
        for label, (marker, colour, where) in off_scale.items():
            if where:
                top: dict = {"transform": axes.get_xaxis_transform(), "clip_on": False}
                axes.plot(where, [1.02] * len(where), marker, color=colour, label=label, **top)
        figure.legend(loc="outside right upper")
        figure.savefig(folder / "history.png")
    return folder / "history.png"


def save_importance(study: optuna.Study, folder: Path) -> Path | None:
    """None if there are too few trials to tell."""
    try:
        with warnings.catch_warnings(action="ignore"):
            evaluator = optuna.importance.PedAnovaImportanceEvaluator()
            shares = optuna.importance.get_param_importances(study, evaluator=evaluator)
    except (ValueError, RuntimeError):
        return None
    with rc_context(RC_PARAMS | {"text.parse_math": False}):
        figure = Figure(figsize=(5, 1 + 0.4 * len(shares)), layout="constrained")
        axes = figure.add_subplot(xlabel="importance (PED-ANOVA)")
        axes.barh(list(shares)[::-1], list(shares.values())[::-1], color=_BLUE)
        figure.savefig(folder / "importance.png")
    return folder / "importance.png"
