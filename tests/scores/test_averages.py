import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxda as da
from jaxda.scores import TimeMean, time_mean


@pytest.mark.parametrize("phi", [0.0, 0.9, -0.3])
def test_the_error_is_that_of_an_autoregressions_mean(rng, phi):
    rows, repeats = 4000, 100
    series = lfilter([1], [1, -phi], rng.normal(size=(rows + 200, repeats)), axis=0)
    mean, error = time_mean(series, burn_in=200)
    np.testing.assert_allclose(mean, series[200:].mean(0), atol=1e-12)
    ratio = np.asarray(error) * (1 - phi) * rows**0.5
    # Stopping at the first negative pair biases each error up, by less than its own scatter.
    assert abs(ratio.mean() - 1) < ratio.std() < 0.2


def test_the_error_allows_for_the_sample_mean_in_a_short_record(rng):
    error = np.asarray(time_mean(rng.normal(size=(2, 20_000))).error)
    assert np.mean(error**2) > 1 / 2


def test_degenerate_series():
    assert time_mean([1.0, 3.0], burn_in=1) == (3, np.inf)
    assert time_mean(np.full(40, 0.1, np.float32)) == (np.float32(0.1), 0)
    assert time_mean(np.resize(np.float32([1e30, -1e30]), 40)).error > 0
    gradient = jax.jit(jax.grad(lambda x: sum(time_mean(x))))(np.ones(4))
    np.testing.assert_allclose(gradient, 0.25)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (TimeMean(2.41234, 0.0567), "2.412 ± 0.057"),
        (TimeMean(0.765, 0.0999), "0.77 ± 0.10"),
        (TimeMean(1234.5678, 150.0), "1235 ± 150"),
        (TimeMean(1.234e-9, 5e-11), "1.234e-09 ± 5.0e-11"),
        (TimeMean(20.0, 0.0), "20 ± 0"),
        (TimeMean(np.array([1.0, 2.0]), np.array([0.5, 0.25])), "[1.00 ± 0.50, 2.00 ± 0.25]"),
    ],
)
def test_printing(value, text):
    assert str(value) == repr(value) == f"{value}" == text


@pytest.mark.parametrize(
    ("series", "burn_in", "message"),
    [
        ([1, 2], 2, "burn_in"),
        ([1, 2], 0.5, "burn_in"),
        (1.0, 0, "time axis"),
        ([np.nan, 1, np.nan], 1, "row 2"),
    ],
)
def test_bad_arguments_are_refused(series, burn_in, message):
    with pytest.raises(da.InputError, match=message):
        time_mean(series, burn_in)
