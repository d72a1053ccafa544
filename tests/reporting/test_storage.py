import datetime as dt
import decimal
import enum
import errno
import os
import pickle

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gibbsmith as gs
from gibbsmith.core import compat, encoding, results
from gibbsmith.reporting import storage
from tests.models.toy import Toy

Y = np.random.default_rng(0).normal(size=12)

LABELS = {
    "text": ["b", "a", "007"],
    "awkward text": ["<script>", "a\0b/c", "日本 🌧"],
    "integers": [3, 1, 2**40],
    "floats": [0.1, 2.0, -1e-30],
    "booleans": [True, False, True],
    "mixed": [1, "1", (1, "x")],
    "tuples": [(1, "a"), (1, "b"), (2, "a")],
    "dates": [dt.date(2020, 1, d) for d in (1, 2, 3)],
    "timestamps": list(pd.date_range("2020-01-01", periods=3)),
    "zoned": list(pd.date_range("2020-03-28", periods=3, tz="Europe/Paris")),
    "durations": list(pd.to_timedelta([1, 2, 90], "s")),
    "periods": list(pd.period_range("2020-01", periods=3, freq="M")),
    "intervals": list(pd.interval_range(0, 3)),
    "decimals": [decimal.Decimal(text) for text in ("0.10", "2", "3.5")],
}


def quick(model):
    return model.fit(draws=50, tune=0, chains=2, random_seed=1)


@pytest.fixture(scope="module")
def fit():
    return quick(Toy(Y, ["a", "b", "c"] * 4))


@pytest.fixture
def saved(fit, tmp_path):
    gs.save(fit, tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def assert_same(first, second):
    assert set(compat.group_names(first)) == set(compat.group_names(second))
    for name, group in compat.groups_of(first).items():
        xr.testing.assert_identical(group, compat.group(second, name))


@pytest.mark.slow
@pytest.mark.both_stacks
@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_come_back_with_their_types(labels, tmp_path):
    model = Toy(Y, pd.Series(labels * 4))
    idata = quick(model)
    gs.save(idata, tmp_path / "fit.nc")
    rebuilt, loaded = gs.load(tmp_path / "fit.nc")
    assert_same(idata, loaded)
    before = [(type(label), label) for label in model._definition.labels]
    assert [(type(label), label) for label in rebuilt._definition.labels] == before
    coordinate = compat.group(loaded, "posterior").indexes["group"]
    assert [(type(label), label) for label in coordinate] == before
    xr.testing.assert_equal(rebuilt.log_likelihood(loaded), model.log_likelihood(loaded))


@pytest.mark.slow
def test_a_hundred_thousand_labels_fit_in_a_file(tmp_path):
    labels = [(k, "x") for k in range(100_000)]
    group = xr.Dataset(coords={"many": pd.Index(labels, tupleize_cols=False)})
    encoding.pack_group(group).to_netcdf(tmp_path / "many.nc", engine="h5netcdf")
    assert (
        list(encoding.unpack_group(xr.load_dataset(tmp_path / "many.nc")).indexes["many"]) == labels
    )


def test_what_the_user_added_is_saved_too(fit, tmp_path):
    extra = xr.Dataset(
        {"(mg)": ("_depth", [1.0, np.nan], {"units": "days since 2000-01-01"}), 7: ((), True)},
        {"site name": ("_depth", ["x", "y"])},
        {"none": None, "flag": True, "nested": {"a": [1, (2,)]}, "empty": "", "one": np.ones(1)},
    )
    idata = results.with_groups(fit, notes=extra)
    idata.attrs["author"] = "me"
    gs.save(idata, tmp_path / "fit.nc")
    _, loaded = gs.load(tmp_path / "fit.nc")
    assert_same(idata, loaded)
    assert loaded.attrs == idata.attrs


def test_a_loaded_fit_can_be_saved_over_its_own_file(fit, saved):
    gs.save(gs.load(saved)[1], saved)
    assert_same(fit, gs.load(saved)[1])


def test_plain_arviz_opens_the_file(fit, saved):
    plain = az.from_netcdf(saved)
    pd.testing.assert_frame_equal(pd.DataFrame(az.summary(plain)), pd.DataFrame(az.summary(fit)))
    assert plain.attrs["gibbsmith_format"] == storage.FORMAT


def test_a_label_that_needs_code_is_refused_not_turned_into_text(tmp_path):
    colour = enum.Enum("Colour", "RED GREEN")
    with pytest.raises(gs.InputError, match="holds a Colour"):
        gs.save(quick(Toy(Y, list(colour) * 6)), tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("failure", [OSError("No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_whole(fit, saved, monkeypatch, failure):
    before, pack = saved.read_bytes(), encoding.pack_group

    def fail_late(group):
        if "y" in group:
            raise failure
        return pack(group)

    monkeypatch.setattr(encoding, "pack_group", fail_late)
    with pytest.raises(gs.InputError if isinstance(failure, OSError) else KeyboardInterrupt):
        gs.save(fit, saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("name", ["fit.nc", "report.html"])
def test_a_file_that_cannot_be_replaced_is_named_and_stays_whole(fit, tmp_path, monkeypatch, name):
    def in_use(*_):
        raise PermissionError(errno.EACCES, "The file is being used by another process")

    path = tmp_path / name
    path.write_text("old")
    monkeypatch.setattr(os, "replace", in_use)
    with pytest.raises(gs.InputError, match=rf"{name}: Permission denied.*another program"):
        (gs.save if name == "fit.nc" else gs.report)(fit, path)
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


def test_a_disk_that_fills_up_gives_an_error_and_no_crash(fit, saved):
    resource, before = pytest.importorskip("resource"), saved.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
        with pytest.raises(gs.InputError, match="File too large"):
            gs.save(fit, saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert saved.read_bytes() == before


def test_saving_keeps_a_link_and_the_permissions(fit, saved):
    saved.chmod(0o640)
    link = saved.with_name("link.nc")
    link.symlink_to(saved)
    gs.save(fit, link)
    assert link.is_symlink()
    assert os.stat(saved).st_mode & 0o777 == 0o640


@pytest.mark.parametrize(("name", "cause"), [(".", "is a folder"), ("no/fit.nc", "no folder")])
def test_a_bad_path_is_refused(fit, tmp_path, name, cause):
    with pytest.raises(gs.InputError, match=cause):
        gs.save(fit, tmp_path / name)


def test_only_a_fit_can_be_saved(fit, tmp_path):
    with pytest.raises(gs.InputError, match="got a Toy"):
        gs.save(Toy(Y), tmp_path / "fit.nc")
    bare = compat.make_result({"posterior": compat.group(fit, "posterior").drop_attrs()})
    with pytest.raises(gs.InputError, match="does not come from a gibbsmith model"):
        gs.save(bare, tmp_path / "fit.nc")


@pytest.mark.parametrize("share", [0, 0.0001, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_named_as_such(saved, share):
    whole = saved.read_bytes()
    saved.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(gs.InputError, match="truncated"):
        gs.load(saved)


def test_a_flipped_bit_in_the_draws_is_noticed(fit, saved):
    whole = bytearray(saved.read_bytes())
    whole[whole.index(results.chains_of(fit, "mean")[0, 0].tobytes())] ^= 1
    saved.write_bytes(whole)
    with pytest.raises(gs.InputError, match="damaged"):
        gs.load(saved)


def test_foreign_files_are_named_as_such(fit, tmp_path):
    path = tmp_path / "other.nc"
    with pytest.raises(gs.InputError, match="No such file"):
        gs.load(path)
    path.write_bytes(pickle.dumps(fit))
    with pytest.raises(gs.InputError, match="not a netCDF-4 file"):
        gs.load(path)
    xr.Dataset({"a": ("x", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(gs.InputError, match=r"gs\.save did not write it"):
        gs.load(path)


@pytest.mark.parametrize(
    ("group", "key", "value", "cause"),
    [
        ("/", "gibbsmith_format", storage.FORMAT + 1, "newer gibbsmith"),
        ("posterior", "model", "os.system", "not defined here"),
        ("posterior", "settings", '{"eval":["1"]}', "damaged"),
    ],
)
def test_an_edited_file_is_refused(saved, group, key, value, cause):
    with h5py.File(saved, "a") as file:
        file[group].attrs[key] = value
    with pytest.raises(gs.InputError, match=cause):
        gs.load(saved)
