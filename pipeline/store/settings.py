"""A study's settings and provenance as strict JSON, and the refusal of other settings."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from pipeline.store.layout import Layout
from pipeline.store.schema import StoreError


def as_json(record: Mapping[str, Any]) -> dict[str, Any]:
    """`record` as it will read back. JSON has no infinity or NaN, so those become texts."""

    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)

    return json.loads(json.dumps(dict(record), default=plain), parse_constant=str)


def check_comparable(layout: Layout, settings: Mapping[str, Any]) -> None:
    """Refuse settings other than the stored ones. One that is missing counts as null."""
    stored, asked = layout.settings, as_json(settings)
    differences = [
        f"{name} is {_spell(stored.get(name))} there and {_spell(asked.get(name))} now"
        for name in {**stored, **asked}
        if stored.get(name) != asked.get(name)
    ]
    if differences:
        raise StoreError(
            f"The results would not be comparable with those in {layout.root}: "
            f"{'; '.join(differences)}. Use the stored settings to extend that study, or start "
            "a new one with out=ANOTHER_FOLDER."
        )


def _spell(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)
