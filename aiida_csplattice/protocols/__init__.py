"""Protocols: named presets, kept as one YAML file for each part of the loop."""

from collections.abc import Mapping
from copy import deepcopy
from functools import cache
from importlib.resources import files
from typing import Any

import yaml

from aiida_csplattice.errors import InputError, did_you_mean

PROTOCOLS = ("paper", "fast", "balanced", "stringent")
DEFAULT = "balanced"


def preset(section: str, protocol: str) -> dict[str, Any]:
    """Return what `protocol` sets in `<section>.yaml`, on top of that file's `default` entry if it has one."""
    if protocol not in PROTOCOLS:
        raise InputError(f"Unknown protocol {protocol!r}.{did_you_mean(str(protocol), PROTOCOLS)}")
    presets = _read(section)
    return merge(presets.get("default", {}), presets[protocol] or {})


def merge(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a deep copy of `base` with `overrides` laid over it, nested mappings key by key."""
    merged = deepcopy(dict(base))
    for key, value in overrides.items():
        nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = merge(merged[key], value) if nested else deepcopy(value)
    return merged


@cache
def _read(section: str) -> dict[str, Any]:
    return yaml.safe_load((files(__name__) / f"{section}.yaml").read_text(encoding="utf-8"))
