"""How long a warning waits after the last of its kind."""

_FIRST_S, _LONGEST_S = 10.0, 300.0


class Pause:
    """After each warning, names gather for longer, so that a probe's units or a plate cannot flood."""

    def __init__(self) -> None:
        self._due_s, self._length_s = 0.0, _FIRST_S

    def may_warn(self, clock_s: float) -> bool:
        """If so, the next pause begins. The clock runs from 0."""
        if is_over := clock_s >= self._due_s:
            self._due_s, self._length_s = clock_s + self._length_s, min(3 * self._length_s, _LONGEST_S)
        return is_over
