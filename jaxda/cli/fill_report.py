"""What `jaxda fill` tells of its result."""

import numpy as np

from jaxda.apps.fill.check import Candidate, Check
from jaxda.apps.fill.gaps import runs
from jaxda.apps.fill.model_choice import Findings
from jaxda.apps.fill.request import Outcome
from jaxda.cli.runtime import print_table

_CLEAR = 2.0  # standard errors


def print_report(outcome: Outcome, log: bool) -> None:
    filled, longest = outcome.filled, {}
    for name, values in outcome.observed.items():
        lengths = runs(np.isnan(values))[1]
        longest[name] = lengths.max(initial=0)
        gaps = f" in {_count(len(lengths), 'gap')} of {_range(lengths)}" if len(lengths) else ""
        print(f"{name}: {lengths.sum()} of {len(values)} steps are missing{gaps}.")
        if name in filled.findings:
            for line in _found(outcome, name):
                print(f"{name}: {line}.")
    for note in filled.notes:
        print(f"note: {note}")
    for name, found in filled.findings.items():
        if found.check is not None:
            _print_check(name, found, found.check, log and not outcome.ranges[name].period)
            for line in _advice(found, found.check, filled.covariates, longest[name]):
                print(line)
        which = f"{name} " * (len(filled.findings) > 1)
        print(f"Filled {which}with {'the ' * (found.chosen.kind == 'linear')}{found.chosen}.")


def _found(outcome: Outcome, name: str) -> list[str]:
    lines = []
    if periods := outcome.cycles(name):
        listed = " and ".join(filter(None, [", ".join(periods[:-1]), periods[-1]]))
        units = ", in the units of the times" * (outcome.times.dtype.kind != "M")
        lines.append(f"{'cycles' if periods[1:] else 'a cycle'} of {listed}{units}")
    if spikes := int(outcome.filled.spikes[name].sum()):
        lines.append(f"{_count(spikes, 'spike')}, flagged and not followed (see --keep-spikes)")
    if (growth := outcome.filled.findings[name].growth) > 1:
        lines.append(f"the noise varies with the level, by a factor of {growth:.1f}")
    return lines


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * bool(number != 1)}"


def _range(lengths: np.ndarray) -> str:
    return f"{lengths.min()} to " * bool(np.ptp(lengths)) + _count(lengths.max(), "step")


def _print_check(name: str, found: Findings, check: Check, log: bool) -> None:
    print(
        f"\nError on {_count(len(check.lengths), 'artificial gap')} of {_range(check.lengths)}, "
        "against the hidden values with their noise:"
    )
    rows = [
        [
            name,
            str(candidate),
            f"{found.scale * check.rmse(candidate):#.3g}".removesuffix("."),
            f"{check.covered(candidate):.0%}",
            "used" * (candidate == found.chosen),
        ]
        for candidate in check.misses
    ]
    print_table(["column", "method", "RMSE of the log" if log else "RMSE", "in 95% band", ""], rows)
    print()


def _advice(found: Findings, check: Check, covariates: tuple[str, ...], longest: int) -> list[str]:
    chosen, lines = found.chosen, []
    if covariates:
        kind = chosen.kind or "linear"
        lead = check.lead(Candidate(kind), Candidate(kind, covariates))
        lines.append(f"Using {' and '.join(covariates)} {_verdict(lead)}.")
    for name in covariates if len(covariates) > 1 else ():
        lead = check.lead(Candidate("linear"), Candidate("linear", (name,)))
        lines.append(f"  Adding {name} to the others {_verdict(lead)} (in the linear model).")
    if check.rmse(Candidate(None)) < check.rmse(chosen):
        lines.append("Take care: interpolation did better than the model that --model asks for.")
    covered = check.covered(chosen, found.widening)
    lines.append(f"The bands are scaled by {found.widening:.2f}, and then hold {covered:.0%}.")
    if longest > 2 * check.lengths.max():
        lines.append("The longest real gap is longer than those tested: expect more error there.")
    return lines


def _verdict(lead: float) -> str:
    if abs(lead) < _CLEAR:
        return "makes no clear difference"
    return "helps" if lead > 0 else "makes the gaps worse"
