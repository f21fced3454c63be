"""The coincidence filter, and which trains lead, by how long, and whether by more than chance."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from synchroscope._intervals import contain
from synchroscope.measures._catalog import MEASURES
from synchroscope.measures._chance.effort import USUAL_SURROGATES
from synchroscope.measures._chance.enough import has_enough_spikes
from synchroscope.measures._chance.epochs import EpochSpikes, MeasureOptions, half_open
from synchroscope.measures._chance.levels import pair_totals
from synchroscope.measures._chance.order import ORDER, order_level, score, set_weight
from synchroscope.measures._chance.stored import StoredSpikes
from synchroscope.measures._merged_trains import rms_interval
from synchroscope.measures._offline.coincidences import fit_delays
from synchroscope.measures._sync.leaders import OrderTotals
from synchroscope.measures._sync.sync_filter import SyncFilter
from synchroscope.stream._analysis.averages import SetSegment, with_same_trains
from synchroscope.stream._analysis.chance import spikes_and_time
from synchroscope.stream._analysis.epochs import StoredEpoch
from synchroscope.stream._analysis.request import Request
from synchroscope.stream._analysis.result import (
    ChanceResult,
    FilterResult,
    Lead,
    OrderResult,
    OrderSurrogates,
    Ranking,
)
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import Header

KEPT_SPIKES = "kept_spikes"
_MOST_SORTED_TRAINS = 128  # For each surrogate, unless their number is given.


def auto_mrts_s(epochs: Sequence[StoredEpoch]) -> float:
    """The root mean square of the intervals of all epochs."""
    squares_s2, counts = [], []
    for epoch in epochs:
        part = epoch.part(epoch.all_trains, epoch.frame(epoch.all_trains))
        if len(part.frame.averaged_s):
            squares_s2.append(rms_interval(part.seen_by(MEASURES["isi_distance"])[0]) ** 2)
            counts.append(len(part.times_s) + part.frame.n_trains)
    return math.sqrt(np.average(squares_s2, weights=counts)) if counts else 0.0


def describe_leaders(
    segments: list[SetSegment],
    request: Request,
    options: MeasureOptions,
    with_order: bool,
    on_kept: Callable[[Message], None] | None,
) -> tuple[FilterResult | None, OrderResult | None]:
    """Each is None unless asked for. The order is that of the spikes that the filter keeps."""
    if not segments or not (with_order or request.sync_filter is not None):
        return None, None
    segments = with_same_trains(segments)
    labels, epochs = segments[0].labels, [own.epoch.number for own in segments]
    parts, filtered = [own.part() for own in segments], None
    if request.sync_filter is not None:
        n_before = int(_counts(parts).sum())
        parts = [_filtered(part, request.sync_filter, options) for part in parts]
        counts = _counts(parts).tolist()
        filtered = FilterResult(request.sync_filter, sum(counts), n_before, labels, epochs, counts)
        if on_kept:
            for number, part in zip(epochs, parts, strict=True):
                table = np.rec.fromarrays([part.times_s, part.trains], [("time_s", "<f8"), ("train", "<i4")])
                on_kept(Header(epoch=number).message(np.asarray(table), KEPT_SPIKES))
    if not with_order:
        return filtered, None
    finding = _order(parts, labels, options)
    chance = _chance(parts, request, options)
    is_few = not has_enough_spikes(*spikes_and_time(parts), parts[0].frame.between)
    return filtered, OrderResult(labels, epochs, finding, *chance, _timescale_s(parts, options), is_few)


def _timescale_s(parts: list[EpochSpikes], options: MeasureOptions) -> float:
    """The median, over the spikes in the windows, of how far a spike's own intervals let a partner lie."""
    spans_s = [np.empty(0)]
    for part in parts:
        recording, windows_s = part.seen_by(ORDER)
        longest_s = min(2 * options.max_tau_s, recording.end_s - recording.start_s)
        for times_s in recording.split():
            intervals_s = np.diff(times_s, prepend=-math.inf, append=math.inf).clip(max=longest_s)
            own_s = np.clip(options.mrts_s / 2, *np.sort([intervals_s[:-1], intervals_s[1:]], axis=0))
            spans_s.append(own_s[contain(windows_s, times_s)])
    return float(np.median(every_s)) / 2 if len(every_s := np.concatenate(spans_s)) else math.nan


def _counts(parts: list[EpochSpikes]) -> np.typing.NDArray[np.int64]:
    """Of each train, within the windows."""
    inside = [
        part.trains[contain(half_open(part.frame.windows_s, part.frame.end_s), part.times_s)]
        for part in parts
    ]
    return np.bincount(np.concatenate(inside), minlength=parts[0].frame.n_trains)


def _filtered(part: EpochSpikes, threshold: float, options: MeasureOptions) -> EpochSpikes:
    recording = part.seen_by(ORDER)[0]
    stream = SyncFilter(
        recording.n_trains, threshold, recording.start_s, options.max_tau_s, mrts_s=options.mrts_s
    )
    kept = [*(stream.update(*call) for call in recording.calls()), stream.finish(recording.end_s)]
    return EpochSpikes(
        part.frame,
        np.concatenate([own.times_s for own in kept]),
        np.concatenate([own.trains for own in kept]),
    )


def _order(parts: list[EpochSpikes], labels: list[str], options: MeasureOptions) -> Ranking | Lead:
    frame = parts[0].frame
    totals: OrderTotals = pair_totals(ORDER, parts, options)
    matrix = totals.order_matrix()
    weight = set_weight(totals.matches.diagonal().astype(np.float64), frame.between) or math.nan
    if frame.between:
        block = np.ix_(*frame.between)
        n_matches = int((totals.matches + totals.matches.T)[block].sum())
        latency_s = float((totals.lags_s - totals.lags_s.T)[block].sum()) / (n_matches or math.nan)
        return Lead(score(matrix, frame.between) / weight, latency_s)
    order, sorted_indicator = totals.leaders()
    if len(parts) == 1 and frame.is_whole:
        delays_s = fit_delays(parts[0].seen_by(ORDER)[0], options.max_tau_s, options.mrts_s)
    else:
        delays_s = totals.delays()
    return Ranking(
        synfire_indicator=float(np.triu(matrix).sum()) / weight,
        sorted_synfire_indicator=sorted_indicator,
        leader_order=order.tolist(),
        leaders=[labels[train] for train in order],
        delays_s=delays_s,
        order_matrix=matrix,
        latency_matrix_s=totals.latency_matrix(),
    )


def _chance(
    parts: list[EpochSpikes], request: Request, options: MeasureOptions
) -> tuple[ChanceResult | None, OrderSurrogates | None]:
    if request.n_surrogates == 0:
        return None, None
    if request.n_surrogates is None:
        parts = [StoredSpikes.held(own).sample(_MOST_SORTED_TRAINS, request.seed).part() for own in parts]
    n_surrogates = request.n_surrogates or USUAL_SURROGATES
    level, n_stretches = order_level(parts, options, n_surrogates, request.seed)
    return ChanceResult.of(level), OrderSurrogates(n_surrogates, parts[0].frame.n_trains, n_stretches)
