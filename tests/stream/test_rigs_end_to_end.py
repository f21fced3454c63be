"""A plugin's protocol in, a TTL pulse and an MQTT message out, through the engine as its own process."""

from contextlib import ExitStack, closing

import pytest

from synchroscope.stream.sources._played.simulator import Simulator
from synchroscope.stream.sources._stand_ins.open_ephys import FalconSender, OpenEphysSender
from tests.stream.outputs.mosquitto import broker, listener
from tests.stream.outputs.network_events import NetworkEvents
from tests.stream.sources.engine_process import engine
from tests.support import free_address, free_port, wait_for

RULE = """
[[trigger]]
name = "volley"
above = 0.7
armed = true
max_lag_s = inf
"""


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "sender_type"), [("open-ephys", OpenEphysSender), ("falcon", FalconSender)])
def test_each_volley_pulses_the_line_and_reaches_the_broker(kind, sender_type, tmp_path):
    with ExitStack() as stack:
        rig = stack.enter_context(closing(sender_type(free_address())))
        plugin = stack.enter_context(NetworkEvents(free_address()))
        stack.enter_context(broker(tmp_path, port := free_port()))
        mqtt = stack.enter_context(listener(port))
        config = f"""
            source = {{ kind = "{kind}", address = "{rig.address}" }}
            ttl = {{ address = "{plugin.address}", line = 4, max_delay_s = 30, reply_timeout_s = 30 }}
            mqtt = {{ port = {port}, max_delay_s = 30 }}
        """
        with engine(tmp_path, config + RULE) as messages:
            assert rig.wait_for_engine(30)
            wait_for(lambda: plugin.commands and mqtt("synchroscope/status"))
            rig.send_events([0.25], [2], [1])
            blocks = list(Simulator(32, story="volleys").chunks(rig.BLOCK_S, 4))
            lost = blocks.pop(-5)
            for block in blocks:
                if second := block.first_sample // 30_000:
                    # The line is back down before the next volley, however slow the machine.
                    wait_for(lambda s=second: any(m.header["until_s"] > s - 0.1 for m in messages("spikes")))
                    wait_for(lambda: plugin.commands.count((4, 0)) > len(messages("trigger")))
                if second == 3:  # Before the gap, after which the summary begins anew.
                    wait_for(lambda: any("spike_distance" in own for own in mqtt("synchroscope/summary")))
                rig.send_voltage(block.samples, 30_000, block.first_sample, block.uv_per_unit)

            wait_for(lambda: messages("status")[-1].header["lost_samples"] == len(lost.samples))
            times_s = [trigger.header["time_s"] for trigger in messages("trigger")]
            assert times_s[-3:] == pytest.approx([1.5, 2.5, 3.5], abs=0.01)
            assert [events.table.tolist() for events in messages("events")] == [[(0.25, 2, 1)]]
            wait_for(lambda: [trigger["time_s"] for trigger in mqtt("synchroscope/trigger")] == times_s)
            wait_for(lambda: plugin.commands == [(4, 0), *[(4, 1), (4, 0)] * len(times_s)])
        assert plugin.commands[-2:] == [(4, 0), (4, 0)]
        wait_for(lambda: mqtt("synchroscope/status")[-1]["state"] == "stopped")
