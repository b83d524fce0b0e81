"""An AxisManager in memory."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mpmap.errors import InputError
from mpmap.io.readers.sotodlib.fields import Ranges


class InMemoryManager:
    """The `Manager` of a sotodlib.core.AxisManager."""

    def __init__(self, manager: Any) -> None:
        if not hasattr(getattr(manager, "dets", None), "vals"):
            raise InputError(
                f"expected an AxisManager with an axis 'dets', not {type(manager).__name__}"
            )
        self._manager = manager
        self.detectors: Sequence[str] = manager.dets.vals.tolist()

    def field(self, path: str) -> Any:
        found = self._find(path)
        if hasattr(found, "_fields"):
            return None
        if hasattr(found, "ranges"):  # a method of a Ranges, and a list of Ranges in a RangesMatrix
            rows = [found] if callable(found.ranges) else found.ranges
            return Ranges(tuple(found.shape), [row.ranges() for row in rows])
        found = found.value if hasattr(found, "unit") else found
        return found.item() if isinstance(found, np.generic) else found

    def unit(self, path: str) -> str:
        return str(getattr(self._find(path), "unit", ""))

    def paths(self) -> list[str]:
        return list(_paths(self._manager))

    def table(self, path: str) -> Mapping[str, Any]:
        fields = getattr(self._find(path), "_fields", {})
        kinds = np.ndarray, np.generic, str, int, float
        return {name: value for name, value in fields.items() if isinstance(value, kinds)}

    def _find(self, path: str) -> Any:
        node = self._manager
        for name in path.split("/"):
            if not hasattr(node, "keys") or name not in node.keys():  # noqa: SIM118
                return None
            node = node[name]
        return node


def _paths(manager: Any) -> Iterator[str]:
    for name in manager.keys():  # noqa: SIM118
        if hasattr(member := manager[name], "_fields"):  # another AxisManager
            yield from (f"{name}/{path}" for path in _paths(member))
        else:
            yield name
