"""The errors and the warning that daskgraph raises, and wording that they share."""

import difflib
import importlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from types import ModuleType
from typing import Any

from dask.utils import parse_bytes


class DaskGraphError(Exception):
    """Base of every error about input. Each also derives from the matching built-in."""


class InputError(DaskGraphError, ValueError):
    """A value, or the data, cannot be used."""


class InputTypeError(InputError, TypeError):
    """An argument, or the data's values, are of the wrong type."""


class UnknownNameError(InputError, KeyError):
    """No variable, dimension, mode, node or method has this name."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would quote the whole message


class LimitError(InputError, MemoryError):
    """The work would pass a size limit or the memory budget."""


class MissingPathError(DaskGraphError, FileNotFoundError):
    """Nothing is at this path."""


class OutputExistsError(DaskGraphError, FileExistsError):
    """Saving would replace something."""


class StorageError(DaskGraphError, OSError):
    """Reading or writing failed."""


class MissingExtraError(DaskGraphError, ImportError):
    """An optional dependency is not installed."""


class DaskGraphWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""


def listing(items: Iterable[Any], most: int = 8, labels: Sequence[object] | None = None) -> str:
    """Quote the first few items, or with `labels` those at these places, and count the rest."""
    items = list(items)
    names = [repr(item if labels is None else labels[item]) for item in items[:most]]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(names) + rest if names else "none"


def unknown_name(kind: str, name: object, known: Iterable[object]) -> UnknownNameError:
    """Build the error that lists what there is, and the nearest name."""
    known = list(known)
    by_lower_case = {str(item).lower(): item for item in known}
    wanted = str(name).lower()
    abridged = [text for text in by_lower_case if len(text) > 2 and wanted.startswith(text)]
    nearest = difflib.get_close_matches(wanted, abridged or by_lower_case, n=1, cutoff=0.4)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    return UnknownNameError(
        f"There is no {kind} {name!r}. Choose from: {listing(known, 20)}.{hint}"
    )


def parse_size(memory_limit: int | str) -> int:
    with suppress(ValueError, TypeError, AttributeError, OverflowError):
        if (size := int(parse_bytes(memory_limit))) > 0:
            return size
    raise InputError(f"memory_limit={memory_limit!r} is not a size. Give one such as '500MB'.")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, from daskgraph's {extra!r} extra. "
            f'In a clone of daskgraph, run: pip install ".[{extra}]"'
        ) from error
