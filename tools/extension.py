"""The book's Sphinx extension: strict builds, moving figures, source pages, notebooks, the PDF."""

import re
from pathlib import Path
from typing import Any

from docutils import nodes
from jupyter_cache import get_cache
from sphinx.application import ENV_PICKLE_FILENAME, Sphinx
from sphinx.config import Config
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

from tools import course, downloads, execution, kit, moving_figures, source_pages
from tools.markdown import Target
from tools.pdf import hooks as pdf

LOGGER = logging.getLogger(__name__)


def setup(app: Sphinx) -> dict[str, Any]:
    """Connect the hooks, here in the order in which they run."""
    app.add_role("source", source_pages.SourceRole())
    app.add_role("site-file", downloads.SiteFileRole())
    app.connect("config-inited", choose_cache)
    app.connect("config-inited", link_api_to_code)
    app.connect("env-before-read-docs", execute_chapters)
    app.connect("source-read", flatten_exercise_titles)
    app.connect("doctree-read", insert_moving_figures)
    app.connect("doctree-read", fold_self_checks)
    app.connect("doctree-read", mark_checks)
    # Write every page each time, or a reference to a label since removed would go unnoticed.
    app.connect("env-updated", lambda app, env: env.found_docs)
    app.connect("doctree-resolved", typeset_numbers)
    app.connect("doctree-resolved", source_pages.resolve_links)
    app.connect("doctree-resolved", downloads.resolve_links)
    app.connect("html-collect-pages", source_pages.pages)
    app.connect("html-page-context", offer_notebook)
    app.connect("html-page-context", offer_kit, priority=600)  # once the theme has made its menu
    app.connect("build-finished", write_notebooks)
    app.connect("build-finished", fail_on_warnings, priority=900)
    pdf.connect(app)
    return {"parallel_read_safe": True, "env_version": 3}


def choose_cache(app: Sphinx, config: Config) -> None:
    """Key the cache on the packages. Sphinx reads every page again when the path changes."""
    config.nb_execution_cache_path = str(execution.current_cache(app.outdir.parent))


def link_api_to_code(app: Sphinx, config: Config) -> None:
    """Set the one option that is a function, which _config.yml cannot hold."""
    config.linkcode_resolve = source_pages.api_link


def execute_chapters(app: Sphinx, env: BuildEnvironment, docnames: list[str]) -> None:
    """Fill the cache, so that MyST-NB finds nothing left to run."""
    paths = [Path(env.doc2path(name)) for name in sorted(env.found_docs)]
    cache = Path(app.config.nb_execution_cache_path)
    execution.execute_stale(paths, cache, app.outdir.parent, app.config.nb_execution_timeout)


def flatten_exercise_titles(app: Sphinx, docname: str, source: list[str]) -> None:
    """The page puts a title in brackets, so take the grade and kind out of theirs."""
    if source[0].startswith("---"):  # a notebook; other pages only quote the syntax
        source[0] = re.sub(r"(?m)^(`+\{exercise\} .*) \((\w+, \w+)\)$", r"\1 · \2", source[0])


def insert_moving_figures(app: Sphinx, doctree: nodes.document) -> None:
    """Replace each comment ``% moving-figure: NAME`` by that figure."""
    for comment in list(doctree.findall(nodes.comment)):
        if mark := moving_figures.MARK.fullmatch(comment.astext().strip()):
            if mark[1] in moving_figures.CAPTIONS:
                html = moving_figures.as_html(mark[1])
                comment.replace_self(nodes.raw("", html, format="html", moving_figure=mark[1]))
                app.env.note_dependency(moving_figures.__file__)  # which holds the captions
            else:
                LOGGER.warning(f"there is no moving figure {mark[1]!r}", location=comment)


def fold_self_checks(app: Sphinx, doctree: nodes.document) -> None:
    """Fold the cells tagged ``self-check``, which matter only to a reader with a kernel."""
    for cell in doctree.findall(nodes.container):
        if "tag_self-check" in cell["classes"]:
            cell["hide_mode"] = "all"
            cell["prompt_show"], cell["prompt_hide"] = "Show self-check", "Hide self-check"


def mark_checks(app: Sphinx, doctree: nodes.document) -> None:
    """Mark each cell that is labelled ``check-...``. book.js unfolds it when a link leads there."""
    for cell in doctree.findall(nodes.container):
        labelled = any(label.startswith("check-") for label in cell["ids"])
        if labelled and cell.get("nb_element") == "cell_code":
            cell["classes"].append("verdict-check")


def typeset_numbers(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    """Keep a per cent sign on its number's line, and give glued numbers a true minus sign."""
    for text in list(doctree.findall(nodes.Text)):
        if isinstance(text.parent, nodes.paragraph | nodes.caption):
            text.parent.replace(text, nodes.Text(text.replace(" %", "\N{NO-BREAK SPACE}%")))
        elif "pasted-text" in text.parent["classes"]:
            signed = re.sub(r"(?<!\w)-(?=\d)", "\N{MINUS SIGN}", text)
            text.parent.replace(text, nodes.Text(signed))


def offer_notebook(
    app: Sphinx, pagename: str, template: str, context: dict[str, Any], doctree: Any
) -> None:
    """Add the page's notebook to the theme's download menu."""
    if "kernelspec" in app.env.metadata.get(pagename, {}):
        context["ipynb_source"] = f"{pagename}.ipynb"


def offer_kit(
    app: Sphinx, pagename: str, template: str, context: dict[str, Any], doctree: Any
) -> None:
    """Add the students' archive to the theme's download menu."""
    tooltip = "Download the students' notebooks, with the package and instructions"
    downloads.add_to_menu(context, kit.FILE, "Course kit", tooltip, "file-zipper")


def write_notebooks(app: Sphinx, error: Exception | None) -> None:
    """Write the course, its archive, and each page's notebook for download."""
    if error is not None or app.builder.name != "html":
        return
    cache = get_cache(app.config.nb_execution_cache_path)
    chapters = {}
    for name in app.env.collect_relations():  # in reading order
        if (notebook := execution.read_chapter(Path(app.env.doc2path(name)))) is not None:
            chapters[name] = cache.merge_match_into_notebook(notebook)[1]
    # People work in the course, so it stays out of _build, which `jupyter-book clean` empties.
    folders = app.srcdir / "course", app.outdir
    for name, problem in course.write(chapters, _targets(app.env), *folders):
        LOGGER.warning(f"cannot be written as a notebook: {problem}", location=name)


def fail_on_warnings(app: Sphinx, error: Exception | None) -> None:
    """Fail without ``-W`` too, and forget what was read, so that the next build warns again."""
    if app._warncount:
        app.statuscode = 1
        (app.doctreedir / ENV_PICKLE_FILENAME).unlink(missing_ok=True)


def _targets(env: Any) -> dict[str, Target]:
    """Every page, label, cited work and piece of the library, named and numbered as in the book."""
    targets = {name: Target(name, title.astext()) for name, title in env.titles.items()}
    labels = env.get_domain("std")
    for label, (page, _) in labels.anonlabels.items():  # those on a paragraph have no title
        targets[label] = Target(page, targets[page].name if page in targets else label)
    for label, (page, _, title) in labels.labels.items():
        targets[label] = Target(page, str(title))
    for page, kinds in env.toc_fignumbers.items():
        for kind, numbers in kinds.items():
            for label, parts in numbers.items():
                number = ".".join(map(str, parts))
                if kind == "displaymath":
                    targets[label] = Target(page, f"({number})", number)
                else:
                    targets[label] = Target(page, f"{kind.title()} {number}", number)
    for name, place in source_pages.places(env.srcdir).items():
        targets[f"source:{name}"] = Target(place.page, f"{source_pages.PACKAGE}/{place.path}")
    for key, work in env.get_domain("cite").bibdata.data.entries.items():
        names = [" ".join(each.prelast_names + each.last_names) for each in work.persons["author"]]
        authors = " and ".join(names) if len(names) < 3 else f"{names[0]} et al."
        targets[f"cite:{key}"] = Target("", authors, work.fields.get("year", "n.d."))
    return targets
