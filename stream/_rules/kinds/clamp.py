"""A clamp: the rate of stimuli is steered so as to hold a measure at its target."""

from synchroscope.stream._rules.kind import RuleSettings


class ClampRule(RuleSettings, frozen=True, kw_only=True):
    title = "clamp"
