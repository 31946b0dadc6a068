"""What ``before_step`` has set at each step."""

import hashlib
from array import array
from bisect import bisect_right
from collections.abc import Sequence

from cutshape.transient.settings import Setting
from cutshape.transient.tape import Tape


class Record:
    """The changes of some settings on this rank, from the values that they have now."""

    def __init__(self, settings: Sequence[Setting]) -> None:
        self._last = {setting: setting.array.copy() for setting in settings}
        self._changes: dict[Setting, tuple[array[int], array[int]]] = {}
        self._tape, self.hashes = Tape(), dict[int, "hashlib.blake2b"]()

    def note(self, k: int) -> None:
        """Store what has changed since the last call, as the work of step ``k``."""
        for setting in self._changed():
            steps, places = self._changes.setdefault(setting, (array("q"), array("q")))
            steps.append(k)
            places.append(self._tape.append(setting.array))
            digest = self.hashes.setdefault(id(setting), hashlib.blake2b())
            digest.update(k.to_bytes(8) + setting.array.tobytes())

    def _changed(self) -> list[Setting]:
        changed = [s for s, last in self._last.items() if s.array.tobytes() != last.tobytes()]
        for setting in changed:
            self._last[setting] = setting.note(self._last[setting])
        return changed

    def close(self) -> None:
        """Store no more. What a step that has failed has set is noted, so that it is undone."""
        self._changed()
        self._last = {}

    def differs(self, other: "Record") -> bool:
        """Whether it holds other changes."""
        ours, theirs = ({key: h.digest() for key, h in r.hashes.items()} for r in (self, other))
        return ours != theirs

    def __contains__(self, setting: Setting) -> bool:
        return setting in self._changes

    def steps(self) -> set[int]:
        """Those at which something changes."""
        return {k for steps, _ in self._changes.values() for k in steps}

    def replay(self, k: int) -> None:
        """Set the values of step ``k``."""
        for setting, (steps, places) in self._changes.items():
            index = bisect_right(steps, k)
            setting.put(self._tape.read(places[index - 1], setting.array.size) if index else None)
