"""Tune an ordinary GAN script as a `Loop`. The four marked statements are all that it needed.

Run it again after a crash, and the search goes on. `saddlelab ui` shows the trials' curves.
"""

import sys

import torch
from torch import nn
from torch.nn.functional import softplus

import saddlelab  # 1

torch.set_num_threads(1)  # tensors this small gain nothing from more
QUANTILES = torch.linspace(0.01, 0.99, 99)


def real(count):
    return 2 + 0.5 * torch.randn(count, 1)


def train(seed, log, generator_lr=1e-4, critic_lr=1e-4, beta1=0.9):  # 2
    generator = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))
    critic = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
    generator_optimizer = torch.optim.Adam(generator.parameters(), generator_lr, (beta1, 0.99))
    critic_optimizer = torch.optim.Adam(critic.parameters(), critic_lr, (beta1, 0.99))
    for step in range(1, 501):
        fake = generator(torch.randn(128, 2))
        critic_optimizer.zero_grad()
        (softplus(-critic(real(128))) + softplus(critic(fake.detach()))).mean().backward()
        critic_optimizer.step()
        generator_optimizer.zero_grad()
        softplus(-critic(fake)).mean().backward()
        generator_optimizer.step()
        if step % 25 == 0:
            made, wanted = generator(torch.randn(2000, 2)), real(2000)
            distance = (made.quantile(QUANTILES) - wanted.quantile(QUANTILES)).abs().mean()
            log(step, distance=distance)  # 3


if __name__ == "__main__":
    search = saddlelab.tune(  # 4
        saddlelab.Loop(train, metric="distance", higher_is_better=False),
        space={
            "problem.generator_lr": "tag(log, interval(1e-4, 0.03))",
            "problem.critic_lr": "tag(log, interval(1e-4, 0.03))",
            "problem.beta1": "interval(0, 0.9)",
        },
        trials=20,
        seeds=2,
        track=True,
    )
    print(search)
    search.results.save("tuned_gan.png")
    if not search.winner.mean()[-1] < search.start.mean()[-1] / 5:
        sys.exit("tuning did not help")
