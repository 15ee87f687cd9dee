"""What `daskgraph regions` prints and writes."""

from daskgraph.cli.reports import Report
from daskgraph.cli.wording import in_flags
from daskgraph.regions.result import Regions


def report(regions: Regions) -> Report:
    facts = {
        "kind": "regions",
        "mode": str(regions.mode),
        "count": regions.series.shape[-1],
        "variance_kept": regions.variance_kept,
        "links": regions.links.to_dict("records"),
    }
    return Report(in_flags(repr(regions)), facts)


def netcdf_bytes(regions: Regions) -> bytes:
    return bytes(regions.to_dataset().to_netcdf(engine="h5netcdf"))
