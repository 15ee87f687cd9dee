"""Write the page of the options that cannot be combined, from the code's own table."""

from pathlib import Path

from daskgraph.pipeline.options import CONFLICTS

PAGE = Path(__file__).resolve().parents[1] / "reference" / "combinations.md"
START = """# Which options combine

Any two options work together, except the pairs below. Those are refused before the data are summed,
with the message shown. Gaps, `stack`, `standardize`, `missing`, `memory_limit`, checkpoints and
clusters work with every option.

A *single tensor* is `sample_dims=None`. *Cleaning* is `clean=`, `periods=` or `regressors=`.
*Groups* are those of `learn_groups` and `compare`, and *a comparison* is a call of `compare`.
*Adding to covariances* is `add_to=`. A *large mode* has over 10,000 nodes.

<!-- Written by docs/site/combinations.py, from CONFLICTS in daskgraph/pipeline/options.py. -->

| This | With this | Why not |
|---|---|---|
"""


def page() -> str:
    def name(feature: str) -> str:
        is_code = "=" in feature or feature in ("independent", "refine", "stability")
        return f"`{feature}`" if is_code else feature

    rows = sorted(CONFLICTS, key=lambda row: row[0].lower())
    return START + "".join(f"| {name(one)} | {name(other)} | {why} |\n" for one, other, why in rows)


if __name__ == "__main__":
    PAGE.write_text(page())
