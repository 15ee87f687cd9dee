"""Run the tutorials, and check what they claim. With --refresh, also renew what they show.

A tutorial is a Markdown page whose `python` blocks run in order. What a block prints belongs in
the `text` block that follows it, and what it draws in the picture that follows it. A comment
`<!-- check: EXPRESSION -->` holds a claim of the prose, which must be true at that point.
"""

import argparse
import contextlib
import io
import re
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from daskgraph import DaskGraphWarning

PAGES = sorted((Path(__file__).resolve().parents[1] / "tutorials").glob("*.md"))
STEP = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<printed>.*?)^```\n)?"
    r"(?:\n!\[[^]]*\]\((?P<picture>[^)]*)\))?"
    r"|^<!-- check: (?P<claim>.*?) -->",
    re.DOTALL | re.MULTILINE,
)


def run(page: Path, refresh: bool) -> None:
    names: dict[str, object] = {}

    def step(found: re.Match[str]) -> str:
        if found["claim"]:
            if not eval(found["claim"], names):
                raise SystemExit(f"{page.name} no longer holds: {found['claim']}")
            return found[0]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(found["code"], str(page), "exec"), names)
        if bool(plt.get_fignums()) != bool(found["picture"]):
            raise SystemExit(f"In {page.name}, a picture must follow each block that draws one.")
        if refresh and found["picture"]:
            save_small(page.parent / found["picture"])
        plt.close("all")
        if found["printed"] is None:
            return found[0]
        start, stop = (at - found.start() for at in found.span("printed"))
        lines = printed.getvalue().splitlines()
        wrapped = "".join(
            textwrap.fill(line, 88, subsequent_indent="    ") + "\n" for line in lines
        )
        return found[0][:start] + wrapped + found[0][stop:]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = STEP.sub(step, page.read_text())
    if refresh:
        page.write_text(text)


def save_small(path: Path) -> None:
    """Save the current figure in 256 colours, which takes a third of the space."""
    plt.savefig(path, dpi=110, bbox_inches="tight")
    Image.open(path).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, help="by default, all")
    parser.add_argument("--refresh", action="store_true", help="rewrite pictures and printed text")
    arguments = parser.parse_args()
    plt.switch_backend("agg")
    warnings.simplefilter("ignore", DaskGraphWarning)  # the pages print them with the graphs
    for page in arguments.pages:
        print(f"Running {page.name}", flush=True)
        run(page.resolve(), arguments.refresh)
