"""What the benchmarks share."""

import argparse
import os
import platform
import time
from importlib.metadata import version
from pathlib import Path

import jax


def seconds(function):
    """The wall time of one call, until its arrays are ready, and what it returned."""
    start = time.perf_counter()
    value = jax.block_until_ready(function())
    return time.perf_counter() - start, value


def record_options(description):
    """How many records of how many cycles the user wants. Every comparison is in float64."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--cycles", type=int, default=1000)
    parser.add_argument("--records", type=int, default=8)
    jax.config.update("jax_enable_x64", True)
    return parser.parse_args()


def describe_machine(*packages):
    processor = platform.processor() or platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        names = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].split(": ")[1] if names else processor
    versions = ", ".join(f"{name} {version(name)}" for name in ("jaxda", "jax", "numpy", *packages))
    return f"{processor}, {os.cpu_count()} cores; JAX on {jax.default_backend()}; {versions}"


def markdown_table(header, rows):
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def print_table(header, rows):
    print(markdown_table(header, rows))
