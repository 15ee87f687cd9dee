"""A model in words: what it uses, how well it fills, and the reasons to doubt it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from daskgraph.model.training import Trained
from daskgraph.results.reading import preparation_lines

_TEMPLATES = {"covariance": "its covariance", "graph": "its learned graph", "path": "a path"}


def describe(trained: Trained, provenance: Mapping[str, Any]) -> str:
    subject = "a single tensor"
    if provenance["sample_dims"]:
        subject = f"fitted to {provenance['samples_used']:,} of {provenance['samples']:,} samples"
    lines = [
        f"Model of {provenance['variable'] or 'data'}, {subject}",
        *preparation_lines(provenance),
        *_settings(trained, provenance["modes"]),
        *_errors(trained, provenance["units"]),
        *(f"warning: {message}" for message in doubts(trained, provenance)),
    ]
    return "\n  ".join(lines)


def doubts(trained: Trained, provenance: Mapping[str, Any]) -> Iterator[str]:
    for mark in provenance.get("undeclared_marks", ()):
        yield (
            f"The value {mark:g} looks like an undeclared mark for missing data. It was taken as "
            f"observed, which spoils the fill. If it is one, pass missing={mark:.10g}."
        )
    errors = {name: scores["rmse"] for name, scores in trained.scores.items()}
    best = min(errors, key=errors.__getitem__)
    if best != "model":
        yield (
            f"A simple fill would do better: on withheld values, the {best} has an RMSE of "
            f"{errors[best]:.3g}, and the model {errors['model']:.3g}."
        )
    if not provenance["evenly_spaced"]:
        yield (
            "The samples are unevenly spaced, or their dates repeat, so each is filled by itself. "
            "For a better fill, round or resample their times to an even step."
        )


def _settings(trained: Trained, modes: list[str]) -> Iterator[str]:
    choices, observed = trained.choices, trained.fitted.observed
    for mode, size, kind in zip(modes, observed.shape, choices.templates, strict=True):
        yield f"{mode}: {size:,} nodes, with the templates of {_TEMPLATES[kind]}"
    uses = ["square roots"] * choices.square_root + ["neighbours in time"] * choices.timed
    uses += [f"a mean for {choices.level}"] + ["a scale for each node"] * choices.scaled
    yield f"uses {', '.join(uses)}"
    if not observed.all():
        yield f"{np.count_nonzero(~observed):,} cells had no value, and stay missing"


def _errors(trained: Trained, units: str | None) -> Iterator[str]:
    others = dict(trained.scores)
    own = others.pop("model")
    gaps = "gaps like the data's own" if trained.are_own_shapes else "points and short outages"
    yield f"on {own['values']:,} withheld values, in {gaps}:"
    rivals = " and ".join(f"{scores['rmse']:.3g} for the {name}" for name, scores in others.items())
    yield f"  RMSE {own['rmse']:.3g}{f' {units}' if units else ''}, against {rivals}"
    yield f"  the 90% intervals hold {own['coverage']:.0%} of them"
