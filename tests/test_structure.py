"""The package's layering, and that the docs keep up with it."""

import ast
import re

import pytest

import keras_tsad as tsad
from tests.support import ROOT

LEVELS = [
    ["__main__"],
    ["cli"],
    ["tuning", "fleet"],
    ["models"],
    ["streaming", "report", "_plotting", "_scoring", "_alarms", "thresholds"],
    ["layers"],
    ["metrics"],
    ["datasets"],
    ["data"],
    ["errors", "_arguments", "_extras", "_files", "_warnings", "__version__"],
]
LEVEL_OF = {name: level for level, names in enumerate(LEVELS) for name in names}
PAGES = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]


def test_imports_point_down():
    for path in (ROOT / "keras_tsad").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())) if own != "__init__" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("keras_tsad"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert LEVEL_OF[name] >= LEVEL_OF[own], f"{path} imports {name}"


@pytest.mark.parametrize("module", sorted(set(tsad.__all__) - {"read_series"}))
def test_every_public_name_is_documented(module):
    text = "".join(page.read_text() for page in PAGES)
    assert not [name for name in getattr(tsad, module).__all__ if f"`{name}" not in text]


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, f"{page}: {target}#{anchor}"
