# Every target uses the dev profile, so that wgpu is built once. The numerical work runs on the
# device, whatever the profile.
CARGO ?= cargo
MVBSDE = $(CARGO) run --quiet --locked --

.PHONY: demo test portability lint build adapter

## Solve the flocking example into a new folder under runs/.
demo: adapter
	$(MVBSDE) solve flocking

## Run every test, after installing the tools that they call.
test: adapter
	@bash scripts/ensure-test-tools.sh
	$(CARGO) test --locked

## Run the kernels under the Vulkan validation layers and OpenGL, and compile their HLSL.
portability: adapter
	CARGO=$(CARGO) bash scripts/portability.sh

## Check formatting and lints.
lint:
	$(CARGO) fmt --check
	$(CARGO) clippy --locked --all-targets -- -D warnings

build:
	$(CARGO) build --locked

adapter: build
	@bash scripts/ensure-adapter.sh $(MVBSDE)
