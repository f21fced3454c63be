"""Each channel's noise level, and the detection levels that follow from it."""

import math

import numpy as np
from numpy.typing import NDArray

from ._input import median
from ._jit import inline
from ._state import LEARNING_BLOCKS, Noise, Plan, Rule, Trace

LOUD_SIGMAS = 4.5

# Of Gaussian noise with a standard deviation of 1: the median and the mean of |y|, and how fast the balance
# of samples above and below that median changes with the logarithm of the scale.
MEDIAN_ABS = 0.6745
MEAN_ABS = 0.7979
BALANCE_SLOPE = 0.857

# A vote rises linearly across the median, from 0.75 to 1.25 of it. With a step instead, rounding errors
# would flip votes, and the level would depend on the input's scale.
VOTE_STEEPNESS = 4.0

BUSY_BLOCKS = 100.0
ALWAYS_BUSY = 0.99


@inline()
def accumulate(plan: Plan, noise: Noise, y: NDArray[np.float32]) -> None:
    if plan.median:
        for c in range(len(y)):
            bound = noise.bound[c]
            vote = abs(y[c]) * noise.slope[c]
            floor = np.float32(VOTE_STEEPNESS - 1) if bound < np.float32(math.inf) else np.float32(0)
            vote = vote if vote > floor else floor
            noise.score[c] += vote if vote < bound else bound
    else:
        for c in range(len(y)):
            noise.total[c] += y[c]
            noise.power[c] += np.float64(y[c]) * y[c]


@inline()
def known(channel: np.void) -> bool:
    return bool((channel["age"] >= LEARNING_BLOCKS) & (channel["noise"] > 0))


@inline()
def learn(plan: Plan, noise: Noise, c: int, channel: np.void, loud: bool, glitch: bool) -> None:
    """Move the noise level by one block of a healthy channel."""
    channel["busy"] = (channel["busy"] + 1e-20) * (1 - 1 / BUSY_BLOCKS) + loud / BUSY_BLOCKS  # No denormals.
    if channel["busy"] > ALWAYS_BUSY:  # Not spikes but another signal, such as after a change of gain.
        channel["age"] = channel["busy"] = 0
    if glitch:
        return
    channel["age"] += 1
    age = channel["age"]
    gain = 1 / min(age, plan.noise_blocks)
    if not plan.median:
        mean, power = noise.total[c] / plan.block, noise.power[c] / plan.block
        power = gain * power + (1 - gain) * (channel["noise"] ** 2 + channel["mean"] ** 2)
        channel["mean"] = gain * mean + (1 - gain) * channel["mean"]
        channel["noise"] = math.sqrt(max(power - channel["mean"] ** 2, 0.0))
    elif age <= LEARNING_BLOCKS:
        noise.first_blocks[c, age - 1] = noise.score[c]
        if age == LEARNING_BLOCKS:
            channel["noise"] = median(noise.first_blocks[c]) / (plan.block * MEAN_ABS)
    else:
        # Blocks with spikes count for little, unless most blocks are loud and so the noise itself has grown.
        weight = channel["busy"] ** 2 if loud else 1.0
        balance = noise.score[c] * (1 / plan.block) - VOTE_STEEPNESS
        channel["noise"] *= 1 + gain * weight * balance * (1 / BALANCE_SLOPE)


@inline()
def set_levels(plan: Plan, noise: Noise, trace: Trace, c: int, channel: np.void, threshold: float) -> None:
    """An infinite level is one that nothing passes."""
    sigma, ready = channel["noise"], known(channel)
    noise.slope[c] = VOTE_STEEPNESS / (MEDIAN_ABS * sigma) if ready else 1.0
    noise.bound[c] = VOTE_STEEPNESS + 1 if ready else math.inf
    trace.loud[c] = LOUD_SIGMAS * sigma if ready and not channel["muted"] else math.inf
    trace.centre[c] = channel["mean"]

    level = threshold * plan.level_unit
    if plan.rule == Rule.CROSSING.value:
        low = high = level
    elif plan.relative:
        level = (math.sqrt(level) if plan.rule == Rule.ENERGY.value else level) * sigma
        low, high = channel["mean"] - level, channel["mean"] + level
    else:
        low, high = -level, level
    on = not channel["muted"] and (ready or not plan.relative)
    trace.low[c] = low if on and plan.negative else -math.inf
    trace.high[c] = high if on and plan.positive else math.inf
