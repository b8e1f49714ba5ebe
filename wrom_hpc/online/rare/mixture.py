"""An importance density: normal laws, fitted to a weighted sample of an event with any regions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

_MOST_REGIONS, _ROUNDS = 32, 12
_GAIN = 0.05  # of the mean log-density, for which twice the regions are worth it
# A narrower law spoils the weights, unless the event itself is a slab thinner than the second.
_LEAST_VARIANCE, _THIN = 0.35, 0.004
# Each law has a wider twin, which bounds the weights where the fit is too narrow.
_TWIN, _WIDER = 0.25, 1.3
_UNCOVERED, _PATCH = 100.0, 0.02  # times the usual weight; and the share of a law for such points
_FEWEST = 16  # points of a region, to tell its shape


@dataclass(frozen=True, eq=False)
class Bell:
    """A normal law with `variances` along some orthonormal `axes` (r, K), and `rest` across."""

    centre: np.ndarray
    axes: np.ndarray
    variances: np.ndarray
    rest: float

    def widened(self) -> Bell:
        variances = np.maximum(_WIDER * self.variances, 1.0)
        return Bell(self.centre, self.axes, variances, max(self.rest, 1.0))

    def mapped(self, normal: np.ndarray) -> np.ndarray:
        stretches = np.sqrt(self.variances) - np.sqrt(self.rest)
        return (
            self.centre + np.sqrt(self.rest) * normal + normal @ self.axes.T * stretches @ self.axes
        )

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """Without the factor that all normal laws share."""
        offsets, others = scores - self.centre, len(self.centre) - len(self.axes)
        squares = np.einsum("mk,mk->m", offsets, offsets) / self.rest
        squares += np.square(offsets @ self.axes.T) @ (1 / self.variances - 1 / self.rest)
        return -(squares + np.log(self.variances).sum() + others * np.log(self.rest)) / 2


@dataclass(frozen=True, eq=False)
class Mixture:
    shares: np.ndarray
    bells: list[Bell]

    def blended(self, other: Mixture, share: float) -> Mixture:
        """With that share of another."""
        shares = np.append((1 - share) * self.shares, share * other.shares)
        return Mixture(shares, self.bells + other.bells)

    def mapped(self, unit: np.ndarray) -> np.ndarray:
        """Draws (M, K), from points of the unit cube (M, 1 + K)."""
        scores = special.ndtri(unit[:, 1:].clip(1e-16, 1 - 1e-16))
        owners = np.searchsorted(np.cumsum(self.shares)[:-1], unit[:, 0])
        for index, bell in enumerate(self.bells):
            scores[owners == index] = bell.mapped(scores[owners == index])
        return scores

    def ratios(self, scores: np.ndarray) -> np.ndarray:
        """The standard normal density over this one."""
        logs = np.array([each.log_density(scores) for each in self.bells])
        own = special.logsumexp(logs + np.log(self.shares)[:, None], axis=0)
        return np.exp((-np.einsum("mk,mk->m", scores, scores) / 2 - own).clip(max=300))


def beyond(point: np.ndarray) -> Mixture:
    """For the half-space that begins at this point."""
    distance = float(np.linalg.norm(point)) or 1.0
    axis = point / distance
    centre = point + axis / max(distance, 1.0)
    bell = Bell(centre, axis[None], np.array([_LEAST_VARIANCE]), 1.0)
    return Mixture(np.array([1 - _TWIN, _TWIN]), [bell, bell.widened()])


def _regions(
    scores: np.ndarray, weights: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Each point's weight in each of up to so many unit normal laws, by the EM algorithm."""
    squares = np.einsum("mk,mk->m", scores, scores)

    def distances(centres: np.ndarray) -> np.ndarray:
        return (squares - 2 * centres @ scores.T + np.square(centres).sum(axis=1)[:, None]).clip(0)

    centres = scores[[random.choice(len(scores), p=weights)]]
    while len(centres) < count:
        odds = weights * distances(centres).min(axis=0) ** 2 + 1e-300
        centres = np.vstack([centres, scores[random.choice(len(scores), p=odds / odds.sum())]])
    shares = np.full(count, 1 / count)
    for _ in range(_ROUNDS if count > 1 else 2):
        logs = np.log(shares)[:, None] - distances(centres) / 2
        parts = weights * np.exp(logs - special.logsumexp(logs, axis=0))
        shares = (parts := parts[parts.sum(axis=1) > 1e-9]).sum(axis=1)
        centres = parts @ scores / shares[:, None]
    return parts


def _floored(variances: np.ndarray) -> np.ndarray:
    return np.where(variances < _THIN, 2 * variances.clip(1e-15), variances.clip(_LEAST_VARIANCE))


def _bell(scores: np.ndarray, weights: np.ndarray, worth: float) -> Bell:
    """Only the variances that stand out of a sample's own scatter get an axis."""
    centre, dimension = weights @ scores, scores.shape[1]
    if (count := worth / (weights @ weights)) < _FEWEST:
        return Bell(centre, np.zeros((0, dimension)), np.zeros(0), 1.0)
    rows = (scores - centre)[weights > 1e-9] * np.sqrt(weights[weights > 1e-9, None])
    variances, axes = np.linalg.eigh(rows.T @ rows)
    usual, scatter = variances.mean(), np.sqrt(dimension / count)  # after Marchenko and Pastur
    low, high = usual * max(1 - scatter, 0) ** 2 / 1.1 or -np.inf, usual * (1 + scatter) ** 2 * 1.1
    own = (variances < low) | (variances > high)
    rest = _floored(variances[~own].mean()) if not own.all() else 1.0
    return Bell(centre, axes.T[own], _floored(variances[own]), float(rest))


def _shaped(scores: np.ndarray, parts: np.ndarray, worth: float) -> Mixture:
    masses = parts.sum(axis=1)
    pairs = zip(parts, masses, strict=True)
    return Mixture(masses, [_bell(scores, part / mass, worth) for part, mass in pairs])


def _patched(mixture: Mixture, scores: np.ndarray) -> Mixture:
    """With further laws for the points that it leaves out. To miss a region is the worst fault."""
    limit = _UNCOVERED * np.quantile(ratios := mixture.ratios(scores), 0.75)
    for _ in range(_MOST_REGIONS):
        if not len(left := scores[ratios > limit]):
            break
        worst = scores[np.argmax(ratios)]
        centre = left[left @ worst >= 0.5 * (left @ worst).max()].mean(axis=0)
        patch = Mixture(np.ones(1), [Bell(centre, scores[:0], np.zeros(0), 1.0)])
        mended = patch.ratios(scores) / _PATCH <= limit
        if np.count_nonzero(mended & (ratios > limit)) > 1:  # one alone is chance
            mixture = mixture.blended(patch, _PATCH)
        ratios[np.argmax(ratios)] = ratios[mended] = 0.0
    return mixture


def fitted(
    scores: np.ndarray, weights: np.ndarray, worth: float, random: np.random.Generator
) -> Mixture:
    """Each point is `worth` that share of an independent one."""
    weights, tried = weights / weights.sum(), list[tuple[float, Mixture]]()
    # A fitted vector's error costs at fresh points what it gains at these, and more in the weights.
    cost = 2 * scores.shape[1] * (weights @ weights) / worth
    for count in (2**power for power in range(_MOST_REGIONS.bit_length())):
        own = _shaped(scores, _regions(scores, weights, count, random), worth)
        fit = -weights @ np.log(own.ratios(scores) + 1e-300)
        vectors = sum(1 + len(each.axes) / 2 for each in own.bells)
        tried.append((fit - cost * vectors - _GAIN * len(tried), own))
        if np.argmax([each[0] for each in tried]) < len(tried) - 3:
            break
    best = max(tried, key=lambda each: each[0])[1]
    shares = np.sqrt(best.shares) / np.sqrt(best.shares).sum()  # lest a small region starve
    twins = Mixture(shares, [each.widened() for each in best.bells])
    return _patched(Mixture(shares, best.bells).blended(twins, _TWIN), scores)
