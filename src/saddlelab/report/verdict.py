"""How a run did, in one line: against its start, and against the statistical floor."""

from typing import NamedTuple

import numpy as np

from saddlelab.core.scales import Scale
from saddlelab.engine.recording import Recording, is_loop

_FAR, _UNDER = 10.0, 0.5  # times the floor
_GROWTH = 1.2
_SOLVED = 1e-20  # of the start; below that, rounding moves the curve


class Verdict(NamedTuple):
    words: str
    poor: bool  # whether something else should be tried


def verdict(result: Recording) -> Verdict:
    curve, metric = result.mean(), result.main_metric
    if result.diverged_seeds:
        step = result.steps[
            min(np.flatnonzero(~np.isnan(curve)).max(initial=-1) + 1, len(curve) - 1)
        ]
        lost = f"{len(result.diverged_seeds)} of {len(result.seeds)} seeds"
        return Verdict(f"{lost} diverged, the first by step {step:,}.", True)
    start, end = curve[np.isfinite(curve).argmax()], curve[-1]  # a loop may log it late
    digits = next((n for n in range(3, 7) if f"{start:.{n}g}" != f"{end:.{n}g}"), None)
    way = f"from {start:.{digits or 3}g} to {end:.{digits or 3}g}"
    higher = result.scales.get(metric, Scale()).higher_is_better
    if is_loop(result) and np.isfinite(curve).sum() == 1:
        return Verdict(f"{metric} ended at {end:.3g}.", False)
    if (
        higher is None
        or is_loop(result)
        or result.status != "finished"
        or np.isnan([start, end]).any()
    ):
        return Verdict(f"{metric} went {way}.", False)
    worse = bool(digits) and (end < start if higher else end > start)
    if not digits:
        parts = [f"{metric} stayed at {end:.3g}"]
    elif worse:
        parts = [f"{metric} ended worse than it began, {way}"]
    else:
        parts = [f"{metric} {'rose' if higher else 'fell'} {way}"]
    ratio = end / result.notes["floor"][-1] if metric == "dist2" and "floor" in result.notes else 0
    if ratio > _FAR:
        parts.append(f"far above the statistical floor ({float(f'{ratio:.2g}'):,.0f}×)")
    elif ratio > _UNDER:
        parts.append(f"{ratio:.1f}× the statistical floor")
    elif ratio:
        parts.append(
            "under the statistical floor, which binds only in the long run, under Gaussian noise"
        )
    if growing := not higher and result.suits_log_axis() and _is_growing(result):
        parts.append("and is still growing")
    if result.converged:
        return Verdict(", ".join(parts) + ".", False)
    stuck = not digits and end > 0 and result.suits_log_axis()
    return Verdict(", ".join(parts) + ".", bool(worse or stuck or growing or ratio > _FAR))


def _is_growing(result: Recording) -> bool:
    """Whether its last fifth lies above all from an eighth to a half, which luck seldom does."""
    curve, share = result.mean(), result.steps / result.steps[-1]
    earlier, late = curve[(share >= 1 / 8) & (share <= 1 / 2)], curve[share >= 0.8].mean()
    return len(earlier) > 2 and late > max(_GROWTH * earlier.max(), _SOLVED * curve[0])
