"""Decide which marked samples are spikes. Samples are decided in order, so the output is in order."""

from ._health import held_run
from ._input import at_rail
from ._jit import inline
from ._layout import Lists
from ._marks import next_marked, slot
from ._noise import known
from ._state import BEYOND, Plan, Rule, State, Trace

ECHO_SHARE = 0.4
"""Within `Plan.echo` of a spike, a peak under this share of its size is one of its own lobes."""


@inline()
def _size(plan: Plan, trace: Trace, sample: int, c: int) -> float:
    """How far a marked sample is out, in the direction of its level."""
    y = float(trace.y[slot(trace, sample), c])
    if plan.negative and plan.positive:
        return abs(y - float(trace.centre[c]) if plan.relative else y)
    return y if plan.positive else -y


@inline()
def _usable(s: State, c: int) -> bool:
    """False for a faulty channel, also before the end of the block shows the fault."""
    inp, channel, held = s.input, s.channels[c], held_run(s.plan)
    if at_rail(inp, c) or (known(channel) and inp.run[c] >= max(min(s.plan.delay, held), 4)):
        inp.longest[c] = max(inp.longest[c], held)
        return False
    return not (channel["muted"] or (known(channel) and inp.longest[c] >= held))


@inline()
def _beaten_by(plan: Plan, trace: Trace, sample: int, c: int, rival: int, reach: int) -> bool:
    """Of equal peaks the earliest wins, then the one on the lowest channel."""
    size = _size(plan, trace, sample, c)
    for other in range(sample - reach, sample + reach + 1):
        if trace.marks[slot(trace, other), rival] & BEYOND:
            other_size = _size(plan, trace, other, rival)
            first = other < sample or (other == sample and rival < c)
            if other_size > size or (other_size == size and first):
                return True
    return False


@inline()
def _beaten_among(s: State, sample: int, c: int, lists: Lists, index: int) -> bool:
    for i in range(lists.start[index], lists.start[index + 1]):
        rival = lists.items[i]
        if _beaten_by(s.plan, s.trace, sample, c, rival, s.plan.reach) and _usable(s, rival):
            return True
    return False


@inline()
def _fits_window(plan: Plan, trace: Trace, sample: int, c: int) -> bool:
    """The static detector's limits on size, and on the time spent past the level."""
    peak = trace.y[slot(trace, sample), c]
    width = 1
    for direction in (-1, 1):
        for step in range(1, max(plan.min_width, plan.max_width) + 1):
            row = slot(trace, sample + direction * step)
            if not trace.marks[row, c] & BEYOND or (trace.y[row, c] < 0) != (peak < 0):
                break
            width += 1
    narrow = plan.max_width == 0 or width <= plan.max_width
    return bool(narrow and width >= plan.min_width and abs(peak) <= plan.max_size)


@inline()
def _consider(s: State, sample: int, c: int) -> None:
    plan, trace, channel = s.plan, s.trace, s.channels[c]
    if plan.once_per_excursion:
        channel["armed"] |= sample - channel["beyond_at"] > plan.quiet
        channel["beyond_at"] = max(channel["beyond_at"], sample)
        if not channel["armed"]:
            return
    index = s.layout.train[c]
    train, size = s.trains[index], _size(plan, trace, sample, c)
    since = sample - train["sample"]
    if since < plan.dead:
        channel["armed"] = False
        return
    if plan.rule != Rule.CROSSING.value and _beaten_by(plan, trace, sample, c, c, 1):
        return  # The quick way out for most samples.
    if sample <= channel["tail_until"] or not _usable(s, c):
        return
    if _beaten_among(s, sample, c, s.layout.members, index) or _beaten_among(
        s, sample, c, s.layout.neighbours, c
    ):
        return
    if since < plan.echo and size < ECHO_SHARE * train["size"]:
        return
    # A peak outside the window still starts the dead time, or its own lobes would be taken for spikes.
    train["sample"], train["size"], channel["armed"] = sample, size, False
    if _fits_window(plan, trace, sample, c):
        _insert(s, sample, c, index)


@inline()
def _insert(s: State, sample: int, c: int, train: int) -> None:
    spikes, i = s.output.spikes, s.clock[0]["n_found"]
    s.clock[0]["n_found"] += 1
    while i > 0 and spikes[i - 1]["sample"] == sample and spikes[i - 1]["train"] > train:
        spikes[i] = spikes[i - 1]
        i -= 1
    spike = spikes[i]
    spike["sample"], spike["channel"], spike["train"] = sample, c, train
    spike["amplitude"] = s.trace.y[slot(s.trace, sample), c]


@inline()
def decide(s: State, sample: int) -> None:
    clock, row = s.clock[0], slot(s.trace, sample)
    if sample < clock["glitch_end"] or clock["glitch_since"] >= 0:
        return
    if sample == clock["final_sample"] and s.plan.rule != Rule.CROSSING.value:
        return  # With nothing after it, it is not known to be a peak.
    c = next_marked(s.trace, row, BEYOND, 0)
    while c >= 0:
        _consider(s, sample, c)
        c = next_marked(s.trace, row, BEYOND, c + 1)


@inline()
def complete(s: State, now: int) -> None:
    """Release the spikes whose waveform, if one is wanted, is in the ring by now."""
    plan, clock, members = s.plan, s.clock[0], s.layout.members
    while clock["n_ready"] < clock["n_found"]:
        spike = s.output.spikes[clock["n_ready"]]
        if spike["sample"] + plan.after > now:
            return
        if plan.after:
            waveform = s.output.waveforms[clock["n_ready"]]
            channels = members.items[members.start[spike["train"]] : members.start[spike["train"] + 1]]
            for i in range(waveform.shape[1]):
                y = s.trace.y[slot(s.trace, spike["sample"] - plan.before + i)]
                for wire in range(waveform.shape[0]):
                    waveform[wire, i] = y[channels[wire]] if wire < len(channels) else 0
        clock["n_ready"] += 1
