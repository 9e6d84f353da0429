#!/usr/bin/env python3
"""Write docs/commands.md from the commands' own help."""

from pathlib import Path

import click

from mfvdm_cli.commands.main import SUMMARIES, cli

PAGE = Path(__file__).resolve().parent.parent / "docs" / "commands.md"

_INTRODUCTION = """\
# Commands

This page is the output of `--help`. `python scripts/make_command_reference.py` writes it, and a test fails
when the two differ.

Results go to standard output; progress, warnings and errors go to standard error. The exit status is 0 when
done, 2 for a wrong call and 1 for any other failure. A command stopped by a signal or a closed pipe cleans up
and dies of that signal, which a shell reports as 128 plus its number. `python -m mfvdm_cli` is the same
program.
"""


def reference() -> str:
    top = click.Context(cli, info_name="mfvdm", terminal_width=100, **cli.context_settings)
    table = ["| command | does |", "|---|---|"]
    sections = []
    for name, summary in SUMMARIES.items():
        command = cli.get_command(top, name)
        help_text = command.get_help(click.Context(command, parent=top, info_name=name))
        table.append(f"| [`{name}`](#{name}) | {summary} |")
        sections.append(f"## {name}\n\n```text\n{help_text}\n```\n")
    return "\n".join([_INTRODUCTION, *table, "", *sections])


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
    print(PAGE)
