"""The self-test, which compares a tiny case of each family of operators on a device with plain torch on the CPU."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ._ops.extension import backend
from ._ops.self_test import self_test
from ._support.numerics import pseudo_random
from .bezierfolds.tangent_bundle import TangentBundle
from .manifolds.spaces.kendall import Kendall
from .manifolds.spaces.rotations import nearest_rotation
from .manifolds.spaces.spd.log_euclidean import logarithm
from .manifolds.spaces.spd.manifold import SPD
from .manifolds.spaces.sphere import Sphere
from .regression.mean import frechet_mean
from .splines.spline import BezierSpline

# A case returns the tensors to compare. Its argument only gives the dtype and the device.
_Case = Callable[[Tensor], Sequence[Tensor]]


def _near(center: Tensor, *batch: int) -> Tensor:
    return center + 0.1 * pseudo_random((*batch, *center.shape), center)


def _with_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Sequence[Tensor]:
    leaf = x.clone().requires_grad_()
    value = function(leaf)
    return value.detach(), *torch.autograd.grad(value, leaf, pseudo_random(value.shape, value))


def _splines(like: Tensor) -> Sequence[Tensor]:
    points, t = _near(like.new_ones(3), 2, 5), 1 + pseudo_random((7,), like)
    index = torch.arange(7, device=like.device) % 2

    def evaluate(own: Tensor) -> Tensor:
        spline = BezierSpline(Sphere(), own, (3, 2))
        return spline(t, index=index) * spline.dist2(t, points[0, 0], index=index).unsqueeze(1)

    return _with_gradient(evaluate, points)


def _shapes(like: Tensor) -> Sequence[Tensor]:
    """Evaluates a curve of shapes with so many landmarks that several GPU threads share each shape."""
    points, t = _near(pseudo_random((130, 2), like).roll(1), 3), like.new_full((1,), 0.4)
    return _with_gradient(lambda own: BezierSpline(Kendall(), own, 2)(t), points)


def _maps(like: Tensor) -> Sequence[Tensor]:
    x, y = Sphere().projx(_near(like.new_ones(3), 2, 3))
    return _with_gradient(lambda own: Sphere().logmap(own, y), x)


def _sasaki(like: Tensor) -> Sequence[Tensor]:
    bundle = TangentBundle(Sphere())
    x, y = bundle.projx(_near(torch.eye(2, 3, dtype=like.dtype, device=like.device), 2))
    return *_with_gradient(lambda own: bundle.euler_step(own, y - x, 0.1)[0], x), bundle.logmap(x, y)


def _matrices(like: Tensor) -> Sequence[Tensor]:
    x = _near(torch.eye(3, dtype=like.dtype, device=like.device), 2)
    return nearest_rotation(x), SPD.geometry.project(x), *logarithm(x)


def _fits(like: Tensor) -> Sequence[Tensor]:
    return (frechet_mean(Sphere(), Sphere().projx(_near(like.new_ones(3), 9))),)


CASES: dict[str, _Case] = {
    "splines": _splines,
    "large shapes": _shapes,
    "maps": _maps,
    "Sasaki steps": _sasaki,
    "matrices": _matrices,
    "fits": _fits,
}


def run_self_test(device: torch.device) -> None:
    """Raises a RuntimeError that names the first family of operators to fail or to differ on the device."""
    for family, case in CASES.items():
        with backend("reference"):
            expected = case(torch.zeros((), dtype=torch.float64, device="cpu"))
        try:
            results = [each.cpu() for each in case(torch.zeros((), dtype=torch.float32, device=device))]
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise RuntimeError(f"those for {family} failed with: {error}") from error
        for ours, theirs in zip(results, expected):
            miss = float((ours - theirs).abs().max())
            if not miss <= 1e-4 * (1 + float(theirs.abs().max())):  # NaN fails too.
                raise RuntimeError(f"those for {family} differ from plain torch by {miss:.2g}.")


self_test.run = run_self_test
