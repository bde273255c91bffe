"""The end of a run, from which another can go on."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxda.core import Inputs, Layout, Observations, State, StateSpaceModel, TimeAxis
from jaxda.core.grids.blocks import Blocks, moved
from jaxda.core.grids.fields import named_shapes
from jaxda.core.grids.labels import Labels
from jaxda.core.timing.clock import Clock
from jaxda.engine.assimilator import Assimilator, FilterState
from jaxda.engine.beliefs.belief import Belief, Window
from jaxda.engine.beliefs.ensemble import EnsembleBelief
from jaxda.engine.beliefs.gaussian import GaussianBelief
from jaxda.engine.beliefs.member_steps import increment_to
from jaxda.engine.beliefs.probed import ProbedBelief
from jaxda.engine.checkpoints.fingerprint import Fingerprint
from jaxda.engine.method import Method
from jaxda.errors import InputError
from jaxda.models.coupled import Coupled, CoupledSamples
from jaxda.numerics.trees import named_leaves


class StoredBelief(eqx.Module):
    """A belief as a file holds it: arrays by name. The method that goes on knows its class."""

    arrays: dict[str, Any]
    shape: Window = eqx.field(static=True)

    def poured_into(self, template: Belief) -> Belief:
        """A belief like `template`, which need only have the shapes."""
        wanted = named_leaves(template)
        for name, leaf in wanted.items():
            if name not in self.arrays or self.arrays[name].shape != leaf.shape:
                raise InputError(
                    f"The checkpoint is of a different experiment: this method needs {name} of "
                    f"shape {leaf.shape}, which it does not hold."
                )
        return jax.tree.unflatten(jax.tree.structure(template), map(self.arrays.get, wanted))

    def as_plain(self) -> Belief:
        """The ensemble or the Gaussian, less anything that a method keeps beside it."""
        arrays = self.arrays
        if "trajectories" in arrays:
            fields = ("trajectories", "log_weights", "variance_scale")
            parts: Any = {key: arrays.get(key) for key in fields}
            count = sum(name.startswith("native.") for name in arrays)
            native = tuple(arrays[f"native.{number}"] for number in range(count))
            return EnsembleBelief(**parts, shape=self.shape, native=native or None)
        if "deviations" in arrays:
            parts = {name: arrays[name] for name in ("means", "variances", "deviations")}
            return ProbedBelief(**parts, backgrounds=None, history=None, shape=self.shape)
        if not {"mean", "factor", "newest"} <= set(arrays):
            raise InputError("Only assimilate(resume=) can go on from this method's checkpoint.")
        return self.poured_into(
            jax.eval_shape(
                lambda: GaussianBelief.of(arrays["mean"], arrays["factor"]).with_lag(
                    *self.shape[:2]
                )
            )
        )


def arrays_of(belief: Belief | StoredBelief) -> dict[str, Any]:
    """By their names in a file."""
    return belief.arrays if isinstance(belief, StoredBelief) else named_leaves(belief)


class Checkpoint(eqx.Module):
    """`Result.state`: the filter after its last analysis, with its lag window."""

    carry: FilterState
    fingerprint: Fingerprint
    axis: TimeAxis = eqx.field(converter=Clock.of)  # the times that are still in the window
    layout: Layout = eqx.field(static=True)
    method: str = eqx.field(static=True)
    members: int = eqx.field(static=True)
    lag: int | Literal["all"] = eqx.field(static=True)
    lag_steps: int | Literal["all"] | None = eqx.field(static=True)
    # Whether going on with any other setting is refused, as it is for one read from a file.
    strict: bool = eqx.field(static=True, default=False)
    labels: Labels | None = eqx.field(static=True, default=None)

    @property
    def time(self) -> Any:
        """The model time of the last analysis; for a stack, of each record's."""
        last = self.axis.values[..., -1]
        return last if last.ndim else float(last)

    @property
    def date(self) -> Any:
        """The same as a date in UTC, if the times were dates."""
        return None if self.axis.unit is None else self.axis.labels.T[-1]

    @property
    def ensemble(self) -> State | None:
        """The members at that time, on the leading axis; None for a Gaussian filter."""
        belief = self._belief()
        if not isinstance(belief, EnsembleBelief):
            return None
        members = self.layout.unflatten(belief.trajectories[..., -1, :])
        return members if self.labels is None else self.labels.on_land(members, jnp.nan)

    @property
    def log_weights(self) -> Float[Array, " M"] | None:
        belief = self._belief()
        return belief.log_weights if isinstance(belief, EnsembleBelief) else None

    def model_states(self, model: StateSpaceModel) -> Any:
        """The members as a `Coupled` model's own states, with the last analysis added in full."""
        belief, dynamics, initial = self._belief(), model.dynamics, model.initial
        coupled = isinstance(dynamics, Coupled) and isinstance(initial, CoupledSamples)
        if not coupled or (native := getattr(belief, "native", None)) is None:
            raise InputError("Only a run of a Coupled model has model states. Read `ensemble`.")

        def analyzed(own: tuple[Array, ...], fields: State) -> Any:
            return Coupled.added(initial.rebuilt(own), increment_to(model, own, fields))  # pyright: ignore

        arrays = jax.tree.leaves(self.layout.unflatten(belief.members))  # pyright: ignore
        return jax.vmap(analyzed)(native, jax.tree.unflatten(initial.layout.structure, arrays))  # pyright: ignore

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file for `load_checkpoint`. A failure leaves an earlier file whole.

        A split state goes into a folder beside it, `path` + ".shards", block by block.
        """
        from jaxda.engine.checkpoints.checkpoint_file import save_checkpoint

        if self.axis.is_stacked:
            raise InputError("A file holds one record's state: save each of result.unstack().")
        save_checkpoint(self, Path(path))

    def _belief(self, run: Assimilator | None = None) -> Belief:
        belief = self.carry.belief
        if not isinstance(belief, StoredBelief):
            return belief
        if run is None:
            return belief.as_plain()
        lag, by_steps, _ = belief.shape
        template = jax.eval_shape(lambda: run.init(0).belief.with_lag(lag, by_steps))
        if _remembered(belief) != _remembered(template):
            raise InputError(
                "The lag window still holds observations of the earlier run, so these must be of "
                "the same form: with positions, or noise of their own, only if those had them."
            )
        return belief.poured_into(template)

    def on(self, layout: Layout) -> "Checkpoint":
        """The same, with its members split as this layout has them."""
        arrays = arrays_of(belief := self.carry.belief)
        if "trajectories" not in arrays or not any(
            isinstance(own, Blocks) for own in (layout, self.layout)
        ):
            return self
        states = moved(arrays["trajectories"], self.layout, layout)
        belief = StoredBelief(arrays | {"trajectories": states}, belief.shape)
        return replace(self, carry=self.carry._replace(belief=belief), layout=layout)

    def carry_for(self, inputs: Inputs, run: Assimilator | None = None) -> FilterState:
        """The state to go on from, in the classes of the run's belief and of these inputs."""
        held = jax.tree.unflatten(jax.tree.structure(inputs), jax.tree.leaves(self.carry.inputs))
        return self.carry._replace(belief=self._belief(run), inputs=held)

    def check_continues(
        self,
        model: StateSpaceModel,
        inputs: Inputs,
        method: Method | None,
        record: Observations | None = None,
        **settings: Any,
    ) -> None:
        """Refuse to go on with a run that is not this one's kind."""
        # Times may be kept in a higher precision than the states.
        arrays = arrays_of(self.carry.belief)
        states = (leaf for name, leaf in arrays.items() if not name.startswith("history."))
        reals = (leaf for leaf in states if jnp.issubdtype(leaf.dtype, jnp.floating))
        pairs: dict[str, tuple[Any, Any]] = {
            "state shape": (self.layout, model.initial.layout),
            "precision": (next(reals).dtype, jnp.dtype(model.initial.dtype)),
            "inputs": (Layout.of(self.carry.inputs), Layout.of(inputs, leading=1)),
        }
        if method is not None:
            pairs["method"] = self.method, type(method).__name__
        pairs |= {name: (getattr(self, name), value) for name, value in settings.items()}
        for name, (earlier, now) in pairs.items():
            if _comparable(earlier) != _comparable(now):
                raise InputError(
                    f"The earlier run had {name} {earlier}, but this one has {now}: they differ."
                )
        if what := self.fingerprint.first_reordered(Fingerprint.of_labels(model, record)):
            raise InputError(
                f"The labels of {what} are those of the earlier run, but in another order. Put "
                "them in the order that they had then."
            )
        if self.strict and (
            name := self.fingerprint.first_difference(Fingerprint.of(model, method))
        ):
            raise InputError(
                f"The checkpoint is of a different experiment: {name} has changed. To go on all "
                "the same, read it with da.load_checkpoint(path, strict=False)."
            )


def _remembered(belief: Belief | StoredBelief) -> set[str]:
    """The parts that the observations in its window may or may not have."""
    return {"history.rows.noise", "history.rows.network.positions"} & set(arrays_of(belief))


def _comparable(setting: Any) -> Any:
    # A file keeps the names in a pytree, but not the classes of its containers.
    return list(named_shapes(setting).items()) if isinstance(setting, Layout) else setting
