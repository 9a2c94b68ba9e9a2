"""MkDocs' hooks. They add the pages that lie outside ``docs``, and those made from docstrings."""

import re
from pathlib import Path

from mkdocs.structure.files import File

from doctools import docstrings

ROOT = Path(__file__).parents[1]
# The repository's files, with their places in the site.
_OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md", "LICENSE": "licence.md"}


def on_config(config):
    pages = next(section["Reference"] for section in config.nav if "Reference" in section)
    pages += [{name.removeprefix("sbcpn_xp."): f"api/{name}.md"} for name in docstrings.MODULES]


def on_files(files, config):
    for source, place in _OUTSIDE.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        files.append(File.generated(config, place, content=_relinked(text)))
    for name in docstrings.MODULES:
        files.append(File.generated(config, f"api/{name}.md", content=docstrings.page(name)))


def _relinked(text):
    """Links from the repository's root, as seen from the site's."""

    def link(found):
        return "](" + _OUTSIDE.get(found[1], found[1].removeprefix("docs/"))

    return re.sub(r"\]\(([^)#]+)", link, text)
