"""A study file, read into the structures, demands and costs of the grid that it describes."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from flexjax._errors import InputError
from flexjax.files._pools import read_pools
from flexjax.files._text import place_of
from flexjax.files.history._history import read_history
from flexjax.files.history._log import Log
from flexjax.files.history.formats._table import reading
from flexjax.files.study._toml import (
    Combinations,
    beside,
    is_range,
    read_toml,
    section,
    table,
    to_try,
)
from flexjax.model._builders import BUILDERS, chain
from flexjax.model._checks import check_count, check_names
from flexjax.model._problem import BY_LINK
from flexjax.model._structure import Structure
from flexjax.model.demand._base import Demand
from flexjax.model.demand._distributions import Gamma, LogNormal, Normal, Poisson, Uniform
from flexjax.study.grid._costs import KEYS, RISK, check_keys, nearest, split
from flexjax.study.grid._study import (
    MAX_CELLS,
    MAX_DEMANDS,
    SETTINGS,
    ForSkills,
    Study,
    check_options,
)

_CHAIN = re.compile(r"([1-9]\d{0,2})-chain")
_MOMENTS = ("mean", "std", "cv", "corr")
# Each family's class, the keys that take values to try, and its other keys.
_FAMILIES: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "normal": (Normal, _MOMENTS, ("skills", "truncate")),
    "lognormal": (LogNormal, _MOMENTS, ("skills",)),
    "gamma": (Gamma, _MOMENTS, ("skills",)),
    "poisson": (Poisson, ("mean", "corr"), ("skills",)),
    "uniform": (Uniform, ("low", "high", "corr"), ("skills",)),
}
_BY_SKILL = ("mean", "std", "low", "high")
_READING = tuple(inspect.signature(read_history).parameters)[1:]


def read_study(path: str | Path) -> Study:
    """Read and check a study file, and the files that it names."""
    with reading(path) as file:
        given = read_toml(file)
        for name in ("structures", "demands", "costs"):
            if name not in given:
                raise InputError(f"it needs [{name}]; `flexjax grid --example` prints a study file")
        settings = table(given["settings"], "[settings]") if given.get("settings") else {}
        check_keys(settings, SETTINGS, "[settings]")
        options = check_options(**settings)
        structures = read_structures(given["structures"], file)
        costs = _costs(given["costs"])
        demands = read_demands(given["demands"], file)
        check_count(
            "the number of cells", len(structures) * len(demands) * costs.size, 1, MAX_CELLS
        )
        study = Study(structures, demands, costs, options)
        for for_each_demand in zip(*study.built.values(), strict=True):
            if all(isinstance(built, str) for built in for_each_demand):
                raise InputError(for_each_demand[0])  # it fits no demand: a slip, not a bad cell
        return study


def _costs(given: Any) -> Combinations:
    if not (isinstance(given, list) and given):
        return Combinations(_cost_choices(given, "[costs]"))
    return Combinations(*(_cost_choices(each, f"[[costs]] {k}") for k, each in enumerate(given, 1)))


def _cost_choices(given: Any, place: str) -> dict[str, Sequence[Any]]:
    check_keys(table(given, place), KEYS, place)
    # In a fixed order, so that moving lines in the file does not renumber the cells.
    choices: dict[str, Sequence[Any]] = {
        key: (_risks if key == "risk" else to_try)(given[key], f"{key} in {place}")
        for key in KEYS
        if key in given
    }
    for key in BY_LINK:  # one table is a list of lists, and not a list of values to try
        if key in choices and all(
            isinstance(v, list) and type(v[0]) is float for v in choices[key]
        ):
            choices[key] = [choices[key]]
    split({key: values[0] for key, values in choices.items()}, place)
    return choices


def _risks(given: Any, place: str) -> Combinations:
    check_keys(table(given, place), RISK, place)
    tried = Combinations({k: to_try(given[k], f"{k} of {place}") for k in RISK if k in given})
    check_count(f"the number of values of {place}", tried.size, 1, MAX_CELLS)
    return tried


def own_structures(
    path: str | Path, skills: Sequence[str], log: Log | None = None
) -> dict[str, Structure]:
    """The structures that a study file gives as pools, for these skills.

    What is left out of a table that it names, or assumed there, goes to `log`.
    """
    with reading(path) as file:
        found = read_structures(read_toml(file).get("structures"), file, log).items()
        own = {name: s.build(tuple(skills)) for name, s in found if isinstance(s, ForSkills)}
        if not own:
            raise InputError(
                'it has no structure of its own; add [structures.NAME] with lines like desk = ["a"]'
            )
    return own


def read_structures(given: Any, study_file: Path, log: Log | None = None) -> dict[str, Any]:
    """The `structures` of a grid, from a list of builders' names or a table."""
    if isinstance(given, list) and all(isinstance(name, str) for name in given):
        given = {name: name for name in check_names("structure", given, len(given))}
    return {
        name: _builder(value)
        if isinstance(value, str)
        else _own(value, section("structures", name), study_file, log)
        for name, value in table(given, "[structures]").items()
    }


def _builder(name: str) -> Any:
    if length := _CHAIN.fullmatch(name):
        return partial(chain, k=int(length[1]))
    if name not in BUILDERS:
        raise InputError(f"there is no structure {nearest(name, [*BUILDERS, '3-chain'])}")
    return BUILDERS[name]


def _own(given: Any, place: str, study_file: Path, log: Log | None) -> ForSkills:
    if not (isinstance(given, dict) and given):
        raise InputError(f'{place} must be a name such as "chain", or a table of pools')
    if isinstance(given.get("file"), str):
        check_keys(given, ("file", "sheet"), place)
        sheet = str(given["sheet"]) if "sheet" in given else None
        build = partial(_from_file, beside(study_file, given["file"], place), sheet, log)
    else:
        for pool, held in given.items():
            if not (isinstance(held, list) and held and all(isinstance(s, str) for s in held)):
                raise InputError(
                    f'pool {pool!r} in {place} must be a list of skills, such as ["cards", '
                    '"loans"]; or give file = "pools.csv"'
                )
        build = partial(_from_pools, given, place)

    def for_skills(skills: Sequence[str] | None) -> Structure:
        if skills is None:
            raise InputError(f"{place} names skills, so the demand must too: add skills = [...]")
        return build(skills)

    return ForSkills(for_skills)


def _from_pools(pools: dict[str, list[str]], place: str, skills: Sequence[str]) -> Structure:
    held = {
        pool: [skills[place_of(s, skills, f"pool {pool!r} in {place}", "skill")] for s in names]
        for pool, names in pools.items()
    }
    return Structure.from_pools(held, skills)


def _from_file(path: Path, sheet: str | None, log: Log | None, skills: Sequence[str]) -> Structure:
    """A grid has no report for notes, so with no `log` they are raised as warnings."""
    own = log or Log()
    structure, figures = read_pools(str(path), skills, sheet, log=own)
    if "rate" in figures:
        raise InputError(f"{path} gives speeds or levels; for a study file, mark each link with x")
    if costs := sorted(figures.keys() - {"current"}):
        raise InputError(f"{path} has a column for {costs[0]}; a study file gives that in [costs]")
    if log and figures:  # a plan would score them, if it were given the table itself
        log.note(f"{path.name}: Left out its headcounts, which a study file does not pass on.")
    for text in [] if log else own.notes + own.warnings:
        warnings.warn(text, stacklevel=1)
    return structure


def read_demands(given: Any, study_file: Path) -> dict[str, Demand]:
    """The `demands` of a grid."""
    found: list[tuple[str, Demand]] = []
    for name, value in table(given, "[demands]").items():
        place = section("demands", name)
        if not (isinstance(value, dict) and value):
            raise InputError(
                f"each demand needs a table of its own, such as [demands.base], but [demands] has "
                f"{name} = {value!r:.60}"
            )
        if "file" in value:
            found.append((name, _history(value, place, study_file)))
        else:
            found += _distributions(name, value, place, len(found))
    check_names("demand", (name for name, _ in found), len(found))
    return dict(found)


def _history(given: dict[str, Any], place: str, study_file: Path) -> Demand:
    check_keys(given, ("file", *_READING), place)
    options = {key: value for key, value in given.items() if key != "file"}
    near, files = partial(beside, study_file, place=place), given["file"]
    path: Any = list(map(near, files)) if isinstance(files, list) and files else near(files)
    try:
        return read_history(path, **options)
    except InputError as error:
        hint = " (in a study file, write --a-flag VALUE as a_flag = VALUE)" * ("--" in str(error))
        raise InputError(f"{place}: {error}{hint}") from None


def _distributions(
    name: str, given: dict[str, Any], place: str, before: int
) -> Iterator[tuple[str, Demand]]:
    family = str(given.get("distribution", "normal")).lower()
    if family not in _FAMILIES:
        raise InputError(f"{place}: there is no distribution {nearest(family, _FAMILIES)}")
    build, varied, others = _FAMILIES[family]
    if not given.keys() & {"distribution", *varied}:  # a history, with "file" lacking or misspelt
        check_keys(given, ("file", "distribution", *varied, *others, *_READING), place)
        raise InputError(f"{place} needs 'file' for a history, or 'mean' for a distribution")
    check_keys(given, ("distribution", *varied, *others), place)
    for key in ("low", "high") if family == "uniform" else ("mean",):
        if key not in given:
            raise InputError(f"{place} needs {key!r}")
    if not isinstance(given.get("truncate", False), bool):
        raise InputError(f"truncate in {place} must be true or false")
    fixed = {key: given[key] for key in others if key in given}
    choices = {key: _choices(key, given[key], place) for key in varied if key in given}
    combinations = Combinations(choices)
    check_count("the number of demands", before + combinations.size, 1, MAX_DEMANDS)
    for chosen in combinations:
        tried = [f"{k}={_shown(v)}" for k, v in chosen.items() if len(choices[k]) > 1]
        try:
            yield ", ".join([name, *tried]), build(**chosen, **fixed)
        except InputError as error:
            raise InputError(f"{', '.join([place, *tried])}: {error}") from None


def _choices(key: str, value: Any, place: str) -> list[Any]:
    """A list is of values to try, unless it has the natural shape of one value."""
    if isinstance(value, list) and value and not any(map(is_range, value)):
        depth, inner = 0, value
        while isinstance(inner, list) and inner:
            depth, inner = depth + 1, inner[0]
        matrix = key == "corr" and all(isinstance(row, list) for row in value) and depth == 2
        if matrix or (key in _BY_SKILL and not any(isinstance(v, list | dict) for v in value)):
            value = [value]
    return to_try(value, f"{key} in {place}")


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return np.format_float_positional(value, 12, fractional=False, trim="-")
    return f"[{', '.join(map(_shown, value.values() if isinstance(value, dict) else value))}]"
