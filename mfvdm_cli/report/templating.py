"""What both reports need to fill in their HTML templates, which lie in `templates/`."""

from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from mfvdm_cli.report import wording


def render_page(template_name: str, **values: Any) -> bytes:
    """Fill in a template, and return the page in UTF-8. A path in it need not be valid text."""
    text = _get_environment().get_template(template_name).render(values)
    return text.encode(errors="backslashreplace")


@cache
def _get_environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["grouped"] = "{:,}".format
    environment.filters["percent"] = wording.format_percent
    environment.filters["listed"] = wording.format_list
    environment.globals["counted"] = wording.format_count
    environment.globals["doubtful_sentence"] = wording.DOUBTFUL
    return environment


def tabulate_settings(settings: Mapping[str, Any], heading: str) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield headings and tables of text: first for the plain settings, and then for each nested group."""
    plain_settings = {}
    groups = {}
    for key, value in settings.items():
        name = str(key).replace("_", " ")
        if isinstance(value, Mapping):
            groups[name] = value
        else:
            plain_settings[name] = _format_setting(value)
    yield heading, plain_settings
    for name, group in groups.items():
        yield from tabulate_settings(group, name)


def _format_setting(value: Any) -> str:
    if value is None:
        return "default"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(_format_setting, value)) or "none"
    if isinstance(value, float):
        return f"{value:.6g}"
    return str(value)
