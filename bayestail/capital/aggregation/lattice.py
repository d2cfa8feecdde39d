"""The law of the annual total of independent cells on a lattice, by the fast Fourier transform.

All Poisson counts share one transform each way. What a count adds to the years near or below an
amount is a dot product of its rates with the law of the rest of the year: the total's own law if
the count is Poisson, and that with its shape raised by one if it is negative binomial.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import fft

from bayestail._arguments import Floats
from bayestail._tasks import blocks
from bayestail.capital.model.cell import Cell
from bayestail.tails.compiling import compiled

# Mass that wraps around is damped by exp(−12); rounding errors grow by at most as much.
_TILT = 12.0
# An amount is put at this share of the lattice's length, and is not read beyond the second.
TARGET, HIGHEST = 0.62, 0.8
# The lattices of the total fit in the processor's cache, and those of all counts in 16 MB.
_VALUES_AT_ONCE, _RATES_AT_ONCE = 2**16, 2**21
# Below this dispersion the logarithm would lose its digits, and the count is as good as Poisson.
_LEAST_DISPERSION = 1e-9
# The mass of a smooth law bends by less than this share from one point to the next.
_MOST_BEND = 0.1


@cache
def _tilt(size: int) -> Floats:
    return np.exp(-_TILT / size * np.arange(size))


def _untilted(spectra: np.ndarray) -> Floats:
    values = fft.irfft(spectra)
    return np.divide(values, _tilt(values.shape[-1]), out=values)


@dataclass(frozen=True)
class Lattice:
    """The `rates` of losses as (count, draw, point), for counts that belong to the `owners`.

    The negative binomial counts come last, and have `dispersions` as (count, draw).
    """

    rates: Floats
    dispersions: Floats
    owners: np.ndarray
    steps: Floats

    def coarser(self) -> "Lattice":
        """Double the step. This is what laying the losses on that lattice would give."""
        return replace(self, rates=_halved(self.rates), steps=2 * self.steps)

    @property
    def _split(self) -> list[Floats]:
        return np.split(self.rates, [len(self.rates) - len(self.dispersions)])

    @cached_property
    def _spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """The total's transform, and that of the rest of the year for each mixed count."""
        (poisson, mixed), tilt = self._split, _tilt(self.rates.shape[-1])
        total, rests = fft.rfft(poisson.sum(axis=0) * tilt), fft.rfft(mixed * tilt)
        _compound(total, rests, self.dispersions)
        return total, rests

    @cached_property
    def mass(self) -> Floats:
        """P(S = s), as (draw, point)."""
        return _untilted(self._spectra[0])

    def _by_cell(self, by_count: Floats) -> Floats:
        """Add up the counts of each cell along the first axis."""
        sums = np.zeros((self.owners.max() + 1, *by_count.shape[1:]), by_count.dtype)
        for owner, values in zip(self.owners, by_count, strict=True):
            sums[owner] += values
        return sums

    def partial_means(self, places: Floats) -> Floats:
        """Give each cell's mean in the years below and at a place, as (below/at, draw, cell)."""
        poisson, mixed = self._split
        parts = [np.einsum("cds,kds->ckd", poisson, _windows(self.mass, places))]
        for rates, rest in zip(mixed, self._spectra[1], strict=True):
            parts.append(np.einsum("ds,kds->kd", rates, _windows(_untilted(rest), places))[None])
        return np.moveaxis(self._by_cell(np.concatenate(parts)), 0, -1) * self.steps[:, None]

    def summed(self, *, by_cell: bool) -> Floats:
        """Add up the draws' P(S = s) and then, if `by_cell`, each E[Sᵢ; S = s], in steps."""
        (total, rests), size = self._spectra, self.rates.shape[-1]
        spectra = total.sum(axis=0, keepdims=True)
        if by_cell:
            weights = _tilt(size) * np.arange(size)
            others = [total] * (len(self.rates) - len(rests)) + list(rests)
            pairs = zip(self.rates, others, strict=True)
            parts = [np.einsum("dk,dk->k", fft.rfft(own * weights), rest) for own, rest in pairs]
            spectra = np.vstack([spectra, self._by_cell(np.array(parts))])
        return _untilted(spectra)


@dataclass(frozen=True)
class Mixture:
    """The law that averages over the draws, as a lattice of one draw. `means` are `summed`."""

    means: Floats
    steps: Floats

    @property
    def mass(self) -> Floats:
        """P(S = s), in one row."""
        return self.means[:1]

    def partial_means(self, places: Floats) -> Floats:
        """Give what `Lattice.partial_means` does."""
        points = np.arange(self.means.shape[1])
        below = np.clip(places - points, 0, 1)
        near = np.maximum(1 - np.abs(places - 0.5 - points), 0)
        return (np.array([below, near]) @ self.means[1:].T)[:, None] * self.steps


def lay(
    cells: Sequence[Cell], draws: np.ndarray, lengths: Floats, size: int
) -> Iterator[tuple[slice, Lattice]]:
    """Lay some draws on lattices of these lengths, a block of them at a time."""
    counts = [(owner, part) for owner, cell in enumerate(cells) for part in cell.parts]
    counts.sort(key=lambda count: count[1][2].any())
    dispersions = [part[2] for _, part in counts if part[2].any()]
    owners = np.array([owner for owner, _ in counts])
    for block in blocks(draws.size, min(_VALUES_AT_ONCE, _RATES_AT_ONCE // len(counts)) // size):
        rows, steps = draws[block], lengths[block] / size
        rates = np.empty((len(counts), rows.size, size))
        for (owner, (large, small, _)), out in zip(counts, rates, strict=True):
            cells[owner].lay(large, small, rows, steps, out)
        own = np.reshape([each[rows] for each in dispersions], (-1, rows.size))
        yield block, Lattice(rates, own, owners, steps)


@compiled
def _halved(rates: Floats) -> Floats:
    counts, draws, size = rates.shape
    result = np.empty((counts, draws, size // 2))
    for count in range(counts):
        for draw in range(draws):
            fine, out = rates[count, draw], result[count, draw]
            out[0] = fine[0] + fine[1] / 2
            for j in range(1, size // 2):
                out[j] = fine[2 * j] + (fine[2 * j - 1] + fine[2 * j + 1]) / 2
    return result


@compiled
def _compound(total: np.ndarray, mixed: np.ndarray, dispersions: Floats) -> None:
    """Turn the transforms of the rates into those of `Lattice._spectra`, in place."""
    for draw in range(total.shape[0]):
        row = total[draw]
        for count in range(len(mixed)):
            own, dispersion = mixed[count, draw], dispersions[count, draw]
            for k in range(row.size):
                if dispersion < _LEAST_DISPERSION:
                    row[k] += own[k]
                    own[k] = 1.0
                    continue
                real, imag = 1 - dispersion * own[k].real, -dispersion * own[k].imag
                square = real * real + imag * imag
                # The real part is at least 1, so the plain arctangent serves.
                row[k] -= complex(math.log(square) / 2, math.atan(imag / real)) * (1 / dispersion)
                own[k] = complex(real / square, -imag / square)
        for k in range(row.size):
            length, angle = math.exp(row[k].real), row[k].imag
            row[k] = complex(length * math.cos(angle), length * math.sin(angle))
        for count in range(len(mixed)):
            for k in range(row.size):
                mixed[count, draw, k] *= row[k]


@compiled
def _windows(mass: Floats, places: Floats) -> Floats:
    """Give each size of loss times the chance that the rest leaves the year below or at a place.

    A place counts the points below it, so the point s covers the places from s to s + 1.
    """
    result = np.zeros((2, *mass.shape))
    for draw, place in enumerate(places):
        at, row, running = int(place), mass[draw], 0.0
        used = place - at
        lean, beside = abs(used - 0.5), at + (1 if used > 0.5 else -1)
        for j in range(at + 1):
            result[0, draw, at - j] = (at - j) * (running + used * row[j])
            result[1, draw, at - j] = (at - j) * (1 - lean) * row[j]
            running += row[j]
        for j in range(beside + 1):
            result[1, draw, beside - j] += (beside - j) * lean * row[j]
    return result


@compiled
def place_of(mass: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Find each row's quantile, inf if out of reach, and the mean below it in steps."""
    places, means = np.full(levels.size, np.inf), np.zeros(levels.size)
    for draw, level in enumerate(levels):
        running = 0.0
        for point, own in enumerate(mass[draw, :-1]):
            if running + own >= level:
                places[draw] = point + min((level - running) / own, 1 - 1e-9)
                means[draw] += point * (level - running)
                break
            running += own
            means[draw] += point * own
    return places, means


@compiled
def is_rough(mass: Floats, places: Floats) -> np.ndarray:
    """Tell where an atom or an edge is near a place. Two lattices may then agree by chance."""
    result = np.zeros(places.size, np.bool_)
    for draw, place in enumerate(places):
        row, at = mass[draw], int(place)
        for j in range(max(at - 2, 1), min(at + 3, row.size - 1)):
            result[draw] |= abs(row[j - 1] - 2 * row[j] + row[j + 1]) > _MOST_BEND * row[j] + 1e-12
    return result
