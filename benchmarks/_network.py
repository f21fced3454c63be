"""A recurrent network that Brian2 simulates, with an excitability that drifts.

It is that of Tsodyks, Uziel and Markram (2000), J Neurosci 20:RC50, with the parameters that Brian2's
documentation gives for it: 400 excitatory and 100 inhibitory integrate-and-fire cells, and synapses that
depress or facilitate. Here a synapse's resources begin to recover at the spike, and not 3 ms later, so that
it needs work only at spikes. The drift, the noise and the stimulus are our own.
"""

import brian2 as b2
import numpy as np
from brian2 import ms, second

N_EXCITATORY, N_CELLS, N_RECORDED = 400, 500, 64
STEP_S = 0.01

# Potentials are in mV. By source and target: strength, use, and the times of recovery and facilitation in s.
_SYNAPSES = {
    (True, True): (1.8, 0.5, 0.8, 0.0),
    (True, False): (7.2, 0.04, 0.1, 1.0),
    (False, True): (-5.4, 0.5, 0.8, 0.0),
    (False, False): (-7.2, 0.04, 0.1, 1.0),
}
_CELL = """
dv/dt = (background + drift + current - v) / (30 * ms) + 0.1 * xi / sqrt(15 * ms) : 1 (unless refractory)
dcurrent/dt = -current / (3 * ms) : 1
background : 1 (constant)
dead : second (constant)
drift : 1 (shared)
"""
_SYNAPSE = """
strength : 1 (constant)
least_use : 1 (constant)
recovery : second (constant)
facilitation : second (constant)
use : 1
spent : 1
last : second
"""
_AT_SPIKE = """
spent *= exp((last - t) / recovery)
use = least_use + use * (1 - least_use) * exp((last - t) / facilitation)
current_post += strength * use * (1 - spent)
spent += use * (1 - spent)
last = t
"""


def _scattered(rng, mean, low, high):
    """Normal, with a deviation of half the mean, and drawn again until it is within bounds."""
    values = np.full(len(mean), np.nan)
    while (again := ~((values > low) & (values < high))).any():
        values[again] = rng.normal(mean, abs(mean) / 2)[again]
    return values


def simulate(duration_s, drift_mv, n_stimuli, seed):
    """`drift_mv(time_s)` is added to every cell's input.

    After each block, `n_stimuli(times_s, trains, until_s)` is given the recorded cells' spikes, and says how
    many pulses to deliver at once. A pulse depolarises each excitatory cell by 1 mV, as a flash of light
    might. Returns the recorded spikes.
    """
    rng = np.random.default_rng(seed)
    b2.seed(seed)
    b2.defaultclock.dt = 1 * ms
    cells = b2.NeuronGroup(
        N_CELLS, _CELL, "euler", threshold="v > 15", reset="v = 13.5", refractory="dead", name="cells"
    )
    is_excitatory = np.arange(N_CELLS) < N_EXCITATORY
    cells.background, cells.v = rng.uniform(14.5, 15.5, N_CELLS), rng.uniform(13.5, 15, N_CELLS)
    cells.dead = np.where(is_excitatory, 3, 2) * ms
    sources, targets = np.nonzero(rng.random((N_CELLS, N_CELLS)) < 0.1)
    kinds = zip(is_excitatory[sources].tolist(), is_excitatory[targets].tolist(), strict=True)
    strength, use, recovery_s, facilitation_s = np.array([_SYNAPSES[kind] for kind in kinds]).T
    synapses = b2.Synapses(cells, cells, _SYNAPSE, on_pre=_AT_SPIKE, name="synapses")
    synapses.connect(i=sources, j=targets)
    synapses.strength = strength * _scattered(rng, np.ones(len(use)), 0.2, 2)
    facilitates = facilitation_s > 0
    low, high = np.where(facilitates, 0.001, 0.1), np.where(facilitates, 0.07, 0.9)
    synapses.least_use = _scattered(rng, use, low, high)
    synapses.recovery = _scattered(rng, recovery_s, 0.005, np.inf) * second
    synapses.facilitation = (
        np.where(facilitates, _scattered(rng, np.ones(len(use)), 0.005, np.inf), 1e-9) * second
    )
    synapses.last = -1 * second
    monitor = b2.SpikeMonitor(cells[:N_RECORDED], name="monitor")
    n_taken = n_blocks = 0

    @b2.network_operation(dt=STEP_S * second, when="start")
    def between_blocks():
        nonlocal n_taken, n_blocks
        until_s, n_blocks = n_blocks * STEP_S, n_blocks + 1
        times_s, trains = (monitor.variables[key].get_value()[n_taken:].copy() for key in "ti")
        n_taken += len(times_s)
        cells.variables["v"].get_value()[:N_EXCITATORY] += n_stimuli(times_s, trains, until_s)
        cells.variables["drift"].set_value(drift_mv(until_s))

    b2.Network(cells, synapses, monitor, between_blocks).run(duration_s * second, namespace={})
    return np.asarray(monitor.t_), np.asarray(monitor.i)
