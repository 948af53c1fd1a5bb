"""`normalize`."""

import torch
from zoo import PLANAR, POSES, ROTATIONS, SPATIAL, SPHERE, over

import bezier_torch as bt


@over([SPHERE, ROTATIONS, PLANAR, SPATIAL, POSES])
def test_normalize_carries_residuals_along_the_spline(case):
    spline, t = case.spline((3, 3), 2, step=0.3), 2 * torch.rand(5)
    v = case.tangent(spline(1.0), 0.2)
    y = case.manifold.expmap(spline(t), spline.transport(v, 1.0, t))
    expected = case.manifold.expmap(spline(1.0), v)
    case.same(bt.normalize(spline, t, y, 1.0), expected[:, None].expand_as(y), 1e-9)
    index = torch.tensor([1, 0, 0, 1, 1])
    case.same(bt.normalize(spline, t, y[index, torch.arange(5)], 1.0, index=index), expected[index], 1e-9)
