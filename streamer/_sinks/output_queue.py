"""Decides which versions of a window a sink receives, and when.

A window is sent only after it has been saved, so that a duplicate after a crash is identical to the byte.
"""

from collections import deque
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from operators._core.serialization import Section, State
from operators._engine.metric_spec import MetricSpec
from operators._engine.windowing.result import WindowResult
from streamer._sinks.bounded_queue import BoundedQueue


class SendWhen(Enum):
    SHOWN = auto()
    """Once, as it is first shown."""
    FINAL = auto()
    """Once, when it is final. A metric's windows arrive in the order of their ends."""
    SHOWN_AND_REVISED = auto()
    """As it is first shown, and again when it is final if it has changed."""


class Outgoing(NamedTuple):
    spec: MetricSpec
    window: WindowResult
    revision: int = 0
    replaces: WindowResult | None = None

    @property
    def rows(self) -> int:
        return len(self.window) + len(self.replaces or ())


class OutputQueue:
    def __init__(
        self, specs: Sequence[MetricSpec], ready: BoundedQueue[Outgoing], send_when: SendWhen, *, has_checkpoints: bool
    ) -> None:
        self.ready = ready
        """The windows that may be sent now. Its size is in rows."""
        self._send_when = send_when
        self._has_checkpoints = has_checkpoints
        self._first_shown: dict[MetricSpec, dict[int, tuple[WindowResult, Section]]] = {spec: {} for spec in specs}
        """The windows that are not final, as they were first shown, by their end."""
        self._deferred: set[tuple[MetricSpec, int]] = set()
        """Those of them that `defer` has held back. Only a cluster's merger has any, and it saves no checkpoint."""
        self._unsaved: deque[tuple[int, Outgoing]] = deque()
        self._unsaved_size = 0
        self.queued = 0
        self._specs = {(spec.name, spec.fingerprint): spec for spec in specs}
        self._sections: dict[WindowResult, Section] = {}
        """Of the unsent windows at the last `dump`. During an outage, each is then written only once."""

    @property
    def size(self) -> int:
        """In the unit of `ready`, with the windows that wait to be saved."""
        return self.ready.size + self._unsaved_size

    @property
    def waits_for_save(self) -> bool:
        return bool(self._unsaved)

    def add(
        self,
        spec: MetricSpec,
        window: WindowResult,
        *,
        is_new: bool,
        is_final: bool,
        defer: bool = False,
        has_rows: bool = True,
    ) -> None:
        """With `defer`, a new window is sent only when final, because its first rows could overwrite a revision."""
        if is_final and self._send_when is SendWhen.FINAL:
            self.mark_final(spec, window.end - 1)  # Earlier windows that are unchanged must go first.
        if is_new and (is_final or self._send_when is SendWhen.SHOWN):
            self._enqueue(Outgoing(spec, window))
        elif is_new:
            self._keep(spec, window)
            if defer:
                self._deferred.add((spec, window.end))
            elif self._send_when is SendWhen.SHOWN_AND_REVISED:
                self._enqueue(Outgoing(spec, window))
        elif is_final and self._send_when is not SendWhen.SHOWN:
            self._revise(spec, window)

    def _keep(self, spec: MetricSpec, window: WindowResult) -> None:
        self._first_shown[spec][window.end] = window, Section(window.dump, f"{spec.fingerprint}-shown", True)

    def _revise(self, spec: MetricSpec, window: WindowResult) -> None:
        before, _ = self._first_shown[spec].get(window.end, (None, None))
        if before is None or before.complete != window.complete or not window.has_same_values(before):
            self._first_shown[spec].pop(window.end, None)
            self._deferred.discard((spec, window.end))
            is_only_version = self._send_when is SendWhen.FINAL
            self._enqueue(Outgoing(spec, window) if is_only_version else Outgoing(spec, window, 1, before))

    def mark_final(self, spec: MetricSpec, final_end: int) -> None:
        """The windows that end by this time are final. Those that `add` has not revised are unchanged."""
        for end in [end for end in self._first_shown[spec] if end <= final_end]:
            window, _ = self._first_shown[spec].pop(end)
            if (spec, end) in self._deferred or self._send_when is SendWhen.FINAL:
                self._deferred.discard((spec, end))
                self._enqueue(Outgoing(spec, window))

    def _enqueue(self, outgoing: Outgoing) -> None:
        if size := self._size(outgoing):
            self.queued += 1
            self._unsaved_size += size
            self._unsaved.append((self.queued, outgoing))
        if not self._has_checkpoints:
            self.saved(self.queued)

    def saved(self, queued: int) -> None:
        """The checkpoint that was taken when this many windows had been queued is written, or has failed."""
        while self._unsaved and self._unsaved[0][0] <= queued:
            _, outgoing = self._unsaved.popleft()
            self._release(outgoing)
            self._unsaved_size -= self._size(outgoing)

    def _release(self, outgoing: Outgoing) -> None:
        self.ready.put(outgoing, self._size(outgoing), outgoing.window.row_count)

    def _size(self, outgoing: Outgoing) -> int:
        return outgoing.rows

    def dump(self) -> State:
        unsent = [*self.ready, *(outgoing for _, outgoing in self._unsaved)]
        windows = (one for outgoing in unsent for one in (outgoing.window, outgoing.replaces) if one is not None)
        sections = self._sections = {one: self._sections.get(one) or Section(one.dump, "unsent") for one in windows}
        return {
            "unsent": [
                [
                    spec.name,
                    spec.fingerprint,
                    sections[window],
                    revision,
                    None if replaces is None else sections[replaces],
                ]
                for spec, window, revision, replaces in unsent
            ],
            "first_shown": [
                [spec.name, spec.fingerprint, section]
                for spec, windows in self._first_shown.items()
                for _, section in windows.values()
            ],
        }

    def load(self, state: State) -> None:
        """The unsent rows of a metric that was changed or removed are counted as dropped."""
        specs = self._specs
        for name, fingerprint, saved, revision, replaces in state["unsent"]:
            window = WindowResult.load(saved)
            if (name, fingerprint) in specs:
                self._release(
                    Outgoing(specs[name, fingerprint], window, revision, replaces and WindowResult.load(replaces))
                )
            else:
                self.ready.count_dropped(window.row_count)
        for name, fingerprint, saved in state["first_shown"]:
            if (name, fingerprint) in specs:
                self._keep(specs[name, fingerprint], WindowResult.load(saved))
