"""The root finder and its implicit derivatives."""

import torch
from scipy.special import lambertw
from zoo import array, close

from bezier_torch._solvers.implicit import attach_root
from bezier_torch._solvers.roots import Systems, find_root


def residual(x, z):
    return z * (-x).exp() - x


def test_each_row_finds_lamberts_w_and_its_slope():
    z = (9 * torch.rand(30, 2)).requires_grad_()  # From e on, plain steps would diverge.
    roots, errors = find_root(residual, torch.ones(30, 2), z.detach(), tolerance=1e-13)
    expected = lambertw(array(z)).real
    close(roots, expected, 1e-12)
    close(errors, 0, 1e-13)
    (slopes,) = torch.autograd.grad(attach_root(residual, roots, z).sum(), z)
    close(slopes, expected / (array(z) * (1 + expected)), 1e-9)


def test_a_row_without_a_root_says_so_and_spoils_no_other():
    roots, errors = find_root(residual, torch.zeros(2, 1), torch.tensor([[-1.0], [1.0]]), tolerance=1e-13)
    assert errors[0] > 0.1
    close(roots[1], lambertw(1).real, 1e-12)


def test_joined_rows_are_one_system():
    class All(Systems):
        def sum(self, values):
            return values.sum(0, keepdim=True)

        def largest(self, values):
            return values.amax(0, keepdim=True)

    matrix, right = torch.eye(6) + 0.1 * torch.randn(6, 6), torch.randn(6)
    roots, _ = find_root(lambda x: right - matrix @ x, torch.zeros(6), tolerance=1e-13, systems=All())
    close(roots, torch.linalg.solve(matrix, right), 1e-12)
