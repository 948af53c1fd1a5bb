"""The programs that a release exports. Between them they call each of its operators."""

import torch
import zoo
from torch.utils._python_dispatch import TorchDispatchMode
from zoo import AFFINE, BEZIERFOLDS, FLAT, MATRICES, PLANAR, ROTATIONS, SEVENS, SPATIAL, SPHERE, Case

import bezier_torch as bt

BUNDLE = BEZIERFOLDS[0]


def joined(parts):
    return torch.cat([part.flatten() for part in parts])


class Model(torch.nn.Module):
    """Makes the public calls that can be exported, on each geometry."""

    def __init__(self):
        super().__init__()
        cases = [SPHERE, FLAT, zoo.QUATERNIONS, ROTATIONS, PLANAR, SPATIAL, zoo.POSES, MATRICES, zoo.SKELETON]
        cases += [zoo.MIXED, AFFINE, Case("hyperbolic", bt.Hyperbolic(), (3,))]
        self.curves = torch.nn.ModuleList(bt.nn.LearnableSpline(case.spline(3)) for case in cases)
        self.path = bt.nn.LearnableSpline(SEVENS.spline((5, 5), continuity=2, knots=[0, 1, 3]))
        self.head = bt.nn.SplineHead(4, bt.SO3(), (3, 3), (3, 2), knots=[0.0, 0.3, 1.0])
        self.register_buffer("poses", SEVENS.walk(2))
        self.register_buffer("rotations", ROTATIONS.walk(2))
        self.register_buffer("matrices", zoo.LARGE_AFFINE.walk(2))
        self.register_buffer("large", Case("large", bt.SPD(), (25, 25)).walk(2))
        self.register_buffer("state", BUNDLE.point(2))

    def forward(self, features, t):
        path, poses, (x, y) = self.path.spline, SEVENS.manifold, self.poses
        velocity = bt.SO3().logmap(*self.rotations)
        parts = [curve(t) for curve in self.curves]
        parts += [self.head(features, t), self.head(features, t, start=(self.rotations[0], velocity))]
        parts += [*path.derivatives(t), path.dist2(t, y), bt.motion.specific_force(path, t, scalar_first=False)]
        u = poses.logmap(x, y)
        parts += [poses.projx(x), poses.proju(x, y), poses.egrad2rgrad(x, y), poses.inner(x, u), poses.dist2(x, y)]
        parts += [poses.expmap(x, u), poses.retr(x, u), poses.transp(x, y, u)]
        parts += [*poses.expmap_transp(x, u, u), *poses.retr_transp(x, u, u)]
        parts += BUNDLE.manifold.euler_step(*self.state, 0.1, steps=2)
        parts += [AFFINE.manifold.dist2(*self.matrices), bt.SPD().dist2(*self.large)]
        return joined([*parts, bt.SO3().geodesic(0.3, *self.rotations)])


class FirstCalls(TorchDispatchMode):
    """Keeps the arguments of the first call of each of our operators."""

    def __init__(self):
        super().__init__()
        self.arguments = {}

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        if operator.namespace == "bezier_torch":
            copies = [each.clone().nan_to_num(0, 0, 0) if torch.is_tensor(each) else each for each in arguments]
            self.arguments.setdefault(operator.name().split("::")[1], copies)
        return operator(*arguments, **(options or {}))


class InnerOperators(torch.nn.Module):
    """Calls the operators of derivatives and solvers directly, as a graph that was traced through them would."""

    PURE = "spline_pullback", "spline_dist2_pullback", "spline_pushforward", "map_pullback", "sasaki_pullback"
    PURE += "sasaki_pushforward", "sasaki_shoot", "symmetric_function"

    def __init__(self):
        super().__init__()
        points, t, pair = SPHERE.walk(2, 6).requires_grad_(), 2 * torch.rand(2, 9), BUNDLE.walk(2, 2, step=0.2)
        spline, (x, y) = bt.BezierSpline(bt.Sphere(), points, (3, 3)), pair.unbind(1)
        noisy = SPHERE.move(spline(t).detach(), 0.05)
        with FirstCalls() as calls:
            parts = [*spline.derivatives(t), spline.dist2(t, noisy), bt.Sphere().logmap(points[0], points[1])]
            parts += BUNDLE.manifold.euler_step(x.requires_grad_(), BUNDLE.manifold.logmap(x.detach(), y), 0.1)
            joined(parts).sin().sum().backward()
            with torch.autograd.forward_ad.dual_level():
                times = torch.autograd.forward_ad.make_dual(t, torch.ones_like(t))
                spline(times), BUNDLE.manifold.euler_step(x, y - x, times[:, 0])
            bt.SPD().geodesic(0.5, *MATRICES.walk(2))
            bt.fit(bt.Sphere(), t, noisy, 2)
        self.arguments = {name: [*map(self.kept, each)] for name, each in calls.arguments.items()}

    def kept(self, argument):
        """Returns the argument, or the name of the buffer that now holds it."""
        if not torch.is_tensor(argument):
            return argument
        name = f"argument{len(list(self.buffers()))}"
        self.register_buffer(name, argument.detach())
        return name

    def given(self, name):
        return [getattr(self, each).clone() if isinstance(each, str) else each for each in self.arguments[name]]

    def forward(self, factor):
        parts = []
        for name in self.PURE:
            result = getattr(torch.ops.bezier_torch, name)(*self.given(name))
            parts += [result] if torch.is_tensor(result) else result
        # What these two hand each other is their own affair, so the step is taken from a fresh linearisation.
        points, blocks, summary, *objective = self.given("normal_equations")
        torch.ops.bezier_torch.normal_equations(points, blocks, summary, *objective)
        step = self.given("damped_step")[2:]
        step[-3] = False  # It would only check the rank.
        torch.ops.bezier_torch.damped_step(points, blocks, *step)
        return factor * joined([*parts, summary[..., 0], points])


def export(module, inputs, sizes=None):
    program = torch.export.export(module, inputs, dynamic_shapes=sizes)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # which holds this machine's paths
    return program


def exported():
    """Returns each program by its file's name, with inputs to try it on."""
    sizes = ({0: torch.export.Dim("batch", min=2)}, {0: torch.export.Dim("times", min=2)})
    return {
        "program.pt2": (export(Model(), (torch.randn(6, 4), torch.rand(7)), sizes), (torch.randn(3, 4), torch.rand(4))),
        "operators.pt2": (export(InnerOperators(), (torch.ones(()),)), (torch.ones(()),)),
    }
