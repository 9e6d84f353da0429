"""What ties the two reports together: their links, and the notice that a map is out of date.

The report of the classes comes first, so these parts are put into pages that have already been written.
"""

import html
import os
import re
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote, unquote, unquote_to_bytes

OUTDATED_MAP = (
    "This map is out of date: it was made from earlier classes. Renew it with run --map, or with mfvdm "
    "reconstruct, and then reload this page."
)
_OUTDATED_LINK = "out of date: made from earlier classes"
_MAPS = re.compile(rb'(?<=<nav id="maps">).*?(?=</nav>)')
_ANCHOR = re.compile(r'href="([^"]+)"( class="outdated")?')
_NOTICE = re.compile(rb'</header>(<p class="notice" id="outdated" role="alert">.*?</p>)?')


def link_to(target: Path, page: Path) -> str:
    """Relative, so that it outlasts a move of both folders."""
    return quote(os.fsencode(os.path.relpath(target, page.parent)))


def map_list_html(page: bytes) -> str | None:
    """Return the list of maps in a report of classes, or None if the page has no place for one."""
    found = _MAPS.search(page)
    return None if found is None else found[0].decode(errors="replace")


def map_links(page: Path) -> dict[str, bool] | None:
    """Read the links to maps that still exist from a report of classes, with whether each is out of date.

    This returns None if the page has no place for them.
    """
    listed = map_list_html(page.read_bytes()) if page.is_file() else None
    if listed is None:
        return None
    return {
        link: bool(mark)
        for link, mark in _ANCHOR.findall(listed)
        if os.path.isfile(page.parent / os.fsdecode(unquote_to_bytes(link)))
    }


def with_map_links(page: bytes, links: Mapping[str, bool]) -> bytes:
    """Return a report of classes with these links in place of its own. Each says if it is out of date."""
    anchors = []
    for link, is_outdated in links.items():
        start = f'<a href="{html.escape(link)}"'
        name = html.escape(unquote(link))
        if is_outdated:
            anchors.append(f'{start} class="outdated">{name}</a> <em>({_OUTDATED_LINK})</em>')
        else:
            anchors.append(f"{start}>{name}</a>")
    text = f"3D maps from this folder: {', '.join(anchors)}" if anchors else ""
    return _MAPS.sub(lambda _: text.replace("\n", " ").encode(), page, count=1)


def with_outdated_notice(page: bytes, *, is_outdated: bool) -> bytes:
    """Return a map's report with or without the notice that it is out of date."""
    notice = f'<p class="notice" id="outdated" role="alert">{OUTDATED_MAP}</p>' if is_outdated else ""
    return _NOTICE.sub(f"</header>{notice}".encode(), page, count=1)
