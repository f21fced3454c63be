"""Recognise what hits all channels at once, which would otherwise look like perfect synchrony.

Nearly all channels must be either huge on one sample, or turn loud within `Plan.onset`. One cell can do the
second to the wires of a tetrode, and chance can to a few trains, so it counts only among many trains.
"""

from ._jit import inline
from ._marks import next_marked, slot
from ._state import LOUD, State

NEARLY_ALL = 0.8
MANY_TRAINS = 8


@inline()
def watch(s: State, now: int, common: float) -> None:
    """Note the loud channels of this sample, and open or close a glitch. `common` is the reference."""
    plan, clock, trace = s.plan, s.clock[0], s.trace
    row, is_open = slot(trace, now), clock["glitch_since"] >= 0
    n_loud = n_huge = 0
    c = next_marked(trace, row, LOUD, 0)
    while c >= 0:
        channel = s.channels[c]
        channel["loud_at"] = now
        if is_open or now <= channel["tail_until"]:
            channel["tail_until"] = now + plan.quiet
        n_loud += 1
        n_huge += abs(trace.y[row, c] - trace.centre[c]) > plan.artifact_level * channel["noise"]
        c = next_marked(trace, row, LOUD, c + 1)
    trace.n_loud[row] = n_loud
    if not plan.artifacts:
        return

    enough = max(NEARLY_ALL * clock["n_live"], 2)
    newly_loud = n_loud - trace.n_loud[slot(trace, now - plan.onset)]
    abrupt = newly_loud >= enough and clock["n_live_trains"] >= MANY_TRAINS
    lasting = is_open and 2 * n_loud > clock["n_live"]
    if abrupt or lasting or n_huge >= enough or abs(common) > clock["common_limit"] or clock["blind"]:
        clock["glitch_seen"] = now
        if not is_open:
            clock["glitch_since"] = max(now - plan.delay, clock["glitch_end"])
    elif is_open and now - clock["glitch_seen"] >= plan.quiet:
        close(s, now)


@inline()
def close(s: State, end: int) -> None:
    clock = s.clock[0]
    s.output.artifacts[clock["n_artifacts"], 0] = clock["glitch_since"]
    s.output.artifacts[clock["n_artifacts"], 1] = end
    clock["n_artifacts"] += 1
    clock["glitch_since"], clock["glitch_end"] = -1, end
