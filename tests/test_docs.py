"""The manual's code runs, its links lead somewhere, and its layering holds."""

import ast
import doctest
import importlib
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import daskgraph as dg
from daskgraph.flaws import CATALOGUE

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GUIDES = [page for page in PAGES if page.parent.name != "tutorials"]  # `make docs` runs those
MODULES = sorted((ROOT / "daskgraph").rglob("*.py"))


def code_in(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(code_in, GUIDES)), ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, in_tmp_path):
    names = {}
    for block in code_in(page):
        exec(compile(block, str(page), "exec"), names)
    assert names["dg"] is dg


def test_the_examples_in_docstrings_run(in_tmp_path):
    names = [m.relative_to(ROOT).with_suffix("") for m in MODULES if ">>>" in m.read_text()]
    modules = [importlib.import_module(".".join(name.parts)) for name in names]
    results = [doctest.testmod(module, extraglobs={"dg": dg, "np": np}) for module in modules]
    assert sum(result.attempted for result in results) > 0
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_every_export_is_in_the_api_page():
    page = (ROOT / "docs/api.md").read_text()
    assert [name for name in dg.__all__ if f"`{name}" not in page] == ["__version__"]
    reference = "".join(page.read_text() for page in (ROOT / "docs/reference").glob("*.md"))
    assert set(dg.__all__) - set(re.findall(r":: daskgraph\.(\w+)", reference)) == {"__version__"}


def test_the_table_of_combinations_is_the_codes_own():
    script = runpy.run_path(str(ROOT / "docs/site/combinations.py"))
    assert script["PAGE"].read_text() == script["page"](), "Run docs/site/combinations.py."


def test_every_flaw_is_explained():
    section = (ROOT / "docs/trust.md").read_text().split("## Flaws")[1].split("\n## ")[0]
    explained = re.findall(r'^\| `"(.*?)"` \|', section, re.MULTILINE)
    assert sorted(explained) == sorted({name.partition(":")[0] for name in CATALOGUE})


def test_imports_run_one_way():
    table = (ROOT / "docs/architecture.md").read_text().split("## ")[1]
    rows = [
        re.findall(r"`(\w+)", line.split("|")[1]) for line in re.findall(r"^\| `.*", table, re.M)
    ]
    depth = {name: number for number, names in enumerate(rows) for name in names}
    for module in MODULES:
        own = module.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(module.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("daskgraph"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    if own in depth and name != own and name in depth:
                        assert depth[name] > depth[own] or depth[own] == len(rows) - 1, (
                            module,
                            name,
                        )
        assert own in depth or own.startswith("__")
