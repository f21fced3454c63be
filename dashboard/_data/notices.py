"""The warnings that were heard."""

from synchroscope.stream._wire.messages import NoticeHeader

_MAX_TEXTS = 20


class Notices:
    """`texts` are the first few. `shared_spikes` is the latest warning that channels share spikes."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self.shared_spikes = ""
        self._times_s: dict[str, float | None] = {}

    def add(self, notice: NoticeHeader) -> None:
        text = notice.text
        if notice.kind == "shared_spikes":
            self.shared_spikes = text
        elif len(self.texts) < _MAX_TEXTS and text not in self.texts:
            self.texts.append(text)
        others = [(other, time_s) for other, time_s in self._times_s.items() if other != text]
        self._times_s = dict(others[-_MAX_TEXTS:]) | {text: notice.time_s}

    def dated(self, text: str) -> str:
        """With the time at which it was last given, if known, so that it is not taken for the present."""
        return text if (time_s := self._times_s.get(text)) is None else f"At {time_s:.0f} s: {text}"
