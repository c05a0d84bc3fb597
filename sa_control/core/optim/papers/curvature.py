"""A Hessian from the curvatures q = dᵀHd along the rows d.

A vector stands for a diagonal matrix, and NaN for an entry that these rows say nothing about.
"""

from __future__ import annotations

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.optim.papers.directions import Directions, Draw, simplex_vertices


def diagonal_from_moments(directions: Directions, rows: Draw, q: Array) -> Array:
    """Return the diagonal H_ii = mean(q·(d_i² − m2)) / (m4 − m2²)."""
    return (rows.weights * q) @ (rows.vectors**2 - directions.m2) / (directions.m4 - directions.m2**2)


def from_moments(directions: Directions, rows: Draw, q: Array) -> Array:
    """Return that diagonal, with H_ij = mean(q·d_i·d_j) / (2·m2²) beside it: RDSA (19) and (24)."""
    hessian = (rows.vectors.T * (rows.weights * q)) @ rows.vectors / (2 * directions.m2**2)
    np.fill_diagonal(hessian, diagonal_from_moments(directions, rows, q))
    return (hessian + hessian.T) / 2


def as_printed(directions: Directions, rows: Draw, q: Array) -> Array:
    """Follow DP equations 12 and 14, which give about trace(H)·I."""
    total = 2 * 3.0**directions.size
    kappa = 1 / (3 / total - 1)
    weighted = rows.weights * q / (2 * total)
    hessian = (rows.vectors.T * weighted) @ rows.vectors
    np.fill_diagonal(hessian, kappa * weighted @ (rows.vectors**2 - total))
    return hessian


def from_axes(directions: Directions, rows: Draw, q: Array) -> Array:
    """Return the diagonal, since the curvature along axis i is H_ii."""
    return q @ rows.vectors


def from_two_permutations(directions: Directions, rows: Draw, q: Array) -> Array:
    """Return the entries that follow from the curvature along e_i + e_j, which is H_ii + H_jj + 2·H_ij."""
    size = directions.size
    first, second = np.arange(size), (rows.vectors[size:] - rows.vectors[:size]).argmax(axis=1)
    hessian = np.full((size, size), np.nan)
    hessian[first, second] = (q[size:] - q[first] - q[second]) / 2
    hessian = np.where(np.isnan(hessian), hessian.T, hessian)
    np.fill_diagonal(hessian, q[:size])
    return (hessian + hessian.T) / 2


def from_simplex_edges(directions: Directions, rows: Draw, q: Array) -> Array:
    """Return H = −SᵀQS / (2(N+1)²), for the corners S and the edges' curvatures Q."""
    corners = directions.size + 1
    vertices = simplex_vertices(directions.size)
    upper = np.zeros((corners, corners))
    upper[np.triu_indices(corners, 1)] = q
    half = vertices.T @ upper @ vertices
    return -(half + half.T) / (2 * corners**2)
