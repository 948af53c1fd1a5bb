"""Regresses points on covariates, and tests each covariate by permutation."""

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
    """Holds the test of one covariate of a linear model, given all the others.

    Attributes:
        df: The covariate's number of parameters for each direction.
        ss: By how much the residual sum of squares rises if this covariate alone is dropped.
        r2: `ss` as a share of the total sum of squares.
        statistic: The F ratio (ss / df) / (rss / df_residual).
        pvalue: (1 + the number of permutations with a statistic at least as large) / (1 + permutations).
    """

    df: int
    ss: Tensor
    r2: Tensor
    statistic: Tensor
    pvalue: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class LinearModelResult(Versioned):
    """Holds the fit and the tests that `linear_model` returns. It prints as a table.

    Attributes:
        terms: A `Term` for each covariate's name.
        mean: The Fréchet mean, in whose tangent space the model is linear.
        rss: The residual sum of squares there.
        df_residual: The number of samples minus the number of parameters.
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
        """Returns the points that the model expects for new values of the covariates.

        Args:
            covariates: A dict or DataFrame with a column of M entries for each of the model's terms. A single value
                holds for all rows.

        Returns:
            The points `(M, *P)`, without a gradient.

        Raises:
            ValueError: If a column is absent, has missing values, differs in length from the others, holds another kind
                of value than in the fit, or has a level that the model has not seen.
            TypeError: If `covariates` is neither a dict nor a DataFrame.
        """
        design = torch.from_numpy(self._design.matrix(covariates)).to(self._coefficients.device)
        scores = self._coefficients[0] + design @ self._coefficients[1:]
        return self._modes.inverse_transform(scores).to(self.mean.dtype)


class _FreedmanLaneTest:
    """Tests one term by permuting the residuals of the reduced model, which has all the other terms."""

    def __init__(self, terms: dict[Any, Tensor], name: Any, scores: Tensor) -> None:
        tested = terms[name]
        intercept = torch.ones_like(tested[:, :1])
        others = [columns for other, columns in terms.items() if other != name]
        self.df = tested.shape[1]
        # The tested term comes last, so the last columns of this basis span what it adds to the others.
        self._basis = torch.linalg.qr(torch.cat([intercept, *others, tested], 1)).Q
        self._df_residual = len(scores) - self._basis.shape[1]
        reduced = self._basis[:, : -self.df]
        self._residuals = scores - reduced @ (reduced.T @ scores)
        self._reduced_rss = self._residuals.square().sum()
        self._rounding = 1e-24 * scores.square().sum()

    def statistics(self, permutations: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the F ratio and the term's sum of squares for each of the permutations `(count, N)`."""
        explained = (self._basis[permutations].mT @ self._residuals).square().sum(2)
        ss = explained[:, -self.df :].sum(1)
        ss = ss.where(ss > self._rounding, 0)  # Where the other terms explain everything, only rounding is left.
        rss = torch.maximum(self._reduced_rss - explained.sum(1), 1e-15 * self._reduced_rss + self._rounding)
        return (ss / self.df) / (rss / self._df_residual), ss


def _block_codes(given: Any, is_kept: np.ndarray, terms: dict[Any, np.ndarray]) -> np.ndarray:
    """Returns the number of each kept sample's block, and warns of terms that are constant within every block."""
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

    For the Fréchet mean μ and the rows X[i] of the design matrix, the intercept a and the coefficients B minimise

        rss = Σᵢ |logmap(μ, x[i]) - a - X[i] B|²

    If dropping a term of df parameters raises this by ss, the term's statistic is

        F = (ss / df) / (rss / df_residual)

    Its p-value comes from permuting the residuals of the model without that term (Freedman and Lane).

    Args:
        manifold: One of ours, a Bézierfold included, or any geoopt manifold with `expmap` and `logmap`.
        x: Samples `(N, *P)`. Those that NumPy masks are left out, with their covariates.
        covariates: A dict or DataFrame of columns `(N,)`. Strings, booleans and categories are factors. Numbers `(N,
            k)` are one term with k parameters.
        permutations: How many random permutations to compare with.
        blocks: Labels `(N,)`, such as the subjects of repeated measurements. Samples change places only within a block.
        generator: The source of the permutations.
        progress: Whether to show a progress bar. By default one appears on a terminal if the tests take long.

    Returns:
        The test of each covariate, and the fitted model, without a gradient.

    Raises:
        ValueError: If `x` has the wrong shape, is not finite, is off the manifold or does not vary; if a covariate or
            `blocks` has the wrong shape or missing values; if there are no covariates, or they are constant or
            collinear; if the samples do not outnumber the parameters; or if `permutations` is negative.
        TypeError: If `manifold` is no manifold, `covariates` is neither a dict nor a DataFrame, an array is complex, or
            `permutations` is not an integer.

    >>> x = torch.tensor([[1.0], [2.0], [3.0], [5.0], [6.0], [7.0]])
    >>> bt.linear_model(bt.Euclidean(), x, {"sex": list("fffmmm")}).terms["sex"].statistic
    tensor(24.)
    """
    resampling = Resampling(permutations, generator, progress)
    ndim = geometry_of(manifold).ndim
    given = as_real(present(x, ndim), "x").detach()
    _, mask = split_mask(x, ndim)
    checks_of(manifold).shape(given, "x", "N")
    if given.ndim != ndim + 1:
        raise ValueError(f"x has the shape {tuple(given.shape)}, but must be (N, *point).")
    is_kept = np.ones(len(given), bool) if mask is None else ~mask
    design, columns = Design.of(covariates, is_kept)
    codes = torch.from_numpy(_block_codes(blocks, is_kept, columns)).to(given.device)
    modes = pga_about(manifold, frechet_mean(manifold, given.double()), given.double(), None, Ranks())
    if (scores := modes.scores).numel() == 0:
        raise ValueError("All samples in x are the same point, so there is nothing to explain.")

    terms = {name: torch.from_numpy(each).to(given.device) for name, each in columns.items()}
    tests = [_FreedmanLaneTest(terms, name, scores) for name in terms]
    as_given = torch.arange(len(given), device=given.device).unsqueeze(0)
    statistics, sums = (torch.cat(each) for each in zip(*(test.statistics(as_given) for test in tests)))

    def permuted(count: int) -> Tensor:
        orders = resampling.permutations_within(count, codes)
        return torch.stack([test.statistics(orders)[0] for test in tests], 1)

    matrix = torch.cat([torch.ones_like(scores[:, :1]), *terms.values()], 1)
    pvalues = resampling.pvalues(statistics, permuted, matrix.numel())
    coefficients = torch.linalg.lstsq(matrix, scores, driver="gels").solution
    rss = (scores - matrix @ coefficients).square().sum()
    total = (scores - scores.mean(0)).square().sum()
    rows = torch.stack([sums, sums / total, statistics, pvalues], 1).to(given.dtype)
    table = {
        name: Term(df=test.df, ss=ss, r2=r2, statistic=statistic, pvalue=pvalue)
        for name, test, (ss, r2, statistic, pvalue) in zip(terms, tests, rows)
    }
    return LinearModelResult(
        terms=table,
        mean=modes.mean.to(given.dtype),
        rss=rss.to(given.dtype),
        df_residual=len(matrix) - matrix.shape[1],
        r2=(1 - rss / total).to(given.dtype),
        _design=design,
        _modes=modes,
        _coefficients=coefficients,
    )
