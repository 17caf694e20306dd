"""The windows on show: each metric's latest as Prometheus's text, and its recent ones."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from operators._packing import State
from operators._windows.window import Window
from streamer._config.plan import Plan
from streamer._export.exposition import render_window
from streamer._limits import UNSENT_ROWS

RECENT_WINDOWS, RECENT_ROWS = 60, 20_000

Closed = tuple[Plan, Window]


@dataclass(frozen=True)
class Shown:
    recent: Sequence[Window] = ()
    """Closed windows, oldest first."""
    window: Window | None = None
    exposition: bytes = b""


class Board:
    """A closed window passes two gates. It is shown at once, unless idleness closed it: reading the log again might
    not, so then it is saved first. It goes to the output topic only once saved, so a repeat is the same to the byte.
    """

    def __init__(self, plans: Sequence[Plan], *, saves: bool, sends: bool) -> None:
        self._saves = saves
        self._sends = sends
        self.shown: Mapping[Plan, Shown] = dict.fromkeys(plans, Shown())
        """Replaced, never changed, so that other threads can read it."""
        self._unshown: deque[tuple[int, Closed]] = deque()
        self._unsaved: deque[tuple[int, Closed]] = deque()
        self.outbox: deque[Closed] = deque()
        """Drained by another thread."""
        self.closes = 0
        self._dropped_rows = 0

    @property
    def wanted(self) -> int | None:
        """How many of a metric's windows that close together can be of use, if not all."""
        return None if self._sends else RECENT_WINDOWS

    @property
    def waits_for_save(self) -> bool:
        return bool(self._unshown or self._unsaved)

    @property
    def holds_back(self) -> bool:
        return bool(self._unshown)

    def add(self, closed: Sequence[Closed], *, by_idleness: bool) -> None:
        # A new metric's first windows lack every record. Their zeros would only set off alerts.
        closed = [
            (plan, one) for plan, one in closed if one.complete or one.report.upper.any() or self.shown[plan].recent
        ]
        numbered = list(enumerate(closed, self.closes + 1))
        self.closes += len(closed)
        if self._sends:
            self._unsaved.extend(entry for entry in numbered if len(entry[1][1]))
        if self._unshown or by_idleness:
            self._unshown.extend(numbered)
        else:
            self._show(closed)
        if not self._saves:
            self.saved(self.closes)

    def saved(self, closes: int) -> None:
        """A checkpoint was written, or could not be, when this many windows had closed."""
        self._show(_up_to(self._unshown, closes))
        if ready := _up_to(self._unsaved, closes):
            room = UNSENT_ROWS - sum(len(window) for _, window in self.outbox.copy())
            for plan, window in ready:
                if len(window) <= room:
                    self.outbox.append((plan, window))
                    room -= len(window)
                else:
                    self._dropped_rows += len(window)

    def take_dropped(self) -> int:
        """How many rows have found no room in the outbox since the last call."""
        dropped, self._dropped_rows = self._dropped_rows, 0
        return dropped

    def _show(self, closed: Sequence[Closed]) -> None:
        for plan in dict.fromkeys(plan for plan, _ in closed):
            recent = _newest([*self.shown[plan].recent, *(window for owner, window in closed if owner is plan)])
            self.shown = {**self.shown, plan: replace(self.shown[plan], recent=recent)}
            if plan.options.emit == "closed":
                self.exhibit(plan, recent[-1])

    def exhibit(self, plan: Plan, window: Window) -> None:
        self.shown = {**self.shown, plan: Shown(self.shown[plan].recent, window, render_window(plan, window))}

    def dump(self) -> State:
        recent = {plan: list(shown.recent) for plan, shown in self.shown.items()}
        for _, (plan, window) in self._unshown:
            recent[plan].append(window)
        unsent = [*self.outbox.copy(), *(closed for _, closed in self._unsaved)]
        return {
            "recent": {
                plan.fingerprint: [window.dump() for window in _newest(windows)] for plan, windows in recent.items()
            },
            "unsent": [[plan.name, plan.fingerprint, window.dump()] for plan, window in unsent],
        }

    def load(self, state: State) -> None:
        self._show(
            [(plan, Window.load(saved)) for plan in self.shown for saved in state["recent"].get(plan.fingerprint, ())]
        )
        plans = {(plan.name, plan.fingerprint): plan for plan in self.shown}
        for name, fingerprint, saved in state["unsent"] if self._sends else ():
            window = Window.load(saved)
            if (name, fingerprint) in plans:
                self.outbox.append((plans[name, fingerprint], window))
            else:
                self._dropped_rows += len(window)


def _up_to(queue: deque[tuple[int, Closed]], number: int) -> list[Closed]:
    taken = []
    while queue and queue[0][0] <= number:
        taken.append(queue.popleft()[1])
    return taken


def _newest(windows: Sequence[Window]) -> list[Window]:
    kept, rows = list(windows[-RECENT_WINDOWS:]), 0
    for count, window in enumerate(reversed(kept)):
        rows += len(window)
        if rows > RECENT_ROWS and count:
            return kept[-count:]
    return kept
