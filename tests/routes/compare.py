"""Run one case by every route, and print how far each is from the plain run.

    python -m tests.routes.compare NAME

It is a process of its own, so that it has two devices and the compiler's own settings.
"""

import gc
import json
import sys
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
# These two only shorten the tracing.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 100)

import jaxda as da  # noqa: E402
from jaxda.localization.tapers import each_taper  # noqa: E402
from tests.methods import SETTINGS  # noqa: E402
from tests.routes import cases  # noqa: E402

KILOMETERS_A_DEGREE = 6371 * np.pi / 180


def run(case, record=None, **options):
    record = case.record if record is None else record
    return da.assimilate(case.model, record, case.method, throw=False, **SETTINGS | options)


def numbers(result):
    smoothed = result.smoothed
    return result.mean, result.variance, result.log_likelihoods, smoothed.mean, smoothed.variance


def transformed(case):
    """The model, the record and the method are all traced, and the run is mapped over keys."""
    mapped = jax.vmap(lambda case, key: numbers(run(case, key=key)), (None, 0))
    return [rows[1] for rows in jax.jit(mapped)(case, jnp.array([7, SETTINGS["key"]]))]


def stacked(case, **options):
    stack = da.Observations.stack([case.record[1:4], case.record], length=7)
    return numbers(run(case, stack, **options).unstack()[1])


def resumed(case):
    first = run(case, case.record[:3])
    rest = run(case, case.record[3:], resume=first.state, key=None)
    joined = [np.concatenate(pair) for pair in zip(numbers(first), numbers(rest), strict=True)]
    joined[3][1:3], joined[4][1:3] = rest.revised.mean, rest.revised.variance
    return joined


ROUTES = {
    "jit and vmap": transformed,
    "stack": stacked,
    "resumed": resumed,
    "members divided": lambda case: numbers(run(case, devices=2)),
    "state split": lambda case: numbers(run(case, devices={"state": 2})),
}
# These differ from the routes above only in the engine, so one case is enough.
COMBINED = {
    "stack, members divided": lambda case: stacked(case, devices=2),
    "stack, state split": lambda case: stacked(case, devices={"state": 2}),
}


def by_analyze(case):
    """The analysis of some members on the equator, by `assimilate` and by `analyze`."""
    members = np.random.default_rng(0).normal(size=(SETTINGS["members"], 4))
    record, plain = case.record[4:5], replace(case.model, initial=da.Samples(members), start=None)
    axes = {"lat": [0.0], "lon": np.arange(4.0)}
    prior = xr.Dataset({"x": (("member", "lat", "lon"), members[:, None])}, axes)
    table = {"lat": 0.0, "lon": axes["lon"], "variable": "x", "value": record.values[0]}
    table = pd.DataFrame(table | {"error": float(plain.observation.noise) ** 0.5})

    def in_kilometers(taper):
        return da.GaspariCohn(f"{KILOMETERS_A_DEGREE * float(taper.half_width)}km")

    method = each_taper(in_kilometers, case.method)
    found = da.analyze(prior, table, method, gate=None, key=SETTINGS["key"]).ensemble["x"].values
    expected = run(case._replace(model=plain), record, lag=0, save="ensemble").ensemble[0]
    return [(x.mean(axis=0).ravel(), x.var(axis=0).ravel()) for x in (found, np.asarray(expected))]


def distance(found, expected):
    """The largest difference, as a share of each array's size."""
    pairs = zip(found, expected, strict=True)
    return max(float(np.max(np.abs(a - b)) / np.max(np.abs(b))) for a, b in pairs)


def compared(name):
    case = cases.with_filled_halo() if name == "filled halo" else cases.case_named(name)
    plain = run(case)
    assert plain.status.ok, plain.status.message
    routes = ROUTES | (COMBINED if name == "Map" else {})
    routes = {"state split": ROUTES["state split"]} if name == "filled halo" else routes
    pairs = {route: lambda way=way: (way(case), numbers(plain)) for route, way in routes.items()}
    if name not in cases.MODELS and name != "filled halo":
        pairs["analyze"] = lambda: by_analyze(case)
    for route, pair in pairs.items():
        try:
            yield route, distance(*jax.tree.map(np.asarray, pair()))
        except da.InputError as refusal:
            yield route, str(refusal)


if __name__ == "__main__":
    warnings.simplefilter("ignore", da.AssimilationWarning)
    print(json.dumps(dict(compared(sys.argv[1]))))
