"""The mathematics of an analysis, as pure functions that need no driver.

A transform is an M x M matrix D whose columns sum to 1: new member j is sum_i D[i, j] member i.
"""

from jaxda.transforms.apply import apply_transform
from jaxda.transforms.correction import second_order_correction
from jaxda.transforms.inflation import (
    finite_size_inflation,
    finite_size_transform,
    relax_to_prior_spread,
)
from jaxda.transforms.moment_matching import optimal_moment_transform, random_moment_transform
from jaxda.transforms.perturb import inflate, random_rotation, rejuvenate
from jaxda.transforms.resampling import resample
from jaxda.transforms.square_root import perturbed_transform, square_root_transform
from jaxda.transforms.transport import exact_transform, sinkhorn_transform, sorted_transform

__all__ = [
    "apply_transform",
    "exact_transform",
    "finite_size_inflation",
    "finite_size_transform",
    "inflate",
    "optimal_moment_transform",
    "perturbed_transform",
    "random_moment_transform",
    "random_rotation",
    "rejuvenate",
    "relax_to_prior_spread",
    "resample",
    "second_order_correction",
    "sinkhorn_transform",
    "sorted_transform",
    "square_root_transform",
]
