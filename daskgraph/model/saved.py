"""A model as a tree of arrays, which a checkpoint or a Zarr store can hold."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from daskgraph.model.covariance import Covariance
from daskgraph.model.fitted import Fitted
from daskgraph.model.fitting import Choices, Scaling
from daskgraph.model.training import Trained
from daskgraph.model.validation import Example


def encode(trained: Trained) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the facts, in the types that JSON has, and the arrays."""
    fitted, covariance = trained.fitted, trained.fitted.covariance
    facts = {
        "choices": asdict(trained.choices),
        "scores": json.dumps(trained.scores),  # as text, since Zarr would sort the keys
        "are_own_shapes": bool(trained.are_own_shapes),
        "is_positive": fitted.is_positive,
        "typical_error": covariance.typical_error,
    }
    arrays = {
        "level": fitted.scaling.level,
        "scale": fitted.scaling.scale,
        "power": covariance.power,
        "band_starts": covariance.band_starts,
        "observed": fitted.observed,
        "widening": fitted.widening,
    }
    arrays |= {f"templates_{axis}": basis for axis, basis in enumerate(covariance.templates)}
    arrays |= {f"example_{name}": values for name, values in vars(trained.example).items()}
    return facts, {name: np.asarray(values) for name, values in arrays.items()}


def decode(facts: Mapping[Any, Any], arrays: Mapping[str, np.ndarray]) -> Trained:
    choices = Choices(**facts["choices"] | {"templates": tuple(facts["choices"]["templates"])})
    templates = tuple(arrays[f"templates_{axis}"] for axis in range(len(choices.templates)))
    fitted = Fitted(
        Scaling(choices.square_root, arrays["level"], arrays["scale"]),
        Covariance(templates, arrays["power"], arrays["band_starts"], facts["typical_error"]),
        arrays["observed"],
        facts["is_positive"],
        arrays["widening"],
    )
    example = Example(*(arrays[f"example_{name}"] for name in Example.__dataclass_fields__))
    return Trained(fitted, choices, json.loads(facts["scores"]), example, facts["are_own_shapes"])
