"""What a plug-in needs: the protocol of each kind of part, and the items that a source returns.

A package offers a class as an entry point in one of the groups `synchroscope.sources`,
`synchroscope.detectors`, `synchroscope.conditions` and `synchroscope.outputs`.
"""

from synchroscope.stream._core.items import End, Notice, Probe, Source
from synchroscope.stream._loop.plug_in_detector import SpikeDetector
from synchroscope.stream._outputs.base import Output
from synchroscope.stream._rules.evidence import Candidate
from synchroscope.stream._rules.kind import Condition, RuleContext

__all__ = [
    "Candidate",
    "Condition",
    "End",
    "Notice",
    "Output",
    "Probe",
    "RuleContext",
    "Source",
    "SpikeDetector",
]
