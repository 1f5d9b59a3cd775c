"""How good the best choice can be, by HiGHS.

The textbook programme has a variable for each cell, which is too slow for a city. This one has a variable
for each group of cells, held under cuts: at any choice, a cell adds either its whole weight, or its weight
for each chosen site that covers it. Every round gives a true bound, and more cuts tighten it. With few
candidates the later rounds choose whole sites, and so end at the best choice.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from lossmap.analysis.optimisation.covering import Problem, Search

_GROUPS = 48
_ROUNDS, _WHOLE_ROUNDS = 12, 60
_FEW_SITES = 40
_MOST_NODES = 2000
_CLOSE = 2e-3


class _Programme:
    """Its variables are the sites, and then the weight that is covered in each group of cells."""

    def __init__(self, problem: Problem, chosen: list[int]) -> None:
        self._problem, self._size = problem, len(problem.costs)
        # Cells that the same site covers lie together, and so gain and lose together.
        rank = np.arange(self._size)
        rank[chosen] -= self._size
        by = problem.covered_by
        order = np.argsort(np.minimum.reduceat(rank[by.indices], by.indptr[:-1]), kind="stable")
        self._group = np.argsort(order) * _GROUPS // order.size
        self._unit = problem.weights.sum() / 100  # Keeps the numbers clear of the solver's tolerances.
        self._weights = problem.weights / self._unit
        self._rows: list[LinearConstraint] = []
        sites, groups = (
            np.r_[np.ones(self._size), np.zeros(_GROUPS)],
            np.r_[np.zeros(self._size), np.ones(_GROUPS)],
        )
        if problem.count:
            self._aim = -groups
            self._rows.append(LinearConstraint(sites, ub=problem.count))
        else:
            self._aim = np.r_[problem.costs, np.zeros(_GROUPS)]
            self._rows.append(LinearConstraint(groups, lb=problem.goal / self._unit - 1e-7))
        usable = np.isin(np.arange(self._size), np.concatenate(problem.widest()))
        self._most = np.r_[usable, np.bincount(self._group, self._weights, _GROUPS)]

    def cut(self, shares: np.ndarray) -> None:
        """Make the programme exact at this choice."""
        full = self._problem.covered_by @ shares >= 1 - 1e-6
        cells = np.flatnonzero(~full)
        open_cells = sparse.csr_array(
            (self._weights[cells], (self._group[cells], cells)), (_GROUPS, full.size)
        )
        rows = sparse.hstack([-(open_cells @ self._problem.covered_by), sparse.eye_array(_GROUPS)])
        self._rows.append(LinearConstraint(rows, ub=np.bincount(self._group, self._weights * full, _GROUPS)))

    def join(self, parts: list[np.ndarray], links: np.ndarray) -> None:
        """Demand a neighbour of each part, if a site in it and one in another part are chosen."""
        for index, part in enumerate(parts):
            row, other = (
                np.zeros(self._size + 1),
                parts[index - 1 if not self._problem.rooted or not index else 0],
            )
            row[: len(links)] = -1.0 * links[part].any(axis=0)
            row[part] = 0.0
            for site in part:
                own = row.copy()
                own[[site, other[0]]] = 1.0
                self._rows.append(LinearConstraint(np.r_[own[:-1], np.zeros(_GROUPS)], ub=1 - own[-1]))

    def solve(self, whole: bool) -> tuple[np.ndarray, float] | None:
        """The sites' shares, and a bound."""
        found = milp(
            self._aim,
            constraints=self._rows,
            integrality=np.r_[np.full(self._size, whole), np.zeros(_GROUPS)],
            bounds=Bounds(0, self._most),
            options={"node_limit": _MOST_NODES},
        )
        if found.x is None:
            return None
        least = found.mip_dual_bound if whole else found.fun
        return found.x[: self._size], -least * self._unit if self._problem.count else least


def value_of(problem: Problem, sites: list[int]) -> float:
    """What is bounded: the covered weight, or the cost."""
    return problem.covered(sites) if problem.count else float(problem.costs[sites].sum())


def bounds(search: Search) -> Iterator[float]:
    """Ever tighter bounds on `value_of`. Better choices that turn up go to the search."""
    problem, size = search.problem, len(search.problem.costs)
    if not problem.weights.size or not search.best:
        yield 0.0
        return
    programme, tighter = _Programme(problem, search.best), min if problem.count else max
    centre, bound = (
        np.isin(np.arange(size), search.best) * 1.0,
        problem.weights.sum() if problem.count else 0.0,
    )
    programme.cut(centre)
    programme.cut(0.0 * centre)
    for turn in range(_ROUNDS + _WHOLE_ROUNDS * (size <= _FEW_SITES)):
        if (found := programme.solve(whole=turn >= _ROUNDS)) is None:
            return
        shares, bound = found[0], tighter(bound, found[1])
        if not problem.count and not (problem.costs % 1).any():
            bound = math.ceil(bound - 1e-6)
        if turn < _ROUNDS:  # Cuts at the solutions themselves would swing from side to side.
            centre = 0.6 * centre + 0.4 * shares
            programme.cut(centre)
        else:
            programme.cut(np.round(shares))
            chosen = np.flatnonzero(shares > 0.5).tolist()
            if len(parts := problem.parts(chosen)) > 1 and problem.links is not None:
                programme.join(parts, problem.links)
            else:
                search.settle(chosen)
        value = value_of(problem, search.best)
        yield float(max(bound, value) if problem.count else min(bound, value))
        if abs(bound - value) <= _CLOSE * value:
            return
