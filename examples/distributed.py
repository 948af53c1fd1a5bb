"""Fits a hierarchical model whose subjects are spread over processes. Start it with

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import argparse
from pathlib import Path

import common
import torch.distributed as dist

import bezier_torch as bt


def main(arguments: argparse.Namespace) -> None:
    group, rank, ranks = None, 0, 1
    if dist.is_torchelastic_launched():
        dist.init_process_group("gloo")
        group, rank, ranks = dist.group.WORLD, dist.get_rank(), dist.get_world_size()
    storms = common.storms(arguments.hurdat2)
    mine = storms.groups % ranks == rank  # With more data, each rank would read only its own file.
    t, y, groups = storms.t[mine], storms.points[mine], storms.groups[mine]
    model = bt.fit_hierarchical(bt.Sphere(), t, y, (3, 3), groups=groups, domain="each", process_group=group)
    modes = model.pga()  # All ranks take part.
    print(
        f"Rank {rank} of {ranks} fitted {len(model.points)} storms. The variance of all is {modes.total_variance:.7f}."
    )
    if rank == 0:
        ax = bt.plot.map(model.subjects.spline, color="0.8", linewidth=0.5)
        bt.plot.modes(modes, ax=ax).set_title("The storms of rank 0, and the first mode of all")
        common.save(ax.figure, arguments.output / "distributed.png")
    if group is not None:
        dist.destroy_process_group()


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("hurdat2", nargs="?", type=Path, help="a HURDAT2 file (default: the embedded storms)")
    common.run(main, options)
