#!/usr/bin/env python3
"""Write docs/commands.md from the commands' own help."""

from pathlib import Path

import click

from mfvdm_cli.commands.main import SUMMARIES, cli

PAGE = Path(__file__).resolve().parent.parent / "docs" / "commands.md"

_INTRODUCTION = """\
# Commands

This page holds the output of `--help` for every command. `run` is the usual one; [guide.md](guide.md) shows
how it is used. The page is written by `python scripts/make_command_reference.py`, so do not edit it by hand.

Results go to standard output. Progress, warnings and errors go to standard error. The exit status is 0 on
success, 2 for a wrong call and 1 for any other failure. A command that is stopped by a signal or a closed
pipe removes its temporary files and then dies of that signal. A shell reports this as 128 plus the signal's
number. `python -m mfvdm_cli` is the same program as `mfvdm`.
"""


def render_reference() -> str:
    """Return the text of the page: a table of the commands, and then each one's help."""
    top_context = click.Context(cli, info_name="mfvdm", terminal_width=100, **cli.context_settings)
    table = ["| command | what it does |", "|---|---|"]
    sections = []
    for name, summary in SUMMARIES.items():
        command = cli.get_command(top_context, name)
        help_text = command.get_help(click.Context(command, parent=top_context, info_name=name))
        table.append(f"| [`{name}`](#{name}) | {summary} |")
        sections.append(f"## {name}\n\n```text\n{help_text}\n```\n")
    return "\n".join([_INTRODUCTION, *table, "", *sections])


if __name__ == "__main__":
    PAGE.write_text(render_reference(), encoding="utf-8")
    print(PAGE)
