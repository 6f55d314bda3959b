"""What the programme is asked, and what it answers."""

from dataclasses import dataclass

from scipy.sparse import csr_array

from scopf_daemon.grid.arrays import Flags, Floats, Indices
from scopf_daemon.optimize.responsive import ResponsiveMargins
from scopf_daemon.optimize.squares import Squares


@dataclass(frozen=True, eq=False)
class Iterate:
    """A primal-dual point, by element. Multipliers are in units of `Programme.price`."""

    variables: Floats  # see `Layout`
    on_lower: Floats
    on_upper: Floats
    on_balance: Floats  # active, then reactive
    on_flow: Floats  # by branch end
    on_angle: Floats  # by branch
    on_cost_line: Floats  # [unit, line]
    on_ramp: Floats  # by unit, from the step before


@dataclass(frozen=True, eq=False)
class SoftRows:
    """matrix @ variables <= upper + the slack of the row's group; each unit of slack costs `penalty`."""

    matrix: csr_array
    upper: Floats
    group: Indices
    multiplier: Floats
    penalty: Floats  # the same for all rows of a group
    curvature: Squares | None = None  # added to the rows


@dataclass(frozen=True, eq=False)
class Relief:
    """Lets limits give way, and load be shed, at a price far above that of generation."""

    most: Floats  # by limit
    weight: Floats
    shed_weight: float | None = None


@dataclass(frozen=True, eq=False)
class Proximal:
    """By variable: a move from the centre costs half the stiffness times its square."""

    centre: Floats
    stiffness: Floats

    def gain_of_repeating(self, variables: Floats) -> float:
        """What it held back at this answer: the gain of one more such move, if the cuts stayed true."""
        return float(self.stiffness @ (variables - self.centre) ** 2)


@dataclass(frozen=True, eq=False)
class MovingMargins:
    """These limits' margins grow by slope @ (p[unit] - centre)."""

    limit: Indices
    slope: Floats
    unit: Indices
    centre: Floats

    def among(self, chosen: Flags) -> "MovingMargins":
        return MovingMargins(self.limit[chosen[self.limit]], self.slope[chosen[self.limit]], self.unit, self.centre)


@dataclass(frozen=True, eq=False)
class Request:
    margin: Floats  # by limit, from `fit_margins`
    proximal: Proximal | None = None
    cuts: SoftRows | None = None
    relief: Relief | None = None
    rough: bool = False  # only a start for another solve: loosely converged, and it may pass flow and angle limits
    persist: bool = True
    moving: MovingMargins | None = None
    responsive: ResponsiveMargins | None = None


@dataclass(frozen=True, eq=False)
class Answer:
    iterate: Iterate
    margin: Floats  # as applied
    margin_moved: Floats  # from what was asked for
    on_limit: Floats  # by limit: the multiplier of its margin
    on_band: Floats  # by unit: how hard its ramp limits hold it back
    on_cuts: Floats
    given_way: Floats  # by limit
    shed: Floats  # by bus
