"""The layers of docs/architecture.md."""

import ast

from support import ROOT

LAYERS = [
    {"errors", "markup"},
    {"tables", "datasets"},
    {"numeric"},
    {"families"},
    {"measurement", "mechanisms"},
    {"symbolic"},
    {"fitting"},
    {"model", "results", "large"},
    {"inference", "sensitivity", "bayes", "longitudinal", "continuous"},
    {"plots", "course", "cli", "__init__", "__main__"},
]
LAYER = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_a_package_imports_only_from_its_own_layer_and_those_before_it():
    for path in (ROOT / "symcat").rglob("*.py"):
        own = path.relative_to(ROOT / "symcat").parts[0].removesuffix(".py")
        for name in imports(path):
            if name.startswith("symcat.") and name != "symcat.__version__":
                assert LAYER[name.split(".")[1]] <= LAYER[own], f"{path} imports {name}"


def test_the_numeric_package_never_imports_sympy():
    for path in (ROOT / "symcat/numeric").glob("*.py"):
        for name in imports(path):
            assert name.split(".")[0] not in ("sympy", "symcat") or ".numeric." in name
