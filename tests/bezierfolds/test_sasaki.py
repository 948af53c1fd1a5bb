"""The tangent bundle and the Sasaki Bézierfold."""

import math

import geoopt
import pytest
import torch
from torch.autograd import gradcheck
from zoo import BASES, CURVED, FLAT, FOREIGN, PLANAR, QUATERNIONS, ROTATIONS, SPHERE, Case, close, over

import bezier_torch as bt
from bezier_torch.manifolds.spaces.rotations import to_matrix

bundle = bt.TangentBundle(bt.Sphere())


def pair(case, rows=4, apart=0.6):
    p = case.point(rows)
    q = case.move(p, apart)
    return torch.stack([p, case.tangent(p, 0.5)], 1), torch.stack([q, case.tangent(q, 0.4)], 1)


def test_reference_values(backend):
    cos, sin = math.cos(0.8), math.sin(0.8)
    a, b = torch.tensor([[[1, 0, 0], [0, 0.6, 0.3]], [[cos, sin, 0], [-0.2 * sin, 0.2 * cos, -0.7]]])
    close(bundle.logmap(a, b), [[0, 0.7822081, 0.2039177], [0, -0.3806704, -0.9941862]], 1e-7)
    close(bundle.dist(a, b), 1.336693022, 1e-9)
    expected = [[0.7513722721, 0.6596335793, 0.0179791521], [-0.1090288793, 0.1434177983, -0.7053680164]]
    close(bundle.expmap(a, torch.tensor([[0, 0.7, 0.2], [0, -0.4, -1]])), expected, 1e-9)


@over(BASES)
def test_exp_of_log_is_the_target(case):
    space, (x, y) = bt.TangentBundle(case.manifold), pair(case)
    (p, u), (q, z) = space.expmap(x, space.logmap(x, y)).unbind(1), y.unbind(1)
    case.same(p, q, 1e-8)
    close(case.manifold.transp(p, q, u), z, 1e-8)
    close(space.dist(x, y), space.dist(y, x), 1e-8)


@over(BASES)
def test_an_euler_step_is_the_papers_update(case, backend):
    manifold, (x, _) = case.manifold, pair(case)
    (p, u), v, w = x.unbind(1), case.tangent(x[:, 0]), case.tangent(x[:, 0])
    q = manifold.expmap(p, 0.1 * v)
    moved = manifold.transp(p, q, torch.stack([u + 0.1 * w, v - 0.1 * manifold.curvature(p, u, w, v), w]))
    stepped = torch.cat(bt.TangentBundle(manifold).euler_step(x, torch.stack([v, w], 1), 0.1), 1)
    close(stepped, torch.stack([q, *moved], 1), 1e-11)


@over(CURVED)
def test_eulers_error_halves_with_the_step(case):
    space, (x, y) = bt.TangentBundle(case.manifold), pair(case)
    u = space.logmap(x, y)
    coarse, fine = (space.euler_step(x, u, 1 / steps, steps=steps) for steps in (100, 200))
    close(space.dist(coarse[0], y) / space.dist(fine[0], y), 2, 0.05)
    close(space.norm(*fine), space.norm(x, u), 1e-3)


def test_rotations_agree_with_the_three_sphere():
    x, y = pair(QUATERNIONS)
    as_matrices = (torch.stack(torch.func.jvp(to_matrix, (each[:, 0],), (each[:, 1],)), 1) for each in (x, y))
    close(bt.TangentBundle(bt.SO3()).dist(*as_matrices), 2 * bundle.dist(x, y), 1e-9)


def test_triangles_agree_with_a_sphere_of_radius_one_half():
    def hopf(x):
        z = torch.complex(x[..., 0], x[..., 1])
        a, b = (z[..., 1] - z[..., 0]) / math.sqrt(2), (2 * z[..., 2] - z[..., 0] - z[..., 1]) / math.sqrt(6)
        return torch.stack([2 * (a * b.conj()).real, 2 * (a * b.conj()).imag, a.abs() ** 2 - b.abs() ** 2], -1)

    x, y = pair(Case("", bt.Kendall(), (3, 2)), apart=0.4)
    on_sphere = (torch.stack(torch.func.jvp(hopf, (each[:, 0],), (each[:, 1],)), 1) for each in (x, y))
    close(bt.TangentBundle(bt.Kendall()).dist(x, y), bundle.dist(*on_sphere) / 2, 1e-9)


def test_flat_space_has_a_flat_bundle():
    x, y = pair(FLAT)
    close(bt.TangentBundle(bt.Euclidean()).logmap(x, y), y - x, 1e-15)


def test_a_path_has_even_steps():
    x, y = pair(SPHERE)
    path = bundle.geodesic_path(x, y, 5)
    close(path[:, [0, 5]], torch.stack([x, y], 1), 1e-9)
    close(bundle.dist(path[:, :-1], path[:, 1:]) - bundle.dist(x, y)[:, None] / 5, 0, 1e-9)


@over([SPHERE, ROTATIONS, PLANAR])
def test_gradcheck(case):
    space, inputs = bt.TangentBundle(case.manifold), [each.requires_grad_() for each in pair(case, 2)]

    def maps(x, y):
        x, y = space.projx(x), space.projx(y)
        u = space.logmap(x, y)
        return torch.stack([u, space.expmap(x, u / 2), space.transp(x, y, u)])

    assert gradcheck(maps, inputs, eps=1e-5, fast_mode=True, check_undefined_grad=False)


def test_a_logarithm_that_fails_says_so():
    x, y = pair(SPHERE, 2, apart=2.5)
    with pytest.warns(bt.ConvergenceWarning, match="logarithm"):
        bundle.logmap(x * torch.tensor([[1], [30]]), y * torch.tensor([[1], [30]]))


@over(BASES)
@pytest.mark.parametrize("closed", [False, True])
def test_encoding_holds_points_and_thirds_of_velocities(case, closed):
    space, spline = bt.SasakiBezierfold(case.manifold, 3, closed), case.spline((3, 3, 3), 2, closed=closed)
    x, knots, t = space.encode(spline), torch.arange(4.0 - closed), 3 * torch.rand(5)
    case.same(x[:, :, 0], spline(knots), 1e-11)
    close(case.manifold.transp(x[:, :, 0], spline(knots), x[:, :, 1]), spline.velocity(knots) / 3, 1e-11)
    case.same(space.decode(x)(t), spline(t), 1e-11)


@pytest.mark.parametrize("space", [bt.SasakiBezierfold(bt.Sphere(), 2), bt.IntegralBezierfold(bt.Sphere(), (3, 3))])
def test_other_splines_are_refused(space):
    with pytest.raises(ValueError, match="uneven"):
        space.encode(SPHERE.spline((3, 3), knots=[0, 1, 3]))
    with pytest.raises(ValueError, match="degrees"):
        space.encode(SPHERE.spline((3, 4)))


@pytest.mark.parametrize(("manifold", "sign"), [(geoopt.PoincareBall(), -1), (geoopt.SphereProjection(), 1)])
def test_a_foreign_manifold_gets_its_curvature_from_differences(manifold, sign):
    case = Case("", manifold.double(), (3,))
    x, _ = pair(case)
    (p, u), v, w = x.unbind(1), case.tangent(x[:, 0]), case.tangent(x[:, 0])
    force = sign * (manifold.inner(p, w, v, keepdim=True) * u - manifold.inner(p, u, v, keepdim=True) * w)
    stepped, velocity = bt.TangentBundle(manifold).euler_step(x, torch.stack([v, w], 1), 0.1)
    close(velocity[:, 0], manifold.transp(p, stepped[:, 0], v - 0.1 * force), 1e-7)


def test_a_foreign_manifolds_own_curvature_is_used():
    class Bent(geoopt.Euclidean):
        def curvature(self, x, u, v, w):
            return 7 * u

    x, u = torch.randn(2, 4, 2, 3)
    close(bt.TangentBundle(Bent(1)).euler_step(x, u, 0.1)[1][:, 0], u[:, 0] - 0.7 * x[:, 1], 1e-14)


@over(FOREIGN)
def test_foreign_logarithms_reach_their_targets(case):
    space, (x, y) = bt.TangentBundle(case.manifold), pair(case, 2)
    close(space.expmap(x, space.logmap(x, y)), y, 1e-8)


class Projecting(geoopt.Sphere):
    """With accurate maps, but geoopt's own transport, which is a projection."""

    expmap, logmap, curvature = bt.Sphere().expmap, bt.Sphere().logmap, bt.Sphere().curvature


def test_a_base_whose_transport_is_a_projection():
    x, u = torch.tensor([[1.0, 0, 0], [0, 0.6, 0.3]]), torch.tensor([[0, 0.7, 0.2], [0, -0.4, -0.3]])
    y = bt.TangentBundle(bt.Sphere()).expmap(x, u)
    close(bt.TangentBundle(Projecting()).logmap(x, y), u, 1e-8)


def test_logarithms_where_curvature_is_strong():
    p, bundle = PLANAR.point(24), bt.TangentBundle(bt.Kendall())
    x, u = torch.stack([p, PLANAR.tangent(p, 0.8)], 1), torch.stack([PLANAR.tangent(p), PLANAR.tangent(p, 0.7)], 1)
    close(bundle.logmap(x, bundle.expmap(x, u)), u, 1e-8)
