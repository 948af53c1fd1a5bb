"""Linear models of points, with permutation tests."""

from dataclasses import dataclass
from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from ..._support.arguments import ArrayLike, as_real
from ..._support.masks import present, split_mask
from ..._support.pickling import State, Versioned
from ..._support.ranks import Ranks
from ..._support.reporting import warn
from ...manifolds.adapters.adapter import checks_of, geometry_of
from ...regression.mean import frechet_mean
from ..pga import PGAResult, pga_about
from .covariates import Column, Design
from .resampling import Resampling


@dataclass(frozen=True, eq=False)
class Term(Versioned):
    """One covariate of a linear model, given all the others.

    Attributes:
        df: Its number of parameters for each direction.
        ss: By how much the residual sum of squares rises when it alone is dropped.
        r2: That, over the total sum of squares.
        statistic: (ss / df) / (rss / df_residual).
        pvalue: (1 + the number of permutations with a statistic at least as large) / (1 + permutations).
    """

    df: int
    ss: Tensor
    r2: Tensor
    statistic: Tensor
    pvalue: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class LinearModelResult(Versioned):
    """What `linear_model` returns. It prints as a table.

    Attributes:
        terms: A `Term` for each covariate's name.
        mean: The Fréchet mean, in whose tangent space the model is linear.
        rss: The residual sum of squares there.
        df_residual: The number of samples less that of the parameters.
        r2: The share of the total sum of squares that all terms together explain.
    """

    terms: dict[Any, Term]
    mean: Tensor
    rss: Tensor
    df_residual: int
    r2: Tensor
    _design: Design
    _modes: PGAResult
    _coefficients: Tensor  # (parameters, modes), the intercept first

    def __repr__(self) -> str:
        rows = [["", "df", "ss", "r2", "statistic", "pvalue"]]
        for name, term in self.terms.items():
            figures = f"{term.ss:.4g}", f"{term.r2:.4f}", f"{term.statistic:.4g}", f"{term.pvalue:.3g}"
            rows.append([str(name), str(term.df), *figures])
        rows.append(["residual", str(self.df_residual), f"{self.rss:.4g}", f"{1 - self.r2:.4f}", "", ""])
        first, *widths = (max(map(len, column)) for column in zip(*rows))
        return "\n".join("  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows)

    def _to_state(self) -> State:
        return vars(self) | {"_design": self._design.to_state()}

    def _from_state(self, state: State) -> None:
        vars(self).update(state, _design=Design.from_state(state["_design"]))

    @torch.compiler.disable
    def predict(self, covariates: Any) -> Tensor:
        """The points `(M, *P)` for columns of M entries. A single value holds for all rows."""
        design = torch.from_numpy(self._design.matrix(covariates)).to(self._coefficients.device)
        return self._modes.inverse_transform(self._coefficients[0] + design @ self._coefficients[1:]).to(
            self.mean.dtype
        )


class _Test:
    """Of one term, by Freedman and Lane: the residuals of the model without it are permuted."""

    def __init__(self, terms: dict[Any, Tensor], name: Any, scores: Tensor) -> None:
        others = [torch.ones_like(terms[name][:, :1]), *(columns for other, columns in terms.items() if other != name)]
        self._axes, self.df = torch.linalg.qr(torch.cat([*others, terms[name]], 1)).Q, terms[name].shape[1]
        reduced = self._axes[:, : -self.df]
        self._residuals, self._least = scores - reduced @ (reduced.T @ scores), 1e-24 * scores.square().sum()
        self._total, self._freedom = self._residuals.square().sum(), len(scores) - self._axes.shape[1]

    def statistics(self, orders: Tensor) -> tuple[Tensor, Tensor]:
        """And the sums of squares."""
        explained = (self._axes[orders].mT @ self._residuals).square().sum(2)
        ss, rss = explained[:, -self.df :].sum(1), self._total - explained.sum(1)
        ss = ss.where(ss > self._least, 0)  # Where the other terms explain everything, only rounding is left.
        return (ss / self.df) / (torch.maximum(rss, 1e-15 * self._total + self._least) / self._freedom), ss


def _blocks(given: Any, is_kept: np.ndarray, terms: dict[Any, np.ndarray]) -> np.ndarray:
    if given is None:
        return np.zeros(is_kept.sum(), np.int64)
    column = Column.of(given, "blocks", is_kept)
    if column.values.ndim != 1:
        raise ValueError(f"blocks must have a shape (N,), not {column.values.shape}.")
    codes = column.codes(column.levels())
    firsts = np.unique(codes, return_index=True)[1][codes]
    if fixed := [name for name, columns in terms.items() if (columns == columns[firsts]).all()]:
        listed = ", ".join(map(repr, fixed))
        warn(
            f"Permutations within the blocks cannot test {listed}, which no block varies. Ignore the p-value.",
            UserWarning,
        )
    return codes


@torch.compiler.disable
@torch.no_grad()
def linear_model(
    manifold: geoopt.Manifold,
    x: ArrayLike,
    covariates: Any,
    *,
    permutations: int = 999,
    blocks: Any = None,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> LinearModelResult:
    """Regresses points on covariates in the tangent space at their mean, and tests each covariate given the others.

    The result has no gradient.

    Args:
        manifold: One of ours, a Bézierfold included, or any geoopt manifold with `expmap` and `logmap`.
        x: Samples `(N, *P)`. Those that NumPy masks are left out, with their covariates.
        covariates: A dict or DataFrame of columns `(N,)`. Strings, booleans and categories are factors. Numbers
            `(N, k)` are one term with k parameters.
        permutations: How many random ones to compare with.
        blocks: Labels `(N,)`, such as the subjects of repeated measurements. Samples change places only within them.
        generator: The source of the permutations.
        progress: Whether to show a progress bar.

    >>> x = torch.tensor([[1.0], [2.0], [3.0], [5.0], [6.0], [7.0]])
    >>> bt.linear_model(bt.Euclidean(), x, {"sex": list("fffmmm")}).terms["sex"].statistic
    tensor(24.)
    """
    resampling, ndim = Resampling(permutations, generator, progress), geometry_of(manifold).ndim
    given, mask = as_real(present(x, ndim), "x").detach(), split_mask(x, ndim)[1]
    checks_of(manifold).shape(given, "x", "N")
    if given.ndim != ndim + 1:
        raise ValueError(f"x has the shape {tuple(given.shape)}, but must be (N, *point).")
    is_kept = np.ones(len(given), bool) if mask is None else ~mask
    design, columns = Design.of(covariates, is_kept)
    codes = torch.from_numpy(_blocks(blocks, is_kept, columns)).to(given.device)
    modes = pga_about(manifold, frechet_mean(manifold, given.double()), given.double(), None, Ranks())
    if (scores := modes.scores).numel() == 0:
        raise ValueError("All samples in x are the same point, so there is nothing to explain.")

    terms = {name: torch.from_numpy(each).to(given.device) for name, each in columns.items()}
    tests = [_Test(terms, name, scores) for name in terms]
    as_given = torch.arange(len(given), device=given.device).unsqueeze(0)
    statistics, sums = (torch.cat(each) for each in zip(*(test.statistics(as_given) for test in tests)))

    def permuted(count: int) -> Tensor:
        orders = resampling.orders_within(count, codes)
        return torch.stack([test.statistics(orders)[0] for test in tests], 1)

    matrix = torch.cat([torch.ones_like(scores[:, :1]), *terms.values()], 1)
    pvalues = resampling.pvalues(statistics, permuted, matrix.numel())
    coefficients = torch.linalg.lstsq(matrix, scores, driver="gels").solution
    rss, total = (scores - matrix @ coefficients).square().sum(), (scores - scores.mean(0)).square().sum()
    figures = torch.stack([sums, sums / total, statistics, pvalues], 1).to(given.dtype)
    table = {name: Term(test.df, *own) for name, test, own in zip(terms, tests, figures)}
    mean, rss, r2 = (each.to(given.dtype) for each in (modes.mean, rss, 1 - rss / total))
    return LinearModelResult(table, mean, rss, len(matrix) - matrix.shape[1], r2, design, modes, coefficients)
