PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
REMADE := out/make-results
SITE := out/site
# Test processes fill the cores already; PyTorch's and BLAS's own threads would fight them.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal
# These run whole commands, worker processes, fits, training and the manual.
LONG_TESTS := $(addprefix tests/experiments/,cli deploy reproductions runs) tests/baselines/rl \
	tests/baselines/learners tests/env/estimation tests/env/support tests/test_manual.py tests/test_docstrings.py
PACKAGES := rmab_env policies baselines experiments/rmab_experiments

.PHONY: reproduce test test-long test-bounds install lint docs benchmarks results examples clean

reproduce: install
	$(BIN)/rmab reproduce six-arm

test: install $(VENV)/.extra-test
	$(PYTEST) $(addprefix --ignore=,$(LONG_TESTS))

test-long: install $(VENV)/.extra-test
	$(PYTEST) $(LONG_TESTS)

# Kernels check no bounds, so this compiles them with Numba's checks on, unoptimised to save time.
test-bounds: install $(VENV)/.extra-test
	NUMBA_BOUNDSCHECK=1 NUMBA_OPT=0 $(PYTEST) -W ignore tests/test_public_calls.py

install: $(VENV)/.installed

lint: $(VENV)/.extra-dev $(VENV)/.extra-rl
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Starts afresh, as Sphinx neither drops a removed name's page nor repeats an unchanged page's warnings.
docs: $(VENV)/.extra-docs
	rm -rf $(SITE) docs/reference/generated
	$(BIN)/python -m sphinx --fail-on-warning --quiet --fresh-env --doctree-dir out/doctrees docs $(SITE)
	@echo "Open $(SITE)/index.html"

benchmarks: install $(VENV)/.extra-test
	for name in environments optimum estimators indices observed noisy_accuracy features \
			actions rules auto_choice honest_gain learning new_arms first_run; do \
		$(BIN)/python experiments/benchmarks/$$name.py || exit; \
	done

# Rewrites the figures and the printed output in the tutorial and the worked examples.
examples: install $(VENV)/.extra-test $(VENV)/.extra-rl
	RMAB_REMAKE_EXAMPLES=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest tests/test_manual.py -k example

# Also remakes every file in experiments/results, and prints the tables that the docs quote.
# The leaderboard draws the figure of the page on studies.
results: examples
	rm -rf $(REMADE) # the scoreboard would resume from runs of older code
	for name in all long-horizon shortfall leaderboard classics noise; do \
		$(BIN)/rmab reproduce $$name --out $(REMADE) || exit; \
	done
	$(BIN)/rmab reproduce agents --seeds 10 --out $(REMADE)
	$(BIN)/rmab index six-arm --out $(REMADE)
	for file in experiments/results/*; do cp "$(REMADE)/$$(basename $$file)" $$file || exit; done
	$(BIN)/python experiments/benchmarks/shared_agent.py

clean:
	rm -rf $(VENV) dist
	find $(PACKAGES) -name '*.nb[ic]' -delete

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"rmab-env needs Python 3.11 or later; try: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.extra-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
