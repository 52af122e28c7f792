import numpy as np
import pytest
import torch
from problems.small import draw_samples
from scipy import stats

from saddlelab import InputError, solve
from saddlelab.problems import Bilinear, GaussianGAN, Planar

COUNT = 40_000
LAWS = {"gaussian": stats.norm(), "uniform": stats.uniform(-0.5, 1), "student_t": stats.t(8)}


def noise_at(problem, point):
    x = torch.tensor([point], dtype=torch.float64)
    samples = torch.from_numpy(draw_samples(problem, COUNT))
    return (problem.sampled_field(x, samples) - problem.field(x)).numpy()


@pytest.mark.parametrize("law", LAWS)
def test_each_law_has_its_shape_and_the_stated_variance(law):
    problem = Bilinear(dim=2, sigma=0.3, noise=law, df=8)
    noise = noise_at(problem, [1, 2, 3, 4])
    np.testing.assert_allclose(np.cov(noise.T) / 0.3**2, np.eye(4), atol=0.04)
    assert np.square(noise).sum(1).mean() == pytest.approx(problem.facts.variance, rel=0.02)
    assert stats.kstest(noise.ravel() / 0.3 * LAWS[law].std(), LAWS[law].cdf).pvalue > 1e-3


def test_noise_of_infinite_variance_has_sigma_as_its_scale_and_no_floor():
    problem = Bilinear(dim=2, sigma=0.3, noise="student_t", df=1.5)
    noise = noise_at(problem, [1, 2, 3, 4]).ravel()
    assert stats.kstest(noise / 0.3, stats.t(1.5).cdf).pvalue > 1e-3
    notes = solve(problem, steps=20, seeds=1).notes
    assert "floor" not in notes and not notes["covered_by"]
    with pytest.raises(InputError, match="the expected error is infinite"):
        solve(problem, mode="exact")
    with pytest.raises(InputError, match=r"problem\.df"):
        Bilinear(noise="student_t", df=1)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("sigma", [0, 0.5])
def test_kappa_adds_noise_with_the_distance_to_the_solution_set(law, sigma):
    problem = Bilinear([[1, 0], [0, 0]], sigma=sigma, kappa=0.4, noise=law, df=8)
    noise = noise_at(problem, [3, 70, 4, -70])  # 5 from the solution set
    total = sigma * np.sqrt(4) + 0.4 * 5
    assert np.square(noise).sum(1).mean() == pytest.approx(total**2, rel=0.02)


def test_planar_noise_is_on_the_first_coordinate_only():
    noise = noise_at(Planar(sigma=2, kappa=0.2), [3, 4])
    assert noise[:, 0].std() == pytest.approx(2 + 0.2 * 5, rel=0.02)
    assert not noise[:, 1].any()


@pytest.mark.parametrize("batch", [2, 3, 16])
def test_the_gan_sampler_matches_explicit_minibatches(batch):
    covariance = np.array([[2.0, 0.8, -0.3], [0.8, 1.0, 0.2], [-0.3, 0.2, 0.6]])
    fast = draw_samples(GaussianGAN(covariance, batch=batch), COUNT)
    random = np.random.default_rng(1)
    data = random.multivariate_normal(np.zeros(3), covariance, (COUNT, batch))
    both = np.stack([data, random.standard_normal(data.shape)], 1)
    explicit = (both.mT @ both / batch).reshape(COUNT, -1)

    def mean_and_covariance(samples):
        """Each estimate, and its sampling variance."""
        centred = samples - samples.mean(0)
        second, fourth = (c.T @ c / COUNT for c in (centred, centred**2))
        estimates = np.append(samples.mean(0), second)
        return estimates, np.append(samples.var(0), fourth - second**2) / COUNT

    (ours, our_error), (theirs, their_error) = map(mean_and_covariance, (fast, explicit))
    np.testing.assert_array_less(abs(ours - theirs), 4.5 * np.sqrt(our_error + their_error))
