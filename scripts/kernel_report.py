"""Registers, spills and occupancy of the float32 kernels, from what `ptxas -v` prints."""

import re
import subprocess
from typing import NamedTuple

# The most threads on one multiprocessor of a T4, an A100 and an RTX 5090. Each has 65,536 registers.
RESIDENT_THREADS = {"75": 1024, "80": 2048, "120": 1536}
_BLOCK, _REGISTERS, _GRANULE = 128, 65536, 8
_ENTRY = re.compile(
    r"Compiling entry function '(\w+)' for 'sm_(\d+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores, "
    r"(\d+) bytes spill loads.*?Used (\d+) registers",
    re.DOTALL,
)
_IN_REGISTERS = re.compile(r"CurveKernel<(.*), float, 0, ([35]), (\w+)>")
_GEOMETRIES_IN_REGISTERS, _LARGEST_GROWTH = 7, 32


class Kernel(NamedTuple):
    name: str
    architecture: str
    registers: int
    stack: int  # bytes of local memory
    spills: int  # bytes stored and loaded

    @property
    def occupancy(self) -> float:
        """The share of a multiprocessor's threads that can be resident, as far as registers limit it."""
        blocks = _REGISTERS // (_BLOCK * -(-self.registers // _GRANULE) * _GRANULE)
        return min(blocks * _BLOCK / RESIDENT_THREADS[self.architecture], 1.0)


def _plain(name: str) -> str:
    name = re.sub(r"Lanes<(\w+)>", r"\1", re.sub(r"bezier::\w+::| (?=>)", "", name))
    name = name.removeprefix("void entry<").split(">(")[0]
    while wrapped := re.fullmatch(r"(?:ForEach|RowBody)<(.*)>", name):
        name = wrapped[1]
    return name


def float32_kernels(log: str) -> list[Kernel]:
    entries = _ENTRY.findall(log)
    symbols = "\n".join(entry[0] for entry in entries)
    names = subprocess.run(["c++filt"], input=symbols, capture_output=True, text=True, check=True).stdout.splitlines()
    return sorted(
        Kernel(_plain(name), architecture, int(registers), int(stack), int(stores) + int(loads))
        for name, (_, architecture, stack, stores, loads, registers) in zip(names, entries)
        if "<float>" in name
    )


def table(kernels: list[Kernel]) -> str:
    head = [
        "| kernel | GPU | registers | local bytes | spilled bytes | occupancy, as registers limit it |",
        "|---|---|--:|--:|--:|--:|",
    ]
    rows = ["| `{}` | sm_{} | {} | {} | {} | {:.0%} |".format(*each, each.occupancy) for each in kernels]
    return "\n".join([*head, *rows, ""])


def faults(kernels: list[Kernel]) -> list[str]:
    """Returns a message for each kernel that should keep its triangle in registers, but does not.

    The rare branches of such a kernel may use local memory, but that must not grow with the degree.
    """
    found, stacks = [], {}
    for kernel in kernels:
        if match := _IN_REGISTERS.fullmatch(kernel.name):
            stacks.setdefault((match[1], match[3], kernel.architecture), {})[match[2]] = kernel.stack
            found += [f"{kernel.name} spills on sm_{kernel.architecture}."] * (kernel.spills > 0)
    for (geometry, _, architecture), by_degree in stacks.items():
        if by_degree["5"] - by_degree["3"] > _LARGEST_GROWTH:
            found.append(f"The triangle of {geometry} is in local memory on sm_{architecture}.")
    if len(stacks) < 2 * _GEOMETRIES_IN_REGISTERS * len(RESIDENT_THREADS):
        found.append(f"ptxas reported on only {len(stacks)} pairs of kernels for low degrees.")
    return found
