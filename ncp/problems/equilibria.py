"""Seeded economic equilibrium models, with the troubles that real ones have.

They hold logarithms and fractional powers, prices that are fixed only up to a factor, redundant
equations, and amounts of `money` in large units. Each starts where its author would start it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ncp.checks import Array
from ncp.problem import NCP

__all__ = ["balancing", "growth", "open_economy", "production", "traffic", "walras"]


def walras(goods: int = 10, seed: int = 0, numeraire: bool = True, money: float = 1.0) -> NCP:
    """CES consumers and linear activities, after Scarf. The unknowns are prices and levels."""
    rng, consumers, activities = np.random.default_rng(seed), 5, 2 * goods
    tastes = rng.uniform(0.1, 1, (consumers, goods))
    elasticity = rng.uniform(0.3, 2.5, (consumers, 1))
    owned = money * rng.uniform(0.1, 5, (consumers, goods)) * (np.arange(goods) >= goods // 2)
    # Each activity makes one good, and loses value at equal prices, so that output is bounded.
    A = -rng.uniform(0, 1, (goods, activities)) * (rng.random((goods, activities)) < 0.4)
    A[-1] -= 0.2
    made = np.arange(activities) % (goods - 1), np.arange(activities)
    A[made] = 0.0
    A[made] = -A.sum(axis=0) * rng.uniform(0.5, 0.99, activities)

    def F(z: Array) -> Array:
        prices, levels = z[:goods], z[goods:]
        weights = tastes * prices**-elasticity
        demand = (owned @ prices / (weights @ prices)) @ weights
        return np.append(owned.sum(axis=0) + A @ levels - demand, -prices @ A)

    start = np.append(np.ones(goods), np.zeros(activities))
    return _model(F, start, fixed=goods - 1 if numeraire else None)


def production(sectors: int = 8, seed: int = 0, numeraire: bool = True, money: float = 1.0) -> NCP:
    """A calibrated CES economy after a shock to taxes and endowments, in Mathiesen's form.

    Levels are paired with zero profit, prices with markets, and incomes with budgets.
    """
    rng, k, factors, homes = np.random.default_rng(seed), sectors, 3, 2
    inputs = money * rng.lognormal(2, 1, (k + factors, k))
    inputs[k:] *= k / 2
    inputs[:k] *= np.minimum(0.8 * inputs[k:].sum(axis=0) / inputs[:k].sum(axis=1), 1)[:, None]
    output = inputs.sum(axis=0)
    bought = (output - inputs[:k].sum(axis=1))[:, None] * rng.dirichlet([2] * homes, k)
    income = bought.sum(axis=0)
    owned = np.outer(inputs[k:].sum(axis=1) * rng.uniform(0.4, 2.5, factors), income / income.sum())
    sigma, tax = rng.choice([0.2, 0.5, 2.0, 4.0], k), rng.uniform(0, 0.5, k)

    def F(z: Array) -> Array:
        level, price, budget = np.split(z, [k, 2 * k + factors])
        cost = ((inputs / output) * price[:, None] ** (1 - sigma)).sum(axis=0) ** (1 / (1 - sigma))
        supply = np.append(output * level, owned.sum(axis=1))
        used = (inputs * (cost / price[:, None]) ** sigma) @ level
        used[:k] += bought @ (budget / income) / price[:k]
        earned = price[k:] @ owned + (tax * cost * output) @ level / homes
        profit = output * (price[:k] - (1 + tax) * cost)
        return np.concatenate([-profit, supply - used, budget - earned])

    start = np.append(np.ones(2 * k + factors), income)
    return _model(F, start, fixed=2 * k if numeraire else None)


def open_economy(sectors: int = 4, seed: int = 0, money: float = 1.0) -> NCP:
    """A textbook trade model in levels, after tariffs are lifted: equations in no special order."""
    rng, k = np.random.default_rng(seed), sectors
    pay = money * rng.uniform(10, 40, (2, k))
    between = money * rng.uniform(2, 20, (k, k)) / k
    Z0 = pay.sum(axis=0) + between.sum(axis=0)
    E0, M0 = Z0 * rng.uniform(0.05, 0.3, (2, k))
    tariff, D0 = rng.uniform(0.1, 0.6, k), Z0 - E0
    Q0 = D0 + (1 + tariff) * M0
    final = Q0 - between.sum(axis=1)
    shares, sigma = pay / pay.sum(axis=0), rng.uniform(1.5, 4, k)
    rho, phi, home = 1 - 1 / sigma, 1 + 1 / sigma, D0 / Q0

    def F(z: Array) -> Array:
        L, K, Z, E, M, D, Q, C, pz, pq, pd = z[:-3].reshape(11, k)
        rent, rate, spending = z[-3:]
        margin = (pz - pq @ between / Z0) * Z
        equations = [
            Z - Z0 * (L / pay[0]) ** shares[0] * (K / pay[1]) ** shares[1],
            L - shares[0] * margin,
            K - shares[1] * margin / rent,
            C - final / final.sum() * spending / pq,
            Q - Q0 * (home * (D / D0) ** rho + (1 - home) * (M / M0) ** rho) ** (1 / rho),
            M - M0 * Q / Q0 * (pq * (1 + tariff) / rate) ** sigma,
            D - D0 * Q / Q0 * (pq / pd) ** sigma,
            Z - Z0 * (E0 / Z0 * (E / E0) ** phi + D0 / Z0 * (D / D0) ** phi) ** (1 / phi),
            E - E0 * Z / Z0 * (rate / pz) ** sigma,
            D - D0 * Z / Z0 * (pd / pz) ** sigma,
            Q - C - between @ (Z / Z0),
            [K.sum() - pay[1].sum(), (E - M - E0 + M0).sum()],
            [spending - pay[0].sum() - rent * pay[1].sum() - rate * (M0 - E0).sum()],
        ]
        return np.concatenate(equations)

    start = np.concatenate([*pay, Z0, E0, M0, D0, Q0, final, np.ones(3 * k + 2), [final.sum()]])
    return _model(F, start, lower=-np.inf)


def growth(periods: int = 30, seed: int = 0, money: float = 1.0) -> NCP:
    """Ramsey's saving with irreversible investment: consumption, capital, investment and prices."""
    rng, T = np.random.default_rng(seed), periods
    share, aversion, first = rng.uniform(0.25, 0.4), rng.uniform(0.5, 3), rng.uniform(0.5, 12)
    discount, kept = 0.95 ** np.arange(T), 0.93

    def F(z: Array) -> Array:
        C, K, invested, price, value = z.reshape(5, T)
        before, later = np.append(money * first, K[:-1]), np.append(value[1:], 0)
        rent = np.append(price[1:], 5 * price[-1]) * share * (K / money) ** (share - 1)
        equations = [
            price - discount * (C / money) ** -aversion,
            value - kept * later - rent,
            price - value,
            money * (before / money) ** share - C - invested,
            kept * before + invested - K,
        ]
        return np.concatenate(equations)

    return _model(F, np.repeat([money, money * first, money / 5, 1, 1], T))


def balancing(accounts: int = 5, seed: int = 0, money: float = 1.0) -> NCP:
    """Balance a table of payments by cross entropy. One of its constraints is redundant.

    The unknowns are each column's shares, the totals, and the multipliers of the constraints.
    """
    rng, k = np.random.default_rng(seed), accounts
    table = money * rng.lognormal(0, 1, (k, k))
    prior, totals = table / table.sum(axis=0), (table.sum(axis=0) + table.sum(axis=1)) / 2

    def F(z: Array) -> Array:
        A, (y, u, v) = z[: k * k].reshape(k, k), z[k * k :].reshape(3, k)
        by_share = np.log(A / prior) + 1 - np.outer(u, y) - v
        by_total = 10 * (y / totals - 1) / totals - u @ A + u
        return np.concatenate([by_share.ravel(), by_total, A @ y - y, A.sum(axis=0) - 1])

    lower = np.repeat([0, -np.inf], [k * k + k, 2 * k])
    return _model(F, np.concatenate([prior.ravel(), totals, np.zeros(2 * k)]), lower=lower)


def traffic(side: int = 3, destinations: int = 4, seed: int = 0, trips: float = 1.0) -> NCP:
    """Wardrop's equilibrium on a grid of two-way roads, whose delays grow as the fourth power.

    The unknowns are the flows and the travel times to each destination, and each road's total
    flow. Only the totals and the times are unique. The Jacobian is sparse.
    """
    rng, nodes = np.random.default_rng(seed), side * side
    line = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(side - 1, side))
    identity = sparse.eye_array(side)
    one_way = sparse.vstack([sparse.kron(line, identity), sparse.kron(identity, line)])
    leaves = sparse.csr_array(sparse.vstack([one_way, -one_way]).T)
    roads, ends = leaves.shape[1], rng.choice(nodes, destinations, replace=False)
    balance = sparse.block_diag([leaves[np.arange(nodes) != end] for end in ends])
    adding = sparse.hstack([sparse.eye_array(roads)] * destinations)
    demand = trips * rng.uniform(0, 2, balance.shape[0])
    empty = rng.uniform(1, 6, roads)
    capacity = trips * side * destinations * rng.uniform(0.3, 1, roads)
    flows, totals = adding.shape[1], sparse.eye_array(roads)
    blocks = [[None, -balance.T, None], [balance, None, None], [-adding, None, totals]]
    linear = sparse.block_array(blocks, format="csr")
    constant = np.concatenate([np.tile(empty, destinations), -demand, np.zeros(roads)])
    n = constant.size
    delayed = np.arange(flows), n - roads + np.arange(flows) % roads

    def F(z: Array) -> Array:
        value = linear @ z + constant
        value[:flows] += np.tile(0.15 * empty * (z[-roads:] / capacity) ** 4, destinations)
        return value

    def jac(z: Array) -> sparse.csr_array:
        slopes = np.tile(0.6 * empty * (z[-roads:] / capacity) ** 3 / capacity, destinations)
        return linear + sparse.csr_array((slopes, delayed), shape=(n, n))

    return NCP(F, np.zeros(n), jac, lower=np.repeat([0, -np.inf], [n - roads, roads]))


def _model(
    F: Callable[[Any], Any], start: Array, lower: Array | float = 0.0, fixed: int | None = None
) -> NCP:
    """The problem, with its Jacobian by complex steps, which is exact to rounding."""

    def jac(z: Array) -> Array:
        return np.array([F(z + 1e-100j * unit).imag for unit in np.eye(z.size)]).T * 1e100

    low, high = np.full(start.size, lower), np.full(start.size, np.inf)
    if fixed is not None:
        low[fixed] = high[fixed] = start[fixed]
    return NCP(F, start, jac, lower=low, upper=high)
