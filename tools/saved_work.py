"""Tell a course notebook as it was built from one that someone has worked in."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

KEY = "built_as"


def digest(notebook: Mapping[str, Any], name: str) -> str:
    """A hash of the file's name and the cells' text, which running the cells does not change."""
    cells = [(cell["cell_type"], "".join(cell["source"])) for cell in notebook["cells"]]
    return hashlib.sha256(json.dumps([name, cells]).encode()).hexdigest()[:16]


def digests(path: Path) -> tuple[str | None, str]:
    """The digest that the build left in the file, if any, and that of the file as it is."""
    try:
        notebook = json.loads(path.read_text(encoding="utf-8"))
        return notebook["metadata"].get(KEY), digest(notebook, path.name)
    except (ValueError, LookupError, TypeError, AttributeError):  # damaged, but still someone's
        return None, ""


def remove_untouched(course: Path) -> None:
    """Delete the notebooks that hold no one's work."""
    for folder in (course / "student", course / "instructor"):
        for path in list(folder.glob("*.ipynb")):
            built, present = digests(path)
            if built == present:
                path.unlink()
