"""Find the stores, NetCDF files and tables in a zip file."""

from collections.abc import Sequence
from posixpath import basename, dirname

from daskgraph.errors import InputError, listing
from daskgraph.sources.files import SIGNATURES, Kind, kind_of, suffix_kind
from daskgraph.storage.location import Location, natural_order

_ZARR_ROOTS = ("zarr.json", ".zgroup", ".zarray")
_ADVICE = {
    "xl/workbook.xml": "It is a spreadsheet: save it as CSV, or pass pandas.read_excel(path).",
    ".npy": "It holds NumPy arrays: pass numpy.load(path)[name].",
}


def unpack(location: Location, kind: Kind) -> list[tuple[Location, Kind]]:
    """Return what an archive holds, without extracting it. Any other file stands for itself."""
    if kind is not Kind.ZIP:
        return [(location, kind)]
    with location.faults("open", "Check that the archive is whole."):
        filesystem = location.member("").resolve()[0]
        every = filesystem.find("")
    # macOS adds a hidden twin of each file.
    paths = [name for name in every if not name.startswith("__MACOSX")]
    stores = {dirname(path) for path in paths if basename(path) in _ZARR_ROOTS}
    if "" in stores:
        return [(location, Kind.ZARR)]
    kinds = {store: Kind.ZARR for store in stores if dirname(store) not in stores}
    loose = [path for path in paths if not basename(path).startswith(".")]

    def kind_of_member(name: str) -> Kind | None:
        with location.faults("open", "Check that the archive is whole."):
            return suffix_kind(name) or SIGNATURES.get(filesystem.head(name, 4))

    # The text that comes with arrays or with CSV files is a note, such as README.txt.
    for wanted in (Kind.NETCDF, Kind.PARQUET, Kind.TEXT):
        kinds = kinds or {name: wanted for name in loose if kind_of_member(name) is wanted}
    names = [name for name in kinds if not name.lower().endswith(".txt")] or list(kinds)
    if not names:
        advice = (text for end, text in _ADVICE.items() if any(n.endswith(end) for n in loose))
        raise InputError(
            f"The archive {location} has no Zarr store, NetCDF file or table. It holds: "
            f"{listing(loose)}. {next(advice, 'Unpack it, and open what it holds with xarray.')}"
        )
    members = [location.member(name) for name in sorted(names, key=natural_order)]
    return [(member, kind_of(member)) for member in members]


def contents(members: Sequence[Location]) -> str:
    """Say what an archive holds, and how to name one file in it."""
    names = [str(member).partition("://")[2].partition("::")[0] for member in members]
    return (
        f"The archive holds {listing(names, 20)}. Choose with variable=, or name one of them, as "
        f"in {str(members[0])!r}."
    )
