import numpy as np
import pytest
from scipy import stats

import jaxal
from support import BOEING


def noise_of(law="uniform", method="prbs", radius=0.2, **options):
    options = {"steps": 16, "trials": 256} | options
    data = jaxal.explore(*BOEING, noise_radius=radius, law=law, method=method, **options)
    return (data.X_next - data.H @ np.hstack(BOEING).T) / radius, data.H[:, 0, :4]


@pytest.mark.parametrize(
    ("law", "distribution"),
    [
        ("uniform", lambda r: r**4),
        ("gaussian", lambda r: stats.chi2.cdf(r**2 * stats.chi2.ppf(0.99, 4), 4) / 0.99),
    ],
)
def test_lengths_follow_the_law_and_directions_are_even(law, distribution):
    w = noise_of(law)[0].reshape(-1, 4)
    lengths = np.linalg.norm(w, axis=1)
    assert lengths.max() <= 1
    assert stats.kstest(lengths, distribution).pvalue > 1e-3
    for coordinate in w.T / lengths:
        assert stats.kstest(coordinate, stats.semicircular.cdf).pvalue > 1e-3


def test_boundary_noise_has_full_length():
    np.testing.assert_allclose(np.linalg.norm(noise_of("boundary", "active")[0], axis=2), 1.0)


def test_steps_and_trials_are_independent():
    w, initial = noise_of()
    assert abs(np.mean(w[1:] * w[:-1])) < 0.006
    assert abs(np.mean(w[:, 1:] * w[:, :-1])) < 0.006
    assert stats.kstest(initial.ravel(), "norm").pvalue > 1e-3


def test_a_trial_has_the_same_start_and_unit_noise_in_every_cell():
    w, initial = noise_of()
    other, start = noise_of(method="active", radius=0.05, trials=7)
    np.testing.assert_allclose(other, w[:7], atol=1e-11)
    np.testing.assert_array_equal(start, initial[:7])
    assert not np.allclose(noise_of(seed=1)[0], w)
