"""DSEG on the small GAN as a researcher would write it in JAX: `jit` of `vmap` of `scan`.

It is handed the engine's very batches, drawn beforehand and shared by the settings.
"""

import jax
import jax.numpy as jnp
import numpy as np
import torch

from saddlelab.core.generators import seeded
from saddlelab.engine.samples import SampleStream


def forward(weights, x):
    w1, b1, w2, b2, w3, b3 = weights
    return jnp.tanh(jnp.tanh(x @ w1 + b1) @ w2 + b2) @ w3 + b3


def loss(players, real, latent):
    generator, critic = players
    of_real, of_fake = forward(critic, real), forward(critic, forward(generator, latent))
    return -jax.nn.softplus(-of_real).mean() - jax.nn.softplus(of_fake).mean()


def moved(players, gradients, size):
    return [
        [weight + sign * size * slope for weight, slope in zip(*pair, strict=True)]
        for sign, *pair in zip((-1, 1), players, gradients, strict=True)
    ]


def trajectory(players, sizes, batches):
    def step(players, batch):
        real, latent = batch
        leading = moved(players, jax.grad(loss)(players, real[0], latent[0]), sizes[0])
        return moved(players, jax.grad(loss)(leading, real[1], latent[1]), sizes[1]), None

    return jax.lax.scan(step, players, batches)[0]


_ALL = jax.jit(jax.vmap(jax.vmap(trajectory, (None, None, 0)), (None, 0, None)))


class JaxGAN:
    def __init__(self, parts, sizes, seeds, steps):
        self._players = [[jnp.asarray(w.detach().numpy().T) for w in p] for p in parts.weights()]
        self._sizes, sampler = jnp.asarray(sizes, jnp.float32), parts.game().operator.sampler
        stream, batches = SampleStream(sampler, range(seeds), torch.zeros(1)), []
        for _ in range(2 * steps):
            for ticket in sampler.tickets(stream.draw()):
                with seeded(ticket.seed):
                    batches.append(sampler.batch(ticket))
        self._batches = [
            jnp.asarray(torch.stack(column).unflatten(0, (steps, 2, seeds)).movedim(2, 0).numpy())
            for column in zip(*batches, strict=True)
        ]

    def run(self):
        """The last points, `[settings, seeds, n]`."""
        weights = jax.tree.leaves(_ALL(self._players, self._sizes, self._batches))
        as_torch = (np.asarray(w.mT if w.ndim == 4 else w) for w in weights)
        return np.concatenate([w.reshape(*w.shape[:2], -1) for w in as_torch], -1)
