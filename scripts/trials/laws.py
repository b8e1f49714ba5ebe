"""The distribution of a case's parameters, by scipy.stats."""

import numpy as np
from scipy import special, stats

_COEFFICIENT = {"distribution": "normal", "mean": 0, "std": 1, "bounds": [-4, 4]}  # of a field


def quantile(table, u):
    """The inverse distribution function of a parameter's table."""
    low, high = table["bounds"]
    law = {
        "uniform": lambda: stats.uniform(low, high - low),
        "log-uniform": lambda: stats.loguniform(low, high),
        "beta": lambda: stats.beta(table["alpha"], table["beta"], low, high - low),
        "normal": lambda: stats.norm(table["mean"], table["std"]),
        "lognormal": lambda: stats.lognorm(table["log_std"], scale=np.exp(table["log_mean"])),
        "gamma": lambda: stats.gamma(table["shape"], scale=table["scale"]),
    }[table["distribution"]]()
    return np.clip(law.ppf(law.cdf(low) + u * (law.cdf(high) - law.cdf(low))), low, high)


def names_of(case):
    """The parameters, with the coefficients of a random field."""
    terms = case.tables["problem"].get("fields", {}).get("g", {}).get("terms", 0)
    return [*case.tables["parameters"], *(f"g_{k + 1}" for k in range(terms))]


def marginals(case, names, unit):
    """Each parameter at its own probability in `unit`, (M, K), whatever the correlation."""
    tables = [case.tables["parameters"].get(name, _COEFFICIENT) for name in names]
    return np.column_stack([quantile(table, u) for table, u in zip(tables, unit.T, strict=True)])


def points_at(case, names, unit):
    """Points (M, K) of the joint distribution, from independent uniform numbers."""
    unit = unit.copy()
    for first, row in case.tables.get("correlation", {}).items():
        ((second, r),) = row.items()
        z = special.ndtri(unit[:, [names.index(first), names.index(second)]])
        unit[:, names.index(second)] = special.ndtr(z @ [r, np.sqrt(1 - r**2)])
    return marginals(case, names, unit)


def draws(case, names, count, seed):
    """Independent points (count, K). Twins get the same ones, each in its own units."""
    return points_at(case, names, np.random.default_rng(seed).random((len(names), count)).T)


def groups_of(case, names):
    """The columns that share a Sobol index, by the name of that index."""
    linked = [{first, *row} for first, row in case.tables.get("correlation", {}).items()]
    sets = [next((each for each in linked if name in each), {name}) for name in names]
    columns = [[k for k, name in enumerate(names) if name in each] for each in sets]
    return {"+".join(names[k] for k in each): each for each in columns}
