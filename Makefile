# Every target does its own set-up, into .venv.
PYTHON ?= python3
DEVICE := cuda
export PATH := $(CURDIR)/.venv/bin:$(PATH)
SOURCES := $(shell find csrc -type f) CMakeLists.txt setup.py pyproject.toml
NATIVE_CODE = $(shell find csrc tests -name '*.h' -o -name '*.cpp' -o -name '*.cu')
# What a further build repeats of `make test`.
KERNEL_TESTS := ops/test_values.py regression/test_fit.py \
	$(addprefix ops/test_twins.py::test_,splines_of_any_shape many_curves_at_a_few_times many_landmarks_at_many_times maps sasaki_steps)
TORCH_TESTS := compat io stats/mixed stats/hypothesis/test_linear_model.py plot \
	$(addprefix nn/test_compile.py::test_,layers export_of_a_whole_loss curves_splines_and_losses dynamic_shapes_compile_once)
PARALLEL := -n auto --maxprocesses 4 --dist worksteal
OLDEST_PYTHON ?= python3.10
OLDEST_GCC ?= g++-11
OLDEST_TORCH := 2.10.0
NEWEST_TORCH := 2.14.1
FIRST_RELEASE := b5faaf0

.PHONY: demo test build environments bench docs lint format check-lengthy check-gpu check-cuda check-oldest check-clang check-sanitizers check-arm check-install clean

demo: build
	.venv/bin/python examples/demo.py

test: build
	.venv/bin/pytest $(PARALLEL) -m "not (lengthy or huge)"

bench: build .venv-morphomatics/.ready build/first-release/.built
	.venv/bin/python -m benchmarks $(ROWS)

docs: .venv/.tools
	.venv/bin/mkdocs build --strict --quiet

lint: .venv/.tools
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/clang-format --dry-run --Werror $(NATIVE_CODE)

format: .venv/.tools
	.venv/bin/ruff format .
	.venv/bin/ruff check --fix .
	.venv/bin/clang-format -i $(NATIVE_CODE)

check-lengthy: build
	.venv/bin/pytest $(PARALLEL) -m lengthy

check-gpu: build
	.venv/bin/python scripts/check_gpu.py --device $(DEVICE)

check-cuda: build build/oldest/.built .venv-newest/.ready
	.venv/bin/python scripts/check_kernels.py cuda .venv-oldest/bin/python .venv-newest/bin/python

check-oldest: build/oldest/.built
	.venv-oldest/bin/python scripts/check_kernels.py tests oldest $(KERNEL_TESTS) $(TORCH_TESTS)

check-clang: .venv/.tools
	.venv/bin/python scripts/check_kernels.py compiler clang clang++
	.venv/bin/python scripts/check_kernels.py tests clang $(KERNEL_TESTS)

check-sanitizers check-arm: build
	.venv/bin/python scripts/check_kernels.py $(@:check-%=%)

check-install: .venv/.tools
	.venv/bin/python scripts/check_install.py $(WAYS)

build: .venv/.built

environments: .venv/.tools .venv-oldest/.ready .venv-newest/.ready

.venv/.tools: requirements-dev.txt
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet -r requirements-dev.txt
	touch $@

# On Linux these two get CUDA builds of torch, which import without a GPU.
.venv-oldest/.ready:
	$(OLDEST_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile torch==$(OLDEST_TORCH) geoopt scipy tqdm matplotlib pandas \
		pybind11 pytest-xdist hypothesis mpmath
	touch $@

.venv-newest/.ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile torch==$(NEWEST_TORCH) geoopt scipy tqdm
	touch $@

# The oldest Python, compiler and torch that are supported, together.
build/oldest/.built: .venv/.tools .venv-oldest/.ready $(SOURCES)
	.venv-oldest/bin/python scripts/check_kernels.py compiler oldest $(OLDEST_GCC)
	touch $@

# One peer needs JAX, and gets an environment of its own.
.venv-morphomatics/.ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet morphomatics==4.2
	touch $@

# The peer of the whole studies.
build/first-release/.built: .venv/.tools
	mkdir -p $(@D)
	git archive $(FIRST_RELEASE) | tar -x -C $(@D) --exclude benchmarks
	cd $(@D) && BEZIER_TORCH_CUDA=0 python setup.py --quiet build_ext --inplace
	touch $@

# This builds only what the machine can run: its widest vectors, and the CUDA kernels where torch finds a GPU.
.venv/.built: .venv/.tools $(SOURCES)
	@echo "Building the kernels. The first time, this takes a few minutes."
	BEZIER_TORCH_BUILD_DIR=build/kernels BEZIER_TORCH_INSTRUCTION_SETS=$${BEZIER_TORCH_INSTRUCTION_SETS-native} \
	BEZIER_TORCH_CUDA=$${BEZIER_TORCH_CUDA-$$(python -c "import torch; print('' if torch.cuda.is_available() else 0)")} \
	.venv/bin/python -m pip install --quiet --no-build-isolation --no-deps --editable .
	touch $@

clean:
	rm -rf build dist site out bezier_torch/*.so .venv/.built
