"""The pictures and pages that show a result: contact sheets, figures and the two kinds of report.html.

`sheet.py` and `page.py` show classes, and the modules named `map_*` show 3D maps. docs/report.md and
docs/map_files.md describe what the user sees. Where a function takes a `unit`, that is "Å", or "px" if the
pixel size is unknown. Lengths whose names end in `_angstrom` are then in pixels too.
"""
