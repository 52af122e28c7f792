from dataclasses import dataclass

import torch
from torch import Tensor

from saddlelab.optimizers.base import Oracle, Reviewed, State, Stepsizes, norm
from saddlelab.optimizers.probes import (
    Replay,
    balanced,
    by_coordinate,
    jitter,
    norms,
    over,
    room,
    square,
    unit,
)

# One set of constants for every problem. None of them has the field's units.
_REACH = 0.45  # stepsize times slope; past extragradient is stable up to 0.577
_STRIDE, _LEAP = 0.1, 0.5  # a usual step and the longest, as parts of `radius`
_FALL = 0.2  # of the drift, from one restart to the next
_SURGE, _RELEASE = 4.0, 0.8  # over the usual before the brake acts; and how it lets go
_MEMORY = 16  # steps, of `noise` and `speed`
_SMOOTHING = 50  # the output lags the mean by this part of its length
_BIAS, _EXTRA_NOISE = 0.001, 0.03  # that are borne, as parts of the noise's own error
_FIRST_DAMPING, _EXPLORATION = 0.05, 0.4  # gamma falls as this power of damping
_LEAST = 1e-15  # of the brake and the clip, so that a step's weight is never 0


@dataclass(frozen=True)
class Auto(Reviewed):
    """Past extragradient that needs no tuning. This is our heuristic, and it has no theorem.

        leading = x - gamma * V(previous leading)
        x_next  = x - eta * V(leading)

    It makes one oracle call a step, ignores the schedule and has no settings. It sees only the
    oracle and which coordinates are whose, and a constant factor on the field changes nothing. The
    outputs are `average` and `last`. Use the average, because the last iterate never settles.

    - Stepsizes: each player has a scale, which gives the players' rows of the Jacobian like norms.
      A player whose set is over 30 times narrower than another's starts from the square of that.
      On an affine field, gamma = eta = 0.45 / slope in those scales.
    - Probes: two calls on one sample differ by the field's change alone, and such pairs measure the
      scales and the slope. With N players they cost 13 + 5N calls at the start, and 10 + N at a
      review after steps 2, 3, 4, 6, 8, 12, 16 and so on.
    - Output: the mean of the leading points since the last restart, smoothed over its last
      fiftieth.
    - Restarts: whenever the mean answer has fallen fivefold, the run goes on from the mean point,
      unless that answer is already within the noise.
    - Curved fields and constraints: a constant step biases the mean there. Each review measures the
      bias, and eta shrinks until it is negligible, though not below 1/sqrt(t) of its size. gamma
      shrinks as eta^0.4.
    - Penalties: each step is a proximal one, and the mean is that of the iterates.
    - Noise that depends on the point: eta alone shrinks, as in DSEG.
    - Safety: a sudden growth of the answers brakes the steps. Until the field has shown itself
      affine, a step is at most about a tenth of 1 + |x|, so the units of x matter.

    With `tol`, it gives way to Newton's method on a noisy problem that can have intervals, and to
    `pdhg` with an exact finish on a payoff table without noise.

    It has these limits:

    - It fails on neural GANs, and it has no `torch.optim` form. It keeps nine vectors as long as x.
    - Its steps are as large as the local slope allows, so it may leave a small basin. On `sextic`,
      14 of 200 seeds escape, where none does with `dseg`.
    - A direction that is k times flatter than the steepest needs some hundreds of times k calls.
      The scales do not mend a bad condition within one player.
    - It falls far behind the floor once `kappa` passes the smallest singular value.
    - Its probes need a sample's field to change smoothly with x, which sampled play does not.
    - It does not use a finite sum or a simplex's geometry, as `svre` and `omwu` do.
    """

    name, title, colour, dashes = "auto", "Auto", "#44aa99", 2
    takes_penalties = True
    stepsizes = ()
    averages = True
    leaves_the_set = True  # it never does, but it projects for itself

    def init(self, x: Tensor, oracle: Oracle) -> State:
        here, radius = Replay(oracle, x), 1 + norm(x)
        probe, blocks = here.best_probe(radius / 100, tries=5)
        scales = balanced(blocks, oracle.players, room(oracle, x, probe))
        slope, direction = here.slope(probe, scales, radius / 100, rounds=12)
        rate, scales = _rates(slope, scales, norms(here.field, oracle.players) / radius, oracle)
        zero = 0 * radius
        return State(
            x,
            previous=here.field,
            leading=x,
            # The stepsizes are `rate` times `scales`, less what bias and noise take off them.
            rate=rate,
            scales=scales,
            damping=zero + _FIRST_DAMPING,
            exploration=zero + _FIRST_DAMPING**_EXPLORATION,  # kept, to spare each step a power
            share=zero + 1,
            # Recent squares: of the change between two answers, of the field, and the largest.
            noise=zero,
            speed=zero,
            surge=zero,
            usual=square(here.field, scales),
            # Since the last restart. `drift` is the mean answer, less what constraints took.
            weight=zero,
            mean=x,
            drift=0 * x,
            peak=zero,
            average=x,
            # For the next review.
            radius=radius,
            slope=slope,
            direction=direction,
            probe=probe,
            blocks=blocks,
            seen=blocks,
        )

    def step(self, state: State, oracle: Oracle, sizes: Stepsizes) -> State:
        def within_reach(move: Tensor) -> Tensor:
            return over(_LEAP * state.radius, norm(move), 1.0).clamp(_LEAST, 1.0)

        brake = over(_SURGE * state.usual, state.surge, 1.0).clamp(_LEAST, 1.0)
        gamma = state.rate * state.exploration * brake.sqrt() * state.scales
        eta = state.rate * torch.minimum(state.damping, state.share) * brake * state.scales

        # Projected first, or a constant added to a game's payoffs would make every move look long.
        ahead = state.x - oracle.prox(state.x - gamma * state.previous, gamma)
        leading = oracle.project(state.x - within_reach(ahead) * ahead)
        field = oracle(leading)
        change = field - state.previous
        clip = within_reach(eta * change)
        x = oracle.prox(state.x - clip * eta * field, clip * eta)

        answer, jump = over(state.x - x, clip * eta), square(change, state.scales) / 2
        noise = state.noise + (jump - state.noise) / _MEMORY
        speed = state.speed + (square(answer, state.scales) - state.speed) / _MEMORY
        weight = state.weight + clip * brake
        # The longer step of `leading` is thrown farther off a penalty's kinks.
        kept = x if oracle.penalised else leading
        mean = state.mean + clip * brake / weight * (kept - state.mean)
        drift = state.drift + clip * brake / weight * (answer - state.drift)
        # A mean that ends abruptly keeps the jitter of its last point, so it is tapered.
        average = state.average + _SMOOTHING / (weight + _SMOOTHING) * (mean - state.average)

        # Noise is tested only once for each fall, or sooner or later it would pass for an error.
        left, by_chance = square(drift, state.scales), noise / weight
        fallen = left < _FALL**2 * state.peak
        restart = fallen * (left > by_chance)
        from_the_mean = restart * (left < speed)  # with no rotation, x is ahead of it
        return _with(
            state,
            x=torch.where(from_the_mean, mean, x),
            # Without the field's part that a penalty balances, the next step would be thrown off.
            previous=field if oracle.penalised else torch.where(from_the_mean, drift, field),
            leading=leading,
            noise=noise,
            speed=speed,
            surge=torch.maximum(jump, _RELEASE * state.surge),
            weight=torch.where(restart, 0 * weight, weight),
            mean=mean,
            drift=drift,
            peak=torch.where(fallen, left, torch.maximum(state.peak, left - 9 * by_chance)),
            average=torch.where(restart, mean, average),
        )

    def review(self, state: State, oracle: Oracle, t: int) -> State:
        here = Replay(oracle, state.leading)
        # The recent means start from 0, and lag behind a field that falls fast.
        filled, most = 1 - (1 - 1 / _MEMORY) ** t, 10 * state.surge
        noise = torch.minimum(state.noise / filled, most)
        most = most + 10 * square(here.field, state.scales)
        speed = torch.minimum(state.speed / filled, most)
        state = _with(state, noise=noise * filled, speed=speed * filled, usual=noise + speed)
        stride = state.rate * state.exploration * speed.sqrt()
        return _damp(_measure_slope(state, here, stride), here, t)


def _with(state: State, **changes: Tensor) -> State:
    return State(**vars(state) | changes)


def _rates(slope: Tensor, scales: Tensor, pulls: Tensor, oracle: Oracle) -> tuple[Tensor, Tensor]:
    """`rate` and `scales`. `pulls` are the players' fields over the trust radius."""
    limit = torch.maximum(slope / _REACH, scales * by_coordinate(pulls, oracle.players) / _STRIDE)
    rates = over(scales, limit, 1.0)
    rate = rates.amax(-1, keepdim=True)
    return rate, rates / rate


def _measure_slope(state: State, here: Replay, stride: Tensor) -> State:
    """Measures the players' scales and the slope again, as far out as the next steps will go."""

    def total(blocks: Tensor) -> Tensor:
        return blocks.flatten(-2).sum(-1, keepdim=True)

    oracle, size = here.oracle, 1 + norm(here.x)
    distance = torch.minimum(3 * stride, size / 2) + torch.finfo(size.dtype).eps ** 0.5 * size
    seen = here.blocks(state.probe, distance)
    straight = total((seen - state.seen).abs()) < 0.01 * total(seen)
    radius = torch.where(straight, torch.maximum(10 * state.radius, size), size).clamp(max=1e30)
    alike = (total(seen) / total(state.blocks)).log().abs()[..., None] < 2
    blocks = torch.where(alike, state.blocks.lerp(seen, 0.25), seen)
    scales = balanced(blocks, oracle.players, rooms := room(oracle, here.x, state.probe))

    # A direction that is turning unstable shows in the last step.
    direction = state.direction + 0.3 * unit(here.x - state.x)
    slope, direction = here.slope(direction, scales, distance, rounds=4)
    # A rise counts at once. A small fall may be this sample's luck.
    fall = over(slope, state.slope, 1.0).clamp(1e-8, 1.0)
    slope = torch.maximum(slope, state.slope * fall ** torch.where(fall > 0.3, 0.1, 0.7))

    before = state.rate * state.scales
    pull = (here.x - oracle.prox(here.x - before * here.field, before)) / before
    rate, scales = _rates(slope, scales, norms(pull, oracle.players) / radius, oracle)
    # Points count in the mean by the rate of their steps. A cramped player's follows its room.
    roomy = by_coordinate((rooms == 1).to(rate), oracle.players)
    slower = (roomy * (before / (rate * scales)).log()).mean(-1, keepdim=True)
    weight = state.weight * (slower / roomy.mean(-1, keepdim=True)).exp()
    measured = {"slope": slope, "direction": direction, "blocks": blocks, "seen": seen}
    return _with(state, rate=rate, scales=scales, radius=radius, weight=weight, **measured)


def _kink(state: State, here: Replay, other: Tensor) -> Tensor:
    """As `Jitter.bend`: the bias that noise leaves by throwing steps across a penalty's kink."""
    size, fields = state.rate * state.scales, (here.field, other, (here.field + other) / 2)
    size = size * state.exploration
    one, two, between = (here.oracle.prox(here.x - size * field, size) for field in fields)
    return square(state.slope * ((one + two) / 2 - between) / state.scales, state.scales)


def _damp(state: State, here: Replay, t: int) -> State:
    """Smaller steps, as far as the iterate's jitter biases the mean or feeds the noise."""
    found, root = jitter(here, state.mean, state.scales), t**0.5
    if here.oracle.penalised:
        found = found._replace(bend=found.bend + _kink(state, here, found.other))

    settled = square(state.drift, state.scales) * state.weight < 3 * state.noise
    excess = over(found.bend * t, _BIAS * state.noise) * settled
    least = torch.where(found.bend > 3 * found.doubt, 1.0, 6.0) / root
    damping = state.damping * excess.pow(-0.25).clamp(0.5, 1.5)
    damping = damping.maximum(state.damping.minimum(least)).clamp(max=1.0)

    # With `critical` as its share, an update would add as much as it takes from the distance.
    contraction = 2 * (found.curvature + state.rate * state.exploration * found.turn)
    critical = over(contraction, state.rate * found.scatter, 1e9)
    wanted = torch.maximum(_EXTRA_NOISE * critical, (0.4 * critical).clamp(max=3 / root))
    share = (state.share**0.6 * wanted.clamp(1e-6, 1e3) ** 0.4).clamp(max=1.0)
    return _with(state, damping=damping, exploration=damping**_EXPLORATION, share=share)
