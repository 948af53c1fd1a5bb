"""Converts PyPose's rotations and poses to plain tensors, with gradients that PyPose understands.

PyPose's operators expect the gradient of a `LieTensor` X with respect to a left perturbation δ, under which X becomes
Exp(δ) X, padded with a zero. If they get a gradient with respect to the coordinates, they pass on a wrong one. PyPose
itself is never imported here.
"""

import re
from typing import Any

import torch
from torch import Tensor

_GROUPS = ("SO3Type", "SE3Type", "Sim3Type", "RxSO3Type")
_GROUP_OPERATION = re.compile(r"(so3|se3|sim3|rxso3)_Exp|(SO3|SE3|Sim3|RxSO3)_(Mul|Inv)")
# These operations of torch only move numbers about, and so pass on either kind of gradient.
_REARRANGEMENT = re.compile(
    "Alias|AsStrided|Cat|Clone|Copy|Expand|Gather|Index|MaskedSelect|Permute|Repeat|Reshape|Scatter|Select|Slice|Split|"
    "Squeeze|Stack|Take|ToCopy|Transpose|Unbind|UnsafeView|Unsqueeze|View|Where"
)


def _is_group_element(tensor: Tensor) -> bool:
    return type(getattr(tensor, "ltype", None)).__name__ in _GROUPS


def _sources_expect_perturbations(tensor: Tensor) -> set[bool]:
    """Says, for each source of a tensor's numbers, whether it expects gradients with respect to a perturbation.

    A plain tensor that was only wrapped, as by `pp.SE3(x)`, expects its gradient in the coordinates.
    """
    if tensor.grad_fn is None:
        return {True}
    answers, seen, nodes = set(), set(), [tensor.grad_fn]
    while nodes:
        if (node := nodes.pop()) is None or node in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable"):
            answers.add(_is_group_element(node.variable))
        elif _REARRANGEMENT.match(type(node).__name__):
            nodes.extend(source for source, _ in node.next_functions)  # type: ignore[misc]
        else:
            answers.add(_GROUP_OPERATION.match(type(node).__name__) is not None)
    return answers


class _Coordinates(torch.autograd.Function):
    """Views quaternions (xyzw) or poses as a plain tensor, and converts its gradient to one in a left perturbation."""

    @staticmethod
    def forward(elements: Tensor) -> Tensor:
        return elements.as_subclass(Tensor).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        # A spline outlives an optimizer's steps, so this must follow the values and serve many backward passes.
        ctx.elements = inputs[0].as_subclass(Tensor).detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        position, axis, scalar = ctx.elements.split([gradient.shape[-1] - 4, 3, 1], -1)
        by_position, by_axis, by_scalar = gradient.split([gradient.shape[-1] - 4, 3, 1], -1)
        by_turn = (scalar * by_axis - by_scalar * axis + torch.linalg.cross(axis, by_axis)) / 2
        if position.shape[-1] == 3:
            by_turn = by_turn + torch.linalg.cross(position, by_position)
        return torch.cat([by_position, by_turn, torch.zeros_like(by_scalar)], -1)


@torch.compiler.disable
def plain_coordinates(tensor: Tensor, name: str) -> Tensor:
    """Returns a `LieTensor` as a plain tensor, whose gradient reaches its sources in the form that they expect."""
    is_differentiable_element = tensor.requires_grad and _is_group_element(tensor)
    answers = _sources_expect_perturbations(tensor) if is_differentiable_element else {False}
    if answers == {False}:
        # PyPose warns of every operation that changes the last dimension of a LieTensor.
        with torch.enable_grad():
            return tensor.as_subclass(Tensor)
    if len(answers) > 1 or tensor.shape[-1] not in (4, 7):
        raise TypeError(
            f"{name} is a LieTensor whose gradient cannot be passed to PyPose, because it has a scale or is partly "
            "made of plain tensors. Use its `.matrix()`, on bt.SE3() or bt.SO3()."
        )
    with torch.enable_grad():
        return _Coordinates.apply(tensor)
