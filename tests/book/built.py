"""Where the built book is, for the tests that read it."""

import os
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[2]
TOC = yaml.safe_load((ROOT / "_toc.yml").read_text(encoding="utf-8"))
PARTS = {part["caption"]: [Path(c["file"]).name for c in part["chapters"]] for part in TOC["parts"]}
PAGES = [Path(TOC["root"]).name, *(page for pages in PARTS.values() for page in pages)]
TEACHING = [page for part, pages in PARTS.items() if part != "Reference" for page in pages]
SOURCES = {page: (ROOT / f"book/{page}.md").read_text(encoding="utf-8") for page in PAGES}
NOTEBOOKS = [page for page in PAGES if SOURCES[page].startswith("---\njupytext")]
DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 360, "height": 740}


def missing(reason):
    """Skip on a contributor's machine; fail in CI, where nothing may go untested."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def location(root, name):
    """A build writes the course beside `_build`, and all else inside it."""
    return root / name if name.startswith("course") else root / "_build" / name


def built(name):
    path = location(ROOT, name)
    if not path.exists():
        missing(f"{path.relative_to(ROOT)} is missing: run `make book`")
    return path
