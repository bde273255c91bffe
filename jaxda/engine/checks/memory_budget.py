"""How much memory a run needs, worked out before any of it is allocated.

The estimates are on the low side, so that nothing is refused that could have run.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxda.core import StateSpaceModel
from jaxda.engine.beliefs.belief import Window
from jaxda.numerics import limits
from jaxda.numerics.devices import STATE

# A run that could need this share of the memory, or more, has its compiled program measured.
_DOUBTFUL = 1 / 12


def check_states(what: str, model: StateSpaceModel, count: int, remedy: str) -> None:
    """Refuse to hold so many states on one device."""
    size = count * model.initial.layout.size * np.dtype(model.initial.dtype).itemsize
    limits.check_fits(what, size, remedy, limits.device_memory())


class Budget(NamedTuple):
    """A run's sizes. No members means a Gaussian, and `steps` bounds those of one cycle."""

    entries: int
    members: int
    window: Window
    steps: int
    save: frozenset[str]
    itemsize: int
    devices: int
    blocks: int = 1  # among how many devices one state is split
    probes: int | None = None  # for a Gaussian that is held without a matrix

    @staticmethod
    def of(
        model: StateSpaceModel,
        members: int,
        window: Window,
        steps: int,
        save: frozenset[str],
        mesh: Any,
    ) -> "Budget":
        entries, itemsize = model.initial.layout.size, np.dtype(model.initial.dtype).itemsize
        devices = 1 if mesh is None else mesh.size
        blocks = 1 if mesh is None else mesh.shape.get(STATE, 1)
        return Budget(entries, members, window, steps, save, itemsize, devices, blocks)

    @property
    def belief_bytes(self) -> int:
        """On each device."""
        slots = self.window.slots + self.steps * bool(self.window.by_steps or self.window.memory)
        width = self.members or self.probes or self.entries
        return slots * width * self.entries * self.itemsize // self.devices

    @property
    def bytes_per_time(self) -> int:
        numbers = 2 * self.entries // self.blocks + self.entries**2 * ("covariance" in self.save)
        numbers += self.members * self.entries * ("ensemble" in self.save) // self.devices
        smoothed = self.steps if self.window.by_steps else self.window.lag > 0
        return numbers * (1 + ("forecast" in self.save) + smoothed) * self.itemsize

    @property
    def memory(self) -> int:
        return limits.device_memory(self.devices)

    def check_belief(self) -> None:
        what = f"{self.members} members" if self.members else "The covariance"
        what += f" of a state with {self.entries} entries"
        remedy = "Use fewer members" if self.members else "Use an ensemble method"
        if self.window.lag or self.window.by_steps:
            what += f", over a lag of {self.window.lag}"
            what += f" and a cycle of {self.steps} steps" * self.window.by_steps + ","
            remedy += ", or a shorter lag"
        # A forecast and its analysis are in memory together.
        limits.check_fits(what, 2 * self.belief_bytes, f"{remedy}.", self.memory)

    def check_history(self, times: int) -> None:
        saved = "".join(f", and the {name}," for name in sorted(self.save)[:1])
        limits.check_fits(
            f"The moments{saved} at {times} times",
            2 * self.belief_bytes + times * self.bytes_per_time,
            "Save less, take the record in pieces with resume=, or use jaxda run, which streams "
            "its results to disk.",
            self.memory,
        )

    def is_doubtful(self, reruns: bool) -> bool:
        """Whether a method's work space might not fit. Some form a matrix over pairs of members.

        One that `reruns` its window may hold such a matrix for each entry, or else a derivative by
        the noise of each step.
        """
        copies = (self.members or self.window.slots * max(self.steps, 1)) if reruns else 1
        largest = max(copies * self.belief_bytes, self.members**2 * self.itemsize)
        return largest > _DOUBTFUL * self.memory

    def check_compiled(self, jitted: Any, arguments: tuple, name: str) -> None:
        """Ask the compiler how much memory a call of this `eqx.filter_jit` function would need."""
        if (usage := jitted.lower(*arguments).compile().compiled.memory_analysis()) is not None:
            limits.check_fits(
                f"{name} with {self.members} members" if self.members else name,
                usage.temp_size_in_bytes + usage.output_size_in_bytes,
                "Use fewer members or a shorter lag. ParticleFilter needs the least memory.",
                self.memory,
            )
