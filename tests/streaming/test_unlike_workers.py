"""Workers that have not come yet, or that lack what the client has."""

import json
import os

import distributed
import processes
import pytest
import zarr
from stations import STATIONS, check, refused

import daskgraph as dg
from daskgraph.runtime.scheduler import memory_per_task


class OlderRelease(distributed.WorkerPlugin):
    def setup(self, worker):
        dg.__version__ = "0.0.1"


class StoreOfOneProcess(zarr.storage.MemoryStore):
    """Opens as it is unpickled, as fsspec's stores do, and can only in the process that made it."""

    def __getstate__(self):
        return vars(self) | {"owner": vars(self).get("owner", os.getpid())}

    def __setstate__(self, state):
        if state["owner"] != os.getpid():
            raise FileNotFoundError("not here")
        vars(self).update(state)


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:.*some workers do not")
def test_a_worker_is_named_and_outlives_a_store_that_it_cannot_open(tmp_path, monkeypatch):
    STATIONS.to_zarr(root := tmp_path / "a.zarr", zarr_format=2)
    files = filter(os.path.isfile, root.rglob("*"))
    references = {str(path.relative_to(root)): [str(path)] for path in files}
    (tmp_path / "references.json").write_text(json.dumps({"version": 1, "refs": references}))
    array = zarr.create_array(StoreOfOneProcess(), data=STATIONS.values)
    with (
        processes.scheduler() as cluster,
        processes.worker(cluster.scheduler_address, [OlderRelease()]),
        distributed.Client(cluster) as client,
    ):
        client.wait_for_workers(1)
        (address,) = client.nthreads()
        refused("A worker on .* could not open", array, sample_dims=0)
        monkeypatch.chdir(tmp_path)
        with pytest.warns(dg.DaskGraphWarning, match=f"{address} has 0.0.1"):
            check("reference://", storage_options={"fo": "references.json"})


def test_the_budget_before_any_worker_has_joined():
    with processes.scheduler(memory_limit="400MB", threads_per_worker=2) as cluster:
        with distributed.Client(cluster):
            assert memory_per_task() == 80e6
        says_so = pytest.warns(dg.DaskGraphWarning, match="taken to have 1.00 GiB")
        with distributed.Client(cluster.scheduler_address), says_so:
            assert memory_per_task() == int(0.4 * 2**30)
