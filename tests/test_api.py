"""The public names, and the examples that document them."""

import ast
import importlib
import re
from pathlib import Path

import pytest

from mfvdm_cli import api


def test_type_checkers_and_the_docs_see_the_names_that_python_does(repository):
    declared = {
        alias.name: node.module
        for node in ast.walk(ast.parse(Path(api.__file__).read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("mfvdm_cli")
        for alias in node.names
    }
    assert sorted(declared) == dir(api) and len(declared) > 30
    assert dir(api) == sorted(name for names in api._NAMES_BY_MODULE.values() for name in names)
    page = (repository / "docs" / "python.md").read_text(encoding="utf-8")
    for name, module in declared.items():
        assert getattr(api, name) is getattr(importlib.import_module(module), name)
        assert getattr(api, name).__name__ == name and f"`{name}`" in page
    with pytest.raises(AttributeError):
        api.whole_file  # noqa: B018


def test_the_documented_examples_run(repository, tmp_path, monkeypatch):
    page = (repository / "docs" / "python.md").read_text(encoding="utf-8")
    (tmp_path / "sample_data").symlink_to(repository / "sample_data")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["picture"].is_file() and 0 < names["selection"].kept < 400
    assert (tmp_path / "classes" / "run_data.star").is_file()
