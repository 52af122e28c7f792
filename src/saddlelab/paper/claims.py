"""The paper's claims. Each verdict is computed from runs; a NaN meets no test."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saddlelab.core.errors import InputError
from saddlelab.core.problem import Problem
from saddlelab.engine.oracle import CountingOracle
from saddlelab.engine.recording import Recording, last_decade_slope
from saddlelab.engine.samples import SampleStream
from saddlelab.lab.build import build
from saddlelab.lab.job import Request
from saddlelab.lab.start import Spec
from saddlelab.optimizers.base import State, Stepsizes
from saddlelab.paper.figures import Runs, exponents
from saddlelab.theory.theorems import assumption_4, coverage, lemma_1
from saddlelab.tracking.records import flatten

_SAMPLES = 4000


class Claim(NamedTuple):
    id: str
    claim: str
    expected: str
    measured: str
    holds: bool


def check_claims(runs: Runs) -> list[Claim]:
    checks = (_planar, _global_convergence, _local_convergence, _bounds, _experiments)
    return [claim._replace(holds=bool(claim.holds)) for check in checks for claim in check(runs)]


def _final(result: Recording, output: str | None = None) -> float:
    return float(result.mean(output=output)[-1])


def _covered(result: Recording, theorem: str) -> bool:
    return theorem in result.notes["covered_by"]


def _planar(runs: Runs) -> Iterator[Claim]:
    eg, region = _one(runs["paper_planar"], optimizer="eg"), runs["paper_region"]
    equal = [eg, *(r for r in region if exponents(r)[0] == exponents(r)[1])]
    lowest = min(np.nanmin(result.mean()) for result in equal)
    level = min(eg.mean()[0], eg.config["problem"]["sigma"] ** 2)
    yield Claim(
        "proposition_1",
        "With one stepsize, extragradient stays away from the planar game's solution",
        f"E dist² ≥ {level:.3g} at every recorded step",
        f"at least {lowest:.4g}, over {len(equal)} schedules",
        lowest >= level * (1 - 1e-9),
    )
    dseg = _one(runs["paper_planar"], optimizer="dseg")
    apart = [r for r in region if exponents(r)[0] < exponents(r)[1] <= 1 - exponents(r)[0] + 1e-9]
    flattest = np.max([result.slope() for result in apart])
    yield Claim(
        "proposition_1_prime",
        "DSEG converges there if r_γ < r_η and r_γ + r_η ≤ 1",
        "Figure 1's run ends under 1e-3; every such slope is under −0.05",
        f"{_final(dseg):.3g}; the flattest of {len(apart)} is {flattest:.2f}",
        _final(dseg) < 1e-3 and flattest < -0.05,
    )
    inside = [r for r in region if all(met for met, _ in assumption_4(*exponents(r)))]
    flattest = np.max([result.slope() for result in inside])
    yield Claim(
        "assumption_4",
        "The exponents inside Figure 2's region converge",
        "every slope is under −0.05",
        f"the flattest of {len(inside)} is {flattest:.2f}",
        flattest < -0.05,
    )


def _global_convergence(runs: Runs) -> Iterator[Claim]:
    decaying = _one(runs["paper_sampled"], problem="bilinear", r_eta=0.9)
    ratio = _worst_ratio(decaying)
    yield Claim(
        "lemma_1",
        "One step obeys the descent inequality",
        "left side ≤ right side, at 4 points",
        f"their ratio is at most {ratio:.6f}",
        ratio <= 1,
    )
    curves = decaying.curve()
    flattest = np.max([last_decade_slope(decaying.steps, curve) for curve in curves])
    worst = np.max(curves[:, -1] / curves[:, 0])
    yield Claim(
        "theorem_1",
        "Every trajectory converges on a monotone problem",
        "each seed ends under 0.25 of its start, with a slope under −0.3",
        f"of {len(curves)} seeds, at most {worst:.2g} and {flattest:.2f}",
        _covered(decaying, "Theorem 1") and worst < 0.25 and flattest < -0.3,
    )
    relative = _one(runs["paper_sampled"], problem="bilinear", r_eta=0.0)
    # Further down, squares would fall under the smallest float.
    early = relative.steps <= 10_000
    mean, steps = relative.mean()[early], relative.steps[early]
    half = len(steps[steps <= steps[-1] / 2]) - 1
    rates = [np.log(mean[b] / mean[a]) / (steps[b] - steps[a]) for a, b in ((0, half), (half, -1))]
    yield Claim(
        "geometric",
        "Convergence is geometric when σ = 0 < κ",
        "log dist² falls at a steady rate: the two halves' are within a factor of 2",
        f"{rates[0]:.3g}, then {rates[1]:.3g} a step",
        _covered(relative, "Theorem 3(a)") and rates[1] < 0 and 0.5 < rates[0] / rates[1] < 2,
    )


def _local_convergence(runs: Runs) -> Iterator[Claim]:
    fast, slow = (_one(runs["paper_sampled"], problem="sextic", r_eta=r) for r in (0.9, 0.6667))
    share = np.mean(fast.curve()[:, -1] < 0.01 * fast.curve()[:, 0])
    yield Claim(
        "theorem_2",
        "Near a stable solution of a non-monotone game, most trajectories converge",
        "at least 95% of seeds end under 1% of their start",
        f"{share:.1%} of {len(fast.seeds)} seeds",
        _covered(fast, "Theorem 2") and share >= 0.95,
    )
    stayed = (slow.curve() < 1).all(1)
    mean = slow.curve()[stayed].mean(0) if stayed.any() else np.full(len(slow.steps), np.nan)
    slope = last_decade_slope(slow.steps, mean)
    yield Claim(
        "theorem_4",
        "Those that stay near it converge as t^−1/3",
        "at least 95% stay within 1, and their mean has a slope under −0.27",
        f"{stayed.mean():.1%} of {len(slow.seeds)} seeds; {slope:.2f}",
        _covered(slow, "Theorem 4") and stayed.mean() >= 0.95 and slope < -0.27,
    )


def _bounds(runs: Runs) -> Iterator[Claim]:
    for theorem, words in {
        "Theorem 3(a)": "Constant stepsizes stay under the error-bound theorem's curve",
        "Theorem 3(b)": "Exponents (1/3, 2/3) give O(t^−1/3)",
        "Theorem 5(a)": "Constant stepsizes stay under the affine theorem's curve",
        "Theorem 5(b)": "A constant γ and η ∝ 1/t give O(1/t) on an affine problem",
    }.items():
        ratios, slopes, rate = [], [], None
        for result in runs["paper_bounds"]:
            problem, setting, *_ = rebuilt(result)
            verdict = coverage(problem, setting.schedule)[theorem]
            if verdict.bound:
                rate = verdict.rate
                ratio = result.mean() / verdict.bound(result.steps)
                ratios.append(ratio[-1] if rate else np.max(ratio))
                slopes.append(result.slope())
        worst, slope = (np.max(values or np.nan) for values in (ratios, slopes))
        yield Claim(
            theorem.lower().replace(" ", "_").replace("(", "").replace(")", ""),
            words,
            f"E dist² ends under the leading term, with a slope under {0.03 - rate:.2f}"
            if rate
            else "E dist² ≤ the bound at every recorded step",
            f"{worst:.3g} of the bound" + (f"; {slope:.2f}" if rate else " at most"),
            worst <= 1 and (not rate or slope < 0.03 - rate),
        )


def _experiments(runs: Runs) -> Iterator[Claim]:
    def gain(sweep: str) -> float:
        """How much lower the error is with a constant γ than with a single decaying rate."""
        lazy, bold = (_one(runs[sweep], optimizer="dseg", r_gamma=r, r_eta=0.7) for r in (0.7, 0))
        return _final(lazy) / _final(bold)

    gains = [gain("paper_bilinear"), gain("paper_gan")]
    yield Claim(
        "exploration_helps",
        "Aggressive exploration matters on the bilinear game and the GAN",
        "at r_η = 0.7, r_γ = 0 ends over 5× lower than r_γ = 0.7",
        f"{gains[0]:.3g}× and {gains[1]:.3g}×",
        np.min(gains) > 5,
    )
    finals = list(map(_final, _having(runs["paper_quartic"], optimizer="dseg", r_eta=0.7)))
    spread = np.max(finals) / np.min(finals)
    yield Claim(
        "quartic_exploration",
        "It has little effect on the strongly convex-concave game",
        "at r_η = 0.7, all r_γ end within 1.5× of each other",
        f"{spread:.3g}×",
        spread < 1.5,
    )
    og = _one(runs["paper_bilinear"], optimizer="og", r_gamma=0, r_eta=0.9)
    # The two differ by γ times a noisy field, which keeps one of them γ²σ² from the solution.
    problem, (_, schedule), *_ = rebuilt(og)
    level = schedule.gamma1**2 * (problem.facts.variance or 0)
    yield Claim(
        "residual_iterates",
        "With a constant γ, optimistic gradient's residual converges and its iterate does not",
        f"the residual's slope is under −0.7; the iterate ends above γ²σ² = {level:.3g}",
        f"{og.slope():.2f}, ending at {_final(og):.2g}; {_final(og, 'optimistic'):.2g}",
        og.slope() < -0.7 and _final(og, "optimistic") > level,
    )
    order = [
        _one(runs["compare_bilinear"], optimizer=name) for name in ("shgd", "dseg", "anchored")
    ]
    shgd, dseg, anchored = map(_final, order)
    yield Claim(
        "figure_5_order",
        "On the bilinear game SHGD is ahead of DSEG, and DSEG of anchored gradient",
        "shgd < dseg < anchored",
        f"{shgd:.3g}, {dseg:.3g}, {anchored:.3g}",
        shgd < dseg < anchored,
    )


def _having(results: Sequence[Recording], **wanted: Any) -> list[Recording]:
    """Those with these schedule keys, or with this `optimizer` or `problem`."""
    keys = {
        f"{key}.name" if key in ("optimizer", "problem") else f"schedule.{key}": value
        for key, value in wanted.items()
    }
    found = [result for result in results if keys.items() <= flatten(result.config).items()]
    if not found:
        raise InputError(f"reproduce: a claim needs a run with {wanted}; the overrides leave none")
    return found


def _one(results: Sequence[Recording], **wanted: Any) -> Recording:
    return _having(results, **wanted)[0]


def rebuilt(result: Recording) -> Spec:
    """The problem and the setting that a result came from."""
    return build(Request(config=result.config, home=Path.cwd()))


def _worst_ratio(result: Recording) -> float:
    """Lemma 1's left side over its right, by many single steps from each of four points.

    It uses the stepsizes of the run's last step, on a problem whose solution is 0.
    """
    problem, (optimizer, schedule), plan, _ = rebuilt(result)
    gamma, eta = schedule.gamma(plan.steps), schedule.eta(plan.steps)
    sizes = Stepsizes(torch.tensor(gamma), torch.tensor(eta), plan.steps)
    last = torch.from_numpy(result.points["last"][0])
    stream = SampleStream(problem.operator.sampler, [0], problem.start)

    def draw(_: str) -> Tensor:
        return torch.cat([stream.draw() for _ in range(_SAMPLES)], 1)

    ratios = []
    for x in (problem.start, 100 * problem.start, last, last / 100):
        state = State(x.expand(1, _SAMPLES, -1))
        after = optimizer.step(state, CountingOracle(problem, draw), sizes)
        left = float(after.x.square().sum(-1).mean())
        ratios.append(left / _right_side(problem, x, after.leading, gamma, eta))
    return float(np.max(ratios))


def _right_side(problem: Problem, x: Tensor, leading: Tensor, gamma: float, eta: float) -> float:
    facts = problem.facts
    descent, constant = lemma_1(facts, gamma, eta)
    stability = (problem.operator.field(leading) * leading).sum(-1).mean()
    return float(
        (1 + constant * facts.kappa**2) * x.square().sum()
        - 2 * eta * stability
        - descent * problem.operator.field(x).square().sum()
        + constant * (facts.variance or 0)
    )
