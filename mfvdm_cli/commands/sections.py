"""Help that lists a command's options under headings, with the everyday options first."""

from typing import Any

import click

EVERYDAY = "Options"
LIVE = "During data collection"
READING = "Reading the particles"
COMPUTING = "Computing"
COMPARING = "Comparing images (seldom needed)"
DIFFUSION = "Diffusion (seldom needed)"
# Many commands have these sections. They come in this order, after a command's own sections.
_SHARED_SECTIONS = (READING, COMPUTING, COMPARING, DIFFUSION)


class _SectionOption(click.Option):
    """An option that knows the heading under which it is listed."""

    def __init__(self, *arguments: Any, section: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.section = section


def option_in(section: str, *names: str, **settings: Any) -> Any:
    """Declare an option as `click.option` does, and list it under the heading `section`."""
    return click.option(*names, cls=_SectionOption, section=section, **settings)


class SectionedCommand(click.Command):
    """A command whose help lists its options by section. A plain `click.option` is an everyday option."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the help of each visible option under the heading of its section."""
        records_by_section: dict[str, list[tuple[str, str]]] = {EVERYDAY: []}
        for parameter in self.get_params(ctx):
            if not isinstance(parameter, click.Option):
                continue
            record = parameter.get_help_record(ctx)
            if record is not None:
                section = getattr(parameter, "section", EVERYDAY)
                records_by_section.setdefault(section, []).append(record)

        own_sections = [title for title in records_by_section if title not in _SHARED_SECTIONS]
        shared_sections = [title for title in _SHARED_SECTIONS if title in records_by_section]
        for title in own_sections + shared_sections:
            with formatter.section(title):
                formatter.write_dl(records_by_section[title])
