"""What a build makes of nvcc, the GPUs and torch, with scripts standing in for the first two."""

import cuda_toolkit
import pytest


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def program(name, body):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)

    def make(gpus=None, release="13.0", known=(75, 80, 86, 90), torch_cuda="13.0"):
        listed = " ".join(f"compute_{each}" for each in known)
        program("nvcc", f'[ "$1" = --version ] && echo "Cuda compilation tools, release {release}, V" || echo {listed}')
        if gpus is not None:
            program("nvidia-smi", "\n".join(f"echo {each}" for each in gpus) or "echo No devices were found; exit 6")
        (tmp_path / "version.py").write_text(f"cuda: str | None = {torch_cuda!r}\n")
        return cuda_toolkit.find_nvcc()

    monkeypatch.setenv("PATH", str(tmp_path))
    for name in ("TORCH_CUDA_ARCH_LIST", "CUDACXX"):
        monkeypatch.delenv(name, raising=False)
    return make


@pytest.mark.parametrize(
    ("gpus", "expected"),
    [
        (None, "75"),
        ([], "75"),
        (["7.5"], "75"),
        (["9.0", "8.0", "8.0"], "80-real;90"),
        (["12.0"], "90"),
        (["6.0"], "75"),
    ],
)
def test_it_builds_for_the_gpus_present_or_else_from_a_t4_up(machine, gpus, expected):
    assert cuda_toolkit.architectures(machine(gpus)) == expected


def test_a_list_of_architectures_decides(machine, monkeypatch):
    nvcc = machine(["7.5"])
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", "8.0; 9.0+PTX")
    assert cuda_toolkit.architectures(nvcc) == "80-real;90"
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", "Ampere")
    with pytest.raises(SystemExit, match="Ampere"):
        cuda_toolkit.architectures(nvcc)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"torch_cuda": "13.2", "gpus": ["8.0"]}, []),
        ({"torch_cuda": "12.8"}, ["nvcc is CUDA 13.0, but torch was built with CUDA 12.8"]),
        ({"torch_cuda": None}, ["nvcc is CUDA 13.0, but this torch has no CUDA"]),
        ({"gpus": ["7.0"]}, ["nvcc 13.0 cannot build for the GPU of compute capability 7.0"]),
    ],
)
def test_it_says_what_does_not_go_together(machine, tmp_path, options, said):
    warnings = cuda_toolkit.compatibility_warnings(machine(**options), tmp_path)
    assert [each.split(". ")[0] for each in warnings] == said
