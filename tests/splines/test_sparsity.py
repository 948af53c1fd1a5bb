"""A segment's window holds the control points that move it."""

import pytest
import torch

import bezier_torch as bt
from bezier_torch.splines.layout import layout_of
from bezier_torch.splines.sparsity import sparsity_of


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize(
    ("degrees", "continuity"), [((3,), 1), ((3, 4, 3, 5), 1), ((1, 2, 1), 0), ((5, 6, 5), 2), ((3, 2, 2, 3), 1)]
)
def test_windows(degrees, continuity, closed):
    layout = layout_of(degrees, closed, continuity)
    sparsity = sparsity_of(layout)
    basis = bt.BezierSpline(bt.Euclidean(), torch.eye(layout.count), degrees, closed=closed, continuity=continuity)
    for segment, (first, width) in enumerate(sparsity.table.tolist()):
        moving = set(basis(segment + torch.rand(5)).abs().amax(0).nonzero().flatten().tolist())
        window = sparsity.window(segment)
        assert window == [(first + place) % layout.count for place in range(width)]
        assert moving == set(window) if layout.is_banded else moving <= set(window)
