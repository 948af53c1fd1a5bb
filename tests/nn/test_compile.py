"""torch.compile, torch.export and AOTInductor."""

import geoopt
import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from zoo import (
    BASES,
    FLAT,
    FOREIGN,
    LARGE_AFFINE,
    MATRICES,
    MESHES,
    PLANAR,
    POSES,
    QUATERNIONS,
    ROTATIONS,
    SKELETON,
    SPATIAL,
    SPHERE,
    close,
    over,
)

import bezier_torch as bt


def backend_for(case):
    """Inductor takes long, so one test has it on every geometry. The other graphs are traced, and run eagerly."""
    return "inductor" if case is SPHERE else "aot_eager"


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def check(case, function, inputs, leaves, backend=None):
    compiled = torch.compile(function, fullgraph=True, backend=backend or backend_for(case))
    ours, theirs = compiled(*inputs), function(*inputs)
    close(ours, theirs, 1e-11)
    for pair in zip(*(torch.autograd.grad(value.sin().sum(), leaves) for value in (ours, theirs))):
        close(*pair, 1e-10)


class Loss(torch.nn.Module):
    """With every operator of a training step."""

    def __init__(self, case, degree=3):
        super().__init__()
        self.layer = bt.nn.LearnableSpline(case.spline((degree, degree), knots=[0.0, 0.4, 1.0]))

    def forward(self, t, y):
        manifold, spline = self.layer.manifold, self.layer.spline
        x, velocity, acceleration = spline.derivatives(t)
        halfway = manifold.expmap(x, manifold.logmap(x, y) / 2)
        return spline.dist2(t, y) + manifold.dist2(halfway, y) + manifold.inner(x, velocity, acceleration) / 100


@pytest.mark.lengthy
def test_affine_matrices_without_a_kernel():
    """Inductor takes minutes over their accelerations, and so gets the distances alone."""
    loss, t = Loss(LARGE_AFFINE, 2), torch.rand(5).requires_grad_()
    y, (points,) = LARGE_AFFINE.move(loss.layer(t).detach(), 0.2).requires_grad_(), loss.layer.parameters()
    check(LARGE_AFFINE, loss, (t, y), [t, y, points])
    check(LARGE_AFFINE, LARGE_AFFINE.manifold.dist2, (points[0].detach(), y), [y], "inductor")


@over([case for case in BASES if case.name not in ("affine4", "sphere7", "hyperbolic6")])
def test_a_whole_loss_under_inductor(case):
    loss, t = Loss(case), torch.rand(5).requires_grad_()
    y = case.move(loss.layer(t).detach(), 0.2).requires_grad_()
    check(case, loss, (t, y), [t, y, *loss.parameters()], "inductor")


@over([SPHERE, SPATIAL, POSES, MATRICES, SKELETON])
def test_export_of_a_whole_loss(case, tmp_path):
    loss, sizes = Loss(case), [{0: torch.export.Dim("times", min=2)}] * 2
    t, other = torch.rand(5), torch.rand(9)
    program = torch.export.export(loss, (t, case.move(loss.layer(t).detach(), 0.2)), dynamic_shapes=sizes)
    torch.export.save(program, tmp_path / "loss.pt2")
    y = case.move(loss.layer(other).detach(), 0.2)
    close(torch.export.load(tmp_path / "loss.pt2").module()(other, y), loss(other, y), 1e-12)


@over([SPHERE, POSES, MATRICES])
def test_a_whole_loss_under_autocast(case, device):
    loss, t = Loss(case).float(), torch.rand(5).float()
    y = case.move(loss.layer(t).detach(), 0.2)
    with torch.autocast(device, torch.bfloat16):
        narrow = loss(t, y)
    assert torch.equal(narrow, loss(t, y))


@over([SPHERE, QUATERNIONS, FLAT, PLANAR, SPATIAL, POSES, MATRICES])
def test_curves_splines_and_losses(case):
    points, t, y = case.walk(2, 6).requires_grad_(), torch.rand(5).requires_grad_(), case.point()

    def loss(points, t):
        spline = bt.BezierSpline(case.manifold, points, (3, 3), knots=torch.tensor([0, 0.4, 1]))
        return case.manifold.dist(spline(t), y) + bt.de_casteljau(case.manifold, points, t).flatten(2).sum(2)

    check(case, loss, (points, t), (points, t))


@pytest.mark.parametrize(
    ("case", "degrees", "options"), [(QUATERNIONS, (3,), {"closed": True}), (FLAT, (5, 6), {"continuity": 2})]
)
def test_a_spline_as_an_argument(case, degrees, options):
    spline, index = case.spline(degrees, 3, **options), torch.tensor([2, 0, 0, 1])
    points = spline.control_points.requires_grad_()
    check(case, lambda s, t: s(t, index=index) + s.velocity(t, index=index), (spline, 2 * torch.rand(4)), points)


@over([SPHERE, ROTATIONS, SPATIAL, POSES])
def test_sasaki_steps(case):
    p, bundle = case.point(3), bt.TangentBundle(case.manifold)
    inputs = [torch.stack([first, case.tangent(p)], 1).requires_grad_() for first in (p, case.tangent(p))]
    check(case, lambda x, u: torch.stack(bundle.euler_step(x, u, 0.1, steps=3)), inputs, inputs)


@over([SPHERE, SPATIAL, MESHES, SKELETON])
def test_layers(case):
    head = bt.nn.SplineHead(8, case.manifold, case.shape, (3, 3))
    learnable = bt.nn.LearnableSpline(case.spline((3, 2), knots=[0.0, 0.5, 2]))
    leaves = [*head.parameters(), *learnable.parameters()]
    check(case, lambda x, t: head(x, t) + learnable(t), (torch.randn(4, 8), torch.rand(5)), leaves)


@over([SPHERE, ROTATIONS])
def test_dynamic_shapes_compile_once(case):
    head = bt.nn.SplineHead(8, case.manifold, case.shape, (3, 3))
    counter = CompileCounterWithBackend(backend_for(case))

    def model(features, t, points):
        return case.manifold.dist2(head(features, t), bt.de_casteljau(case.manifold, points, t))

    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend=counter)
    for batch, count in ((7, 11), (13, 5), (40, 90)):
        inputs = torch.randn(batch, 8), torch.rand(count), case.walk(batch, 4)
        close(compiled(*inputs), model(*inputs), 1e-11)
        compiled(*inputs).sum().backward()
    assert counter.frame_count == 1


def test_a_default_device_does_not_break_the_graph(device):
    """Under one, Dynamo cannot trace `Tensor.unflatten`, which is why the package calls `torch.unflatten`."""
    head = bt.nn.SplineHead(8, POSES.manifold, POSES.shape, (3, 3))
    with torch.device(device):
        check(POSES, head, (torch.randn(4, 8), torch.rand(5)), list(head.parameters()))


def test_fits_inside_a_compiled_model():
    layer, t, y = bt.nn.SplineFit(bt.Sphere(), 2), torch.rand(9), SPHERE.walk(3, 9, step=0.1).requires_grad_()

    def model(y):
        y = bt.Sphere().projx(y + 0.1)
        return layer(t, y).sum(1) + bt.fit(bt.Sphere(), t, y, 1).spline(0.5)

    ours, theirs = torch.compile(model, backend="aot_eager")(y), model(y)
    close(ours, theirs, 1e-10)
    close(*(torch.autograd.grad(value.sum(), y)[0] for value in (ours, theirs)), 1e-9)


@pytest.mark.parametrize("optimizer", [geoopt.optim.RiemannianAdam, geoopt.optim.RiemannianSGD])
def test_the_documented_optimizer_step_stays_on_the_manifold(optimizer):
    start, target, results = SPHERE.spline(3), SPHERE.point(), []
    for wrap in (lambda step: step, lambda step: torch.compile(step, backend="aot_eager")):
        layer = bt.nn.LearnableSpline(start)
        own = optimizer(layer.parameters(), lr=0.1)
        own.step = torch.compiler.disable(own.step)

        def train(layer=layer, own=own):
            own.zero_grad()
            layer.manifold.dist2(layer(0.4), target).backward()
            own.step()

        for step in [wrap(train)] * 3:
            step()
        results.append(layer.control_points)
    close(results[1].norm(dim=1), 1, 1e-12)
    close(*results, 1e-12)


class Network(torch.nn.Module):
    def __init__(self, case):
        super().__init__()
        self.body = torch.nn.Linear(5, 8)
        self.head = bt.nn.SplineHead(8, case.manifold, case.shape, (3, 2), knots=[0.0, 0.3, 1.0])

    def forward(self, x, t):
        return self.head(10 * self.body(x).tanh(), t)


def exported(model, strict=False):
    sizes = ({0: torch.export.Dim("batch", min=2)}, {0: torch.export.Dim("times", min=2)})
    return torch.export.export(model, (torch.randn(6, 5), torch.rand(7)), dynamic_shapes=sizes, strict=strict)


@over([SPHERE, FLAT, PLANAR, POSES, MESHES])
def test_export(case, tmp_path):
    model, x, t = Network(case), torch.randn(9, 5, requires_grad=True), torch.rand(4)
    torch.export.save(exported(model), tmp_path / "model.pt2")
    ours, theirs = torch.export.load(tmp_path / "model.pt2").module()(x, t), model(x, t)
    close(ours, theirs, 1e-12)
    close(*(torch.autograd.grad(value.sin().sum(), x)[0] for value in (ours, theirs)), 1e-10)


def test_export_of_a_module_that_holds_several_manifolds():
    class Step(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.bundles = torch.nn.ModuleList(bt.TangentBundle(bt.Sphere()) for _ in range(2))

        def forward(self, x, u):
            return self.bundles[1].euler_step(*self.bundles[0].euler_step(x, u, 0.1), 0.1)[0]

    inputs = tuple(bt.TangentBundle(bt.Sphere()).random(2, 5, 2, 3).as_subclass(torch.Tensor))
    close(torch.export.export(Step(), inputs).module()(*inputs), Step()(*inputs), 1e-12)


@over([SPHERE, ROTATIONS, MATRICES])
def test_the_reference_path_compiles(case):
    points, t = case.walk(2, 4).requires_grad_(), torch.rand(5)
    with bt.backend("reference"):
        check(ROTATIONS, lambda points: bt.de_casteljau(case.manifold, points, t), (points,), points)


@pytest.mark.lengthy
def test_aot_inductor(tmp_path):
    model, inputs = Network(SPHERE), (torch.randn(9, 5), torch.rand(4))
    path, quick = str(tmp_path / "model.pt2"), {"aot_inductor.compile_wrapper_opt_level": "O0"}
    torch._inductor.aoti_compile_and_package(exported(model), package_path=path, inductor_configs=quick)
    close(torch._inductor.aoti_load_package(path)(*inputs), model(*inputs), 1e-12)


def unchecked(function):
    return torch.compile(function, fullgraph=True, backend="aot_eager")


@pytest.mark.parametrize("options", [{}, {"closed": True}, {"continuity": 0}], ids=str)
def test_bad_knots_give_nan_where_nothing_can_raise(options, backend):
    points, t = SPHERE.spline((3, 3), **options).control_points, torch.linspace(-0.5, 2.5, 7)
    knots = torch.tensor([[0, 1, 2], [0, 2, 1], [0, 1, 1], [2, 1, 0], [0, 1, torch.inf]])

    def evaluate(knots):
        spline = bt.BezierSpline(bt.Sphere(), points, (3, 3), knots=knots, **options)
        return torch.stack(spline.derivatives(t) if backend == "native" else [spline(t)], -2)

    for values in (unchecked(evaluate)(knots), torch.vmap(evaluate)(knots)):
        close(values[0], evaluate(knots[0]), 1e-12)
        assert values[1:].isnan().all()


def test_a_degenerate_triangle_gives_nan_where_nothing_can_raise():
    meshes, vertices = MESHES.manifold, MESHES.manifold.vertices.to(torch.empty(0))
    vertices[7] = vertices[5] + torch.tensor([0.5, 1e-17, 0])
    assert unchecked(meshes.encode)(vertices).isnan().flatten(1).any(1).tolist() == [False, False, False, True]


@pytest.mark.parametrize("bad", [-1, 2])
@pytest.mark.parametrize("case", [SPHERE, FOREIGN[0]], ids=lambda case: case.name)
def test_an_index_out_of_range_gives_no_point_when_compiled(bad, case, backend):
    spline, t = case.spline((3, 3), 2, knots=torch.rand(2, 3).cumsum(1)), torch.rand(3)
    try:
        values = torch.compile(lambda index: spline(t, index=index))(torch.tensor([0, bad, 1]))
    except (IndexError, RuntimeError) as error:
        assert "index" in str(error).lower()
    else:
        assert values.isnan().all(1).tolist() == [False, True, False]
