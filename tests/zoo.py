"""The manifolds that the tests run over, and random data on them. A new geometry joins the lists here."""

from typing import NamedTuple

import geoopt
import numpy as np
import pytest
import torch

import bezier_torch as bt

# A bent strip with a boundary, and a separate triangle.
VERTICES = [[0, 0, 0], [1, 0, 0.1], [1, 1, 0], [0, 1, 0.3], [2, 0.5, 0.5], [3, 0, 0], [4, 0, 0], [3, 1.2, 0.4]]
FACES = [[0, 1, 2], [0, 2, 3], [1, 4, 2], [5, 6, 7]]


class Case(NamedTuple):
    name: str
    manifold: geoopt.Manifold
    shape: tuple[int, ...]

    def point(self, *batch):
        if isinstance(self.manifold, bt.Manifold):
            return self.manifold.random(*batch, *self.shape).as_subclass(torch.Tensor)
        origin = self.manifold.origin(*self.shape).detach().as_subclass(torch.Tensor).double()
        return self.move(origin.expand(*batch, *self.shape), 0.5)

    def tangent(self, x, length=1.0):
        u = self.manifold.proju(x, torch.randn_like(x))
        return u * length / self.manifold.inner(x, u, u, keepdim=True).sqrt()

    def move(self, x, length):
        return self.manifold.projx(self.manifold.retr(x, self.tangent(x, length)))

    def walk(self, *size, step=0.3):
        """(*batch, count, *P): points that are each `step` from the one before."""
        points = [self.point(*size[:-1])]
        for _ in range(size[-1] - 1):
            points.append(self.move(points[-1], step))
        return torch.stack(points, len(size) - 1)

    def cloud(self, count):
        return self.move(self.point().expand(count, *self.shape), 0.3 * torch.rand(count, *[1] * len(self.shape)))

    def spline(self, degrees, *sizes, batch=(), step=0.15, **options):
        listed = degrees if isinstance(degrees, tuple) else (degrees,)
        shared = options.get("continuity", 1) + 1
        count = sum(degree + 1 - shared for degree in listed) + (0 if options.get("closed") else shared)
        return bt.BezierSpline(self.manifold, self.walk(*sizes, *batch, count, step=step), degrees, **options)

    def same(self, x, y, tolerance):
        """Equality as points, whichever arrays stand for them."""
        assert x.shape == y.shape
        if isinstance(self.manifold, bt.Manifold):
            close(self.manifold.dist(x.double(), y.double()), 0, tolerance)
        else:
            close(x, y, tolerance)


SPHERE = Case("sphere", bt.Sphere(), (3,))
QUATERNIONS = Case("quaternions", bt.UnitQuaternions(), (4,))
ROTATIONS = Case("so3", bt.SO3(), (3, 3))
PLANAR = Case("kendall2", bt.Kendall(), (5, 2))
SPATIAL = Case("kendall3", bt.Kendall(), (6, 3))
FLAT = Case("flat", bt.Euclidean(), (3,))
POSES = Case("se3", bt.SE3(rotation_weight=2.0), (4, 4))
MATRICES = Case("spd", bt.SPD(), (3, 3))
MESHES = Case("meshes", bt.DifferentialCoordinates(VERTICES, FACES, stretch_weight=0.5), (4, 2, 3, 3))
SKELETON = Case("skeleton", bt.Power(bt.UnitQuaternions(), 3, [1.0, 2.0, 0.5]), (3, 4))
AFFINE = Case("affine3", bt.SPD(metric="affine"), (3, 3))
LARGE_AFFINE = Case("affine4", bt.SPD(metric="affine"), (4, 4))
SEVENS = Case("poses", bt.Poses(rotation_weight=2.0), (7,))
_FACTORS = (bt.SO3(), (3, 3)), (bt.Sphere(), (2, 3)), (bt.SE3(), (4, 4)), (bt.Euclidean(), 1)
MIXED = Case("product", bt.Product(*_FACTORS, weights=[2.0, 0.5, 1.0, 3.0]), (32,))

CURVED = [SPHERE, Case("sphere7", bt.Sphere(), (7,)), QUATERNIONS, ROTATIONS, PLANAR, SPATIAL]
CURVED += [Case("hyperbolic", bt.Hyperbolic(), (3,)), Case("hyperbolic6", bt.Hyperbolic(), (6,))]
KERNELS = [*CURVED, Case("circle", bt.Sphere(), (2,)), FLAT, Case("flat19", bt.Euclidean(), (19,))]
PRODUCTS = [POSES, MESHES, SKELETON, MATRICES, Case("spd2", bt.SPD(), (2, 2))]
PRODUCTS += [
    SEVENS,
    MIXED,
    AFFINE,  # no product, but like them without a kernel for Sasaki steps
    Case("affine2", bt.SPD(metric="affine"), (2, 2)),
    Case("crowd", bt.Power(bt.Sphere(), 31, torch.linspace(0.5, 2, 31)), (31, 3)),  # whose copies fill the lanes
    Case("fleet", bt.Power(bt.Power(bt.SE3(rotation_weight=0.5), 2, [1.0, 3.0]), 4), (4, 2, 4, 4)),
]
BASES = [*CURVED, FLAT, POSES, MATRICES, MESHES, SKELETON, SEVENS, MIXED, AFFINE]
BASES += [LARGE_AFFINE]
FOREIGN = [
    Case("poincare", geoopt.PoincareBall(torch.tensor(1.0, dtype=torch.float64)), (3,)),
    Case("lorentz", geoopt.Lorentz(torch.tensor(1.0, dtype=torch.float64)), (3,)),
    Case("affine-spd", geoopt.SymmetricPositiveDefinite(), (2, 2)),
]
BEZIERFOLDS = [
    Case("bundle", bt.TangentBundle(bt.Sphere()), (2, 3)),
    Case("sasaki", bt.SasakiBezierfold(bt.SO3(), 1), (2, 2, 3, 3)),
    Case("integral", bt.IntegralBezierfold(bt.Sphere(), (2, 2)), (4, 3)),
]


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


def array(value):
    return value.detach().cpu().double().numpy() if isinstance(value, torch.Tensor) else np.asarray(value, float)


def close(actual, expected, tolerance):
    """An absolute tolerance. NaN equals nothing."""
    np.testing.assert_allclose(array(actual), array(expected), rtol=0, atol=tolerance, equal_nan=False)


def turn(*angles):
    """Rotations about z, as matrices."""
    angles = torch.tensor(angles)
    cos, sin, zero = angles.cos(), angles.sin(), torch.zeros_like(angles)
    return torch.stack([cos, -sin, zero, sin, cos, zero, zero, zero, zero + 1], -1).unflatten(-1, (3, 3))


def angle(rotations):
    return torch.atan2(rotations[..., 1, 0], rotations[..., 0, 0])
