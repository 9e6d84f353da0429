"""The links between the report of some classes and those of their maps, and the notice on an outdated map.

A map is made after its classes' report, and goes out of date after its own. So the functions here edit the
bytes of pages that have already been written.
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
_OUTDATED_LINK_REMARK = "out of date: made from earlier classes"
# In a report of classes, this matches what the list of maps holds.
_MAP_LIST = re.compile(rb'(?<=<nav id="maps">).*?(?=</nav>)')
# In that list, this matches a link's target, and its mark if the map is out of date.
_MAP_LINK = re.compile(r'href="([^"]+)"( class="outdated")?')
# In a map's report, this matches the end of the header, and any notice that follows it.
_HEADER_END = re.compile(rb'</header>(<p class="notice" id="outdated" role="alert">.*?</p>)?')


def link_to(target: Path, page: Path) -> str:
    """Return a link from `page` to `target`. It is relative, so that it survives a move of both folders."""
    return quote(os.fsencode(os.path.relpath(target, page.parent)))


def find_map_list_html(page: bytes) -> str | None:
    """Return the list of maps in a report of classes, or None if the page has no place for one."""
    found = _MAP_LIST.search(page)
    if found is None:
        return None
    return found[0].decode(errors="replace")


def map_links(page: Path) -> dict[str, bool] | None:
    """Read from a report of classes its links to maps that still exist, with whether each is out of date.

    This returns None if there is no such report, or if it has no place for links.
    """
    if not page.is_file():
        return None
    map_list = find_map_list_html(page.read_bytes())
    if map_list is None:
        return None
    is_outdated_by_link = {}
    for link, outdated_mark in _MAP_LINK.findall(map_list):
        target = page.parent / os.fsdecode(unquote_to_bytes(link))
        if os.path.isfile(target):
            is_outdated_by_link[link] = bool(outdated_mark)
    return is_outdated_by_link


def replace_map_links(page: bytes, links: Mapping[str, bool]) -> bytes:
    """Return a report of classes with these links to maps in place of its own.

    `links` says for each link whether its map is out of date.
    """
    anchors = []
    for link, is_outdated in links.items():
        start = f'<a href="{html.escape(link)}"'
        name = html.escape(unquote(link))
        if is_outdated:
            anchors.append(f'{start} class="outdated">{name}</a> <em>({_OUTDATED_LINK_REMARK})</em>')
        else:
            anchors.append(f"{start}>{name}</a>")
    text = f"3D maps from this folder: {', '.join(anchors)}" if anchors else ""
    # The list must stay on one line, or `_MAP_LIST` would not find it again.
    map_list = text.replace("\n", " ").encode()
    # A function as the replacement keeps any backslash in a name from being read as an escape.
    return _MAP_LIST.sub(lambda _: map_list, page, count=1)


def set_outdated_notice(page: bytes, *, is_outdated: bool) -> bytes:
    """Return a map's report with or without the notice that it is out of date."""
    notice = f'<p class="notice" id="outdated" role="alert">{OUTDATED_MAP}</p>' if is_outdated else ""
    return _HEADER_END.sub(f"</header>{notice}".encode(), page, count=1)
