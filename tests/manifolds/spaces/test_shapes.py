"""Landmark shapes, SPD matrices and meshes."""

import math

import pytest
import scipy.linalg
import shared_data
import torch
from torch.autograd import gradcheck
from zoo import FACES, MATRICES, MESHES, PLANAR, ROTATIONS, SPATIAL, VERTICES, Case, array, close, over

import bezier_torch as bt

shapes = bt.Kendall()


def lifted(x):
    return torch.nn.functional.pad(x, (0, 1))


def test_mirror_images(backend):
    x, y = shapes.projx(torch.tensor([[[0.0, 0], [2, 0], [0, 1]], [[0, 0], [2, 0], [0, -1]]]))
    close(shapes.dist(x, y), 0.765392826, 1e-9)
    close(shapes.dist(lifted(x), lifted(y)), 0, 1e-12)


def test_degenerate_shapes(backend):
    lines = torch.tensor([[[-1.0, 0, 0], [0, 0, 0], [1, 0, 0]], [[0, 0, 0], [0, 1, 0], [0, 3, 0]]], requires_grad=True)
    close(shapes.dist(*shapes.projx(lines)), 0.190125603, 1e-9)
    middle = bt.de_casteljau(shapes, lines, 0.5)
    close(shapes.dist(middle, shapes.projx(lines)), 0.190125603 / 2, 1e-9)
    assert torch.autograd.grad(middle[0].sum(), lines)[0].isfinite().all()
    with pytest.raises(ValueError, match=r"y\[1\] has all its landmarks in one place"):
        bt.fit(shapes, [0, 1], torch.stack([lines[0], torch.full((3, 3), 0.1)]), 1)


def test_planar_triangles_are_a_sphere_of_radius_one_half():
    case = Case("", shapes, (3, 2))
    x = case.point(9)
    u, v = case.tangent(x), case.tangent(x)
    close(shapes.inner(x, shapes.curvature(x, u, v, v), u), 4 * (1 - shapes.inner(x, u, v) ** 2), 1e-12)


def test_planar_shapes_in_space_behave_as_in_the_plane(backend):
    points, t = PLANAR.walk(4, step=0.1), torch.rand(5)
    close(bt.de_casteljau(shapes, lifted(points), t), lifted(bt.de_casteljau(shapes, points, t)), 1e-12)
    v = PLANAR.tangent(points[0])
    close(shapes.transp(*lifted(points[:2]), lifted(v)), lifted(shapes.transp(*points[:2], v)), 1e-12)


@pytest.mark.parametrize("flatness", [1.0, 0.0])
def test_gradients_on_symmetric_and_planar_shapes(backend, flatness):
    octahedron = torch.cat([torch.eye(3), -torch.eye(3)]) * torch.tensor([1, 1, flatness])
    points = torch.stack([octahedron, octahedron @ ROTATIONS.point(), octahedron * torch.tensor([1.2, 1, 1])])
    assert gradcheck(lambda x: bt.de_casteljau(shapes, x, [0.3]), points.requires_grad_(), check_forward_ad=True)


def test_spatial_transport_is_the_limit_of_projections():
    x = SPATIAL.point(4)
    y, v = SPATIAL.move(x, 0.5), SPATIAL.tangent(x)

    def projected(steps):
        moved = v
        for point in shapes.geodesic(torch.linspace(0, 1, steps + 1)[1:, None], x, y):
            moved = shapes.proju(point, moved)
        return moved

    close((8 * projected(400) - 6 * projected(200) + projected(100)) / 3, shapes.transp(x, y, v), 1e-6)
    rotation = ROTATIONS.point()
    close(shapes.transp(x, y @ rotation, v), shapes.transp(x, y, v) @ rotation, 1e-12)


@over([PLANAR, SPATIAL])
def test_rotating_control_points_changes_no_shape(case, backend):
    points, t, size = case.walk(6), 2 * torch.rand(5), case.shape[1]
    spin = torch.randn(6, size, size)
    turned = points @ torch.matrix_exp(spin - spin.mT)
    case.same(bt.BezierSpline(shapes, turned, (3, 3))(t), bt.BezierSpline(shapes, points, (3, 3))(t), 1e-12)


def test_spd_at_repeated_eigenvalues(backend):
    end = (4 * torch.eye(2)).requires_grad_()
    middle = bt.de_casteljau(bt.SPD(), torch.stack([torch.eye(2), end]), 0.5)
    close(middle, 2 * torch.eye(2), 1e-14)
    close(torch.autograd.grad(middle.sum(), end)[0], 0.25, 1e-14)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_spd_distance_matches_scipy(backend, size):
    x, y = Case("", bt.SPD(), (size, size)).point(2)
    close(bt.SPD().dist(x, y), scipy.linalg.norm(scipy.linalg.logm(array(x)) - scipy.linalg.logm(array(y))), 1e-12)


def test_spd_data_are_checked():
    for change, message in ((-3 * torch.eye(3), "eigenvalue"), (torch.ones(3, 3).triu(1) / 5, "not symmetric")):
        with pytest.raises(ValueError, match=rf"x\[1\].*{message}"):
            bt.frechet_mean(bt.SPD(), torch.stack([MATRICES.point(), torch.eye(3) + change]))


def test_mesh_distances_have_a_closed_form():
    vertices, space = torch.tensor(VERTICES), MESHES.manifold
    a, b, c = vertices[torch.tensor(FACES)].unbind(1)
    area, rest = torch.linalg.cross(b - a, c - a).norm(dim=1).sum() / 2, space.encode(vertices)
    close(space.dist2(rest, space.encode(2 * vertices)), area * 0.5 * 2 * math.log(2) ** 2, 1e-12)
    rotation = ROTATIONS.move(torch.eye(3), 0.7)
    close(space.dist2(rest, space.encode(vertices @ rotation, align=False)), area * 2 * 0.7**2, 1e-12)
    close(space.dist(rest, space.encode(vertices @ rotation + 1)), 0, 1e-12)


def test_encode_and_decode_are_batched_and_differentiable():
    space = MESHES.manifold
    meshes = torch.tensor(VERTICES) + torch.tensor([0.0, 0.1])[:, None, None] * torch.randn(2, 8, 3)
    close(space.decode(space.encode(meshes))[1], space.decode(space.encode(array(meshes[1]))), 1e-12)
    assert gradcheck(space.encode, meshes.requires_grad_(), fast_mode=True)
    assert gradcheck(space.decode, space.encode(meshes).detach().requires_grad_(), fast_mode=True)


def test_bad_meshes_are_named():
    with pytest.raises(ValueError, match=r"Face 1 has the vertex indices \[0, 2, 8\]"):
        bt.DifferentialCoordinates(VERTICES, [[0, 1, 2], [0, 2, 8]])
    with pytest.raises(ValueError, match="Face 1 .* degenerate"):
        bt.DifferentialCoordinates(VERTICES, [[0, 1, 2], [0, 5, 6]])
    with pytest.raises(ValueError, match="reference has 8 vertices"):
        MESHES.manifold.encode(torch.randn(7, 3))
    meshes = torch.tensor([VERTICES, VERTICES])
    meshes[1, 7] = meshes[1, 6]
    with pytest.raises(ValueError, match=r"Face 3 .* vertices\[1\]"):
        MESHES.manifold.encode(meshes)


@pytest.mark.parametrize(("side", "distance", "components"), [("lv", 77.3511196, 1), ("rv", 95.3816782, 2)])
def test_hearts(side, distance, components):
    frames, faces = shared_data.heart(side)
    space = bt.DifferentialCoordinates(frames[0], faces)
    close(space.dist(*space.encode(frames[[0, 9]])), distance, 1e-6)
    shifts = space.decode(space.encode(frames[9], align=False)) - frames[9]
    close(shifts[faces].diff(dim=1), 0, 1e-9)
    offsets = (shifts - shifts[0]).norm(dim=1)
    is_first = offsets < 1e-6
    assert is_first.all() == (components == 1)
    close(shifts[~is_first] - shifts[~is_first][:1], 0, 1e-6)
