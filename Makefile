PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := setup.py setup.cfg pyproject.toml $(wildcard mpgrecon/backend/kernels/*.h mpgrecon/backend/kernels/*.cpp)

.PHONY: demo test test-slow test-ports lint docs wheel weights clean

demo: .venv/installed
	$(BIN)/mpgrecon simulate --I0 1e4 --sigma 60 -o demo/scan.h5 --force
	for method in fbp pwls mpg; do $(BIN)/mpgrecon recon demo/scan.h5 --method $$method -o demo --force || exit; done
	$(BIN)/mpgrecon evaluate demo/scan_fbp.h5 demo/scan_pwls.h5 demo/scan_mpg.h5 --html demo/report.html --force

test: .venv/installed-test
	$(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal

test-slow: .venv/installed-test
	$(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal -m slow

test-ports: .venv/installed-test
	$(BIN)/pytest -n 2 --dist loadfile -m ports

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-docs
	$(BIN)/python docs/generate.py
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site

wheel: .venv/installed-test
	rm -rf build/wheel
	$(BIN)/python -m build --outdir build/wheel
	$(BIN)/auditwheel repair --wheel-dir dist build/wheel/*.whl

weights: .venv/installed-test
	$(BIN)/python -m training results/training
	cp results/training/all.onnx mpgrecon/refinement/weights.onnx

clean:
	rm -rf .venv build dist demo *.egg-info mpgrecon/backend/*.so

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-docs: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch $@ .venv/installed

.venv/installed-test: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test,test-nvrtc,training]'
	touch $@ .venv/installed
