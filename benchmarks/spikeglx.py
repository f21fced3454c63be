"""384 channels and their sync word in SpikeGLX's protocol, a millisecond at a time, into an engine."""

from benchmarks._rig import measure
from synchroscope.stream.sources._stand_ins.spikeglx import SpikeGlxStandIn

if __name__ == "__main__":
    # Like SpikeGLX, this server keeps 8 s of samples and waits for nobody.
    measure("spikeglx", SpikeGlxStandIn("127.0.0.1:0", drop=True))
