"""No report stops an analysis, spoils it, or leaves it without a flag."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from tests import earth
from tests.earth import LETKF, assert_same, globe, layered, layered_reports, letkf, reports


def test_every_bad_row_is_flagged_and_changes_nothing():
    good = layered_reports()
    faults = [
        ("gross", {"value": 9999.0}),
        ("off_grid", {"lat": -20.0}),
        ("off_grid", {"lon": 10.0}),
        ("off_grid", {"level": 100.0}),
        ("on_land", {"variable": "sst", "lat": 25.0, "lon": 175.0}),
        ("no_position", {"lat": np.nan}),
        ("no_position", {"lon": -900.0}),
        ("no_level", {"level": np.nan}),
        ("no_value", {"value": np.inf}),
        ("no_value", {"variable": None}),
        ("no_error", {"error": 0.0}),
        ("passive", {"use": 0}),
    ]
    bad = pd.DataFrame([good.iloc[0].to_dict() | change for _, change in faults])
    table = pd.concat([good, bad], ignore_index=True).assign(flag="theirs")
    found = da.analyze(layered(), table, LETKF)
    assert list(found.feedback["flag"]) == ["used"] * len(good) + [flag for flag, _ in faults]
    assert set(found.feedback["input_flag"]) == {"theirs"}
    assert found.summary["rows"].sum() == len(table)
    assert_same(found.ensemble, letkf(layered(), good), ["t", "u", "sst"])


def test_land_that_was_filled_with_zeros_is_recognised():
    prior = globe()
    masked = prior.where((prior["lat"] != 30) | (prior["lon"] > 200))
    expected = da.analyze(masked, reports(), LETKF)
    assert "on_land" in set(expected.feedback["flag"])
    with pytest.warns(da.AssimilationWarning, match="taken for land"):
        found = da.analyze(masked.fillna(0), reports(), LETKF)
    assert list(found.feedback["flag"]) == list(expected.feedback["flag"])
    assert_same(found.ensemble, expected.ensemble.fillna(0))


def test_rain_that_is_zero_in_every_member_is_not_land():
    prior = globe()
    rain = (prior["q"] - 1).clip(min=0)
    assert (rain == 0).all("member").any()
    assert set(da.analyze(prior.assign(q=rain), reports(), LETKF).feedback["flag"]) == {"used"}


@pytest.mark.parametrize(
    ("prior", "table"),
    [(layered(), layered_reports()), (globe(), reports(lon=(-150, 150)))],
    ids=["region", "globe"],
)
def test_swapped_coordinates_are_suspected(prior, table):
    with pytest.warns(da.AssimilationWarning, match="Are lat and lon swapped"):
        da.analyze(prior, table.rename(columns={"lat": "lon", "lon": "lat"}), LETKF)


def test_other_units_are_suspected():
    with pytest.warns(
        da.AssimilationWarning, match="15 of 15 reports of 't'.* K. Check their units"
    ):
        da.analyze(globe(), reports(t=7.0), LETKF)


def test_without_a_gate_an_absurd_value_is_named():
    table = reports()
    table.loc[0, "value"] = 9999
    with pytest.warns(da.AssimilationWarning, match="such as 9999"):
        da.analyze(globe(), table, LETKF, gate=None)


def test_repeats_count_unless_they_are_thinned():
    table = reports()
    twice = pd.concat([table, table], ignore_index=True)
    found = da.analyze(globe(), twice, LETKF)
    assert list(found.feedback["repeated"]) == [False] * 30 + [True] * 30
    assert_same(found.ensemble, letkf(globe(), table.assign(error=table["error"] / np.sqrt(2))))
    found = da.analyze(globe(), twice, LETKF, thin="0km")
    assert list(found.feedback["flag"]) == ["used"] * 30 + ["repeated"] * 30
    assert_same(found.ensemble, letkf(globe(), table))


def test_thinning_keeps_reports_apart_and_leaves_no_gap():
    table = reports(80, names=["t"])
    flags = da.analyze(globe(), table, LETKF, thin="2000km").feedback["flag"]
    kept = table[flags == "used"]
    gaps = np.array([earth.distances(row.lat, row.lon, kept) for row in table.itertuples()])
    assert ((gaps <= 2000).sum(axis=1)[flags == "used"] == 1).all()
    assert gaps.min(axis=1).max() <= 2000
    assert set(flags) == {"used", "thinned"}


def test_averaging_reports_at_one_place_loses_nothing():
    table = reports()
    both = pd.concat([table, table.assign(value=table["value"] + 0.3, error=2.0)])
    found = da.analyze(globe(), both, LETKF, average="1km")
    assert set(found.feedback["flag"]) == {"averaged"}
    assert_same(found.ensemble, letkf(globe(), both))


def test_levels_in_other_units_are_converted():
    table = layered_reports()
    pascals = table.assign(level=100 * table["level"]).rename(columns={"level": "level (Pa)"})
    found = da.analyze(layered(), pascals, LETKF).feedback
    assert_allclose(found["prior_mean"], earth.interpolated(layered(), table).mean(axis=0))


def test_an_unknown_type_is_flagged_and_the_rest_are_analysed():
    table = reports(names=("t", "qq", "q"))
    with pytest.warns(da.AssimilationWarning, match="'qq', which is unknown.*Did you mean 'q'"):
        found = da.analyze(globe(), table, LETKF)
    assert list(found.feedback["flag"]) == ["used", "unknown_variable", "used"] * 10
    assert_same(found.ensemble, letkf(globe(), table.query("variable != 'qq'")))


@pytest.mark.parametrize("separator", [",", ";", " "])
def test_a_whole_row_is_a_report_whatever_its_label(separator, tmp_path):
    labels = ["#1", "A", "%2", "//3", "#12"]
    table = reports(len(labels)).assign(station=labels).set_index("station")
    lines = table.to_csv(sep=separator).splitlines()
    lines.insert(3, "# moved, in May, to 12, 13, 14, we think".replace(",", separator))
    (tmp_path / "reports.csv").write_text("\n".join(lines))
    found = da.analyze(globe(), tmp_path / "reports.csv", LETKF)
    assert list(found.feedback["station"]) == labels
    assert_same(found.ensemble, letkf(globe(), table))


def test_rows_with_little_or_nothing_in_them_get_a_flag(tmp_path):
    rows = ["A,,,t,,,", "B,10,20,t,280,1,1", "C,,,,,,", "D,20,20,t,280,1,maybe", "E,0,0,q,0,1,1"]
    (tmp_path / "r.csv").write_text("\n".join(["station,lat,lon,variable,value,error,use", *rows]))
    with pytest.warns(da.AssimilationWarning, match="'maybe'.*are passive"):
        flags = da.analyze(globe(), tmp_path / "r.csv", LETKF).feedback["flag"]
    assert list(flags) == ["no_position", "used", "no_position", "passive", "used"]


def test_a_row_that_starts_with_a_number_can_still_be_commented_out(tmp_path):
    (tmp_path / "r.csv").write_text("lat,lon,variable,value,error\n0,0,q,0,1\n#9,9,q,0,1\n")
    assert len(da.analyze(globe(), tmp_path / "r.csv", LETKF).feedback) == 1
