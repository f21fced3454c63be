"""What an output says became of its triggers."""

from synchroscope.stream._wire.messages import TriggerHeader
from tests.support import wait_for


def trigger(name="volley", seq=0, well=None):
    return TriggerHeader(
        name, time_s=1.5, decided_s=1.51, value=0.75, sent_unix_s=1e9, well=well, seq=seq
    ).message()


def reports(output, n):
    found = []
    wait_for(lambda: found.extend(output.deliveries()) or len(found) >= n)
    return found


def results(output, n):
    return [report.result for report in reports(output, n)]
