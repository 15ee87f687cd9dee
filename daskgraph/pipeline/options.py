"""The options of the public functions: their defaults, their flags, and which cannot combine."""

import difflib
import enum
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple, TypedDict, TypeVar, get_args

import numpy as np

from daskgraph import solvers
from daskgraph.cleaning.options import STEPS, Clean, Periods, Regressors, parse_clean
from daskgraph.covariance.merging import CLEANED_AS_A_WHOLE
from daskgraph.errors import InputError, InputTypeError, LimitError, unknown_name
from daskgraph.results.mode_covariances import ModeCovariances
from daskgraph.solvers import Method
from daskgraph.sources.containers.choice import Missing
from daskgraph.sources.lazy_array import Dims, as_names
from daskgraph.sources.stacking import Stack
from daskgraph.storage.location import PathLike

Function = TypeVar("Function", bound=Callable[..., Any])
SearchOption = Literal["auto", "near", "all"]

_USUAL_RESAMPLES, _MOST_RESAMPLES = 50, 100_000


class _Required(enum.Enum):
    REQUIRED = enum.auto()

    def __repr__(self) -> str:
        return "<required for data>"


REQUIRED = _Required.REQUIRED  # None cannot be the default, since it means a single tensor


class Flag(NamedTuple):
    """An option on the command line. `reads` is a key of `READERS`, in cli/flags.py."""

    reads: str
    metavar: str | tuple[str, ...] | None
    help: str


def _option(default: Any, *flag: Any) -> Any:
    return field(default=default, metadata={"flag": Flag(*flag)})


@dataclass(frozen=True)
class Options:
    """Every option. `learn` documents them."""

    sample_dims: Dims = _option(
        REQUIRED, "names", "DIM", "the dimensions that hold repeated observations, such as time"
    )
    variable: Any = _option(
        None,
        "variables",
        "NAME",
        "the variable or column, if several fit; or GROUP/NAME; several become a dimension",
    )
    missing: Missing = _option(
        None, "names", "MARK", "numbers or words that stand for a missing value: --missing -200 MM"
    )
    independent: Hashable = _option(
        None, "text", "NAME", "the sample dimension or coordinate whose members are repeats"
    )
    modes: Dims = _option(
        None, "names", "DIM", "the dimensions to learn (default: all but the sample dimensions)"
    )
    stack: Stack | None = _option(
        None, "stacks", ("MODE", "DIM"), "make one mode of several dimensions: --stack cell lat lon"
    )
    center: bool = _option(True, "switch", None, "do not subtract each cell's mean")
    standardize: bool = _option(False, "switch", None, "divide each cell by its standard deviation")
    clean: Clean = _option(
        False, "steps", "STEP", f"mend the flaws that are found; or just these: {', '.join(STEPS)}"
    )
    periods: Periods = _option(
        None, "periods", "PERIOD", "remove cycles of so many samples, or of durations like 365.25D"
    )
    regressors: Regressors = _option(None, "names", "NAME", "remove what these coordinates explain")
    method: Method = _option("auto", "text", "NAME", f"{', '.join(solvers.METHODS)}; or else auto")
    search: SearchOption = _option(
        "auto", "text", "WHERE", "in a large map, compare cells with near ones or all; or else auto"
    )
    refine: bool = _option(
        False, "switch", None, "read twice more, and let the modes sharpen each other"
    )
    stability: bool | int = _option(
        False, "switch or count", "RESAMPLES", "find the share of resamples that have each edge"
    )
    blocks: int | None = _option(None, "count", "N", "keep N blocks, for learn --stability")
    memory_limit: int | str | None = _option(
        None, "text", "SIZE", "what one task may use, such as 500MB"
    )
    max_nodes: int | None = _option(None, "count", "N", "raise the limit on a mode's size")
    checkpoint: PathLike | None = _option(
        None, "path", "DIR", "keep finished work here, so that the same command resumes"
    )
    storage_options: Mapping[str, Any] | None = None
    progress: bool | None = None
    add_to: ModeCovariances | None = None
    by: Any = None
    of_method: Mapping[str, Any] = field(default_factory=dict)  # such as `threshold`

    @classmethod
    def of(cls, function: Callable, given: Mapping[str, Any], **fixed: Any) -> "Options":
        """Check the keywords that `function` was given, as far as can be done without a source."""
        known = inspect.signature(function).parameters
        others = {name: value for name, value in given.items() if name not in known}
        if others and "method" not in known:
            raise InputTypeError(str(unknown_name("argument", next(iter(others)), known)))
        options = cls(**{k: v for k, v in given.items() if k in known}, **fixed, of_method=others)
        try:
            solvers.check_method(options.method, others)
        except KeyError:
            for name in others:  # a misspelt argument arrives as a method's option
                if difflib.get_close_matches(name, known, 1, 0.7):
                    raise unknown_name("argument", name, known) from None
            raise
        options._check_values()
        options.refuse_conflicts()
        return options

    def _check_values(self) -> None:
        stability, blocks, max_nodes = self.stability, self.blocks, self.max_nodes
        if not isinstance(self.refine, bool | np.bool_):
            raise InputTypeError(f"refine={self.refine!r} must be True or False.")
        if not isinstance(self.search, str) or self.search not in get_args(SearchOption):
            raise unknown_name("search", self.search, get_args(SearchOption))
        if not isinstance(stability, int | np.integer | np.bool_) or stability < 0:
            raise InputError(f"stability={stability!r} must be True, or a number of resamples.")
        if stability > _MOST_RESAMPLES:
            raise LimitError(
                f"stability={stability} is over the limit of {_MOST_RESAMPLES:,} resamples. A "
                "thousand give each edge's share to within 0.02."
            )
        if blocks is not None and (not isinstance(blocks, int | np.integer) or blocks < 2):
            raise InputError(
                f"blocks={blocks!r} cannot be resampled. Ask for 2 or more, such as 20."
            )
        if not isinstance(max_nodes, int | float | np.integer | None):
            raise InputTypeError(f"max_nodes={max_nodes!r} must be a number, such as 20_000.")
        if max_nodes is not None and not max_nodes >= 0:  # NaN would lift every limit
            raise InputError(f"max_nodes={max_nodes!r} must be positive, such as 20_000.")
        if not isinstance(self.add_to, ModeCovariances | None):
            raise InputTypeError("add_to takes covariances. Open saved ones with daskgraph.load.")
        if not isinstance(self.independent, Hashable):
            raise InputTypeError("independent= takes the name of one dimension or coordinate.")

    @property
    def resamples(self) -> int:
        is_switch = isinstance(self.stability, bool | np.bool_)
        return int(self.stability) * (_USUAL_RESAMPLES if is_switch else 1)

    def features(self) -> set[str]:
        """Name what is asked for, in the words of `CONFLICTS`."""
        automatic, steps = parse_clean(self.clean)
        is_given = self.periods is not None or self.regressors is not None
        asked = {
            "a single tensor": self.sample_dims is not REQUIRED and not as_names(self.sample_dims),
            "center=False": not self.center,
            "cleaning": automatic or is_given or set(steps) - {"drivers"},
            'clean=["outages"]': "outages" in steps,
            "independent": self.independent is not None,
            "groups": self.by is not None,
            "stability": self.stability or self.blocks,
            "refine": self.refine,
            'method="local"': self.method == "local",
            'method="biglasso"': solvers.is_joint(self.method),
            'search="near"': self.search == "near",
            "a method's settings": self.method not in ("auto", "local") or self.of_method,
            'clean=["drivers"]': "drivers" in steps,
            "adding to covariances": self.add_to is not None,
        }
        return {feature for feature, is_asked in asked.items() if is_asked}

    def conflict(self, *circumstances: str) -> str | None:
        """Say why these options cannot be used together, or in these circumstances."""
        present = self.features() | set(circumstances)
        return next((why for *pair, why in CONFLICTS if present.issuperset(pair)), None)

    def refuse_conflicts(self, *circumstances: str) -> None:
        if reason := self.conflict(*circumstances):
            raise InputError(reason)


ADDING, FROM_COVARIANCES, LARGE_MODE = "adding to covariances", "saved covariances", "a large mode"
COMPARING = "a comparison"
_NO_SOLVE = "compare tests the strengths, which no solve changes, so it has no use for"
_DIVIDES = "Groups, stability and independent= divide the samples, so they need sample_dims."
_NO_REFINE = 'Use method="auto", or leave refine out.'

# Every pair that is refused, and why. Any other pair works together.
CONFLICTS = [
    (
        "a single tensor",
        "cleaning",
        "Cleaning compares the samples with each other, so it needs sample_dims. A single tensor "
        'can have only clean=["drivers"].',
    ),
    ("a single tensor", "groups", _DIVIDES),
    ("a single tensor", "stability", _DIVIDES),
    ("a single tensor", "independent", _DIVIDES),
    ("center=False", "cleaning", "Cleaning works from each cell's level, so it needs center=True."),
    (
        "refine",
        'method="local"',
        f"refine=True needs each mode's eigenvectors, which 'local' never computes. {_NO_REFINE}",
    ),
    (
        "refine",
        'method="biglasso"',
        f"refine=True solves each mode on its own, and 'biglasso' all together. {_NO_REFINE}",
    ),
    (ADDING, "cleaning", f"Samples that are added cannot be cleaned. {CLEANED_AS_A_WHOLE}"),
    (
        ADDING,
        "independent",
        "Each independent member is centred on the mean of all its samples, so sums of parts do "
        "not add up. Compute the covariances of all members together.",
    ),
    (
        FROM_COVARIANCES,
        "refine",
        "refine=True reads the data again, so it cannot work from covariances. Learn from the "
        "data, or leave refine out.",
    ),
    (
        FROM_COVARIANCES,
        'search="near"',
        "Covariances hold every pair already, so there is no search to shorten. Leave search out.",
    ),
    (
        LARGE_MODE,
        "a single tensor",
        'method="local" could take a mode of this size, but only from data with sample_dims.',
    ),
    (
        LARGE_MODE,
        "stability",
        'method="local" takes a mode of any size only without stability, which would read the data '
        "again for each resample. Its diagnostics.reproducibility says much the same.",
    ),
    (
        LARGE_MODE,
        "refine",
        'method="local" would take it, but finds no eigenvectors, which refine needs.',
    ),
    (
        LARGE_MODE,
        'clean=["outages"]',
        'method="local" keeps no count for each pair of nodes, so it cannot mend outages. Leave '
        '"outages" out of clean.',
    ),
    (
        COMPARING,
        "center=False",
        "Without centring, a change of level would look like a changed graph. Leave center out.",
    ),
    (COMPARING, "refine", f"{_NO_SOLVE} refine. Leave it out."),
    (COMPARING, "stability", f"{_NO_SOLVE} stability. Leave it out."),
    (COMPARING, "a method's settings", f"{_NO_SOLVE} a method or its options. Leave them out."),
    (
        COMPARING,
        'clean=["drivers"]',
        "Each group would have other drivers set aside, and differ for that. Leave them out of "
        "clean, or give them as regressors.",
    ),
]


# Which functions take which options. Type checkers read these, and so does `takes`.


class OpeningOptions(TypedDict, total=False):
    variable: Hashable | Sequence[Hashable]
    missing: Missing
    independent: Hashable
    memory_limit: int | str | None
    storage_options: Mapping[str, Any] | None


class SourceOptions(OpeningOptions, total=False):
    checkpoint: PathLike | None
    progress: bool | None


class ModelOptions(SourceOptions, total=False):
    sample_dims: Dims
    max_nodes: int | None


class DataOptions(ModelOptions, total=False):
    modes: Dims
    stack: Stack | None
    center: bool
    standardize: bool
    clean: Clean
    periods: Periods
    regressors: Regressors


class CovarianceOptions(DataOptions, total=False):
    blocks: int | None
    add_to: ModeCovariances | None


class MethodOptions(TypedDict, total=False):
    threshold: float
    tolerance: float | None
    max_iterations: int
    strength: float
    rounds: int
    normalization: str
    growth: float
    epsilon: float | None
    alpha: float | None
    beta: float | None


class LearnOptions(DataOptions, MethodOptions, total=False):
    method: Method
    search: SearchOption
    refine: bool
    stability: bool | int


def takes(names: Any) -> Callable[[Function], Function]:
    """Spell out a function's `**options` in its signature, for `help` and for `Options.of`."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        own += [
            inspect.Parameter(f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default)
            for f in fields(Options)
            if f.name in names.__annotations__ and f.name not in signature.parameters
        ]
        if "method" in names.__annotations__:
            own.append(rest.replace(annotation=rest.empty))
        function.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
        return function

    return decorate
