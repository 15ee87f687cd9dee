"""Reword the library's messages, which speak of keywords, for someone who typed flags."""

import re

from daskgraph.cleaning.options import STEPS

_PHRASES = {
    "sample_dims=None": "--single-tensor",
    "center=False": "--no-center",
    "center=True": "centring",
    "standardize=True": "--standardize",
    "standardize=False": "no --standardize",
    "clean=True": "--clean",
    **{f'clean=["{step}"]': f"--clean {step}" for step in STEPS},
    "overwrite=True": "--overwrite",
    "stability=True": "--stability",
    "refine=True": "--refine",
    "variable=,": "--variable,",
    "in modes": "in --modes",
    "out of modes": "out of --modes",
    "Pass center": "Pass --no-center",
    "Pass standardize": "Pass --standardize",
    "mode_covariances": "'daskgraph covariances'",
    "learn()": "'daskgraph learn'",
}
_KEYWORDS = ("sample_dims", "memory_limit", "max_nodes", "storage_options")
_WORDS = (
    "variable",
    "missing",
    "independent",
    "modes",
    "clean",
    "periods",
    "regressors",
    "method",
    "search",
    "blocks",
    "stability",
    "checkpoint",
)  # flags if "=" follows
_PATTERN = re.compile(
    r"(?P<users>(?<!\w)'[^']*'|(?<!\w)\"[^\"]*\"|(?<!\S)\S*/\S*)"  # names and paths stay as typed
    rf"|(?<![\w-])(?:(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})(?!\w)"
    rf"|(?P<keyword>{'|'.join(_KEYWORDS)}|(?:{'|'.join(_WORDS)})(?==))\b(?P<equals>=)?)"
)


def in_flags(message: str) -> str:
    message = re.sub(r"(?<=missing=)\[([^]]*)]", lambda m: m[1].replace(",", ""), message)
    return _PATTERN.sub(_reword, message)


def _reword(match: re.Match[str]) -> str:
    if match["keyword"]:
        return "--" + match["keyword"].replace("_", "-") + (" " if match["equals"] else "")
    return match["users"] or _PHRASES[match["phrase"]]
