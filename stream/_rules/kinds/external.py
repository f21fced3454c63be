"""Another program proposes each stimulus."""

from synchroscope.stream._rules.kind import RuleSettings


class ExternalRule(RuleSettings, frozen=True, kw_only=True):
    title = "external"
