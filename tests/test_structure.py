"""The package's layering, and that the docs keep up with it."""

import ast
import graphlib
import re
from collections import Counter

import pytest

import keras_tsad as tsad
from benchmarks import ablation
from tests.support import ROOT

LEVELS = [
    ["__main__"],
    ["cli"],
    ["tuning", "wrappers", "fleet", "_scanning", "_scoreboard"],
    ["_pool", "_workers"],
    ["models"],
    ["_auto", "streaming"],
    ["_formats"],
    ["_fitting", "report"],
    ["_scoring"],
    ["_report"],
    ["_alarms"],
    ["thresholds"],
    ["layers"],
    ["metrics"],
    ["datasets"],
    ["_reading"],
    ["_series"],
    ["errors", "_arguments", "_files", "_upstream", "_messages", "_version"],
]
LEVEL_OF = {name: level for level, names in enumerate(LEVELS) for name in names}
PAGES = [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]


MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "keras_tsad").rglob("*.py")
}


def imports_of(module):
    """Those in functions and under `TYPE_CHECKING` too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for inner in (f"{node.module}.{alias.name}" for alias in node.names):
                yield inner if inner in MODULES else node.module


def test_imports_point_down():
    for module in MODULES.keys() - {"keras_tsad"}:
        for name in set(imports_of(module)) & MODULES.keys() - {"keras_tsad"}:
            levels = [LEVEL_OF[one.split(".")[1]] for one in (module, name)]
            assert levels[0] <= levels[1], f"{module} imports {name}"


def test_no_modules_import_each_other():
    graph = {module: set(imports_of(module)) & MODULES.keys() for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_only_one_module_imports_the_insides_of_keras():
    inside = {m for m in MODULES if any(".src" in name for name in imports_of(m))}
    assert inside == {"keras_tsad._upstream"}


def test_a_paper_needs_nothing_of_the_default_detector_or_of_other_papers():
    needed, waiting = set(), [tsad.models.TCN.__module__]
    while waiting:
        needed.add(module := waiting.pop())
        waiting += set(imports_of(module)) & MODULES.keys() - needed - {"keras_tsad"}
    assert "keras_tsad.layers._tcn_block" in needed
    foreign = "._auto", "._clustering", "._dilated_rnn", "._sparse_dense"
    assert not [module for module in needed if any(name in module for name in foreign)]


def test_no_file_passes_500_lines():
    assert not [name for name, path in MODULES.items() if path.read_text().count("\n") > 500]


@pytest.mark.parametrize("module", sorted(set(tsad.__all__) - {"read_series", "scan"}))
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


def classes():
    for path in MODULES.values():
        yield from (n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ClassDef))


def test_no_class_has_more_than_45_methods():
    for node in classes():
        assert sum(isinstance(member, ast.FunctionDef) for member in node.body) <= 45, node.name


def test_every_named_number_is_used():
    source = "".join(path.read_text() for path in MODULES.values())
    names = [name.rpartition(".")[2] for name in ablation.constants()]
    uses = Counter(re.findall(r"\b[A-Z_]+\b", source))
    assert len(names) > 100 and not [x for x in names if uses[x] <= names.count(x)]
