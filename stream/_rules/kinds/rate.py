"""A population burst: the count of spikes in a short window reaches the level."""

from synchroscope.stream._rules.kind import RuleSettings


class RateRule(RuleSettings, frozen=True, kw_only=True):
    title = "rate"
