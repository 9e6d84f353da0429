"""The commands of docs/paper_pipeline.md run, and its tables name code that exists."""

import importlib
import re
import runpy
import shlex

import pytest
from click.testing import CliRunner
from PIL import Image

EQUATION_COUNT = 24


@pytest.fixture
def page(repository):
    return (repository / "docs/paper_pipeline.md").read_text(encoding="utf-8")


def run_script(path, arguments):
    main = runpy.run_path(str(path))["main"]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output


def test_the_commands_run_in_order_and_draw_the_picture(page, cli, repository, tmp_path, monkeypatch):
    (tmp_path / "sample_data").symlink_to(repository / "sample_data")
    monkeypatch.chdir(tmp_path)
    # A set this small needs more signal than the page's.
    page, replaced = re.subn(r"--count \d+ --snr \S+", "--count 200 --box 32 --snr 2", page)
    assert replaced == 1
    blocks = re.findall(r"^```sh\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    for line in "".join(blocks).replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line)
        if program == "python":
            run_script(repository / arguments[0], arguments[1:])
        else:
            assert program == "mfvdm", line
            cli(*arguments)
    with Image.open("demo/paper_pipeline.png") as drawn:
        drawn_size = drawn.size
    with Image.open(repository / "docs/figures/paper_pipeline.png") as shown:
        assert drawn_size == shown.size


def test_every_equation_has_one_row(page):
    first_cells = re.findall(r"^\| ([\d, ]+) \|", page, re.MULTILINE)
    numbers = [int(number) for cell in first_cells for number in cell.split(",")]
    assert numbers == list(range(1, EQUATION_COUNT + 1))


def test_each_function_is_defined_in_the_file_that_it_links_to(page):
    links = re.findall(r"\[`([\w.]+)`\]\(\.\./(mfvdm_cli/[\w/]+)\.py\)", page)
    assert len(links) == page.count("](../mfvdm_cli/") > EQUATION_COUNT
    for name, path in links:
        module = importlib.import_module(path.replace("/", "."))
        found = module
        for part in name.split("."):
            found = getattr(found, part)
        assert found.__module__ == module.__name__, name
