"""Margins of the intact grid as convex functions of the shares and the power ratios.

The sensitivities stay as they were measured. A unit's or a converter's deviation is then in proportion to its share,
and its margin lies above some tangent lines. Any other deviation is the length of a vector that is linear in the
levers, and its margin is a cone. Only limits that have been reached get one.
"""

from dataclasses import dataclass, replace

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, Indices
from scopf_daemon.optimize.assembly import Assembly
from scopf_daemon.optimize.cones import Cones
from scopf_daemon.powerflow.batch import NO_OUTAGE, Batch
from scopf_daemon.security.error_space import covariance_with
from scopf_daemon.security.lever_gradients import LeverGradients, lever_gradients
from scopf_daemon.security.limits import Limits
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.workers import in_batches

_TANGENT_SHARES = (0.01, 0.05, 0.25, 1.0)  # beside the present one
_REACHED = 0.02  # of the margin
_ROUNDED_TIP = 0.05  # of the present deviation
LEAST_STD = 1e-7


@dataclass(frozen=True, eq=False)
class Lines:
    """margin[owner] >= height + slope * lever"""

    owner: Indices
    lever: Indices
    height: Floats
    slope: Floats


@dataclass(frozen=True, eq=False)
class Bowls:
    """margin[owner] >= height + slope * sqrt(floor^2 + |centre + factor @ z|^2)

    z is response @ (the shares' change), then by_reactive * (each ratio's change).
    """

    owner: Indices
    height: Floats
    slope: Floats
    floor: Floats
    centre: Floats  # [owner, entry]
    factor: Floats  # [entry, z]
    response: Floats
    by_reactive: Floats


@dataclass(frozen=True, eq=False)
class ResponsiveMargins:
    limit: Indices  # the owners
    needed: Floats  # as linearised where they were measured; the offset holds what the true risk adds
    levers: Floats  # there
    lines: Lines
    bowls: Bowls
    offset: Floats  # added to each

    def offset_by(self, offset: Floats) -> "ResponsiveMargins":
        return replace(self, offset=offset)

    def at(self, levers: Floats) -> Floats:
        lines, bowls, margin = self.lines, self.bowls, np.full(len(self.limit), -np.inf)
        np.maximum.at(margin, lines.owner, lines.height + lines.slope * levers[lines.lever])
        margin[bowls.owner] = bowls.height + bowls.slope * np.hypot(
            bowls.floor, np.linalg.norm(self._vectors(levers)[1], axis=1)
        )
        return np.asarray(np.maximum(margin + self.offset, 0))

    def add_to(self, model: Assembly, columns: Indices, levers: Floats, asked: Floats, price: Floats) -> Indices:
        """A variable for each margin's rise over what is asked for. `columns` are the levers'."""
        lines, bowls, spare = self.lines, self.bowls, asked - self.offset
        rise = model.add_variables(self.at(levers) - asked, -asked, np.inf, price)
        rows = model.add_rows(-np.inf, spare[lines.owner] - lines.height)
        model.add_entries(rows, columns[lines.lever], lines.slope)
        model.add_entries(rows, rise[lines.owner], -1.0)
        rows = model.add_rows(-np.inf, spare[bowls.owner] - bowls.height)
        model.add_entries(rows, rise[bowls.owner], -1.0)
        model.add_cones(Cones(rows, self._add_vectors(model, columns, levers), bowls.floor, bowls.slope))
        return rise

    def _vectors(self, levers: Floats) -> tuple[Floats, Floats]:
        bowls, change = self.bowls, levers - self.levers
        shares, ratios = np.split(
            change[: bowls.response.shape[1] + bowls.by_reactive.shape[1]], [bowls.response.shape[1]]
        )
        response = bowls.response @ shares
        return response, bowls.centre + np.column_stack([response, bowls.by_reactive * ratios]) @ bowls.factor.T

    def _add_vectors(self, model: Assembly, columns: Indices, levers: Floats) -> Indices:
        bowls, (response, vectors) = self.bowls, self._vectors(levers)
        shares = bowls.response.shape[1]
        ratios = shares + np.arange(bowls.by_reactive.shape[1])
        responses, measured = model.add_variables(response, -np.inf, np.inf), bowls.response @ self.levers[:shares]
        rows, (owner, share) = model.add_rows(measured, measured), np.nonzero(bowls.response)
        model.add_entries(rows, responses, -1.0)
        model.add_entries(rows[owner], columns[share], bowls.response[owner, share])
        by_ratio = bowls.by_reactive[:, None, :] * bowls.factor[None, :, 1:]
        entries = model.add_variables(vectors.ravel(), -np.inf, np.inf)
        constant = (by_ratio @ self.levers[ratios] - bowls.centre).ravel()
        rows = model.add_rows(constant, constant)
        model.add_entries(rows, entries, -1.0)
        model.add_entries(rows, np.repeat(responses, vectors.shape[1]), np.tile(bowls.factor[:, 0], len(response)))
        model.add_entries(np.repeat(rows, len(ratios)), np.tile(columns[ratios], len(rows)), by_ratio.ravel())
        return entries.reshape(vectors.shape)


def reached_limits(point: OperatingPoint) -> Flags:
    return np.asarray(
        (point.intact.excess + (1 + _REACHED) * point.intact_margins > -1e-6) & (point.intact.std > LEAST_STD)
    )


def proportional_limits(point: OperatingPoint) -> tuple[Indices, Indices]:
    """The limits whose deviation is in proportion to a share, and that lever of each."""
    prepared, levers = point.prepared, point.prepared.levers
    unit, lever = np.r_[levers.unit, levers.ends.T.ravel()], np.arange(levers.link_share.stop)
    lever = np.r_[lever, lever[levers.link_share]]
    takes_losses = prepared.problem.rules.losses == "reference"
    units = prepared.network.generators
    plain = units.is_converter[unit] | ~(takes_losses & (units.bus[unit] == prepared.network.reference_bus))
    limit = np.concatenate([prepared.limits.group[side].start + unit[plain] for side in ("pmax", "pmin")])
    return limit, np.tile(lever[plain], 2)


def responsive_margins(point: OperatingPoint, entered: Flags, left_out: Flags) -> ResponsiveMargins:
    """For the proportional limits, and the others that have entered."""
    (straight, lever), levers = proportional_limits(point), point.prepared.levers
    straight, lever = straight[~left_out[straight]], lever[~left_out[straight]]
    bent = np.setdiff1d(np.flatnonzero(entered), straight)
    covariance, limit = _covariance(point), np.r_[straight, bent]
    lines = _lines(point, straight, lever, float(np.sqrt(covariance[0, 0])))
    bowls = _bowls(point, bent, covariance, len(straight))
    limits = point.prepared.limits
    linearised = np.maximum(limits.margin(limits.intact, limit, point.intact.std[limit]), 0.0)
    return ResponsiveMargins(limit, linearised, levers.value, lines, bowls, np.zeros(len(limit)))


def _covariance(point: OperatingPoint) -> Floats:
    """Of the errors' total, negated, and of the errors of the sources with a ratio."""
    sources, rows = point.sources, point.prepared.levers.error
    assert sources is not None
    weights = np.column_stack([-sources.direction[0::2], np.arange(len(sources.bus))[:, None] == rows])
    return np.asarray(weights.T @ covariance_with(sources, weights))


def _tangent(limits: Limits, at: Indices, std: Floats) -> tuple[Floats, Floats]:
    """(height, slope) of the margin by the deviation. A margin that is not finite asks for nothing."""
    std = np.maximum(std, LEAST_STD)
    here, further = (np.maximum(limits.margin(limits.intact, at, factor * std), -1.0) for factor in (1.0, 1.001))
    slope = np.clip((further - here) / (0.001 * std), 0, 1e3)
    return here - slope * std, slope


def _lines(point: OperatingPoint, at: Indices, lever: Indices, total_std: float) -> Lines:
    limits, levers = point.prepared.limits, point.prepared.levers
    share = abs(levers.value[lever])
    per_share = np.divide(point.intact.std[at], share, out=np.full(len(at), total_std), where=share > 1e-6)
    others = _TANGENT_SHARES if limits.weighting != "probability" else ()  # whose margin is straight
    shares = np.concatenate([share, np.repeat(others, len(at))])
    owner = np.tile(np.arange(len(at)), 1 + len(others))
    height, slope = _tangent(limits, at[owner], shares * per_share[owner])
    slope, either_way = slope * per_share[owner], lever[owner] >= levers.link_share.start
    owner = np.r_[owner, owner[either_way]]
    return Lines(owner, lever[owner], np.r_[height, height[either_way]], np.r_[slope, -slope[either_way]])


def _bowls(point: OperatingPoint, at: Indices, covariance: Floats, first_owner: int) -> Bowls:
    limits, levers, std = point.prepared.limits, point.prepared.levers, point.intact.std[at]

    def differentiate(batch: Batch, _: None) -> list[LeverGradients]:
        batch.take_out(NO_OUTAGE)
        batch.solve_newton(point.start)
        batch.linearize()
        found = []
        for chosen in in_batches(at):
            weights = np.arange(len(chosen)), limits.quantity[chosen], np.ones(len(chosen))
            batch.differentiate(*weights)
            found.append(lever_gradients(point, batch, weights[0], weights))
        return found

    parts = point.intact_workers.run(differentiate, None)
    ratios = len(levers.sources)
    response = np.vstack([np.zeros((0, levers.link_share.stop)), *(part.of_response for part in parts)])
    by_reactive = np.vstack([np.zeros((0, ratios)), *(part.by_reactive for part in parts)])
    tilt = np.vstack(
        [np.zeros((0, 1 + ratios)), *(np.column_stack([-one.with_total, one.with_source]) for one in parts)]
    )
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-10 * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    centre = tilt @ vectors / roots
    along = (centre**2).sum(axis=1)
    floor = np.sqrt(np.maximum(std**2 - along, np.maximum(_ROUNDED_TIP * std, 1e-5) ** 2))
    height, slope = _tangent(limits, at, std)
    height += slope * (std - np.sqrt(floor**2 + along))
    owner = first_owner + np.arange(len(at))
    return Bowls(owner, height, slope, floor, centre, roots[:, None] * vectors.T, response, by_reactive)
