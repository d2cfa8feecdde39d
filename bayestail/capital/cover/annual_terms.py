"""The figures net of layers with annual terms, by simulation between two exact ones.

The net total lies between the gross one and the one that ignores annual terms, and a lattice gives
both. The simulation only has to say where between them: what the three have in common cancels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from bayestail._arguments import Floats
from bayestail._tasks import with_progress
from bayestail.capital.aggregation.figures import Aggregation
from bayestail.capital.aggregation.lattice import TailFigures, single_loss_approximation
from bayestail.capital.aggregation.layout import both_measures, stacked
from bayestail.capital.aggregation.simulation import RankedSample
from bayestail.capital.cover.cell_years import CellYears
from bayestail.capital.cover.layer import Layer, covers, has_annual_terms, top_of
from bayestail.capital.cover.recoveries import LayerFigures, mean_claims
from bayestail.capital.cover.years import Years, YearSource, paid
from bayestail.capital.model.dependence import BATCHES

# Two standard errors have to be within this share of VaR and ES.
TOLERANCE = 0.01
_FEWEST_YEARS, _PILOT_DRAWS = 2**13, 9
# With few draws, more years cost next to nothing.
_FEW_DRAWS, _MORE_IF_FEW = 16, 8
# Of the simulation's random numbers, and of the predictive sample's totals.
_MOST_NUMBERS, _MOST_PREDICTIVE = 2**25, 2**22


def _between(least: Floats, gross: Floats, simulated: Floats) -> Floats:
    """Place the net figure between the exact ones as it lies between the simulated ones.

    `simulated` has those three, in the order least, net, gross, on its first axis.
    """
    low, net, high = simulated
    with np.errstate(all="ignore"):
        place = np.clip(np.nan_to_num((net - low) / (high - low), posinf=1), 0, 1)
        return np.where(
            np.isinf(gross),
            least + np.nan_to_num(net - low, posinf=np.inf),
            least + place * (gross - least),
        )


def _scaled(parts: Floats, totals: Floats) -> Floats:
    """Scale the cells' parts, on the last axis, to add up to the totals."""
    with np.errstate(all="ignore"):
        scaled = parts * (totals / parts.sum(axis=-1))[..., None]
    even = np.broadcast_to((totals / parts.shape[-1])[..., None], parts.shape)
    return np.where(
        np.isinf(parts).any(axis=-1, keepdims=True),
        parts,
        np.where(np.isfinite(scaled), scaled, even),
    )


@dataclass(frozen=True)
class _Reading:
    """`risk` is (least/net/gross, measure, level), and `parts` (measure, level, cell)."""

    risk: Floats
    medians: Floats
    parts: Floats


class AnnualTerms:
    """The simulation of one programme. `least` adds up the cells as if it had no annual terms."""

    def __init__(self, gross: Aggregation, least: Aggregation, layers: Sequence[Layer]) -> None:
        self._gross, self._least, self._layers = gross, least, layers
        self._levels, self._size = gross.levels, gross.cells[0].rate.size
        self._cells = [
            CellYears(cell, [each for each in layers if covers(each, name)])
            for name, cell in zip(gross.names, gross.cells, strict=True)
        ]
        self.has_details = False

    @cached_property
    def _remote(self) -> tuple[Floats, dict[Layer, Floats], dict[Layer, Floats]]:
        """The means that the simulation cuts off: the cells', and each layer's paid and unpaid.

        The first is (least/net/gross, draw, cell). So remote a loss is taken to come alone.
        """
        totals, is_paid, unpaid = np.zeros((3, self._size, len(self._cells))), {}, {}
        for layer in self._layers:
            is_paid[layer], unpaid[layer] = np.zeros((2, *totals.shape[1:]))
        for place, (cell, kept) in enumerate(zip(self._cells, self._least.cells, strict=True)):
            totals[2, :, place] = cell.mean_between(cell.deepest, np.inf)
            for start, end, share in kept.retained.segments:
                if share:
                    totals[:2, :, place] += share * cell.mean_between(
                        np.maximum(start, cell.deepest), end
                    )
            for layer in cell.layers:
                edges = layer.retention + np.cumsum(
                    [0, layer.annual_retention, layer.annual_limit, np.inf]
                )
                edges = np.maximum(np.minimum(edges, top_of(layer))[:, None], cell.deepest)
                below, within, above = map(cell.mean_between, edges[:-1], edges[1:])
                is_paid[layer][:, place], unpaid[layer][:, place] = (
                    layer.share * within,
                    layer.share * (below + above),
                )
                totals[1, :, place] += unpaid[layer][:, place]
        return totals, is_paid, unpaid

    def _risk(self, sample: RankedSample, remote: float) -> Floats:
        found = np.transpose([sample.risk(level) for level in self._levels])
        found[1] += remote / (1 - np.array(self._levels))
        return found

    def _read(self, years: Years, remote: Floats) -> _Reading:
        """`remote` is (least/net/gross, cell)."""
        samples = [RankedSample(x, years.weights) for x in (years.least, years.net, years.gross)]
        parts = np.stack([samples[1].contributions(level) for level in self._levels], axis=1)
        parts[1] += remote[1] / (1 - np.array(self._levels))[:, None]
        risk = np.array(list(map(self._risk, samples, remote.sum(axis=1))))
        return _Reading(risk, np.array([each.quantile(0.5) for each in samples]), parts)

    def _errors(self, years: Years, remote: Floats, least: Floats, gross: Floats) -> Floats:
        """Give the relative standard errors as (measure, level), from the batches' spread."""
        batches = [self._read(years.batch(index), remote).risk for index in range(BATCHES)]
        found = _between(least, gross, np.stack(batches, axis=1))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(found.std(axis=0, ddof=1) / found.mean(axis=0)) / BATCHES**0.5

    @cached_property
    def _exact(self) -> tuple[Floats, Floats]:
        return both_measures(self._least.totals), self._gross.plain_totals

    def _importance(self) -> tuple[Floats, Floats]:
        """Give each cell's part in bad years, and in the losses that strain the annual terms."""
        with np.errstate(invalid="ignore"):
            parts = stacked(self._least.totals, "es_contribution")[..., np.argmax(self._levels)]
            shares = np.nan_to_num(parts / parts.sum(axis=1, keepdims=True)).mean(axis=0)
        is_strained = [any(map(has_annual_terms, cell.layers)) for cell in self._cells]
        strained = [c.thinned(_PILOT_DRAWS) for c in compress(self._gross.cells, is_strained)]
        notable = np.median(single_loss_approximation(strained, 0.9))
        rates = (
            np.array([np.median(c.rate_above(notable)) for c in self._gross.cells]) * is_strained
        )
        speeds = 0.05 / rates.size + rates / (rates.sum() or 1)
        leads = 0.15 / rates.size + 0.45 * shares + 0.4 * speeds
        return leads / leads.sum(), speeds / speeds.sum()

    @cached_property
    def _tuned(self) -> tuple[YearSource, Floats]:
        """Enough years to meet the tolerance in some trial draws, if allowed, and the errors."""
        cells, dependence, (least, gross) = self._cells, self._gross.dependence, self._exact
        leads, speeds = self._importance()
        most = 2 * dependence.scenarios * (_MORE_IF_FEW if self._size <= _FEW_DRAWS else 1)
        most = min(most, _MOST_NUMBERS // sum(cell.ranks + 4 for cell in cells))
        draws = np.unique(np.linspace(0, self._size - 1, _PILOT_DRAWS).astype(int))
        count = _FEWEST_YEARS * (_MORE_IF_FEW if self._size <= _FEW_DRAWS else 1)
        count = min(count, 2 ** int(np.log2(most)))
        while True:
            source = YearSource(
                cells, self._layers, dependence, leads, speeds, count, self._gross.seed
            )
            trials = [
                self._errors(
                    source.together(source.simulate(d)),
                    self._remote[0][:, d],
                    least[:, d],
                    gross[:, d],
                )
                for d in draws
            ]
            errors = np.sqrt(np.mean(np.square(trials), axis=0))
            if 2 * errors.max() <= TOLERANCE or 2 * count > most:
                return source, errors
            count *= 2

    @property
    def error(self) -> float:
        """Two standard errors of the least certain total, as a share of it."""
        return 2 * float(self._tuned[1].max())

    def _layer_row(self, years: Years) -> tuple[Floats, Floats]:
        """Give the paid share of each layer's claims by cell, and its chances."""
        shares, chances = np.ones((len(self._layers), len(self._cells))), []
        for index, (layer, claims) in enumerate(zip(self._layers, years.claimed, strict=True)):
            total = claims.sum(axis=0)
            claimed = claims @ years.weights
            payments = claims @ (years.weights * paid(layer, total) / (total + 1e-300))
            shares[index, self._tuned[0].places[index]] = np.where(
                claimed > 0, payments / (claimed + 1e-300), layer.annual_retention == 0
            )
            ends = (
                layer.annual_retention * (1 + 1e-9),
                (layer.annual_retention + layer.annual_limit) * (1 - 1e-9),
            )
            chances.append([years.weights @ (total > end) for end in ends])
        return shares, np.minimum(chances, 1)

    @cached_property
    def _passed(self) -> dict[str, Floats]:
        """Go through the draws once. Each array has the draw as its first axis."""
        source, (remote, remote_paid, _) = self._tuned[0], self._remote
        has_several = len(self._cells) > 1 and self.has_details
        strained = [
            i
            for i, c in enumerate(self._cells)
            if has_several and any(map(has_annual_terms, c.layers))
        ]
        is_dropped = (
            self.has_details
            and len(self._layers) > 1
            and self._gross.dependence.kind == "independent"
        )
        rows, kept = [], []
        label = "Annual terms" if self._gross.progressbar else None
        for draw in with_progress(range(self._size), self._size, label):
            years = source.together(own := source.simulate(draw))
            row = dict(vars(self._read(years, remote[:, draw])))
            row["shares"], row["chances"] = self._layer_row(years)
            row["alone"] = np.zeros((len(self._cells), *row["risk"].shape))
            for cell in strained:
                row["alone"][cell] = self._read(
                    source.alone(cell, own[cell]), remote[:, draw, [cell]]
                ).risk
            if is_dropped:
                net, without = years.net.sum(axis=0), []
                for layer, claims in zip(self._layers, years.claimed, strict=True):
                    sample = RankedSample(
                        (net + layer.share * paid(layer, claims.sum(axis=0)))[None], years.weights
                    )
                    without.append(
                        self._risk(sample, (remote[1, draw] + remote_paid[layer][draw]).sum())
                    )
                row["without"] = np.array(without)
            if self.has_details:
                kept.append(self._share_of(years, draw))
            rows.append(row)
        self._kept = kept
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def _share_of(self, years: Years, draw: int) -> Years:
        """Take a draw's part of the predictive sample. The draws take turns through the years."""
        count, room = years.weights.size, _MOST_PREDICTIVE // (len(self._cells) + 3) // self._size
        size = int(np.clip(2 ** int(np.log2(max(room, 1))), BATCHES, count)) // BATCHES
        first = draw * size % (count // BATCHES)
        part = years.part(
            (
                np.arange(first, first + size) + count // BATCHES * np.arange(BATCHES)[:, None]
            ).ravel()
        )
        return Years(
            part.gross.sum(axis=0)[None], part.least.sum(axis=0)[None], part.net, part.weights
        )

    def _figures(
        self, totals: Floats, parts: Floats, errors: Floats, controls: Sequence[TailFigures]
    ) -> list[TailFigures]:
        """Lay out totals as (measure, draw, level) and parts as (measure, draw, level, cell)."""
        totals[0] = np.minimum(*totals)
        parts = _scaled(parts, totals)
        with np.errstate(invalid="ignore"):
            if controls[0].error.ndim > 1:  # under a copula, the exact figures are simulated too
                errors = np.hypot(
                    errors,
                    np.nan_to_num(
                        np.moveaxis(stacked(controls, "error"), 1, 0) / both_measures(controls)
                    ),
                )
            errors = errors * totals
        return [
            TailFigures(totals[0, :, i], *parts[:, :, i], errors[..., i].T)
            for i in range(len(self._levels))
        ]  # type: ignore[call-arg]

    def totals(self) -> list[TailFigures]:
        """Give the figures of each draw."""
        totals = _between(*self._exact, np.moveaxis(self._passed["risk"], 0, 2))
        parts = np.moveaxis(self._passed["parts"], 0, 1)
        return self._figures(totals, parts, self._tuned[1][:, None], self._least.totals)

    def median(self) -> Floats:
        """Give the median year of each draw."""
        return _between(self._least.median, self._gross.median, self._passed["medians"].T)

    def standalone(self) -> list[TailFigures]:
        """Give the figures of each cell with its layers to itself."""
        least, gross = (
            np.array(
                [stacked(each.standalone, f"{prefix}_contribution") for prefix in ("var", "es")]
            )
            for each in (self._least, self._gross)
        )
        found = _between(least, gross, self._passed["alone"].transpose(2, 3, 0, 1, 4))
        errors = self._tuned[1][:, None] * found.sum(axis=2)
        return [
            TailFigures(
                found[0, ..., i].sum(axis=1), found[0, ..., i], found[1, ..., i], errors[..., i].T
            )
            for i in range(len(self._levels))
        ]

    @cached_property
    def _predictive_years(self) -> Years:
        _ = self._passed

        def joined(name: str) -> Floats:
            # Batch by batch, so that the batches stay independent.
            parts = [getattr(each, name) for each in self._kept]
            by_batch = [x.reshape(*x.shape[:-1], BATCHES, -1) for x in parts]
            return np.concatenate(by_batch, axis=-1).reshape(*parts[0].shape[:-1], -1)

        return Years(
            joined("gross"), joined("least"), joined("net"), joined("weights") / self._size
        )

    def predicted(self) -> list[TailFigures]:
        """Give the figures of the law that averages over the draws."""
        least, gross = (both_measures(each.predicted) for each in (self._least, self._gross))
        years, remote = self._predictive_years, self._remote[0].mean(axis=1)
        reading = self._read(years, remote)
        errors = self._errors(years, remote, least[:, 0], gross[:, 0])
        totals = _between(least, gross, reading.risk[:, :, None])
        return self._figures(totals, reading.parts[:, None], errors[:, None], self._least.predicted)

    def predictive_chances(self, amounts: Floats) -> Floats:
        """Give that law's chance of a year above each amount."""
        sample = RankedSample(self._predictive_years.net, self._predictive_years.weights)
        return np.array([sample.chance_above(amount) for amount in amounts])

    def exceedance_probability(self, amounts: Floats) -> Floats:
        """Give each draw's chance of a year above each amount."""
        source, rows = self._tuned[0], []
        for draw in range(self._size):
            years = source.together(source.simulate(draw))
            sample = RankedSample(years.net, years.weights)
            rows.append([sample.chance_above(amount) for amount in amounts])
        return np.array(rows)

    def without_each(self) -> Floats | None:
        """Give VaR and ES without each layer as (layer, measure, draw, level), if known."""
        if "without" not in self._passed:
            return None
        least, _, gross = np.moveaxis(self._passed["risk"], 0, 2)
        without = np.moveaxis(self._passed["without"], 0, 2)
        return np.array(
            [_between(*self._exact, np.array([least, each, gross])) for each in without]
        )

    def layer_figures(self, layer: Layer, plain: LayerFigures) -> LayerFigures:
        """Correct a layer's figures for its annual terms."""
        index, (_, remote_paid, remote_unpaid) = self._layers.index(layer), self._remote
        claims = np.column_stack(
            [
                mean_claims(c.cell, layer, c.deepest) if layer in c.layers else np.zeros(self._size)
                for c in self._cells
            ]
        )
        shares, (reached, used_up) = (
            self._passed["shares"][:, index],
            self._passed["chances"][:, index].T,
        )
        is_exact = not layer.annual_retention and (
            self._gross.dependence.kind == "independent" or len(self._tuned[0].places[index]) == 1
        )
        return LayerFigures(
            claims * shares + remote_paid[layer],
            claims * (1 - shares) + remote_unpaid[layer],
            plain.reached if is_exact else reached,
            used_up if np.isfinite(layer.annual_limit) else plain.used_up,
        )
