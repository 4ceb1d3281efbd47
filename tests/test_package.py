"""The package as a whole: what its modules may import, and an unbuilt checkout."""

import ast
import shutil
import subprocess
import sys
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import resolve_name
from pathlib import Path

import pytest

import skkaczmarz

PACKAGE = Path(skkaczmarz.__file__).parent

# A module imports only from its own layer and later ones.
LAYERS = [
    {"__init__"},
    {"_estimators", "_functions"},
    {"_solvers"},
    {"_design"},
    {"_data"},
    {"_kernels"},
    {"_utils", "_check_build"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imported_names(path):
    """Yield the full dotted name of everything that a source file imports."""
    package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.fixture(scope="module")
def imports():
    """Pairs of a file, relative to the package, and the parts of a name it imports."""
    return [
        (path.relative_to(PACKAGE), name.split("."))
        for path in PACKAGE.rglob("*.py")
        for name in imported_names(path)
    ]


def layer_of(path):
    return path.parts[0].removesuffix(".py")


def test_imports_point_one_way(imports):
    ours = [(path, name) for path, name in imports if name[0] == "skkaczmarz"]
    upward = [
        (path, name) for path, name in ours if DEPTH[name[1]] < DEPTH[layer_of(path)]
    ]
    assert ours and not upward


def test_only_the_estimators_know_of_scikit_learn(imports):
    layers = {layer_of(path) for path, name in imports if name[0] == "sklearn"}
    assert layers == {"_estimators"}


def test_only_public_names_of_other_packages_are_imported(imports):
    private = [
        (path, name)
        for path, name in imports
        if name[0] not in ("skkaczmarz", "__future__")
        and any(part.startswith("_") for part in name)
    ]
    assert not private


def test_there_is_no_undeclared_dependency(imports):
    packages = {name[0] for _, name in imports} - sys.stdlib_module_names
    required = {"skkaczmarz", "numpy", "scipy", "sklearn", "joblib"}
    assert packages - required == {"dask", "matplotlib", "threadpoolctl"}  # optional


def test_an_unbuilt_checkout_says_how_to_build_it(tmp_path):
    compiled = shutil.ignore_patterns(*(f"*{suffix}" for suffix in EXTENSION_SUFFIXES))
    checkout = shutil.copytree(PACKAGE, tmp_path / "skkaczmarz", ignore=compiled)
    (checkout / "_kernels" / "rk.pyx").touch()  # a wheel leaves the sources out

    # -S hides all installed packages, as on a machine where nothing is set up yet.
    command = [sys.executable, "-E", "-S", "-c", "import skkaczmarz"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    message = result.stderr.splitlines()[-1]
    assert message.startswith("ImportError: The kernels of skkaczmarz")
    assert "pip install -e ." in message
