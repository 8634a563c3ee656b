"""What a fit of a panel tells a further series, in the compact form that the result carries."""

import json
from dataclasses import dataclass
from typing import Any, Self

ATTRIBUTE = "intensity_panel_prior"


@dataclass(frozen=True)
class PanelPrior:
    """It stands for the fit, wherever that would be too large to copy or to store."""

    text: str

    @classmethod
    def given_as(cls, value: object) -> Self | None:
        """None unless the `value` is one, or a fit of a panel."""
        if isinstance(value, cls):
            return value
        text = getattr(value, "attrs", {}).get(ATTRIBUTE)
        return None if text is None else cls(text)

    def read(self) -> dict[str, Any]:
        return json.loads(self.text)
