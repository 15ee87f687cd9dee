"""Archives, references, and files of other kinds."""

import gc
import pickle
import shutil

import fsspec
import numpy as np
import pytest
from stations import FRAME, STATIONS, VALUES, check, covariances, no_warnings, refused, saved
from truth import write_zarr

pytestmark = no_warnings


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def packed(folder):
    return shutil.make_archive(folder.parent / "data", "zip", folder)


def test_netcdf_files_in_an_archive_of_any_name(folder):
    STATIONS[:50].to_netcdf(folder / "b.nc")
    STATIONS[50:].to_netcdf(folder / "a", format="NETCDF3_CLASSIC")
    (folder / "README.txt").write_text("Two files")
    archive = packed(folder)
    check(archive)
    check(shutil.copy(archive, folder.parent / "download.nc"))
    check(f"zip://[ab]*::{archive}")
    check(f"zip://::{archive}")
    check(f"zip://b.nc::{archive}", VALUES[:50])
    refused("Nothing was found", f"zip://c.nc::{archive}")
    sent = pickle.dumps(covariances(archive, compute=False))
    gc.collect()
    np.testing.assert_allclose(pickle.loads(sent).compute()["station"], np.cov(VALUES.T, ddof=0))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_zipped_zarr_folder(folder, zarr_format, tmp_path):
    write_zarr(STATIONS, folder / "x.zarr", (50, 5), zarr_format)
    check(archive := packed(folder), checkpoint=tmp_path / "work")
    check(f"zip://x.zarr::{archive}")
    check(f"zip://x.zarr/v::{archive}")


def test_zipped_and_remote_tables(folder):
    FRAME.to_csv(folder / "x.csv")
    FRAME.to_parquet(parquet := folder.parent / "x.parquet")
    for path in (packed(folder), folder / "x.csv", parquet):
        url = f"memory://{folder.parent.name}/{str(path).rpartition('/')[2]}"
        fsspec.filesystem("memory").put_file(path, url)
        check(path)
        check(url)


def test_several_candidates_are_listed(folder):
    saved(folder, [STATIONS, (2 * STATIONS).rename("w")])
    check(packed(folder), 2 * VALUES, variable="w")
    refused("holds 'part0.nc', 'part1.nc'.*'zip://part0.nc::", packed(folder))
    saved(folder, [STATIONS, 2 * STATIONS])
    refused("holds 'part0.nc', 'part1.nc'", packed(folder))


def test_references(folder):
    path = write_zarr(STATIONS, folder / "x.zarr", (50, 5), zarr_format=2)
    references = {str(f.relative_to(path)): [str(f)] for f in path.rglob("*") if f.is_file()}
    check("reference://", storage_options={"fo": references})


def test_other_sound_files_say_what_to_type(folder):
    np.save(folder / "x.npy", VALUES)
    np.savez(folder / "x.npz", v=VALUES)
    FRAME.to_json(folder / "x.json")
    FRAME.to_feather(folder / "x.feather")
    for suffix, fix in {
        "npy": "numpy.load",
        "npz": "'v.npy'",
        "json": "reference://",
        "feather": "read_feather",
    }.items():
        assert "damaged" not in refused(fix, folder / f"x.{suffix}")
