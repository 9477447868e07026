# `demo` and `test` use the dev profile, which builds sooner. The numerical work runs on the device,
# whatever the profile.
CARGO ?= cargo
TARGET = $(or $(CARGO_TARGET_DIR),target)
PEERS = $(TARGET)/peers
KIT ?= $(TARGET)/gpu-kit
SEEDS ?= 5
# scripts/ensure-python-tools.sh fills it.
VENV = target/python
export MVBSDE ?= $(abspath $(TARGET))/release/mvbsde

.PHONY: demo test test-rust test-python portability lint compare accuracy reproduce gpu-kit test-build python-build release

## Solve the flocking example into a new folder under runs/.
demo:
	$(CARGO) build --locked
	@bash scripts/ensure-adapter.sh $(TARGET)/debug/mvbsde
	$(TARGET)/debug/mvbsde solve flocking

## Run every test, after installing the tools that they call. The tests fill the cores themselves,
## so lavapipe is spared its worker threads.
test: test-build python-build
	$(MAKE) --jobs 2 --output-sync --old-file test-build --old-file python-build test-rust test-python

test-rust: test-build
	LP_NUM_THREADS=0 $(CARGO) test --locked --workspace

## Run only the Python package's tests.
test-python: python-build
	LP_NUM_THREADS=0 $(VENV)/bin/pytest --quiet

## Run the kernels under the validation layers, SwiftShader and OpenGL, and give them to other compilers.
portability: test-build python-build
	CARGO=$(CARGO) PYTHON=$(abspath $(VENV))/bin/python bash scripts/portability.sh

## Check formatting, lints, types and imports, and that the library builds without the command.
lint:
	@bash scripts/ensure-python-tools.sh
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(CARGO) clippy --locked --lib --no-default-features -- -D warnings
	! $(CARGO) tree --locked --no-default-features -e normal | grep clap
	python3 scripts/check_imports.py
	$(VENV)/bin/ruff check .
	$(VENV)/bin/mypy

## Time mvbsde and its JAX and KeOps peers in one sitting.
compare: release $(PEERS)/installed
	$(PEERS)/bin/python benches/compare.py $(SEEDS)

## Solve every problem with a known answer, and print the errors beside their estimates.
## Then grade 60 draws of the problem generator, 30 games that are not convex, and 30 harder ones.
accuracy: release
	@bash scripts/ensure-test-tools.sh
	python3 benches/accuracy.py $(SEEDS)
	python3 benches/draws.py 1000 60
	$(VENV)/bin/python benches/draws.py 1000 30 games
	$(VENV)/bin/python benches/draws.py 1000 30 twists

## Run the paper's experiments into sweeps/paper, and redraw docs/figures.
reproduce: release
	SEEDS=$(SEEDS) bash scripts/reproduce.sh

## Fill one folder that checks and times a GPU on a machine with no network and no Rust.
gpu-kit: release
	mkdir -p $(KIT)/peers $(KIT)/lib
	cp $(MVBSDE) benches/kit/*.py $(KIT)
	cp benches/peers/*.py benches/peers/*.cu $(KIT)/peers
	-cp "$$(/sbin/ldconfig -p | awk '/libvulkan.so.1 / { print $$NF; exit }')" $(KIT)/lib

# The tests' own build of the command serves to look for an adapter, so wgpu is built once.
test-build:
	@bash scripts/ensure-test-tools.sh
	$(CARGO) test --locked --workspace --no-run
	@bash scripts/ensure-adapter.sh $(TARGET)/debug/mvbsde

python-build:
	@bash scripts/ensure-test-tools.sh
	PATH="$(abspath $(VENV))/bin:$$PATH" MATURIN_PEP517_ARGS="--profile dev --locked --features as-tested" \
	    pip install --quiet --disable-pip-version-check --force-reinstall --no-deps --no-build-isolation .

release:
	$(CARGO) build --locked --release
	@bash scripts/ensure-adapter.sh $(MVBSDE)

$(PEERS)/installed: benches/peers/requirements.txt
	python3 -m venv $(PEERS)
	$(PEERS)/bin/pip install --quiet -r $<
	touch $@
