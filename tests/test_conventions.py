"""docs/conventions.md may cite only tests that exist."""

import re


def test_each_convention_names_a_test_that_exists(repository):
    cited = re.findall(r"`([\w/]+\.py)::(\w+)`", (repository / "docs/conventions.md").read_text())
    assert len(cited) > 10
    for file, name in cited:
        assert f"def {name}(" in (repository / "tests" / file).read_text()
