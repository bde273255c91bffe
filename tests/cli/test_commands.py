import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from jaxda.experiments import STUDIES
from jaxda.experiments.report import Measurement


def test_help_imports_no_numerical_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxda", "--help"],
        capture_output=True,
        text=True,
    )
    assert "reproduce" in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert not imported & {"jax", "numpy", "pandas", "matplotlib"}


@pytest.mark.parametrize("name", [[], ["analyze"], ["fill"]])
def test_help_shows_no_value_for_a_flag(command, name):
    text = command(*name, "--help")[1]
    assert ("--help" in text, "bool" in text.lower()) == (True, False)


@pytest.mark.slow
def test_demo_shows_that_smoothing_beats_filtering(command, tmp_path):
    code, out, _ = command("demo", "--out", tmp_path / "demo.png")
    assert code == 0
    rows = [line.replace(" ± ", " ").split()[-6::2] for line in out.splitlines() if "±" in line]
    filtered, smoothed, _ = np.array(rows, float).T
    assert len(rows) == 3
    assert (smoothed < filtered).all()
    assert imread(tmp_path / "demo.png").std() > 0


def test_reproduce_lists_every_study(command):
    code, out, _ = command("reproduce")
    assert code == 0
    assert all(name in out for name in STUDIES)


@pytest.mark.slow
def test_reproduce_sets_our_figures_beside_the_published_ones(command, tmp_path):
    arguments = "lorenz63-filters", "--repeats", 2, "--cycles", 100, "--out", tmp_path / "a.svg"
    code, out, _ = command("reproduce", *arguments)
    assert code == 0
    departures = [float(word[:-1]) for word in out.split() if word.endswith("%")]
    assert len(departures) == 5
    assert max(map(abs, departures)) < 50  # short runs; a filter that lost track is 1000% off
    assert "<svg" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["reproduce", "lorenz63-filter"], "Did you mean 'lorenz63-filters'"),
        (["demo", "--out", "figure.txt"], "--out must end in"),
        (["demo", "--out", "no/such/figure.png"], "there is no folder"),
    ],
)
def test_mistakes_are_refused_before_any_work(command, arguments, message):
    code, out, err = command(*arguments)
    assert (code, out) == (1, "")
    assert message in err


def test_departure_is_measured_from_the_nearer_end_of_a_range():
    departures = [Measurement("", np.array([x, x]), (2.0, 4.0)).departure for x in (1.0, 3.0, 5.0)]
    assert departures == [-0.5, 0, 0.25]
