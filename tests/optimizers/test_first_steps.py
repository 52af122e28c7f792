"""Each rule against a NumPy calculation on the noisy samples that the engine drew."""

import math
import random

import numpy as np
import pytest
from problems.small import GENTLE, PROBLEMS

from saddlelab import solve
from saddlelab.engine.samples import SampleStream
from saddlelab.optimizers import (
    AdaPEG,
    AltAdam,
    AltGDA,
    ClippedEG,
    GrowingBatchEG,
    Lookahead,
    RestartedEG,
)
from saddlelab.problems import Bilinear, Box, Constrained, FiniteSum

GAME = FiniteSum(dim=2, components=2, curvature=0.3, start=[1, -0.5, 0.3, 2])
START, TERMS = GAME.start.numpy(), [GAME.term(index, None).numpy() for index in range(2)]
STEPS = 6  # past two lookahead syncs, a flip-flop epoch and a new snapshot
SIZES = [(t, GENTLE.gamma(t), GENTLE.eta(t)) for t in range(1, STEPS + 1)]
norm = np.linalg.norm


def field(x, sample):
    coupling = sample[:4].reshape(2, 2)
    matrix = np.block([[0.3 * np.eye(2), coupling], [-coupling.T, 0.3 * np.eye(2)]])
    return matrix @ (x - GAME.solution.numpy()) + sample[4:8]


def eg_average(x, draw):
    points, weights = [], []
    for _, gamma, _ in SIZES:
        points.append(x - gamma * field(x, draw()))
        weights.append(gamma)
        x = x - gamma * field(points[-1], draw())
        yield {"average": np.average(points, 0, weights), "last": x}


def eg_growing_batch(x, draw):
    for t, gamma, _ in SIZES:
        count = math.ceil(0.7 * (t + 3) * math.log(t + 3) ** 1.2)
        leading = x - gamma * np.mean([field(x, draw()) for _ in range(count)], 0)
        x = x - gamma * np.mean([field(leading, draw()) for _ in range(count)], 0)
        yield {"last": x}


def eg_same_sample(x, draw):
    for _, gamma, _ in SIZES:
        sample = draw()
        x = x - gamma * field(x - gamma * field(x, sample), sample)
        yield {"last": x}


def svre(x, draw):
    def estimate(x, u):
        sample = draw()
        return field(x, sample) - field(u, sample) + np.mean([field(u, s) for s in TERMS], 0)

    u, coins = x, [random.Random(t).random() < 1 / 2 for t, _, _ in SIZES]
    assert set(coins[:-1]) == {True, False}
    for (_, gamma, _), renew in zip(SIZES, coins, strict=True):
        x = x - gamma * estimate(x - gamma * estimate(x, u), u)
        u = x if renew else u
        yield {"last": x}


def eg_clipped(x, draw):
    def clipped(x):
        answer = field(x, draw())
        return answer * min(1, 1.5 / norm(answer))

    for _, gamma, _ in SIZES:
        x = x - gamma * clipped(x - gamma * clipped(x))
        yield {"last": x}


def tikhonov(x, draw):
    for t, _, eta in SIZES:
        x = x - eta * (field(x, draw()) + 0.5 * t**-0.3 * x)
        yield {"last": x}


def bc_seg(z, draw):
    w = before = z
    for _, gamma, eta in SIZES:
        s, alpha = draw(), eta / gamma
        w = z - gamma * field(z, s) + (1 - alpha) * (w - before + gamma * field(before, s))
        before, z = z, z - alpha * gamma * field(w, draw())
        yield {"last": z}


def shuffled(draw):
    return [TERMS[index] for index in np.argsort([draw()[-1] for _ in TERMS])]


def seg_rr(x, draw):
    for _, gamma, eta in SIZES[::2]:
        start = x
        for place, term in enumerate(shuffled(draw)):
            x = x - eta * field(x - gamma * field(x, term), term)
            yield {"epoch": x if place == 1 else start, "last": x}


def seg_ffa(x, draw):
    for _, _, eta in SIZES[::4]:
        start, order = x, shuffled(draw)
        for place, term in enumerate(order + order[::-1]):
            x = x - eta * field(x - eta / 2 * field(x, term), term)
            if place == 3:
                start = x = (x + start) / 2
            yield {"epoch": start, "last": x}


def lookahead(fast, draw):
    slow = fast
    for t, _, eta in SIZES:
        fast = fast - eta * field(fast, draw())
        if t % 2 == 0:
            fast = slow = slow + 0.3 * (fast - slow)
        yield {"slow": slow, "last": fast}


def feg(z, draw):
    for t, gamma, _ in SIZES:
        b = z + (START - z) / t
        z = b - gamma * field(b - (1 - 1 / t) * gamma * field(z, draw()), draw())
        yield {"last": z}


def adam_direction(answers):
    """From all the answers so far, as weighted means."""
    ages = np.arange(len(answers))[::-1]
    mean, square = np.average(answers, 0, 0.5**ages), np.average(np.square(answers), 0, 0.9**ages)
    return mean / (np.sqrt(square) + 1e-8)


def extra_adam(x, draw):
    answers = []
    for _, gamma, eta in SIZES:
        answers.append(field(x, draw()))
        answers.append(field(x - gamma * adam_direction(answers), draw()))
        x = x - eta * adam_direction(answers)
        yield {"last": x}


def optimistic_adam(x, draw):
    answers, previous = [], adam_direction([field(x, draw())])
    for _, gamma, eta in SIZES:
        answers.append(field(x, draw()))
        now = adam_direction(answers)
        x, previous = x - eta * now - gamma * (now - previous), now
        yield {"residual": x + gamma * now, "optimistic": x}


def dseg_adaptive(x, draw):
    sample = draw()
    known = field(x, sample)
    near = x - 1e-3 * (1 + norm(x)) * known / norm(known)
    slope = norm(field(near, sample) - known) / norm(near - x)
    turns, move, average = 0, 0 * x, x
    for t, _, _ in SIZES:
        damping, sample = (1 + turns / 100) ** -0.25, draw()
        gamma = 0.7 * t / (t + 10) / slope * damping
        leading = x - gamma * known
        step = -gamma / 4 * damping * field(leading, sample)
        x, turns, move = x + step, turns + (step @ move < 0), step
        known = field(x, sample)
        seen = norm(known - field(leading, sample)) / norm(x - leading)
        slope = max(seen, slope * (1 - 0.5 / (t + 10)))
        average = average + 1.5 / (t + 0.5) * (leading - average)
        yield {"average": average, "last": x}


THETA, PHI = np.array([1, 1, 0, 0]), np.array([0, 0, 1, 1])


def alt_gda(x, draw):
    for _, _, eta in SIZES:
        for own in (PHI, PHI, THETA):
            x = x - eta * own * field(x, draw())
        yield {"last": x}


def alt_adam(x, draw):
    of_theta, of_phi = [], []
    for _, _, eta in SIZES:
        for own, answers in [(PHI, of_phi)] * 3 + [(THETA, of_theta)]:
            answers.append(field(x, draw()))
            x = x - eta * own * adam_direction(answers)
        yield {"last": x}


def tiada(x, draw):
    squares = 0
    for _, _, eta in SIZES:
        g = field(x, draw())
        squares = squares + g**2
        brake = (squares @ THETA) ** 0.6 / max(squares @ THETA, squares @ PHI) ** 0.6
        x = x - eta * g * (THETA * brake / (squares**0.6 + 1e-10) + PHI / (squares**0.4 + 1e-10))
        yield {"last": x}


def adapeg(start, draw, bounded=False):
    """Each point is the minimiser of a linear term plus weighted squared distances."""
    z, g, total, before, points = start, field(start, draw()), 0, 0, []
    for _, gamma, _ in SIZES:
        weight = np.sqrt(gamma**-2 + total / 0.3**2)
        pulls = weight * z if bounded else before * z + (weight - before) * start
        points.append((pulls - g) / weight)
        g, old = field(points[-1], draw()), g
        total += norm(g - old) ** 2
        after = np.sqrt(gamma**-2 + total / 0.3**2) if bounded else weight
        z, before = (pulls + (after - weight) * points[-1] - g) / after, weight
        yield {"average": np.average(points, 0, [s[1] for s in SIZES[: len(points)]]), "last": z}


def bounded_adapeg(x, draw):
    return adapeg(x, draw, bounded=True)


def eg_restarted(x, draw):
    points = []
    for t, gamma, _ in SIZES:
        s = draw()
        x = x - gamma * field(x - gamma * field(x, s), s)
        points.append(x)
        average = np.mean(points, 0)
        if t == 2:
            x, points = average, []
        yield {"average": average, "last": x}


def consensus(x, draw):
    for _, gamma, eta in SIZES:
        s = draw()
        # Central differences are exact for the quadratic |V|² / 2.
        slope = [(norm(field(x + e, s)) ** 2 - norm(field(x - e, s)) ** 2) / 4 for e in np.eye(4)]
        x = x - eta * (field(x, s) + gamma * np.array(slope))
        yield {"last": x}


def recorded(problem, seed):
    stream = SampleStream(problem.operator.sampler, [seed], problem.start)
    return lambda: stream.draw()[0, 0].numpy()


SETTINGS = {eg_growing_batch: GrowingBatchEG(0.7, 3.0, 0.2), lookahead: Lookahead(k=2, alpha=0.3)}
SETTINGS |= {alt_gda: AltGDA(inner=2), alt_adam: AltAdam(inner=3)}
SETTINGS |= {adapeg: AdaPEG(0.3), bounded_adapeg: AdaPEG(0.3, "bounded")}
SETTINGS |= {eg_restarted: RestartedEG(period=2, restarts=1)}
SETTINGS |= {eg_clipped: ClippedEG(1.5)}
RULES = [
    tiada,
    consensus,
    eg_average,
    eg_same_sample,
    svre,
    tikhonov,
    bc_seg,
    seg_rr,
    seg_ffa,
    feg,
    *SETTINGS,
]


@pytest.mark.parametrize("rule", [*RULES, extra_adam, optimistic_adam, dseg_adaptive])
def test_the_first_steps(rule):
    optimizer = SETTINGS.get(rule, rule.__name__)
    result = solve(GAME, optimizer, GENTLE, steps=STEPS, seeds=2)
    for seed in range(2):
        expected = list(rule(START, recorded(GAME, seed)))[:STEPS]
        assert list(result.points) == list(expected[0])
        for output, points in result.points.items():
            path = np.array([step[output] for step in expected])
            np.testing.assert_allclose(points[seed], path[-1], rtol=1e-9)
            dist2 = np.square(path - GAME.solution.numpy()).sum(1)
            np.testing.assert_allclose(result.curve("dist2", output)[seed, 1:], dist2, rtol=1e-9)


def test_loopless_eg():
    game = FiniteSum(dim=2, components=5, curvature=0.3, start=START)
    draw, x, w, p = recorded(game, 0), START, START, 2 / 5
    coins = [random.Random(t).random() < p for t, _, _ in SIZES]
    assert set(coins[:-1]) == {True, False}
    for (_, gamma, _), renew in zip(SIZES, coins, strict=True):
        at_w, term = game.field(game.start.new_tensor(w)).numpy(), draw()
        centre, tau = (1 - p) * x + p * w, gamma * p**0.5
        change = field(centre - tau * at_w, term) - field(w, term)
        x = centre - tau * (at_w + change)
        w = x if renew else w
    result = solve(game, "eg_loopless", GENTLE, steps=STEPS, seeds=1)
    np.testing.assert_allclose(result.points["last"][0], x, rtol=1e-9)
    assert result.oracle_calls == 2 * STEPS + 5 * (1 + sum(coins))


def test_projected_bc_seg():
    draw = recorded(GAME, 0)
    z = before = h = START.clip(-0.4, 0.4)
    for _, gamma, eta in SIZES:
        s, alpha = draw(), eta / gamma
        h = z - gamma * field(z, s) + (1 - alpha) * (h - before + gamma * field(before, s))
        inside = h.clip(-0.4, 0.4)
        before, z = z, z - alpha * (h - inside + gamma * field(inside, draw()))
    assert abs(z).max() > 0.4, "the iterate itself is not projected"
    boxed = Constrained(GAME, Box(-0.4, 0.4), Box(-0.4, 0.4))
    result = solve(boxed, "bc_seg", GENTLE, steps=STEPS, seeds=1)
    np.testing.assert_allclose(result.points["last"][0], z.clip(-0.4, 0.4), rtol=1e-12)


@pytest.mark.parametrize("name", ["mirror_prox", "omwu"])
def test_mirror_steps(name):
    game = PROBLEMS["matrix_game"]
    payoff, x, draw = game.payoff.numpy(), game.start.numpy(), recorded(game, 0)

    def losses(x):
        return np.r_[payoff @ x[2:], -x[:2] @ payoff] + draw()

    def reweighed(x, step):
        weights = x * np.exp(-step)
        return np.r_[weights[:2] / weights[:2].sum(), weights[2:] / weights[2:].sum()]

    now = losses(x) if name == "omwu" else None
    for _, gamma, eta in SIZES:
        previous, now = now, losses(x)
        if name == "omwu":
            x = reweighed(x, 2 * eta * now - eta * previous)
        else:
            x = reweighed(x, gamma * losses(reweighed(x, gamma * now)))
    result = solve(game, name, GENTLE, steps=STEPS, seeds=1)
    np.testing.assert_allclose(result.points["last"][0], x, rtol=1e-12)


@pytest.mark.parametrize("name", ["dseg", "gda"])
def test_the_average_weighs_leading_points_or_else_iterates_by_eta(name):
    x, draw, points = START, recorded(GAME, 0), []
    for _, gamma, eta in SIZES:
        leading = x - gamma * field(x, draw()) if name == "dseg" else x
        x = x - eta * field(leading, draw())
        points.append(leading if name == "dseg" else x)
    result = solve(GAME, name, GENTLE, steps=STEPS, seeds=1, output="average")
    expected = np.average(points, 0, [eta for _, _, eta in SIZES])
    np.testing.assert_allclose(result.points["average"][0], expected, rtol=1e-12)


def test_the_finite_sum_is_the_mean_of_its_terms():
    game = PROBLEMS["finite_sum"]
    terms = [game.sampled_field(game.start, game.term(i, None)) for i in range(game.components)]
    np.testing.assert_allclose(sum(terms) / len(terms), game.field(game.start), atol=1e-14)


def test_pdhg_between_restarts():
    coupling = PROBLEMS["bilinear"].coupling.numpy()
    game = Constrained(Bilinear(coupling, sigma=0), Box(0, 0.95), None)
    z = anchor = game.start.numpy()
    for k, gamma, _ in SIZES:
        theta = (z[:2] - gamma * coupling @ z[2:]).clip(0, 0.95)
        x = np.r_[theta, z[2:] + gamma * (2 * theta - z[:2]) @ coupling]
        z = (k * (2 * x - z) + anchor) / (k + 1)
    result = solve(game, "pdhg", GENTLE, steps=STEPS, seeds=1)
    np.testing.assert_allclose(result.points["last"][0], x, rtol=1e-12)
