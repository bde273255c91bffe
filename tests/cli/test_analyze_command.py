"""`jaxda analyze`, from files to files."""

import re
import shlex
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.apps.analyze import outputs
from tests.earth import MEMBERS, assert_same, globe, layered, layered_reports, letkf, reports

OPTIONS = "--observations", "reports.csv", "--half-width", "2500km", "--no-figure"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    globe().to_netcdf("prior.nc")
    reports().to_csv("reports.csv", index=False)


def test_the_storm(command, shared_data):
    folder = shared_data / "earth"
    table = "--observations", folder / "surface_reports.csv"
    assert (
        command(
            "analyze", folder / "storm_prior.nc", *table, "--half-width", "500km", "--no-figure"
        )[0]
        == 0
    )
    prior, reference = (xr.load_dataset(folder / f"storm_{n}.nc") for n in ("prior", "reference"))
    for name, found in xr.load_dataset("analysis.nc").astype(float).items():
        spread = prior[name].std("member", skipna=False)
        moments = found.mean("member", skipna=False), found.std("member", ddof=1, skipna=False)
        for moment, ending in zip(moments, ("mean", "spread"), strict=True):
            assert_allclose(moment / spread, reference[f"{name}_{ending}"] / spread, 0, 1e-3)
    feedback = pd.read_csv("analysis.feedback.csv")
    counts = feedback["flag"].value_counts()
    assert list(counts[["used", "passive", "gross"]]) == [1465, 384, 3]
    assert counts[["no_position", "off_grid", "on_land"]].sum() == 996
    passive = feedback.query("flag == 'passive'")
    squares = passive[["prior_mean", "analysis_mean"]].sub(passive["value"], axis=0) ** 2
    errors = np.sqrt(squares.groupby(passive["variable"]).mean())
    assert_allclose(errors, [[530.1, 86.4], [7.024, 2.125]], rtol=5e-4)


@pytest.mark.slow
def test_the_readmes_commands(command):
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    lines = re.findall(r"^jaxda ((?:example|analyze) .*)", readme, re.M)
    assert [command(*shlex.split(line))[0] for line in lines] == [0, 0]
    assert Path("analysis.png").stat().st_size > 10_000
    passive = pd.read_csv("analysis.feedback.csv").query("flag == 'passive'")
    before, after = (
        np.abs(passive["value"] - passive[f"{n}_mean"]).mean() for n in ("prior", "analysis")
    )
    assert after < 0.6 * before


def test_a_file_for_each_member(command):
    prior, table = layered(), layered_reports()
    table.to_csv("reports.csv", index=False)
    names = [f"m{k}.nc" for k in range(MEMBERS)]
    for k, name in enumerate(names):
        member = prior.isel(member=k).assign(depth=prior["sst"][0] * 0 + 50, step=k)
        (member.transpose(..., "lat") if k == 2 else member).to_netcdf(
            name, format="NETCDF3_CLASSIC"
        )
    expected = letkf(prior, table)
    assert command("analyze", *names, *OPTIONS, "--out", "new")[0] == 0
    for k, name in enumerate(names):
        old, new = xr.load_dataset(name), xr.load_dataset(f"new/{name}")
        assert_same(new, expected.isel(member=k), ["t", "u", "sst"])
        xr.testing.assert_identical(new.drop_vars(list(prior)), old.drop_vars(list(prior)))
        assert new["t"].dims == old["t"].dims
        assert Path("new", name).read_bytes().startswith(b"CDF")
    assert command("analyze", *names, *OPTIONS)[0] == 0
    joined = xr.load_dataset("analysis.nc")
    assert_same(joined, expected, ["t", "u", "sst"])
    assert list(joined["step"]) == list(range(MEMBERS))
    assert (
        Path("analysis.feedback.csv").read_text() == Path("new/analysis.feedback.csv").read_text()
    )


def test_packed_values_are_given_room(command):
    prior = globe()
    prior["t"][:, 0, :3] = np.nan
    low, high = float(prior["t"].min()), float(prior["t"].max())
    packing = {"scale_factor": (high - low) / 65000, "add_offset": (high + low) / 2}
    encoding = {"t": {"dtype": "int16", "_FillValue": -32767, "zlib": True} | packing}
    prior.to_netcdf("prior.nc", encoding=encoding)
    table = reports(lat=(-50, 90), t=290.0).assign(error=0.7)
    table.to_csv("reports.csv", index=False)
    assert command("analyze", "prior.nc", *OPTIONS, "--gate", "inf")[0] == 0
    expected, found = letkf(xr.load_dataset("prior.nc"), table), xr.load_dataset("analysis.nc")
    assert expected["t"].max() > high + 1
    assert found["t"].encoding["dtype"] == np.int16
    assert_same(found, expected, atol=found["t"].encoding["scale_factor"])


def test_values_stay_within_a_declared_range(command):
    with netCDF4.Dataset("prior.nc", "r+") as file:
        file["q"].valid_max = top = float(globe()["q"].max())
    reports().assign(variable="q", value=top + 1).to_csv("reports.csv", index=False)
    code, _, errors = command("analyze", "prior.nc", *OPTIONS, "--gate", "inf", "--inflation", 2)
    assert (code, "beyond the valid range" in errors) == (0, True)
    assert xr.load_dataset("analysis.nc")["q"].max() == top


def test_an_interrupted_run_leaves_every_file_whole(command, monkeypatch):
    for name in ("analysis.nc", "analysis.feedback.csv"):
        Path(name).write_text("earlier")
    before = {path: path.read_bytes() for path in Path().iterdir()}

    def interrupt(parts, stacks, bounds, draft):
        draft.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr(outputs, "write_copy", interrupt)
    assert command("analyze", "prior.nc", *OPTIONS)[0] != 0
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_other_columns_pass_through_as_text(command):
    table = reports().assign(station="007", note="-1.5").astype({"value": object})
    table.loc[0, "station"], table.loc[1, "value"] = "=1+1", "broken"
    table.rename(columns={"lat": "Latitude", "note": "@note"}).to_csv(
        "reports.csv", sep=";", index=False
    )
    code, _, errors = command("analyze", "prior.nc", *OPTIONS)
    assert (code, "line 3: 'broken'" in errors) == (0, True)
    feedback = pd.read_csv("analysis.feedback.csv", dtype=str)
    assert list(feedback["station"][:2]) == ["'=1+1", "007"]
    assert list(feedback["flag"][:3]) == ["used", "no_value", "used"]
    assert set(feedback["'@note"]) == {"-1.5"}


def test_the_map_takes_names_as_text():
    prior = globe().rename(q=r"$\q$")
    method = da.ETKF(localization=da.GaspariCohn("2500km"))
    figure = da.analyze(prior, reports(names=["t"]), method).plot()
    figure.draw_without_rendering()
    assert r"increment of $\q$" in [panel.get_ylabel() for panel in figure.axes]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--half-width", "500"], "--half-width is a distance on the Earth, so it needs its unit"),
        (["--out", "prior.nc"], "it is an input"),
        (["--out", "."], "it is an input"),
        (["--out", "analysis.csv"], "ends in .nc"),
        (["--member-dim", "draw"], "no dimension 'draw'"),
        (["prior.nc"], "given twice"),
        (["reports.csv"], "reports.csv is a damaged netCDF"),
        (["--updates", "t=z"], "'z', which is unknown"),
    ],
)
def test_refusals_write_nothing(command, arguments, message):
    code, _, errors = command("analyze", "prior.nc", *OPTIONS, *arguments)
    assert (code, message in errors) == (1, True), errors
    assert sorted(map(str, Path().iterdir())) == ["prior.nc", "reports.csv"]
