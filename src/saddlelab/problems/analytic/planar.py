from dataclasses import replace

from saddlelab.core.arrays import Array
from saddlelab.core.power import Power
from saddlelab.problems.analytic.bilinear import Bilinear


class Planar(Bilinear):
    """L = θφ, with noise on the field's first coordinate only: where extragradient fails.

    The default start is (1, 1).
    """

    name = "planar"

    def __init__(
        self,
        *,
        start: Array | None = None,
        sigma: float = 1.0,
        kappa: float = 0.0,
        noise: str = "gaussian",
        df: float = 5.0,
    ) -> None:
        super().__init__([[1.0]], start=start, sigma=sigma, kappa=kappa, noise=noise, df=df)
        self.sampler = replace(self.sampler, noisy=1)
        self.facts = self.sampler.describe(self.facts)

    def stepsizes(self) -> dict[str, Power]:
        """The paper's Figure 1."""
        return {"dseg": Power(1.0, 1.0, 0.1, 0.9, 0.0), "eg": Power(1.0, 1.0, 0.6, 0.6, 0.0)}
