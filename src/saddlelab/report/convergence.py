"""Whether a run reached its tolerance, in one line."""

from collections import Counter

from saddlelab.engine.recording import Recording

_MEASURES = {
    "gap": "the gap",
    "residual": "the residual",
    "half-width": "the half-width of the widest 95% interval",
}


def convergence(result: Recording) -> str:
    """Nothing for a run without `tol`."""
    if not (answers := result.notes.get("answers")):
        return ""
    tol, missed = result.notes["tol"], [own for own in answers if not own["converged"]]
    reached = [own["reached"] for own in missed or answers if own["reached"] is not None]
    most = "at most " * (len(set(reached)) > 1)
    level = f"{_MEASURES[answers[0]['by']]} is {most}{max(reached):.3g}" if reached else ""
    if not missed:
        calls = sorted({own["calls"] for own in answers})
        spent = f"{calls[0]:,}" + f" to {calls[-1]:,}" * (len(calls) > 1)
        return f"Converged to tol={tol:g} after {spent} calls: {level}."
    why = Counter(own["obstacle"] for own in missed).most_common(1)[0][0]
    if len(reached) == len(missed):
        why = max(missed, key=lambda own: own["reached"])["obstacle"]
    who = f" on {len(missed)} of {len(answers)} seeds" * (len(answers) > 1)
    return f"Not converged to tol={tol:g}{who}: {why}" + f"; {level}" * bool(level) + "."
