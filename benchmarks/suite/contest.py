"""Run libraries in turn on the same records."""

import dataclasses
import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from suite import with_jaxda


@dataclasses.dataclass
class Outcome:
    library: str
    version: str
    per_cycle: float  # seconds, the median over the records
    warm_up: float  # what the first call takes beyond that: tracing and compiling
    peak: int  # bytes
    errors: list[float]


def contest(case, records, interpreters):
    """An outcome for jaxda and each peer. Taking turns spreads a machine's slow spells evenly."""
    start = with_jaxda.settled_start(case)
    replies = {library: [] for library in ("jaxda", *case.peers)}
    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "record.npz"
        workers = {
            name: stack.enter_context(_start(interpreters.get(name, sys.executable), name, case))
            for name in replies
        }
        for seed in (0, *range(records)):
            truth, values = with_jaxda.twin(case, start, seed)
            np.savez(path, start=start, truth=truth, values=values, seed=seed + 1000)
            for name, worker in workers.items():
                print(path, file=worker.stdin, flush=True)
                if not (line := worker.stdout.readline()):
                    sys.exit(f"{name} failed on '{case.label}'; its error is above.")
                replies[name].append(json.loads(line))
    return [_outcome(name, case, *rows) for name, rows in replies.items()]


def _start(python, library, case):
    environment = os.environ | {"MPLBACKEND": "Agg", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return subprocess.Popen(
        [python, "-m", "suite.worker", library, json.dumps(dataclasses.asdict(case))],
        cwd=Path(__file__).parents[1],
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _outcome(library, case, first, *rest):
    typical = np.median([reply["seconds"] for reply in rest])
    warm_up, errors = max(first["seconds"] - typical, 0), [reply["rmse"] for reply in rest]
    return Outcome(
        library, first["version"], typical / case.cycles, warm_up, rest[-1]["bytes"], errors
    )
