# Needs only Python 3.11 or newer. Each target installs what it uses into $(VENV).
PYTHON ?= python3
VENV ?= .venv
SCALE ?= paper
JOBS ?= auto

BIN := $(abspath $(VENV))/bin
PYTEST := "$(BIN)/python" -m pytest -n $(JOBS)
INSTALL = install --quiet --constraint constraints.txt --editable ".[$*]"

.PHONY: book pdf course slides lab test test-unit test-book test-notebooks test-install lint study \
	bench pdf-programs pins clean help
.NOTPARALLEL:
.PRECIOUS: $(VENV)/.with-%

# Compiling takes longer than computing, so chapters and tests share what is compiled.
CACHED := book pdf lab test-unit test-book test-notebooks
$(CACHED): export JAX_COMPILATION_CACHE_DIR ?= $(CURDIR)/_build/jax_cache
$(CACHED): export JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS ?= 0
$(CACHED): export OMP_NUM_THREADS ?= 1
$(CACHED): export OPENBLAS_NUM_THREADS ?= 1

book: $(VENV)/.with-book ## Execute the chapters and render _build/html/index.html
	"$(BIN)/jupyter-book" build .

pdf: pdf-programs $(VENV)/.with-pdf ## Set the whole book with LaTeX, as one PDF file in _build
	"$(BIN)/python" -m tools.pdf

# First, so that a missing system package is named before anything is installed or executed.
pdf-programs:
	@$(PYTHON) -m tools.pdf.programs

course: book ## Write both sets of notebooks to course/, and the archive for students
	@ls -d course/*/*.ipynb _build/html/lti-course.zip

slides: book ## Write the one lecture of the teaching guide to _build/slides.html
	"$(BIN)/python" -m tools.slides

lab: $(VENV)/.with-lab ## Open the chapters as notebooks in JupyterLab
	mkdir -p "$(VENV)/share/jupyter/lab/settings"
	cp tools/lab_settings.json "$(VENV)/share/jupyter/lab/settings/overrides.json"
	"$(BIN)/jupyter-lab" book

test: test-unit test-book test-notebooks ## Run every test

test-unit: $(VENV)/.with-dev ## Run the tests that need no built book
	$(PYTEST) --dist loadfile -m "not built"

test-book: $(VENV)/.with-dev course slides ## Test the course, the slides and the built pages in a browser
	$(PYTEST) -m built tests/book

# On a copy, because a notebook may write files beside itself.
test-notebooks: $(VENV)/.with-dev course ## Run the instructor's notebooks under nbval
	rm -rf _build/nbval
	cp -R course/instructor _build/nbval
	$(PYTEST) --dist loadfile --nbval-lax --nbval-current-env _build/nbval

test-install: $(VENV)/.with-dev course ## Install from a wheel, from git and from the archive
	"$(BIN)/python" -m tools.check_install
	"$(BIN)/python" -m tools.check_kit

lint: $(VENV)/.with-dev ## Check style and types
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

study: $(VENV)/.with-dask ## Repeat the Monte Carlo studies at SCALE
	"$(BIN)/python" -m lti_studies all --scale $(SCALE)

bench: $(VENV)/.with-bench ## Time the library beside its peers
	"$(BIN)/python" -m benchmarks

pins: $(VENV)/.with-dev ## Bring constraints.txt into line with pyproject.toml
	"$(BIN)/uv" pip compile pyproject.toml --quiet --universal --python-version 3.11 \
		--extra dev --extra lab --no-annotate --custom-compile-command "make pins" \
		--output-file constraints.txt

# An earlier release wrote the course to _build/course, where someone may have worked.
clean: ## Remove all that was built, but keep the environment and the course
	[ ! -d _build ] || find _build/ -mindepth 1 -maxdepth 1 ! -name course -exec rm -rf {} +
	rm -rf dist .mypy_cache .pytest_cache .ruff_cache

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-15s %s\n", $$1, $$2 }' Makefile

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv "$(VENV)" || { rm -f "$@"; exit 1; }

# uv is much quicker; pip takes over where uv cannot run or cannot reach the packages.
# Without bytecode, which Python may be told not to write, each import takes several seconds more.
$(VENV)/.with-%: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	"$(BIN)/python" -m pip install --quiet --constraint constraints.txt uv \
		&& "$(BIN)/uv" pip $(INSTALL) --compile-bytecode --python "$(BIN)/python" \
		|| "$(BIN)/python" -m pip $(INSTALL)
	touch "$@"
