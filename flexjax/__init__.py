"""Capacity and skill design under uncertain demand, on JAX.

The names listed here are the whole public interface. They are imported on first use, so that the
command line can answer `--help` without loading JAX.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

__version__ = "0.1.0"

_MODULES = {
    "_errors": ["InputError"],
    "model._structure": ["Structure"],
    "model._builders": [
        "chain",
        "chained_overflow",
        "dedicated",
        "full",
        "nested",
        "overflow",
        "pairs",
    ],
    "model._demand": ["Empirical"],
    "model._distributions": ["Gamma", "LogNormal", "Normal", "Poisson", "Uniform"],
    "model._profile": ["Profile"],
    "model._regroup": ["regroup"],
    "model._problem": ["Problem"],
    "model._status": ["Status"],
    "flow._recourse": ["Recourse", "allocate", "recourse"],
    "solve._optimize": ["optimize"],
    "solve._solution": ["Solution"],
    "solve._gpa": ["Trace"],
    "solve._evaluate": ["Evaluation", "evaluate"],
    "design._search": ["search"],
    "design._result": ["Design"],
    "design._frontier": ["frontier"],
    "design._links": ["design_links"],
    "study._grid": ["grid"],
    "study._store": ["load_results"],
    "study._ranking": ["rank"],
    "study._paper": ["paper_experiments"],
    "study._whatif": ["break_even", "sensitivities"],
    "study._whatif_values": [
        "value_of_flexibility",
        "value_of_perfect_information",
        "value_of_stochastic_solution",
    ],
    "files._history": ["History", "read_history"],
    "views._plot_structure": ["plot_structure"],
    "views._plot_comparison": ["plot_comparison"],
    "views._plot_convergence": ["plot_convergence"],
    "views._plot_tornado": ["plot_tornado"],
    "views._plot_winners": ["plot_winners"],
    "views._frontier": ["plot_frontier"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> _Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'flexjax' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"flexjax.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
