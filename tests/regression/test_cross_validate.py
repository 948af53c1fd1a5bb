"""`cross_validate`."""

import numpy as np
import torch
from zoo import SPHERE, array, close

import bezier_torch as bt


def test_cross_validation_matches_a_loop():
    t, y = np.linspace(0, 1, 23), array(torch.randn(23))
    errors = np.zeros(2)
    for fold in range(4):
        held = np.arange(23) % 4 == fold
        errors += [((np.polyval(np.polyfit(t[~held], y[~held], k), t) - y)[held] ** 2).sum() / 23 for k in (1, 3)]
    close(bt.cross_validate(bt.Euclidean(), t, y[:, None], [1, 3], folds=4), errors, 1e-10)


def test_cross_validation_finds_the_true_degree():
    t, groups = torch.rand(600), torch.arange(600) % 20
    y = SPHERE.move(SPHERE.spline(2, 20, step=0.5)(t, index=groups), 0.02)
    assert bt.cross_validate(bt.Sphere(), t, y, [1, 2, 5, (3, 3)], groups=groups).argmin() == 1
