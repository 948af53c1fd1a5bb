import contextlib
import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

import bezier_torch as bt

collect_ignore = ["emulated"]  # `make check-sanitizers` builds the grid that those need, and names them.
os.environ["MPLBACKEND"] = "agg"
os.environ["TORCHINDUCTOR_VEC_ISA_OK"] = "1"  # Inductor would try each instruction set in a process of its own.
# The workers' allocator keeps freed tensors, which spares the reference path millions of page faults.
os.environ.update(MALLOC_MMAP_THRESHOLD_=str(1 << 25), MALLOC_TRIM_THRESHOLD_=str(1 << 28))
gc.set_threshold(50_000)  # Tracing makes many objects and few cycles.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=50, suppress_health_check=list(HealthCheck)
)
settings.register_profile("brief", settings.get_profile("seeded"), max_examples=15)  # for each further build
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:  # The workers already fill the cores.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = os.environ["TORCHINDUCTOR_COMPILE_THREADS"] = "1"


DEVICES = os.environ.get("BEZIER_TORCH_DEVICE", "").split() or ["cpu", *["cuda"] * torch.cuda.is_available()]


@pytest.fixture(autouse=True, params=DEVICES)
def device(request):
    """Every test runs on every device present, seeded, with float64 as the default dtype."""
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    with contextlib.nullcontext() if request.param == "cpu" else torch.device(request.param):
        yield request.param
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=["native", "reference"])
def backend(request):
    with bt.backend(request.param):
        yield request.param


@pytest.fixture(params=bt.build_info().instruction_sets)
def instruction_set(request):
    with bt.backend("native", instruction_set=request.param):
        yield request.param


@pytest.fixture(params=[torch.float64, torch.float32], ids=["float64", "float32"])
def dtype(request):
    return request.param
