"""384 channels in the Open Ephys protocol, at its default block size, into an engine."""

from benchmarks._rig import measure
from synchroscope.stream.sources._stand_ins.open_ephys import OpenEphysSender

if __name__ == "__main__":
    # Like the plugin, this sender drops what does not fit its queue of 1000 messages.
    measure("open-ephys", OpenEphysSender("tcp://127.0.0.1:*", drop=True))
