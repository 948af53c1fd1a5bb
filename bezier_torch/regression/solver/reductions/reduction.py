"""The interface that all reductions share."""

from abc import ABC, abstractmethod

from ...terms.problem import Problem
from ..solution import Solution


class Reduction(ABC):
    """Turns one problem into an easier one, and then the solution of that into the solution of the first.

    Where a reduction does not help, both of its methods return their arguments as they are.
    """

    @abstractmethod
    def reduce(self, problem: Problem) -> Problem:
        """Returns the easier problem, and remembers the way back."""

    @abstractmethod
    def restore(self, solution: Solution) -> Solution:
        """Turns a solution of the problem that `reduce` has returned into one of the problem that it was given."""


class Chain(Reduction):
    """Applies several reductions in turn, and undoes them in the reverse order."""

    def __init__(self, *reductions: Reduction) -> None:
        self._reductions = reductions

    def reduce(self, problem: Problem) -> Problem:
        for reduction in self._reductions:
            problem = reduction.reduce(problem)
        return problem

    def restore(self, solution: Solution) -> Solution:
        for reduction in reversed(self._reductions):
            solution = reduction.restore(solution)
        return solution
