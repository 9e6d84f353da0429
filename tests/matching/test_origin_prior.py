"""The prior on origins, against SciPy's multivariate t distribution."""

import numpy as np
import pytest
from scipy import stats

from mfvdm_cli.matching.origin_prior import OriginPrior, compute_precision, fit_origin_prior


def reference(sigma_px, freedoms):
    return stats.multivariate_t(
        shape=np.eye(2) * sigma_px**2 * (freedoms - 2) / freedoms, df=freedoms, seed=0
    )


@pytest.mark.parametrize("freedoms", [3, 6, 1000])
def test_the_density_and_its_pull_are_those_of_the_distribution(freedoms):
    prior = OriginPrior(2.0, freedoms)
    lengths_px = np.linspace(0.5, 9, 12)

    def logs(lengths):
        return reference(2.0, freedoms).logpdf(np.column_stack([lengths, 0 * lengths]))

    log_peak = np.log(prior.peak_precision / (2 * np.pi))
    np.testing.assert_allclose(log_peak + prior.log_densities(lengths_px**2), logs(lengths_px))
    slopes = (logs(lengths_px + 1e-5) - logs(lengths_px - 1e-5)) / 2e-5
    np.testing.assert_allclose(compute_precision(prior.curve, lengths_px**2) * lengths_px, -slopes, rtol=1e-5)


@pytest.mark.parametrize(("freedoms", "least", "most"), [(6, 5.5, 6.6), (1000, 80, 1000)])
def test_the_width_the_tail_and_the_reach_are_learnt_from_shifts(freedoms, least, most):
    lengths_px = np.hypot(*reference(2.0, freedoms).rvs(200_000).T)
    prior = fit_origin_prior(len(lengths_px), lengths_px.sum(), np.sum(lengths_px**2) / 2)
    assert prior.sigma_px == pytest.approx(2, rel=0.02)
    assert least <= prior.freedoms <= most
    assert np.mean(lengths_px > prior.radius_px(0.02)) == pytest.approx(0.02, abs=0.002)


def test_picks_that_do_not_scatter_give_a_finite_prior():
    prior = fit_origin_prior(100, 0, 0)
    assert np.isfinite(prior.log_densities(np.array([0.0, 25.0]))).all()
    assert prior.radius_px(0.01) < 0.2
