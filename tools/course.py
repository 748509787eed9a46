"""Make the students' and the instructor's notebooks from the executed chapters."""

import ast
import copy
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from sphinx.util import logging

from tools import saved_work
from tools.markdown import FENCE, ConversionError, Converter, Target, split_options

KEPT_TAGS = ("self-check", "raises-exception", "nbval-check-output")
LOGGER = logging.getLogger(__name__)


def write(
    chapters: dict[str, NotebookNode], targets: dict[str, Target], course: Path, downloads: Path
) -> list[tuple[str, str]]:
    """Write three notebooks for each page. Return the pages that failed, with the reason."""
    glued = {key: value for notebook in chapters.values() for key, value in _glued(notebook)}
    files = {page: f"{i:02}_{posixpath.basename(page)}.ipynb" for i, page in enumerate(chapters)}
    saved_work.remove_untouched(course)
    problems = []
    for page, chapter in chapters.items():
        try:
            complete = instructor_copy(chapter, Converter(page, targets, glued, files))
        except ConversionError as error:
            problems.append((page, str(error)))
            continue
        _update(complete, course / "instructor" / files[page])
        _update(student_copy(complete), course / "student" / files[page])
        # A download has no neighbours to link to.
        alone = instructor_copy(chapter, Converter(page, targets, glued, files={}))
        _save(alone, downloads / f"{page}.ipynb")
    return problems


def instructor_copy(chapter: NotebookNode, converter: Converter) -> NotebookNode:
    """The chapter in plain Markdown, with its outputs. A solution's cells name its exercise."""
    cells = []
    exercise = None
    for cell in chapter.cells:
        parts = _at_solutions(cell.source) if cell.cell_type == "markdown" else [("code", "")]
        for kind, text in parts:
            new = []
            if kind == "solution-start":
                exercise = converter.target(text).name
                new = [new_markdown_cell(f"**Solution to {exercise}**")]
            elif kind == "solution-end":
                exercise = None
            elif kind == "code":
                new = list(_code_cells(cell, converter))
            elif plain := converter.convert(text):
                new = [new_markdown_cell(plain)]
            if exercise:
                for each in new:
                    each.metadata["solution"] = exercise
            cells += new
    return new_notebook(cells=cells, metadata={"kernelspec": chapter.metadata.kernelspec})


def student_copy(complete: NotebookNode) -> NotebookNode:
    """The same notebook without outputs, and with a cell to work in for each solution."""
    cells, previous = [], None
    for cell in copy.deepcopy(complete.cells):
        exercise = cell.metadata.get("solution")
        if exercise is None:
            if cell.cell_type == "code":
                cell.outputs, cell.execution_count = [], None
            if "self-check" in cell.metadata.get("tags", []):
                cell.source += '\nprint("The self-check passes.")'
            cells.append(cell)
        elif exercise != previous:
            cells.append(new_code_cell(f"# Your work on {exercise}\n", metadata={"tags": ["work"]}))
        previous = exercise
    return new_notebook(cells=cells, metadata=complete.metadata)


def without_glue(source: str) -> str:
    """Drop ``glue(...)`` statements, the loops that hold nothing else, and the import."""
    if "glue" not in source:
        return source
    lines = source.splitlines()
    dropped: set[int] = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.stmt) and _only_glues(node):
            if lines[node.lineno - 1][: node.col_offset].strip():
                raise ConversionError(f"glue(...) must have a line of its own in\n{source}")
            dropped.update(range(node.lineno - 1, node.end_lineno or node.lineno))
        elif isinstance(node, ast.ImportFrom) and "glue" in (alias.name for alias in node.names):
            node.names = [alias for alias in node.names if alias.name != "glue"]
            lines[node.lineno - 1] = " " * node.col_offset + ast.unparse(node)
            dropped.update(range(node.lineno - (not node.names), node.end_lineno or node.lineno))
    source = "\n".join(line for i, line in enumerate(lines) if i not in dropped).strip("\n")
    try:
        names = [node.id for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name)]
    except SyntaxError as error:
        raise ConversionError(f"a block holds only glue(...) in\n{source}") from error
    if "glue" in names:
        raise ConversionError(f"glue(...) must be a statement of its own in\n{source}")
    return source


def _only_glues(node: ast.stmt) -> bool:
    if isinstance(node, ast.For | ast.If):
        return all(map(_only_glues, node.body + node.orelse))
    return isinstance(node, ast.Expr) and ast.unparse(node).startswith("glue(")


def _glued(notebook: NotebookNode) -> Iterator[tuple[str, str]]:
    for cell in notebook.cells:
        for output in filter(_is_glue, cell.get("outputs", [])):
            record = output.metadata.scrapbook
            yield record.name, ast.literal_eval(output.data[f"{record.mime_prefix}text/plain"])


def _is_glue(output: NotebookNode) -> bool:
    return "scrapbook" in output.get("metadata", {})


def _at_solutions(text: str) -> Iterator[tuple[str, str]]:
    """Cut prose where solutions start and end, and so that each exercise starts a cell."""
    position = 0
    for fence in FENCE.finditer(text):
        name = fence["name"] or ""
        if name.startswith("exercise"):
            yield "prose", text[position : fence.start()]
            position = fence.start()
        elif name.startswith("solution"):
            yield "prose", text[position : fence.start()]
            position = fence.end()
            if name != "solution-end":
                yield "solution-start", fence["argument"].strip()
                yield "prose", split_options(fence["body"])[1]
            if name != "solution-start":
                yield "solution-end", ""
    yield "prose", text[position:]


def _code_cells(cell: NotebookNode, converter: Converter) -> Iterator[NotebookNode]:
    """The cell without its glue, then its figure's caption."""
    tags = cell.metadata.get("tags", [])
    folded = re.search(r"(hide|remove)-(input|cell)", " ".join(tags))
    figure = cell.metadata.get("mystnb", {}).get("figure", {})
    name = converter.target(figure["name"]).name if "name" in figure else "Figure"
    if source := without_glue(cell.source):
        if "self-check" in tags:
            source = f"# Self-check: this fails until the work above is right.\n{source}"
        elif folded:  # JupyterLab shows only the first line
            purpose = f"to draw {name}" if "name" in figure else "like any other"
            source = f"# Run this cell {purpose}. Click to unfold its code.\n{source}"
        outputs = [output for output in cell.outputs if not _is_glue(output)]
        new = new_code_cell(source, outputs=outputs, execution_count=cell.execution_count)
        new.metadata["tags"] = [tag for tag in tags if tag in KEPT_TAGS]
        if folded:
            new.metadata["jupyter"] = {"source_hidden": True}
        yield new
    if "caption" in figure:
        yield new_markdown_cell(f"**{name}.** {converter.convert(figure['caption'])}")


def _update(notebook: NotebookNode, path: Path) -> None:
    """Write a notebook of the course. Where someone has worked in it, write beside theirs."""
    for target in (path, path.with_suffix(".new.ipynb")):
        fresh = saved_work.digest(notebook, target.name)
        built, present = saved_work.digests(target) if target.exists() else (None, fresh)
        if present == fresh:
            notebook.metadata = {**notebook.metadata, saved_work.KEY: fresh}
            _save(notebook, target)
            return
        if built == fresh:
            LOGGER.info(f"Kept the work saved in {target}.")
            return
        LOGGER.info(f"Kept the work saved in {target}, whose chapter has changed since.")


def _save(notebook: NotebookNode, path: Path) -> None:
    for i, cell in enumerate(notebook.cells):
        cell.id = f"cell-{i}"  # not random, so that two builds can be compared
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, path)
