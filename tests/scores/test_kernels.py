import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxda as da
from jaxda.scores import ensemble_crps, ensemble_mode, gaussian_crps


def pairwise_crps(members, truth, weights, fair):
    distances = np.abs(members[:, None] - members[None])
    dispersion = np.einsum("i,j,ijn->n", weights, weights, distances) / 2
    return weights @ np.abs(members - truth) - dispersion / (1 - fair * weights @ weights)


@pytest.mark.parametrize("fair", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_ensemble_crps_equals_its_pairwise_definition(rng, weighted, fair):
    members, truth = rng.normal(size=(12, 5)).round(1), rng.normal(size=5).round(1)
    weights = np.append(rng.dirichlet(np.ones(11)), 0) if weighted else np.full(12, 1 / 12)
    log_weights = jnp.log(weights) + 7 if weighted else None
    found = ensemble_crps(members, truth, log_weights, fair=fair)
    np.testing.assert_allclose(found, pairwise_crps(members, truth, weights, fair), atol=1e-12)


def test_fair_crps_of_small_ensembles_is_that_of_their_law(rng):
    count = 20_000
    scores = ensemble_crps(rng.normal(size=(4, count)), np.full(count, 0.7), fair=True)
    assert abs(scores.mean() - gaussian_crps(0.0, 1.0, 0.7)) < 4 * scores.std() / count**0.5


@pytest.mark.parametrize(("mean", "std", "truth"), [(0, 1, 0), (2, 0.3, 1), (-1, 5, 30)])
def test_gaussian_crps_equals_the_integral(mean, std, truth):
    law = stats.norm(mean, std)
    below = integrate.quad(lambda x: law.cdf(x) ** 2, -np.inf, truth)[0]
    above = integrate.quad(lambda x: law.sf(x) ** 2, truth, np.inf)[0]
    np.testing.assert_allclose(gaussian_crps(mean, std**2, truth), below + above, rtol=1e-7)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("count", [15, 200])
def test_mode_is_the_highest_point_of_scipys_density(rng, count, weighted):
    shape = (count, 15)
    two_peaks = rng.normal(size=shape) + 5 * rng.integers(2, size=shape)
    members = np.hstack([two_peaks, rng.lognormal(size=shape), rng.standard_cauchy(size=shape)])
    weights = rng.dirichlet(np.full(count, 0.3)) if weighted else None
    modes = np.asarray(ensemble_mode(members, np.log(weights) if weighted else None))
    for column, mode in zip(members.T, modes, strict=True):
        density = stats.gaussian_kde(column, weights=weights)
        width = density.covariance[0, 0] ** 0.5
        candidates = np.concatenate([column, np.linspace(*np.quantile(column, [0.1, 0.9]), 200)])
        assert density(mode) >= 0.9999 * density(candidates).max()
        assert density(mode) >= density(mode + width * np.array([-1e-4, 1e-4])).max()


def test_mode_tells_apart_peaks_of_nearly_equal_height(rng):
    members = rng.normal(size=(15, 2000)) + 4 * rng.integers(2, size=(15, 2000))
    bandwidth = members.std(0, ddof=1) * 15**-0.2

    def density(x):
        return np.exp(-(((members - x) / bandwidth) ** 2) / 2).sum(0)

    highest = np.max([density(x) for x in np.linspace(-2, 6, 200)], axis=0)
    assert (density(np.asarray(ensemble_mode(members))) >= 0.9995 * highest).all()


def test_mode_in_batches_equals_the_mode_of_each_entry(rng):
    members = rng.normal(size=(15, 2500))
    np.testing.assert_allclose(ensemble_mode(members)[-45:], ensemble_mode(members[:, -45:]))


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_mode_follows_the_units_in_float32(rng, scale):
    members = rng.lognormal(size=(15, 45))
    found = ensemble_mode((scale * members).astype(np.float32))
    assert found.dtype == np.float32
    np.testing.assert_allclose(np.asarray(found) / scale, ensemble_mode(members), rtol=1e-3)


@jax.jit
@jax.value_and_grad
def all_scores(arguments):
    members, truth, log_weights = arguments
    return (
        ensemble_crps(members, truth, log_weights, fair=True)
        + ensemble_mode(members, log_weights)
        + gaussian_crps(members[0], (members[1] - members[0]) ** 2, truth)
    )


def test_gradients_match_finite_differences(rng):
    point, step = (tuple(rng.normal(size=shape) for shape in (5, (), 5)) for _ in range(2))
    point, step = jax.tree.map(jnp.asarray, (point, step))
    ahead, behind = (
        all_scores(tuple(x + h * d for x, d in zip(point, step, strict=True)))[0]
        for h in (1e-6, -1e-6)
    )
    slope = sum(map(np.vdot, all_scores(point)[1], step))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("members", "log_weights"),
    [
        ([2, 2, 2], [0, 0, 0]),
        ([2, 2, 1e6], [0, -np.inf, -np.inf]),
        ([2, 2, 5], [0, -80, -80]),
    ],
)
def test_a_collapsed_ensemble_has_finite_gradients_in_float32(members, log_weights):
    value, gradients = all_scores((np.float32(members), np.float32(2), np.float32(log_weights)))
    assert value.dtype == np.float32
    assert value == pytest.approx(2)
    assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_kernels_keep_the_structure_of_a_state_inside_a_scan(rng):
    members = (rng.normal(size=(3, 6)), rng.normal(size=(3, 6)))
    truth = (rng.normal(size=3), rng.normal(size=3))
    _, scores = jax.lax.scan(lambda _, row: (None, ensemble_crps(*row)), None, (members, truth))
    expected = pairwise_crps(members[1].T, truth[1], np.full(6, 1 / 6), False)
    np.testing.assert_allclose(scores[1], expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ensemble_crps(np.ones((5, 3)), np.ones(5)), "leading axis"),
        (lambda: ensemble_crps(np.ones((5, 3)), 1.0), r"shape \(3,\)"),
        (lambda: ensemble_crps(np.ones(1), 1.0, fair=True), "at least 2"),
        (lambda: ensemble_mode(np.ones((5, 3)), np.zeros(3)), "log_weights"),
        (lambda: ensemble_mode(np.ones(2), [-np.inf, -np.inf]), "finite"),
        (lambda: ensemble_mode(1.0), "leading axis"),
        (lambda: gaussian_crps(0.0, -1.0, 0.0), "negative"),
        (lambda: gaussian_crps(np.ones(3), np.ones(3), np.ones((3, 1))), "truth"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(da.InputError, match=message):
        call()
