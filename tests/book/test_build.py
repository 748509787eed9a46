"""The machinery, on a sample book with the real configuration and stand-ins for the packages."""

import csv
import io
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import nbformat
import pytest
from built import location

ROOT = Path(__file__).parents[2]
TOC = """
format: jb-book
root: book/plain
parts:
  - numbered: 1
    chapters: [{file: book/first}]
  - numbered: 1
    chapters: [{file: book/second}]
"""
JUPYTER_BOOK = "from jupyter_book.cli.main import main; main()"
GLOSSARY = "```{glossary}\ndoubling\n  Adding a number to itself.\n```\n"
# As on Windows, a build may count neither on Unix programs nor on UTF-8 as the default encoding.
NOT_UNIX = {"PATH": "", "LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}


class Sample:
    def __init__(self, folder):
        self.folder = folder
        shutil.copytree(Path(__file__).with_name("sample"), folder / "book")
        shutil.copytree(ROOT / "book/_static", folder / "book/_static")
        shutil.copytree(ROOT / "tools", folder / "tools")
        for name in ["_config.yml", "pyproject.toml", "constraints.txt", "README.md", "LICENSE"]:
            shutil.copy(ROOT / name, folder)
        shutil.copy(ROOT / "book/references.bib", folder / "book")
        self.write("_toc.yml", TOC)
        self.write("book/plain.md", f"# Plain\n\n{GLOSSARY}\n```{{bibliography}}\n```\n")
        self.write("lti_core/__init__.py", "")
        self.write("lti_core/_sums/twice.py", '"""<b>Sums</b>."""\n\n\ndef double(x): ...\n')
        self.write("lti_studies/__init__.py", "")
        self.write("lti_studies/results/gain.txt", "1.5")
        gain = "GAIN = float(open(__file__.replace('book.py', 'results/gain.txt')).read())\n"
        self.write("lti_studies/book.py", (ROOT / "lti_studies/book.py").read_text() + gain)

    def write(self, name, text):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(text)

    def edit(self, name, old, new):
        text = (self.folder / name).read_text()
        assert old in text
        self.write(name, text.replace(old, new))

    def build(self):
        """Whether the build passed, the chapters that it executed, and its log."""
        done = subprocess.run(
            [sys.executable, "-c", JUPYTER_BOOK, "build", "."],
            cwd=self.folder,
            env=os.environ | NOT_UNIX | {"PYTHONPATH": str(self.folder)},
            capture_output=True,
            text=True,
        )
        log = done.stdout + done.stderr
        return done.returncode == 0, set(re.findall(r"[\d.]+ s  (\w+)\.md", log)), log

    def notebook(self, name):
        return nbformat.read(location(self.folder, name), 4)

    def text(self, name):
        return "\n\n".join(cell.source for cell in self.notebook(name).cells)

    def kit(self):
        return zipfile.Path(self.folder / "_build/html/lti-course.zip", "lti-course/")

    def page(self, name):
        return (self.folder / f"_build/html/book/{name}.html").read_text()


@pytest.fixture(scope="module")
def first_build(tmp_path_factory):
    sample = Sample(tmp_path_factory.mktemp("sample"))
    passed, ran, log = sample.build()
    assert passed and ran == {"first", "second"}, log
    copy = shutil.copytree(sample.folder, tmp_path_factory.mktemp("copy") / "sample")
    return sample, copy


@pytest.fixture
def sample(first_build):
    """The sample as its first build left it; a test's edits are undone afterwards."""
    sample, copy = first_build
    yield sample
    shutil.rmtree(sample.folder)
    shutil.copytree(copy, sample.folder)


def test_notebooks_are_plain_markdown_with_the_numbers_of_the_book(sample):
    text = sample.text("course/instructor/00_first.ipynb")
    for expected in [
        "from lti_studies.book import GAIN\n\ntotal = 2 * GAIN\n\n"
        "The total is 3.00, by Theorem 1.1 and (1.1). See\n"
        "[Second](01_second.ipynb), *the glossary* (in the book) and Figure 1.1; `{doc}` is",
        "> **Theorem 1.1 (Doubling)**\n> \n> For every $x \\in \\mathbb{R}$,",
        "> $$x + x = 2x. \\tag{1.1}$$",
        "> > **Note**",
        "| Key | Value |\n| --- | --- |\n| $a$ | A |",
        "has a moving figure here",
        "**Figure 1.1.** A square of side $s$.",
        "### Exercise 1.1: Halve it (easy, code)",
        "**Solution to Exercise 1.1**\n\nThe secret is to divide.\n\nhalf = total / 2",
    ]:
        assert expected in text
    assert "for authors" not in text and "check-first" not in text
    second = sample.text("course/instructor/01_second.ipynb")
    for name in ["Theorem 1.1", "(1.1)", "Exercise 1.1", "its check"]:
        assert f"[{name}](00_first.ipynb)" in second
    assert r"\tag{2.1}" in second and "(2.1)" in sample.page("second")


def test_a_page_has_its_moving_figure_and_a_notebook_that_stands_alone(sample):
    assert 'id="moving-orbit"' in sample.page("first")
    assert "(Halve it · easy, code)" in sample.page("first")
    assert "_sources/book/second.ipynb" in sample.page("second")
    assert "Recall Theorem 1.1, (1.1)," in sample.text("html/_sources/book/second.ipynb")


def test_a_citation_leads_to_the_bibliography_and_reads_well_in_a_notebook(sample):
    assert 'href="plain.html#id' in sample.page("second")
    assert "under misspecification" in sample.page("plain")
    plain = "Kleijn and van der Vaart (2012) say so (Hardt et al., 2018)."
    assert plain in sample.text("course/student/01_second.ipynb")


def test_a_link_to_the_code_leads_to_its_line(sample):
    assert 'href="../lti_core/_sums/twice.html#line-4"' in sample.page("second")
    code = (sample.folder / "_build/html/lti_core/_sums/twice.html").read_text()
    assert "double" in re.search('id="line-4".*', code)[0] and "<b>Sums" not in code
    plain = "`double` in `lti_core/_sums/twice.py`, or all of `lti_core/_sums/twice.py`."
    assert plain in sample.text("course/student/01_second.ipynb")


def test_a_labelled_cell_is_marked_as_a_check(sample):
    assert re.findall(r'verdict-check[^>]* id="(.*?)"', sample.page("first")) == ["check-first"]


def answer(notebook, work):
    """Write this into the first cell for a student's code, in the kit's or in nbgrader's copy."""
    next(c for c in notebook.cells if re.match("# (Your work|YOUR CODE)", c.source)).source = work
    return notebook


def test_the_self_check_says_what_is_wrong_until_the_work_is_right(sample):
    text = sample.text("course/student/00_first.ipynb")
    assert "secret" not in text and "total / 2" not in text
    cells = sample.notebook("course/student/00_first.ipynb").cells
    (check,) = (cell.source for cell in cells if "self-check" in cell.metadata.get("tags", []))
    with pytest.raises(AssertionError, match="`half` is not defined yet.* Exercise 1.1"):
        exec(check, {"total": 3})
    with pytest.raises(AssertionError, match="Two halves"):
        exec(check, {"total": 3, "half": 1})
    exec(check, {"total": 3, "half": 1.5})


def test_the_first_cell_says_how_to_install_a_missing_package(sample):
    first = sample.notebook("html/_sources/book/first.ipynb").cells[0].source
    assert first == sample.notebook("course/student/00_first.ipynb").cells[0].source
    exec(first, {})
    bare = subprocess.run([sys.executable, "-I", "-S", "-c", first], capture_output=True, text=True)
    wheel = re.search(r'%pip install "./(.+)\[notebooks\]"', bare.stderr)[1]
    assert bare.returncode and (sample.kit() / wheel).exists()


def test_the_kit_holds_the_notebooks_the_package_and_the_instructions(sample):
    folder = sample.kit()
    (wheel,) = (path for path in folder.iterdir() if path.suffix == ".whl")
    names = {path.name for path in folder.iterdir()} - {wheel.name}
    assert names == {"README.txt", "start.py", "constraints.txt", "notebooks"}
    assert (
        "lti_studies/results/gain.txt" in zipfile.ZipFile(io.BytesIO(wheel.read_bytes())).namelist()
    )
    packed = {
        p.name: nbformat.reads(p.read_text("utf-8"), 4) for p in (folder / "notebooks").iterdir()
    }
    assert list(packed) == ["00_first.ipynb", "01_second.ipynb"]
    for name, notebook in packed.items():
        assert notebook.cells == sample.notebook(f"course/student/{name}").cells


def test_nbgrader_assigns_a_notebook_and_marks_a_right_and_a_wrong_submission(sample, tmp_path):
    def nbgrader(*arguments):
        # nbgrader calls alembic by name, as if the environment had been activated.
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        environment = os.environ | {"PYTHONPATH": str(sample.folder), "PATH": path}
        command = [sys.executable, "-m", "nbgrader", *arguments]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)

    def save(notebook, folder):
        (tmp_path / folder).mkdir(parents=True)
        nbformat.write(notebook, tmp_path / folder / "00_first.ipynb")

    save(sample.notebook("course/instructor/00_first.ipynb"), "source/week1")
    nbgrader("generate_assignment", "week1")
    released = (tmp_path / "release/week1/00_first.ipynb").read_text("utf-8")
    assert not re.search(r"secret|total / 2|4 \* GAIN", released)
    for student, work in {"right": "half = 1.5", "wrong": "half = 1"}.items():
        notebook = answer(nbformat.reads(released, 4), work)
        for cell in notebook.cells:  # removing the check must not earn its point
            cell.source = cell.source.replace("half + half == total", "True")
        save(notebook, f"submitted/{student}/week1")
    nbgrader("autograde", "week1", "--Execute.timeout=900")
    nbgrader("export")
    rows = csv.DictReader((tmp_path / "grades.csv").read_text("utf-8").splitlines())
    marks = {row["student_id"]: (float(row["score"]), float(row["max_score"])) for row in rows}
    assert marks == {"right": (1, 4), "wrong": (0, 4)}  # the pencil exercise is left blank


def test_a_prose_edit_executes_nothing_and_saved_work_survives_it_and_a_clean(sample):
    folder = sample.folder / "course/student"
    answered, only_run = (
        sample.notebook(f"course/student/{n}.ipynb") for n in ("00_first", "01_second")
    )
    answer(answered, "half = 1.5")
    next(cell for cell in only_run.cells if cell.cell_type == "code").execution_count = 1
    nbformat.write(answered, folder / "00_first.ipynb")
    nbformat.write(only_run, folder / "01_second.ipynb")
    nbformat.write(only_run, folder / "my_copy.ipynb")
    (folder / "damaged.ipynb").write_text("{")
    (folder / "lab.csv").write_text("u,y")
    work = {path: path.read_bytes() for path in folder.iterdir() if path.stem != "01_second"}
    sample.edit("book/first.md", "The total is", "The sum is")
    sample.edit("book/second.md", "Recall", "Remember")
    passed, ran, log = sample.build()
    assert passed and not ran and "Kept the work saved in" in log, log
    assert "The sum is" in sample.page("first")
    assert "The sum is 3.00" in sample.text("course/student/00_first.new.ipynb")
    handed_out = (sample.kit() / "notebooks/00_first.ipynb").read_text("utf-8")
    assert "The sum is" in handed_out and "half = 1.5" not in handed_out
    assert "Remember" in sample.text("course/student/01_second.ipynb")
    earlier = sample.folder / "_build/course/student/00_first.ipynb"
    sample.write(earlier, "work that was saved with release 805af5b")
    subprocess.run(["make", "-f", ROOT / "Makefile", "clean"], cwd=sample.folder, check=True)
    assert [path for path in (sample.folder / "_build").rglob("*") if path.is_file()] == [earlier]
    clean = [sys.executable, "-c", JUPYTER_BOOK, "clean", "--all", "."]
    subprocess.run(clean, cwd=sample.folder, check=True)
    assert not (sample.folder / "_build").exists()
    assert {path: path.read_bytes() for path in work} == work


def test_a_changed_result_table_executes_everything(sample):
    sample.write("lti_studies/results/gain.txt", "4")
    passed, ran, log = sample.build()
    assert passed and ran == {"first", "second"}, log
    assert "8.00" in sample.page("first")


def test_failed_asserts_and_stderr_are_all_reported_and_fail_the_next_build_too(sample):
    sample.edit("book/first.md", "print(total)", "assert total == 0, 'not' + ' zero'")
    sample.edit("book/second.md", "print(", "import warnings\nwarnings.warn(")
    for _ in range(2):
        passed, ran, log = sample.build()
        assert not passed and ran == {"first", "second"}, log
        assert "AssertionError: not zero" in log and "UserWarning: all is well" in log


def test_warnings_fail_the_next_build_too(sample):
    sample.edit("book/first.md", "(check-first)=\n", "")  # only the unchanged page refers to it
    sample.edit("book/first.md", "moving-figure: orbit", "moving-figure: obit")
    sample.edit("book/first.md", "is a role.", "is a role, as in {source}`triple`.")
    for _ in range(2):
        passed, ran, log = sample.build()
        assert not passed and not ran, log
        assert "undefined label: 'check-first'" in log and "no moving figure 'obit'" in log
        assert "WARNING: 'triple' is not in exactly one file" in log
