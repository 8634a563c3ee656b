"""Carry what a panel's fit tells a further series, in the compact form that a result stores."""

import json
from dataclasses import dataclass
from typing import Any, Self

ATTRIBUTE = "intensity_panel_prior"


@dataclass(frozen=True)
class PanelPrior:
    """A panel's summary as JSON, which replaces a fit that would be too large to copy or store."""

    text: str

    @classmethod
    def from_option(cls, value: object) -> Self | None:
        """Return the prior if `value` is one or is a panel's fit, and otherwise None."""
        if isinstance(value, cls):
            return value
        text = getattr(value, "attrs", {}).get(ATTRIBUTE)
        return None if text is None else cls(text)

    def read(self) -> dict[str, Any]:
        return json.loads(self.text)
