"""Once a block: find flat, saturated and non-finite channels, and let the others learn their noise."""

import math

import numpy as np

from ._glitch import NEARLY_ALL
from ._input import NON_FINITE_RUN, at_rail, settle
from ._jit import inline
from ._noise import known, learn, set_levels
from ._spikes import ChannelState
from ._state import Input, Plan, Rule, State

OK, FLAT, SATURATED, NON_FINITE, EXCLUDED = (state.value for state in ChannelState)

RECOVERY_BLOCKS = 3
REPEAT_BLOCKS = 32
FLAT_HYSTERESIS = 0.8


@inline()
def held_run(plan: Plan) -> int:
    """So many equal samples in a row do not come from a working channel."""
    return max(plan.block, 10)


@inline()
def _fault(plan: Plan, inp: Input, c: int, channel: np.void, now: int) -> int:
    """What went wrong in this block. A value that sticks after a jump is saturation, at any bit depth."""
    if inp.longest[c] >= NON_FINITE_RUN:
        return NON_FINITE
    if inp.longest[c] < held_run(plan):
        return OK
    jumped = now - channel["loud_at"] <= plan.block + held_run(plan)
    if jumped or at_rail(inp, c) or (channel["wait"] > 0 and channel["fault"] == SATURATED):
        return SATURATED
    return FLAT


@inline()
def _examine(plan: Plan, inp: Input, c: int, channel: np.void, now: int, repeat_gain: float) -> None:
    fault = _fault(plan, inp, c, channel, now)
    if fault in (OK, FLAT):
        share = inp.repeats[c] * (1 / plan.block) + 1e-20  # No denormals.
        channel["repeating"] += (share - channel["repeating"]) * repeat_gain
        limit = plan.flat_share * (FLAT_HYSTERESIS if channel["flat"] else 1.0)
        channel["flat"] = channel["repeating"] > limit
    # A level in microvolts still means something on a flat channel, such as a model's noiseless output.
    mute_flat = plan.relative or plan.rule == Rule.CROSSING.value
    if fault == FLAT and not mute_flat:
        fault = OK

    # Starting the filter afresh removes the tail of the step into and out of a fault.
    if fault != OK or channel["wait"] == RECOVERY_BLOCKS or inp.run[c] > REPEAT_BLOCKS * plan.block:
        settle(inp, c)
        inp.run[c] = min(inp.run[c], NON_FINITE_RUN // 2)
    if fault != OK:
        channel["fault"], channel["wait"] = fault, RECOVERY_BLOCKS
        channel["beyond_at"], channel["armed"] = now + RECOVERY_BLOCKS * plan.block, False
    elif channel["wait"] > 0:
        channel["wait"] -= 1

    state = channel["fault"] if channel["wait"] > 0 else FLAT if channel["flat"] else OK
    if state == SATURATED and (inp.last[c] == 0 if fault == SATURATED else channel["state"] == FLAT):
        state = FLAT  # Zeros are what a rig sends for a channel that is off.
    channel["faults"] += state != OK and channel["state"] == OK
    channel["state"] = state
    channel["muted"] = channel["wait"] > 0 or (channel["flat"] and mute_flat)
    if channel["flat"]:
        channel["age"] = channel["noise"] = 0


@inline()
def end_block(s: State, now: int) -> None:
    plan, clock, inp, noise = s.plan, s.clock[0], s.input, s.noise
    repeat_gain = 1 / min(now // plan.block, REPEAT_BLOCKS)
    glitch = clock["glitch_since"] >= 0 or clock["glitch_end"] > now - plan.block
    n_live = n_live_trains = n_blind = n_working = 0
    total_noise = 0.0
    for c in range(len(s.channels)):
        channel = s.channels[c]
        if channel["state"] != EXCLUDED:
            _examine(plan, inp, c, channel, now, repeat_gain)
            n_working += channel["state"] != FLAT
            n_blind += channel["state"] in (SATURATED, NON_FINITE)
        if channel["state"] == OK:
            learn(plan, noise, c, channel, channel["loud_at"] >= now - plan.block, glitch)
            if known(channel):
                train = s.trains[s.layout.train[c]]
                n_live += 1
                n_live_trains += train["live_at"] != now
                train["live_at"] = now
                total_noise += channel["noise"]
        set_levels(plan, noise, s.trace, c, channel, clock["threshold"])
    for c in range(len(s.channels)):
        inp.longest[c] = inp.repeats[c] = 0
        noise.score[c] = noise.total[c] = noise.power[c] = 0

    clock["block_end"] = now + plan.block
    clock["n_live"], clock["n_live_trains"] = n_live, n_live_trains
    clock["blind"] = n_blind > 0 and n_blind >= NEARLY_ALL * n_working
    unreferenced_noise = math.sqrt(clock["common_power"] + (total_noise / max(n_live, 1)) ** 2)
    clock["common_limit"] = plan.artifact_level * unreferenced_noise if n_live else math.inf
