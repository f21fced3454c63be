"""A random run on a plate, and each of its wells alone, which must come to the same."""

import numpy as np

from synchroscope._intervals import union
from synchroscope.stream import Pipeline, SpikeBlock, load_config
from synchroscope.stream._core.items import Artifact, Break, Events, Signal, Trains
from synchroscope.stream._wire.well_view import WellView
from tests.live import Heard
from tests.stream.piped import firing

WELLS = {"A1": [0, 3, 6, 9, 12, 13], "A2": [1, 4, 7, 10], "B1": [2, 5, 8, 11, 14]}
N_TRAINS = 16  # The last is in no well.
RULES = [
    {"name": "volley", "above": 0.6, "levels": {"A2": 0.9}},
    {"name": "burst", "kind": "rate", "above": 4, "min_trains": 2, "sham_share": 0.3},
    {"name": "surge", "kind": "rate", "above_sd": 2.5, "wells": ["A1", "B1"]},
    {"name": "mean", "above": 0.1, "window_s": 0.2, "wells": ["A1", "A2"]},
    {"name": "causal", "measure": "causal_spike_distance", "below": 0.3, "wells": ["B1"]},
    {
        "name": "hold",
        "kind": "clamp",
        "measure": "rate",
        "target": 30.0,
        "effect": "raises",
        "max_rate_hz": 5,
    },
    {"name": "asked", "kind": "external"},
]
TREATMENTS = [{"name": "now"}, {"name": "late", "delay_s": [0.05, 0.3]}, {"name": "sham", "sham": True}]
_OF_THE_PLATE = {"events", "signal", "health"}  # The health of all wells is reviewed at the same times.


def random_config(rng, names=None):
    rules = []
    for rule in RULES:
        if rule["name"] in names if names else rng.random() < 0.45:
            rule = rule | {"armed": True, "seed": 1, "blank_s": float(rng.choice([0, 0.003, 0.1]))}
            rule["stimulus_delay_s"] = float(rng.choice([0, 0, 0.005]))
            if rule["name"] == "volley" and rng.random() < 0.5:
                rule |= {"treatments": TREATMENTS, "only_while": [{"signal": "speed", "below": 4.0}]}
            rules.append(rule)
    return load_config(
        {
            "plate": {"wells": WELLS},
            "trigger": rules,
            "measures": {"order": True},
            "chance": {"timescale_s": 1.0, "window_s": 2.0},
            "safety": {"trip_per_minute": int(rng.choice([8, 1000])), "lockout_s": 0.05},
            "blanking": {"after_ttl_s": 0.02, "ttl_lines": [0], "wells": {"A1": [1], "B1": [1, 2]}},
            "block": [{"name": mode, "mode": mode, "duration_s": 2.5} for mode in ("stimulate", "sham")],
            "schedule": {"repeat": 9},
        }
    )


def random_steps(rng, config, duration_s):
    """Each is an item, or (the name of a method, its arguments, the well or None)."""
    parts = [(rng.uniform(0, duration_s, 50), np.full(50, N_TRAINS - 1))]
    for channels in WELLS.values():
        volleys_s = rng.uniform(0.1, duration_s - 0.1, rng.poisson(2 * duration_s))
        rate_hz = rng.choice([0.2, 5, 20])
        times, trains = firing(len(channels), duration_s, rate_hz, volleys_s, 0.002, rng.integers(10**6))
        parts.append((times, np.array(channels)[trains]))
    times, trains = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort((trains, times))
    times, trains = times[order], trains[order]
    steps, from_s, start_s, excluded = [], 0.0, 0.0, set()
    while from_s < duration_s:
        until_s = round(from_s + rng.choice([0.001, 0.02, 0.3]), 3)
        well, chance = str(rng.choice([*WELLS])), rng.random()
        rules = [rule for rule in config.trigger if rule.serves(well)]
        rule = rules[rng.integers(len(rules))] if rules else None
        steps.append(Signal("speed", np.array([from_s]), np.array([rng.uniform(0, 5)])))
        if from_s == start_s:
            pass
        elif chance < 0.08:
            steps.append(Events(np.array([from_s + 0.001]), rng.integers(0, 4, 1), np.ones(1, int)))
        elif chance < 0.14:
            cause = str(rng.choice(["artifact", "shared_noise", "blanked"]))
            steps.append(Artifact(from_s, from_s + rng.uniform(0, 0.3), cause, well=rng.choice([well, None])))
        elif chance < 0.17:
            excluded ^= {channel := WELLS[well][0]}
            steps.append(("exclude" if channel in excluded else "include", ([channel],), well))
        elif chance < 0.18:
            steps.append(Break("sweep"))
            start_s = from_s
        elif chance < 0.26 and rule:
            steps.append((str(rng.choice(["arm", "arm", "disarm"])), (rule.name,), rng.choice([well, None])))
        elif chance < 0.3 and rule and rule.level_key:
            steps.append(("set_level", (rule.name, rule.level * rng.uniform(0.8, 1.2)), well))
        elif chance < 0.4 and "asked" in (own.name for own in rules):
            steps.append(("propose", ("asked",), well))
        own = slice(*times.searchsorted([from_s, until_s]))
        steps.append(SpikeBlock(times[own], trains[own], N_TRAINS, until_s, start_s))
        from_s = until_s
    return steps


def on_the_plate(config, steps):
    heard = Heard()
    with Pipeline(config, heard.append) as pipeline:
        for step in steps:
            if not isinstance(step, tuple):
                pipeline.update(step)
            elif step[0] in ("exclude", "include"):
                getattr(pipeline, step[0])(*step[1])
            else:
                getattr(pipeline, step[0])(*step[1], well=step[2])
        pipeline.finish()
    return heard


def alone(config, steps, well):
    heard, channels, config = Heard(), WELLS[well], config.in_well(well)
    trains = Trains([[own] for own in channels], list(map(str, channels)))
    with Pipeline(config, heard.append) as pipeline:
        for step in steps:
            if isinstance(step, SpikeBlock):
                own = np.isin(step.train, channels)
                numbers, edges = np.searchsorted(channels, step.train[own]), (step.until_s, step.start_s)
                pipeline.update(SpikeBlock(step.time_s[own], numbers, len(channels), *edges, trains=trains))
            elif isinstance(step, tuple):
                is_served = "clude" in step[0] or step[1][0] in (rule.name for rule in config.trigger)
                if step[2] in (None, well) and is_served:
                    getattr(pipeline, step[0])(*step[1])
            elif getattr(step, "well", None) in (None, well):
                pipeline.update(step)
        pipeline.finish()
    return heard


def view_of(heard, config, well):
    view = WellView(well, [rule.name for rule in config.in_well(well).trigger])
    return Heard(own for message in heard for own in view.take(message))


def assert_alike(ours, theirs):
    """What depends on where the stream was cut, such as how rows are grouped into messages, is left out."""
    for topic in ("epoch", "closed", "decision", "trigger", "volley", "control", "proposal", "chance"):
        assert len(ours.headers(topic)) == len(theirs.headers(topic)), topic
        for own, other in zip(ours.headers(topic), theirs.headers(topic), strict=True):
            _assert_close(_timeless(own), _timeless(other), topic)
    for epoch in range(len(theirs.headers("epoch"))):
        for topic in {message.topic for message in theirs if message.table is not None} - _OF_THE_PLATE:
            own, other = (_rows(side, topic, epoch) for side in (ours, theirs))
            assert own.keys() == other.keys(), topic
            for key in own:
                np.testing.assert_allclose(own[key], other[key], rtol=0, atol=1e-9, err_msg=f"{topic} {key}")
    for cause in ("blanked", "artifact", "shared_noise"):
        own, other = (
            union([(gap["start_s"], gap["end_s"]) for gap in side.headers("gap") if gap["cause"] == cause])
            for side in (ours, theirs)
        )
        np.testing.assert_array_equal(own, other, cause)


def _timeless(header):
    return {key: value for key, value in header.items() if key not in ("seq", "trigger_seq", "sent_unix_s")}


def _assert_close(own, other, where):
    if isinstance(other, dict) and isinstance(own, dict):
        assert own.keys() == other.keys(), (where, own, other)
        for key in other:
            _assert_close(own[key], other[key], f"{where} {key}")
    elif isinstance(other, float) and isinstance(own, float):
        assert abs(own - other) <= 1e-9 or own == other or (np.isnan(own) and np.isnan(other)), (
            where,
            own,
            other,
        )
    else:
        assert own == other, (where, own, other)


def _rows(heard, topic, epoch):
    """By rule and column."""
    tables = {}
    for message in heard:
        if message.topic == topic and message.header["epoch"] == epoch and len(message.table):
            tables.setdefault(message.header.get("name"), []).append(message.table)
    joined = {name: np.concatenate(own) for name, own in tables.items()}
    if topic in ("spike_sync", "spike_order"):  # Their rows come as they become final.
        joined = {name: np.sort(own, order=["time_s", "train"]) for name, own in joined.items()}
    return {(name, key): table[key] for name, table in joined.items() for key in table.dtype.names}


def trial(seed, duration_s, names=None):
    """Returns what the plate sent."""
    rng = np.random.default_rng(seed)
    config = random_config(rng, names)
    heard = on_the_plate(config, steps := random_steps(rng, config, duration_s))
    for well in WELLS:
        assert_alike(view_of(heard, config, well), alone(config, steps, well))
    return heard
