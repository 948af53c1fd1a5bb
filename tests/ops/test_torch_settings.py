"""Settings of torch that training scripts change, and that must not change our results."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint
from zoo import BASES, BEZIERFOLDS, FOREIGN, MATRICES, MESHES, POSES, SPATIAL, SPHERE, Case, close, over

import bezier_torch as bt


def motion(case, t):
    def compute(points):
        spline = bt.BezierSpline(case.manifold, points, (2, 2, 2))
        x = spline(t)
        logs = case.manifold.logmap(x, points[:1])
        return torch.stack([x, spline.velocity(t), spline.acceleration(t), logs])

    return compute


def check_checkpoints(function, x):
    (expected,) = torch.autograd.grad(function(x).sin().sum(), x)
    for forward, backward in (("reference", "native"), ("native", "reference")):
        with bt.backend(forward):
            loss = checkpoint(lambda x: function(x).sin().sum(), x, use_reentrant=False)
        with bt.backend(backward):
            close(torch.autograd.grad(loss, x)[0], expected, 1e-7)


@over([*BASES, FOREIGN[0]])
def test_checkpoints_may_recompute_on_another_back_end(case):
    check_checkpoints(motion(case, 2 * torch.rand(3)), case.walk(5).requires_grad_())


@over([SPHERE, POSES, SPATIAL])
def test_checkpoints_of_fits_and_euler_steps(case):
    t, bundle = torch.rand(9), bt.TangentBundle(case.manifold)

    def compute(y):
        fitted, mean = bt.fit(case.manifold, t, y, 2).spline(t[:2]), bt.frechet_mean(case.manifold, y)
        return bundle.euler_step(torch.stack([mean, y[0]]), fitted, 0.1, steps=2)[0]

    check_checkpoints(compute, case.walk(9, step=0.1).requires_grad_())


@over(BEZIERFOLDS)
def test_checkpoints_of_distances_between_splines(case):
    x, y = case.walk(2)
    check_checkpoints(lambda x: case.manifold.dist2(case.manifold.projx(x), y), x.clone().requires_grad_())


class NarrowProducts(TorchDispatchMode):
    """Lists the operators that TF32 or bfloat16 products would spoil."""

    NAMES = ("mm", "bmm", "addmm", "baddbmm", "addbmm", "mv", "addmv", "linalg_matrix_exp", "convolution")

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function.overloadpacket.__name__ in self.NAMES and arguments[0].dtype == torch.float32:
            self.seen.append(function)
        return function(*arguments, **options or {})


def test_narrow_products_are_noticed():
    with NarrowProducts() as products:
        torch.eye(3).float() @ torch.eye(3).float()
    assert len(products.seen) == 1


@over([*BASES, *BEZIERFOLDS, Case("spd9", MATRICES.manifold, (9, 9))])
def test_no_product_depends_on_the_matmul_precision(case, backend):
    manifold, points = case.manifold, case.walk(5, step=0.1).float().requires_grad_()
    with NarrowProducts() as products:
        x, y = points[:2]
        u = manifold.proju(x, manifold.logmap(manifold.projx(x), y))
        results = [manifold.dist(x, y), manifold.transp(x, y, u), manifold.retr(x, u), manifold.egrad2rgrad(x, u)]
        if case not in BEZIERFOLDS:
            results.append(motion(case, torch.rand(3).float())(points))
            results += bt.TangentBundle(manifold).euler_step(torch.stack([x, u]), torch.stack([u, u]), 0.1)
        if case is MESHES:
            results.append(manifold.encode(manifold.decode(x)))
        sum(result.sum() for result in results).backward()
    assert products.seen == []
    assert points.grad.isfinite().all()


@pytest.mark.parametrize("function", [bt.frechet_mean, lambda *given: bt.pga(*given).scores])
def test_statistics_do_not_depend_on_it_either(function):
    with NarrowProducts() as products:
        function(SPATIAL.manifold, SPATIAL.walk(9).float())
    assert products.seen == []


@over([SPHERE, POSES])
def test_targets_from_inference_mode(case):
    x, y = case.walk(2, 4).transpose(0, 1)[:2]
    with torch.inference_mode():
        made = y.clone()
    gradients = [torch.autograd.grad(case.manifold.dist2(x.requires_grad_(), each).sum(), x)[0] for each in (y, made)]
    close(*gradients, 0)


@over([SPHERE, POSES, SPATIAL, MATRICES])
def test_batched_gradients_and_functionalize(case):
    spline, t, y = case.spline(3), torch.rand(2), case.point(2)
    for function in (lambda y: case.manifold.logmap(spline(t), y), lambda y: spline.dist2(t, y)):
        close(*(torch.autograd.functional.jacobian(function, y, vectorize=each) for each in (True, False)), 1e-10)
    close(torch.func.functionalize(case.manifold.dist2)(y[0], y[1]), case.manifold.dist2(*y), 1e-12)


@over([SPHERE, POSES, SPATIAL, FOREIGN[0]])
def test_solvers_in_inference_mode(case):
    t = torch.linspace(0, 1, 7)
    y = case.move(case.spline(3)(t).expand(3, 7, *case.shape), 0.03).detach()

    def results(t, y):
        fit = bt.fit(case.manifold, t, y, 3, weights=1 + t, smoothing=0.01)
        metrics = () if case in FOREIGN else ("sasaki", "integral")  # Without kernels these take long.
        models = [bt.fit_hierarchical(case.manifold, t, y, 3, domain=(0, 1), metric=each) for each in metrics]
        others = bt.interpolate(case.manifold, t, y)(0.3), fit.spline.project(y), bt.normalize(fit.spline, t, y, 0.5)
        return fit.sse, *(model.pga(2).variances for model in models), *others

    expected = results(t, y)
    with torch.inference_mode():
        for actual, own in zip(results(t.clone(), y.clone()), expected):
            close(actual, own, 1e-9)
