"""A sweep written as a TOML file."""

import dataclasses
import functools
import tomllib
from pathlib import Path
from typing import Any

from covgpu import sim
from covgpu.errors import InputError
from covgpu.running import dispatch
from covgpu.support import arguments
from covgpu.sweep import grids

_PARTS = {
    name: getattr(sim, name)
    for name in sim.__all__
    if any(hasattr(getattr(sim, name), method) for method in ("simulate", "observe", "apply"))
    and dataclasses.is_dataclass(getattr(sim, name))
}
_KEYS = ("paths", "seed", "targets", "truth", "coverage", "scenarios", "estimators")


def read_study(path: Path) -> dict[str, Any]:
    """The arguments of ``run_sweep``. Axes are an estimator's lists, and a scenario's grid."""
    try:
        study = tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path} cannot be read as UTF-8 TOML ({error}); check it.") from error
    for key in study:
        arguments.choice(f"In {path}, the key", key, _KEYS)
    tables = _tables(study, "scenarios", path)
    axes = {name: _axes(each.pop("grid", {}), f"scenarios.{name}") for name, each in tables.items()}
    designs = {name: _build(sim.Design, each, f"scenarios.{name}") for name, each in tables.items()}
    scenarios = grids.expanded(designs, axes, grids.with_settings)
    estimators, grid = {}, {}
    for name, table in _tables(study, "estimators", path).items():
        method = dispatch.checked_method(table.pop("method", name))
        dispatch.resolve(method, {key: table[key] for key in table.keys() - {"jumps"}})
        grid[name] = {key: value for key, value in table.items() if isinstance(value, list)}
        fixed = {key: value for key, value in table.items() if key not in grid[name]}
        estimators[name] = functools.partial(dispatch.estimate, method=method, **fixed)
    return study | {"scenarios": scenarios, "estimators": estimators, "grid": grid}


def _axes(table: Any, where: str, prefix: str = "") -> dict[str, Any]:
    """TOML reads a dotted key without quotes as tables within tables."""
    if not isinstance(table, dict):
        raise InputError(f'{where}.grid must be a table, like "noise.ratio" = [0.001, 0.01].')
    found: dict[str, Any] = {}
    for key, values in table.items():
        nested = isinstance(values, dict)
        found |= _axes(values, where, f"{prefix}{key}.") if nested else {prefix + key: values}
    return found


def _tables(study: dict[str, Any], key: str, path: Path) -> dict[str, dict[str, Any]]:
    tables = study[key] if isinstance(study.get(key), dict) else {}
    if not tables or not all(isinstance(table, dict) for table in tables.values()):
        raise InputError(f"{path} needs one or more tables like [{key}.name].")
    return tables


def _build(kind: Any, table: dict[str, Any], where: str) -> Any:
    fields = dataclasses.fields(kind)
    for key in table:
        arguments.choice(f"In {where}, the key", key, [field.name for field in fields])
    for field in fields:
        if field.name not in table and field.default is dataclasses.MISSING:
            raise InputError(f"{where} lacks {field.name}; add it.")
    return kind(**{key: _value(value, f"{where}.{key}") for key, value in table.items()})


def _value(value: Any, where: str) -> Any:
    if isinstance(value, list):
        return [_value(item, where) for item in value]
    if not isinstance(value, dict):
        return value
    kind = _PARTS[arguments.choice(f"In {where}, type", value.get("type"), _PARTS)]
    return _build(kind, {key: item for key, item in value.items() if key != "type"}, where)
