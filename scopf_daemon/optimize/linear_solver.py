"""HiGHS or Gurobi behind Pyomo, for linear and integer models."""

import math
from collections.abc import Sequence
from typing import Any

import pyomo.environ  # noqa: F401  This registers the solvers.
from pyomo.common.tee import capture_output
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.core.expr import LinearExpression

_SOLVERS = {"highs": ("highs", "HiGHS"), "gurobi": ("gurobi_persistent", "Gurobi")}
_MOST_NODES = {"HiGHS": "mip_max_nodes", "Gurobi": "NodeLimit"}
# On small dense models, HiGHS spends most of its time on sub-problems, strong branching and restarts, to no gain.
_FOR_SMALL_MODELS = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
    "mip_detect_symmetry": False,
}


class LinearSolver:
    """It keeps its basis between solves of one model."""

    def __init__(self, choice: str) -> None:
        self._solver, self.name = SolverFactory(_SOLVERS[choice][0]), _SOLVERS[choice][1]
        self.notes: tuple[str, ...] = ()

    def solve(self, model: Any, most_nodes: int | None = None, gap: float = 0.0, seconds: float = math.inf) -> bool:
        """Load the optimum into the model, and return whether there is one.

        With `most_nodes`, the best point found will do. Unlike a time limit, that gives the same on any machine.
        """
        options: dict[str, Any] = {"time_limit": max(seconds, 0.01)} if math.isfinite(seconds) else {}
        if most_nodes is not None:
            own = {_MOST_NODES[self.name]: most_nodes, **(_FOR_SMALL_MODELS if self.name == "HiGHS" else {})}
            options |= {"rel_gap": gap, "solver_options": own}
        try:
            with capture_output(capture_fd=True):  # HiGHS prints when the objective changes.
                found = self._solver.solve(
                    model, load_solutions=False, raise_exception_on_nonoptimal_result=False, **options
                )
        except Exception as error:
            if self.name != "Gurobi" or "licen" not in str(error).lower():
                raise
            self._solver, self.name = SolverFactory("highs"), "HiGHS"
            self.notes = ("Gurobi's licence does not cover this model, so HiGHS solved it",)
            return self.solve(model, most_nodes, gap, seconds)
        will_do = most_nodes is not None and found.solution_status == SolutionStatus.feasible
        if not will_do and found.termination_condition != TerminationCondition.convergenceCriteriaSatisfied:
            return False
        found.solution_loader.load_vars()
        return True


def weighted_sum(weights: Sequence[float], variables: Sequence[Any]) -> Any:
    return LinearExpression(linear_coefs=list(weights), linear_vars=list(variables))
