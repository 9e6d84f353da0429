"""Imports go one way, and the numerics know nothing of files, messages or the command line."""

import ast
from functools import cache
from pathlib import Path

import pytest

import mfvdm_cli

PACKAGE = Path(mfvdm_cli.__file__).parent
LAYERS = [  # from the top
    {"__main__", "api"},
    {"commands"},
    {"pipeline"},
    {"store"},
    {"preparation"},
    {"report"},
    {"runtime"},
    {"files"},
    {"simulation"},
    {"selection"},
    {"volume"},
    {"classes"},
    {"calibration"},
    {"matching"},
    {"diffusion"},
    {"steerable"},
    {"imaging"},
    {"kernels"},
    {"summing"},
    {"__init__", "errors", "parallel"},
]
NUMERICS = [
    "simulation",
    "selection",
    "volume",
    "classes",
    "calibration",
    "matching",
    "diffusion",
    "steerable",
    "imaging",
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
OUTSIDE_WORLD = {
    "click",
    "tqdm",
    "pathlib",
    "mrcfile",
    "starfile",
    "logging",
    "shutil",
    "subprocess",
    "pickle",
}


@cache
def modules():
    """Return each module's path, the part of the package that it lies in, and its syntax tree."""
    parsed = []
    for path in sorted(PACKAGE.rglob("*.py")):
        name = path.relative_to(PACKAGE)
        tree = ast.parse(path.read_text(encoding="utf-8"))
        parsed.append((name, name.parts[0].removesuffix(".py"), tree))
    return parsed


def imported_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_parts(tree):
    parts = {name.split(".")[1] for name in imported_names(tree) if name.startswith("mfvdm_cli.")}
    return parts - {"__version__"}


def test_imports_go_down():
    upward = [
        f"{name} imports {target}"
        for name, part, tree in modules()
        for target in imported_parts(tree)
        if DEPTH[target] < DEPTH[part]
    ]
    assert upward == []


def test_imports_for_type_checking_count_too():
    tree = ast.parse("if TYPE_CHECKING:\n    from mfvdm_cli.pipeline.run import RunOptions")
    assert imported_parts(tree) == {"pipeline"}


def test_the_pipeline_leaves_the_passes_of_learning_to_matching():
    """A stage may train a whole fit, as `average` does without scores, but never drives a learner."""
    users = {
        part
        for _, part, tree in modules()
        if any(name.startswith("mfvdm_cli.matching.learning.Learner") for name in imported_names(tree))
    }
    assert users == {"matching", "calibration"}


def test_only_commands_know_click():
    users = {
        part for _, part, tree in modules() if any(n.split(".")[0] == "click" for n in imported_names(tree))
    }
    assert users == {"commands"}


@pytest.mark.parametrize("layer", NUMERICS)
def test_numerics_neither_open_files_nor_print(layer):
    trees = {name: tree for name, part, tree in modules() if part == layer}
    assert len(trees) > 1
    for name, tree in trees.items():
        libraries = {imported.split(".")[0] for imported in imported_names(tree)}
        calls = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        if name == Path("matching/verdict/networks.py"):
            calls.remove("np.load")  # It reads the weights that are installed with it.
        assert not libraries & OUTSIDE_WORLD, name
        assert not calls & {"open", "print", "np.load", "np.save", "np.savez", "np.memmap", "np.fromfile"}, (
            name
        )
