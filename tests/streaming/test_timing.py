"""The plan's estimate of the time of a pass, on a machine of a known speed."""

import dask
import pytest
import zarr

import daskgraph as dg


@pytest.fixture(autouse=True)
def known_speed(monkeypatch):
    monkeypatch.setattr("daskgraph.pipeline.time_estimate.operations_per_second", lambda: 1e10)


def plan_maps(count, cores, **options):
    maps = zarr.create_array({}, shape=(count, 721, 1440), chunks=(1, 721, 1440), dtype="f4")
    with dask.config.set(num_workers=cores):
        return dg.plan(maps, sample_dims=0, **options)


def test_wide_modes_take_little_more_than_their_products():
    plan = plan_maps(256, cores=1)
    assert 1 < plan.pass_seconds / (256 * 721 * 1440 * (721 + 1440) / 1e10) < 1.25
    assert f"about {plan.pass_seconds:.0f} s on 1 core" in repr(plan)
    assert plan_maps(256, cores=1, standardize=True).pass_seconds > plan.pass_seconds


def test_cores_shorten_the_pass_as_far_as_there_are_tasks():
    one, two, eight = (plan_maps(256, cores) for cores in (1, 2, 8))
    assert one.tasks == 4
    assert one.pass_seconds == 2 * two.pass_seconds
    assert eight.tasks >= 8
    assert two.pass_seconds / 4 <= eight.pass_seconds < two.pass_seconds / 2
    assert plan_maps(256, 16).tasks < 16  # each would return more than it reads
