"""``python -m doctools [PAGE ...]`` writes all that the manual takes from the code."""

import os
import sys
from pathlib import Path

from . import arguments, pages

# The tests' CuPy has none of CUDA's libraries, and PyLops would fail on importing it.
os.environ.setdefault("CUPY_PYLOPS", "0")

arguments.PAGE.write_text(arguments.page(), encoding="utf-8")
for page in map(Path, sys.argv[1:] or pages.PAGES):
    pages.renew(page)
