"""Whatever way a prior is stored, netCDF4 reads the written analysis back."""

import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxda as da
from jaxda.io.grids.file_sets import replacing_all
from tests.earth import LETKF, MEMBERS, globe, letkf, reports

PRIOR = globe()[["t"]]
TABLE = reports(12, lat=(-50, 90), names=["t"], t=284.0)


def store(path, values, rng):
    """Pack the values in a random legal way. Gives the greatest value that the file allows."""
    dtype = np.dtype(rng.choice(["i1", "i2", "i4", "u1", "u2"]))
    unsigned = dtype.kind == "i" and rng.random() < 0.5
    kind = np.dtype(f"u{dtype.itemsize}") if unsigned else dtype
    low, high = np.iinfo(kind).min + 2, np.iinfo(kind).max - 2
    fill = rng.choice([None, np.iinfo(kind).min, np.iinfo(kind).max, (low + high) // 2])
    real = np.float64 if dtype.itemsize == 4 else rng.choice([np.float32, np.float64])
    share, sign = rng.choice([0.98, 0.5]), rng.choice([1, -1])
    scale = real(sign * np.ptp(values) / (share * (high - low)))
    offset = real((values.max() + values.min()) / 2 - float(scale) * (low + high) / 2)
    raw = np.rint((values - float(offset)) / float(scale)).astype(kind)

    def signed(numbers):
        return np.array(numbers, kind).view(dtype)

    if fill is not None:
        raw[raw == fill] += 1
        raw[:, 0, :2] = fill
    attributes = {"scale_factor": scale, "add_offset": offset, "actual_range": real([0, 1])}
    attributes |= {"_Unsigned": "true"} if unsigned else {}
    ranged, top = rng.integers(4), np.inf
    if ranged == 1:
        attributes["valid_range"] = signed([low, high])
    elif ranged == 2:
        attributes |= {"valid_min": signed(low), "valid_max": signed(high)}
    elif ranged == 3 and share == 0.5:
        ends = np.array([0.8 * low + 0.2 * high, 0.2 * low + 0.8 * high]).astype(kind)
        attributes["valid_range"], top = signed(ends), max(float(offset) + float(scale) * ends)
    with netCDF4.Dataset(path, "w") as file:
        for name in ("member", "lat", "lon"):
            file.createDimension(name, PRIOR.sizes[name])
            file.createVariable(name, "f8", name)[:] = PRIOR[name]
        code = False if fill is None else signed(fill)
        variable = file.createVariable("t", dtype, PRIOR["t"].dims, fill_value=code)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[:] = raw.view(dtype)
    return top


def read(path):
    with netCDF4.Dataset(path) as file, warnings.catch_warnings(action="ignore"):
        assert not any("_FillValue" in file[name].ncattrs() for name in ("lat", "lon"))
        return np.ma.filled(file["t"][:].astype(float), np.nan), file["t"].__dict__


@pytest.mark.filterwarnings("ignore:.*beyond the valid range")
@pytest.mark.parametrize("seed", range(40))
def test_any_packing_reads_back_to_within_one_step(seed, tmp_path):
    path, out = tmp_path / "prior.nc", tmp_path / "analysis.nc"
    top = store(path, PRIOR["t"].values, np.random.default_rng(seed))
    values, attributes = read(path)
    prior = [path, xr.load_dataset(path), xr.load_dataset(path, mask_and_scale=False)][seed % 3]
    da.analyze(prior, TABLE, LETKF, out=out, gate=None)
    found, written = read(out)
    plain = PRIOR.copy(data={"t": values})
    expected = da.analyze(plain, TABLE, LETKF, gate=None).ensemble["t"].values
    assert np.nanmax(expected) > np.nanmax(values) + 0.5
    step = abs(written.get("scale_factor", attributes["scale_factor"]))
    # In float32, netCDF4's own unpacking rounds too.
    np.testing.assert_allclose(found, np.minimum(expected, top), rtol=4e-7, atol=step)
    ends = np.nanmin(found), np.nanmax(found)
    np.testing.assert_allclose(written["actual_range"], ends, rtol=4e-7)


def test_a_range_that_arithmetic_left_behind_hides_nothing(tmp_path):
    prior = PRIOR.assign(t=PRIOR["t"].assign_attrs(valid_range=np.array([-127, 127], "i1")))
    da.analyze(prior, TABLE, LETKF, out=tmp_path / "out.nc", gate=None)
    np.testing.assert_allclose(read(tmp_path / "out.nc")[0], letkf(PRIOR, TABLE)["t"])


@pytest.mark.parametrize("out", [None, "joined.nc", "folder"])
def test_times_in_months_and_members_that_are_packed_differently(out, tmp_path):
    paths = [tmp_path / f"m{k}.nc" for k in range(MEMBERS)]
    months = {"units": "months since 2000-01-01"}
    for k, path in enumerate(paths):
        member = PRIOR.isel(member=k, drop=True).assign(count=("n", [10.0**k]))
        member = member.assign_coords(time=((), 3.0, months))
        packing = {"dtype": "i2", "scale_factor": 10.0 ** (k - 3), "_FillValue": -1}
        plain = {name: {"_FillValue": None} for name in ("lat", "lon")}
        member.to_netcdf(path, encoding={"count": packing} | plain)
    found = da.analyze(
        paths, TABLE, LETKF, out=out and tmp_path / out, gate=None, state="t"
    ).ensemble
    found.to_netcdf(tmp_path / "again.nc")
    np.testing.assert_allclose(read(tmp_path / "again.nc")[0], letkf(PRIOR, TABLE)["t"])
    again = xr.load_dataset(tmp_path / "again.nc", decode_times=False)
    np.testing.assert_allclose(again["count"].squeeze(), 10.0 ** np.arange(MEMBERS))
    assert again["time"].attrs["units"].startswith("months")


class Killed(BaseException):
    """After this, as after a kill, no file can be renamed."""


@pytest.mark.parametrize("lasts", [True, False], ids=["killed", "interrupted"])
@pytest.mark.parametrize("renames", range(5))
def test_old_and_new_members_never_stand_side_by_side(renames, lasts, tmp_path, monkeypatch):
    paths, notice = [tmp_path / f"m{k}.nc" for k in range(3)], tmp_path / "analysis.incomplete.txt"

    def write(text):
        with replacing_all(paths, notice) as drafts:
            for draft in drafts:
                draft.write_text(text)

    def replace(path, target, done=iter(range(99)), rename=Path.replace):  # noqa: B008
        if (count := next(done)) == renames or (lasts and count > renames):
            raise Killed
        return rename(path, target)

    write("old")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace)
        with pytest.raises(Killed):
            write("new")
    there = [path.read_text() for path in tmp_path.glob("*.nc")]
    assert len(set(there)) == 1
    assert len(there) == len(paths) or notice.exists()
    if notice.exists():
        with pytest.raises(da.InputError, match="members may be missing"):
            da.analyze(list(tmp_path.glob("*.nc")), pd.DataFrame(), LETKF)
    write("again")
    assert sorted(tmp_path.iterdir()) == paths


def test_a_fill_value_beyond_its_type_hides_no_value(tmp_path):
    prior = PRIOR.assign(depth=("lat", np.arange(7.0)))
    prior["depth"].encoding = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": 1e37}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        da.analyze(prior, TABLE, LETKF, out=tmp_path / "out.nc", gate=None)
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc")["depth"], np.arange(7))
