# Needs Python 3.11 to 3.13 and make. Everything is installed into $(VENV).
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: demo test bench lint

demo: $(VENV)/.has-files
	"$(BIN)/python" -m chipwatch demo $(ARGS)

# The kernels are compiled first, so that the workers do not each compile them at once. Many tests wait
# for a lease or a time-out, so there are three workers even on two cores.
test: $(VENV)/.has-test
	"$(BIN)/python" -c "from chipwatch.compiler import compile_kernels; compile_kernels()"
	"$(BIN)/python" -m pytest -n 3 --dist worksteal $(ARGS)

bench: $(VENV)/.has-bench
	"$(BIN)/python" -m benchmarks $(ARGS)

# mypy needs the types of the optional packages, which come with the test extra.
lint: $(VENV)/.has-test $(VENV)/.has-lint
	"$(BIN)/ruff" check
	"$(BIN)/ruff" format --check
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

$(VENV)/.created:
	@"$(PYTHON)" -c "import sys; sys.exit(sys.version_info < (3, 11) and 'Chipwatch needs Python 3.11 or later: make PYTHON=python3.12')"
	"$(PYTHON)" -m venv "$(VENV)"
	@echo done > "$@"

# One stamp for each extra, so that the demo does not wait for the test tools.
$(VENV)/.has-%: pyproject.toml constraints.txt | $(VENV)/.created
	@echo Installing Chipwatch with its $* extra into $(VENV)
	"$(BIN)/python" -m pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[$*]"
	@echo done > "$@"

.NOTPARALLEL:
