"""Every threshold of the search, with its unit and its reason.

Costs are in *prices*: the typical price of 1 p.u. of power for an hour. A *violation* is a pair's excess plus its
margin, weighted so that a flow at twice its rating counts as 1 (`violation_weights`).
"""

from dataclasses import dataclass

from scopf_daemon.risk.policy import NEGLIGIBLE_EXCESS


@dataclass(frozen=True)
class SearchParameters:
    # When to stop
    cost_tolerance: float = 1.5e-4
    """Of the cost: a round must promise this much. What later rounds would add stays within about three times that."""
    shortfall_tolerance: float = 4e-2
    """Of the penalty on breaches that stay, added to that. A grid that stays insecure is not fine-tuned."""
    first_confirmation: float = 5.0
    """Tolerances. A cold search sweeps again this early, since it has left the point that chose its working set."""
    most_rounds: int = 40
    """After these the search only settles."""
    most_confirmations: int = 8
    """Full sweeps that may extend the working set."""
    sweeps_in_hand: float = 3.0
    """With less time left than this many full sweeps take, every round is one."""
    tolerated_use: float = 1.015
    """Risk over budget that needs no further round. A breach begins at 1.02."""
    tolerated_excess: float = NEGLIGIBLE_EXCESS
    """P.u. by which a limit may be passed at the forecast: what counts as no excess."""
    binding: float = 1e-3
    """Prices. A smaller multiplier is the barrier's, not the constraint's."""

    # Settling: once the cost is final, short steps cure the last small breaches.
    settling_rounds: int = 10
    """For the intact grid, and for a grid that is about to be secure."""
    insecure_settling_rounds: int = 1
    """Where other breaches stay in any case."""
    lasting_violation: float = 1e-3
    """A grid stays insecure if the programme itself leaves more than this."""
    clearance: float = 2e-5
    """P.u. that every cut keeps in hand, for the solver's tolerance."""
    drift_clearance: float = 1.5
    widest_clearance: float = 0.15
    """Margins keep in hand this many times their last error, up to this many standard deviations."""
    margin_deviations: float = 2.0
    """A margin counts as this many standard deviations, where the linearised one is too small or unknown."""
    opening_drift: float = 0.03
    """Standard deviations that they are taken to be off by at the start of a warm search."""
    multiplier_memory: float = 0.8
    """The part of a limit's multiplier that still prices its clearance a round later."""
    clearance_spending: float = 0.25
    """Tolerances that all such clearances together may cost."""
    settling_clearance: float = 0.004
    """Standard deviations kept in hand at any cost in the first settling round. Each further one doubles it."""

    far_start: float = 0.25
    """Of the load. A warm start from further away than this gives only a first point, and the search is as if cold."""

    # The working set
    outages_per_limit: int = 4
    """Of those that violate a limit, the worst few join. Curing them usually cures the others."""
    further_collapses: int = 2
    """Collapse has this many more, since outages can have different noses."""
    near_violation: float = 0.03
    near_deviations: float = 0.5
    """The nearest outage of a limit joins if it is within this violation plus this many standard deviations."""

    # Cuts
    cuts_per_limit: int = 6
    cuts_per_outage: int = 18
    most_new_cuts: int = 300
    """In a round: for the worst pairs of each limit and of each outage, and in all."""
    cuts_per_kept_limit: int = 2
    """For the nearest pairs of a limit that is not violated."""
    most_corrective_cuts: int = 100
    """They are dense."""
    corrective_clearance: float = 2e-4
    """Violation that a corrective cut keeps in hand, since the action is chosen anew each round."""
    least_corrective_violation: float = 1e-4
    """What an action counts for that falls short in AC, though its linear programme saw no violation."""
    cut_memory: int = 3
    """Rounds for which a cut from an earlier point stays after it last bound. Such cuts hold a kink from both sides."""
    unlisted_room: float = 0.01
    unlisted_collapse_room: float = 0.5
    """The least violation by which a pair that an assessment does not list is inside its margin."""
    distinct_slope: float = 0.02
    """An earlier cut whose slope differs less than this part from the fresh one's says nothing new."""
    dense_entries: int = 15_000
    fewest_dense_entries: int = 15
    """In all cuts together, and in each: of what a cut's sparse part leaves over, the largest entries are kept."""
    smoothing: tuple[float, ...] = (0.04, 0.04, 0.02, 0.01)
    """P.u., in the first rounds of a cold search: cuts count on a PQ bus that this move would make PV again."""
    cut_reach: float = 2.0
    least_reach: float = 0.01
    """A pair gets a cut if this many times the last move, or this part of each control's span, could violate it."""

    # Damping: a quadratic cost on each control's move, which stands in for the curvature that cuts lack.
    power_damping: float = 0.1
    """Prices for each p.u. of a power's span, at a move by that span."""
    reactive_damping: float = 0.3
    """The same for a reactive output."""
    voltage_damping: float = 0.05
    """The same for a voltage set point, whose span counts as one regulated bus's share of the load."""
    voltage_span: float = 0.1
    """P.u."""
    power_spans: tuple[float, float] = (1e-3, 10.0)
    """P.u.: the least and the greatest range that a power counts with. Its span is twice that."""
    share_span: float = 8.0
    """Equal shares that a participation factor's span has above its value."""
    damping_range: tuple[float, float] = (0.02, 1e6)
    """Of the factor on each control's damping."""
    reversal_growth: float = 3.0
    advance_relief: float = 3.0
    """A control's factor grows by the first where it turns back, and falls by the second where it goes on."""
    failure_growth: tuple[float, float] = (2.0, 20.0)
    """After a poor step all factors grow until they would have foreseen it, within this range."""
    blamed_part: float = 0.01
    """Of a typical control's part in the move, from which a control takes all of that growth."""
    settling_growth: float = 4.0
    """Of all factors, in each settling round."""
    first_move: float = 0.1
    """Of its span: what each control counts as having moved before the first round."""
    poor_step: float = 0.25
    rejected_step: float = -0.5
    """The actual over the foreseen gain, under which a step is poor, and under which it is taken back."""
    carried_damping: float = 10.0
    carried_voltage_damping: float = 100.0
    """The greatest factors that a warm start hands on. Powers must follow the forecast, but not voltages."""

    # Penalties
    penalty: float = 50.0
    """Prices for a violation of 1. It cures nearly all that can be cured."""
    escalated_penalty: float = 1e4
    """For a pair that only this cures. One that nothing cures does not get it: it would buy a sliver at any price."""
    at_penalty: float = 0.98
    """A multiplier over this part of its penalty shows a pair that the penalty does not cure."""
    few_breaches: int = 10
    """Penalties are escalated only where no more than this many are left."""
    escalations: int = 3
    """Of one search."""
    slight_violation: float = 0.02
    """They are escalated at once where none is left with more than this, and otherwise once the cost is final."""
    least_weight: float = 3.0
    multiplier_weight: float = 2.0
    """A step is judged with each violation at this many times its multiplier, and at least at the weight above.

    The full penalty would reject good steps for breaches that the next round cures cheaply.
    """
    breach_violation: float = 0.01
    """What being a breach at all counts for, in choosing the best candidate."""

    # Outages with no solution at the forecast
    divergence_weight: float = 30.0
    """The violation of an outage of which no part can be carried."""
    divergence_clearance: float = 0.03
    """Of the outage, to be carried on top of it. Once the outage solves, each round halves this."""
    least_divergence_slope: float = 0.01
    """P.u. by which the indicator of a divergence is taken to rise over the whole outage, at least."""
    hopeful_gap: float = 0.1
    least_progress: float = 0.15
    """An outage is abandoned if more than the first is missing, and the full penalty closes less of that than this."""

    # The intact grid's concessions
    concessions: int = 3
    """Times that a search may find anew which margins must give way."""
    worth_headroom: float = 0.9
    """Headroom is given up where less than this part of the concession is needed without it."""
    relief_weight: float = 100.0
    """Prices for a violation of a margin, or for 1 p.u. of shed load."""
    limit_over_shed: float = 100.0
    """How much more it weighs to pass a limit than to shed load."""
    most_voltage_relief: float = 0.3
    most_power_relief: float = 1e3
    """P.u."""
    spare_concession: float = 0.02
    spare_shed: float = 0.002
    """A concession is this part larger than the least one, or the programme would have no interior."""
    curtailable_margin: float = 0.7
    """Of the fall in a margin that its slope promises for curtailing."""
    noise: float = 1e-6
    """P.u. A smaller concession is the solver's."""


PARAMETERS = SearchParameters()
