"""A first guess of the voltages that fits the taps.

Files that were never solved have 1 p.u. and 0° everywhere. Across a phase shift, or a tap on a tie, that is too far
from any solution for Newton's method.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import spsolve

from scopf_daemon.grid.energizing import TIE_REACTANCE
from scopf_daemon.grid.network import Network

_MOST_CURRENT = 30.0  # p.u.; more than any transformer carries
_MOST_SHIFTER_ANGLE, _MOST_ANGLE = np.deg2rad(25), np.deg2rad(80)  # across a phase shifter's impedance, and any other
_HELD, _FREE = 1e10, 1e-6  # admittances that tie a bus to its guess


def with_fitting_guess(network: Network) -> Network:
    """Move the voltages by least squares, so that no branch has an impossible voltage across its impedance."""
    buses, units, branches = network.buses, network.generators, network.branches
    closed = branches.in_service & buses.in_service[branches.from_bus] & buses.in_service[branches.to_bus]
    start, end, tap = branches.from_bus[closed], branches.to_bus[closed], branches.tap[closed]
    weight = 1 / np.maximum(abs(branches.impedance[closed]), TIE_REACTANCE)
    size, holds = np.where(buses.voltage == 0, 1, abs(buses.voltage)), units.in_service & (units.v_set > 0)
    size[units.bus[holds]] = units.v_set[holds]
    guess = size * np.exp(1j * np.angle(buses.voltage))
    across = np.log(guess[start] / tap / guess[end])
    is_wrong = abs(across.imag) > np.where(np.angle(tap) != 0, _MOST_SHIFTER_ANGLE, _MOST_ANGLE)
    is_wrong |= ((tap != 1) | (weight >= 1 / TIE_REACTANCE)) & (abs(across) * weight > _MOST_CURRENT)
    if not is_wrong.any():
        return network
    rows = np.tile(np.arange(len(tap)), 2)
    incidence = coo_array((np.repeat([1.0, -1.0], len(tap)), (rows, np.r_[start, end])), (len(tap), len(buses)))
    laplacian, pull = incidence.T @ diags_array(weight) @ incidence, -(incidence.T @ (weight * across * is_wrong))
    by_size, by_angle = (
        spsolve((laplacian + diags_array(np.where(held, _HELD, _FREE))).tocsc(), part)
        for held, part in ((network.sum_by_bus(holds) > 0, pull.real), (buses.is_reference, pull.imag))
    )
    return replace(network, buses=replace(buses, voltage=guess * np.exp(by_size + 1j * by_angle)))
