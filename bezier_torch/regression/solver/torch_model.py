"""A fit's steps in plain torch, on the curve kernels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._ops import least_squares as native
from ..._solvers.linear import conjugate_gradient
from ..._solvers.mixing import History, Systems
from ..._support.smooth import root
from ..._support.tensors import choose, scaled
from ...manifolds.kernels import maps
from ..data.axes import PerCopy, PerCurve, Polygons, as_curves, as_polygons, middle
from ..terms.bending import breaks_ties, is_stiff
from ..terms.problem import Problem
from .model import FitModel
from .normal_matrix import FlatMatrix, NormalMatrix, has_only_flat_matrix, matrix_for

_SLOW = 0.25  # a ratio of successive steps at which better ones are worth their cost
_NEAR = 0.25  # a squared angle within which a space is nearly flat


@dataclass
class _Focus:
    """The curves that are being worked on, and what is kept of them from step to step."""

    whole: Problem
    is_included: PerCurve
    curves: Tensor
    problem: Problem  # theirs alone
    chosen: int  # how many problems were open when it was last looked at
    is_stiff: bool
    matrix: NormalMatrix | None = None
    is_undamped: bool = False  # whether the matrix is factored so
    history: History | None = None
    last: tuple[Tensor, Tensor] | None = None  # the last step as it was solved, and as it was taken
    is_near: Tensor | None = None  # whether that step was so short that the matrix is as good as new
    is_slow: Tensor | None = None  # whether mixing has made too little headway


class TorchModel(FitModel):
    """It works on whole curves. Where the data are nearly flat, the matrix of a flat space serves, and the steps are
    mixed with earlier ones. Once that is slow, small points get their own matrix and large ones Newton's steps.
    Where a space's own matrix is not exact enough, it preconditions those.
    """

    def __init__(self, problem: Problem, start: Polygons) -> None:
        super().__init__(problem, start)
        self.rounding = max(self.rounding, problem.space.precision / 4)
        self.order, self._descents = torch.arange(self.sides.numel(), device=start.device), 0 * self._points
        space = problem.space
        is_round = space.has_plain_metric and not space.is_flat
        self._is_compact = is_round and bool(maps.dist2(space, middle(start), start).max() < _NEAR * space.metric_scale)
        self._has_own_matrix = not has_only_flat_matrix(space, start.shape[3:])
        # Short legs of a well-posed, banded problem: even with smoothing, a rough matrix will do.
        self._is_gentle = is_round and problem.layout.is_banded and problem.layout.has_joints
        if self._is_gentle:
            legs = maps.dist2(space, start[:, :, :-1], start[:, :, 1:])
            self._is_gentle = bool(legs.max() < _NEAR * space.metric_scale)
        self._is_hard = self._has_own_matrix and not (self._is_compact or self._is_gentle or space.needs_centring)
        self._focus = self._focus_on(~self.sides[:, 0], len(self.order))

    def _focus_on(self, is_included: PerCurve, chosen: int) -> _Focus:
        whole, curves = self.problem, is_included.nonzero().squeeze(1)
        is_stiff_now = whole.is_penalised and is_stiff(whole)
        self._is_gentle = self._is_gentle and not (is_stiff_now or (whole.is_penalised and breaks_ties(whole)))
        return _Focus(whole, is_included, curves, whole.select(is_included), chosen, is_stiff_now)

    def attend(self, chosen: Tensor) -> None:
        """The focus is on their curves, and on others for as long as those are few."""
        is_wanted = torch.zeros_like(self.sides[:, 0]).index_fill_(0, chosen // self.problem.copies, True)
        focus = self._focus
        wanted, outside = torch.stack([is_wanted, is_wanted & ~focus.is_included]).sum(1).tolist()
        focus.chosen = len(chosen)
        if focus.whole is not self.problem or 3 * wanted < 2 * len(focus.curves) or outside:
            self._focus = self._focus_on(is_wanted, len(chosen))

    def _focused(self, chosen: Tensor) -> _Focus:
        if 3 * len(chosen) < 2 * self._focus.chosen:
            self.attend(chosen)
        return self._focus

    def _answers(self, *questions: Tensor | None) -> list[bool]:
        """In one look at the device."""
        no = self.sides.new_zeros(())
        return torch.stack([no if each is None else each for each in questions]).tolist()

    def _rows(self, *, on_trial: bool) -> Tensor:
        """Of the problems in focus, among those of both sides."""
        curves = self._focus.curves
        return (self.order.view_as(self.sides)[curves] + (self.sides[curves] ^ on_trial) * len(self.order)).flatten()

    def _read(self, pair: Tensor, *, on_trial: bool) -> Polygons:
        return as_polygons(pair.flatten(0, 2).index_select(0, self._rows(on_trial=on_trial)), self.problem.copies)

    def _write_trial(self, pair: Tensor, values: Polygons) -> None:
        pair.flatten(0, 2).index_copy_(0, self._rows(on_trial=True), as_curves(values))

    def is_deficient(self) -> PerCurve:
        self.attend(self.order)
        focus = self._focus
        matrix = FlatMatrix(focus.problem, focus.problem.y)
        focus.matrix, focus.is_undamped = matrix, False
        return matrix.is_rank_deficient()

    def linearize(self, chosen: Tensor) -> None:
        focus = self._focused(chosen)
        cost, descent = focus.problem.evaluate(self._read(self._points, on_trial=True))
        self._write_trial(self._descents, descent)
        # A point without a gradient is no place to go on from.
        self.summary[focus.curves, :, native.COST] = cost + 0 * descent.flatten(2).sum(2)
        self.summary[focus.curves, :, native.NOISE_WEIGHT] = focus.problem.noise_weight

    def step(self, chosen: Tensor, damping: PerCopy) -> None:
        focus, space = self._focused(chosen), self.problem.space
        is_chosen = torch.zeros_like(self.sides).flatten().index_fill_(0, chosen, True).view_as(self.sides)
        is_chosen, damping = is_chosen[focus.curves], (damping * is_chosen)[focus.curves]
        points, descent = (self._read(each, on_trial=False) for each in (self._points, self._descents))
        is_damped, is_near, is_slow = self._answers((damping > 0).any(), focus.is_near, focus.is_slow)
        is_delicate = self.problem.is_penalised and self._has_own_matrix and not self._is_gentle
        self._is_hard |= is_damped or is_slow or focus.is_stiff or is_delicate
        # Near the optimum the matrix hardly changes, so one that has its own basis is merely projected along.
        if not isinstance(focus.matrix, FlatMatrix) and not is_near:
            focus.matrix = None
        if not self._is_hard and not space.is_flat:
            step = self._mixed_step(points, descent, is_chosen)
        else:
            matrix = self._factored(points, damping if is_damped else None)
            if matrix.is_exact:
                step = maps.tangent(space, points, matrix.solve(descent))
            else:
                step = self._newton_step(points, descent, matrix, damping)

        assert focus.matrix is not None
        gain, squares = maps.inner(space, points, descent, step).sum(2), maps.inner(space, points, step, step)
        length, stiffness = root(squares.amax(2)), gain / squares.sum(2) / focus.matrix.scale
        self.report[focus.curves, :, : native.STIFFNESS + 1] = torch.stack([gain, length, stiffness], 2)
        near = 0.1 if not focus.matrix.is_exact else 1e-2 if self._is_gentle else 1e-5
        focus.is_near = ((length <= near) | ~is_chosen).all()
        trial = maps.retract(space, points, choose(length.isfinite(), step, torch.zeros_like(step)))[0]
        self._write_trial(self._points, trial)

    def _factored(self, points: Polygons, damping: PerCopy | None) -> NormalMatrix:
        focus, is_flat = self._focus, not (self._is_hard and self._has_own_matrix)
        if focus.matrix is None or isinstance(focus.matrix, FlatMatrix) != is_flat:
            focus.matrix, focus.is_undamped = (FlatMatrix if is_flat else matrix_for)(focus.problem, points), False
        if damping is not None or not focus.is_undamped:
            focus.matrix.factor(0.0 if damping is None else damping)
            focus.is_undamped = damping is None
        return focus.matrix.moved_to(points) if isinstance(focus.matrix, FlatMatrix) else focus.matrix

    def _mixed_step(self, points: Polygons, descent: Polygons, is_chosen: PerCopy) -> Polygons:
        focus, space = self._focus, self.problem.space
        # The flat matrix would magnify the differences between the points' tangent spaces.
        shared = maps.tangent(space, middle(points), descent) if self._is_compact else descent
        plain = self._factored(points, None).solve(shared)
        rows, step = plain.reshape(is_chosen.numel(), -1), plain
        if focus.history is None or focus.last is None:
            focus.history = History(rows, Systems())
        else:
            (before, taken), sizes = focus.last, rows.norm(dim=1)
            is_slow = ~(sizes <= _SLOW * before.norm(dim=1)) & ~(sizes <= 1e3 * self.rounding)
            focus.is_slow = (is_slow & is_chosen.flatten()).any()
            focus.history.add(taken, rows - before)
            step = focus.history.step(rows).view_as(plain)
        focus.last = rows, step.reshape(rows.shape)
        return step

    def _hessian_times(self, points: Polygons, descent: Polygons, direction: Polygons) -> Polygons:
        """By differences of the gradient."""
        problem, space = self._focus.problem, self.problem.space

        def descent_at(spacing: PerCopy) -> Polygons:
            end = maps.exp(space, points, scaled(spacing, direction))
            found = problem.evaluate(end)[1]
            return maps.transport(space, end, points, found) if space.needs_centring else found

        squares = maps.inner(space, points, direction, direction) / space.metric_scale
        spacing = 1e-5 / root(squares.sum(2)).clamp_min(1e-100)
        if space.needs_centring and not self._focus.is_stiff:  # Its gradients are dear.
            return scaled(10 / spacing, descent - descent_at(spacing / 10))
        return scaled(0.5 / spacing, descent_at(-spacing) - descent_at(spacing))

    def _newton_step(self, points: Polygons, descent: Polygons, matrix: NormalMatrix, damping: PerCopy) -> Polygons:
        """Conjugate gradients on the Hessian."""
        problem, space, shape = self._focus.problem, self.problem.space, points.shape
        # Where the matrix has a penalty that the objective lacks, the Hessian is singular and gets a floor.
        objective, own = problem.penalties.chunk(2, 2)
        floor = 1e-8 * (own != objective).flatten(1).any(1, keepdim=True)

        def multiply(rows: Tensor) -> Tensor:
            direction = rows.reshape(shape)
            product = self._hessian_times(points, descent, direction)
            product = product + scaled((damping + floor) * matrix.scale, direction)
            return lowered(maps.tangent(space, points, product))

        def lowered(vectors: Polygons) -> Tensor:
            return (vectors if space.has_plain_metric else space.lower(points, vectors)).flatten(0, 1)

        def precondition(rows: Tensor) -> Tensor:
            return matrix.precondition(rows.reshape(shape)).flatten(0, 1)

        tolerance = 1e-2 if isinstance(matrix, FlatMatrix) else 0.1
        return conjugate_gradient(multiply, precondition, lowered(descent), tolerance, 40)[0].reshape(shape)
