"""`staff`: the cheapest whole agents found to meet targets for waiting and abandonment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from flexjax._errors import InputError
from flexjax._html import html_table
from flexjax.backend._progress import progress
from flexjax.backend._threads import in_threads
from flexjax.model._checks import check_count, one_or_each
from flexjax.model._problem import unit_cost_of
from flexjax.model._status import Status
from flexjax.model._structure import Structure
from flexjax.model._tree import refuse_traced
from flexjax.model.demand._base import check_seed
from flexjax.queue._queue import Queue
from flexjax.queue._replications import Replications
from flexjax.queue._search import Search
from flexjax.queue._simulate import TOL, check_tol, simulate
from flexjax.queue._simulation import Simulation
from flexjax.queue._targets import check_targets, is_reachable, refuse_vacuous

if TYPE_CHECKING:
    import pandas as pd

MAX_STAFFED_POOLS = 64
_MESSAGES = {
    Status.CONVERGED: (
        "These agents met the targets on fresh draws. They are the cheapest that a search found, "
        "which does not prove that none are cheaper."
    ),
    Status.MISSED_TARGET: (
        "The search ended before any agents met the targets on fresh draws. These are the last "
        "that it tried; add agents, or ease the targets."
    ),
    Status.UNREACHABLE_TARGET: (
        "No pool holds a skill that has calls, so no number of agents meets the targets."
    ),
}


@dataclass(frozen=True, eq=False, repr=False)
class Staffing:
    """The cheapest agents that a search found. It is no proof that none are cheaper.

    Attributes:
        structure: The queue's structure.
        agents: [J] whole numbers. They are 0 if the targets cannot be reached.
        cost: What they cost.
        status: `converged` if they met the targets on fresh draws, `missed_target` if none did, or
            `unreachable_target`.
        simulation: The `Simulation` of these agents on those draws.
    """

    structure: Structure
    agents: np.ndarray
    cost: float
    status: Status
    simulation: Simulation

    @property
    def message(self) -> str:
        """What the status means, and which skills have calls but no agent."""
        bare = (self.structure.matrix @ self.agents == 0) & (self.simulation.offered > 0)
        if self.status != Status.CONVERGED or not bare.any():
            return _MESSAGES[self.status]
        names = np.compress(bare, self.structure.skills).tolist()
        return f"{_MESSAGES[self.status]} Nobody serves {names}; a target by skill prevents that."

    def to_frame(self) -> pd.DataFrame:
        """A row for each pool, with its agents and their occupancy."""
        import pandas as pd

        columns = {"agents": self.agents, "occupancy": self.simulation.occupancy}
        return pd.DataFrame(columns, pd.Index(self.structure.pools, name="pool"))

    def _repr_html_(self) -> str:
        return html_table(f"Cost {self.cost:,.6g}. {self.message}", self.to_frame())

    def __repr__(self) -> str:
        return f"Staffing(agents={self.agents}, cost={self.cost:g}, status={self.status})"


class Brief(NamedTuple):
    """One problem for `staff_all`. The targets are as for `staff`."""

    queue: Queue
    unit_cost: np.ndarray  # [J]
    service_level: Any
    max_abandonment: Any = None
    max_occupancy: Any = None
    cover: bool = False  # whether each skill that has calls must have an agent


def staff(
    queue: Queue | Sequence[Queue],
    cost: Any,
    flex_cost: Any = 0,
    service_level: Any = 0.8,
    max_abandonment: Any = None,
    *,
    max_occupancy: Any = None,
    seed: Any = 0,
    tol: float = TOL,
) -> Any:
    """Search for the cheapest whole agents that meet targets in a queue's steady state.

    The answer is confirmed on fresh draws, but is not proved to be the cheapest. A target is one
    number for all calls together, or [I] or a mapping for each skill, or None. The agents also keep
    up with the mean rate of every skill whose callers never hang up.

    Args:
        queue: A `Queue`, or a list of them to be staffed each on its own.
        cost: Cost of an agent with one skill, by pool.
        flex_cost: Extra cost of an agent for each further skill, by pool.
        service_level: The least share of calls to answer within the queue's `answer_within`.
        max_abandonment: The greatest share of callers who may hang up. They need a patience.
        max_occupancy: The greatest share of any pool's time on calls: one number, or by pool.
        seed: Chooses the calls.
        tol: The half-width of the intervals that confirm the answer. A larger one is quicker, and
            searches less closely.

    Returns:
        A `Staffing`, or a list of them.
    """
    briefs = []
    for each in queue if isinstance(queue, list | tuple) else [queue]:
        if not isinstance(each, Queue):
            raise InputError(f"expected a Queue, or a list of them, not {type(each).__name__}")
        single, extra = (
            one_or_each(name, value, each.structure.pools, "pool")
            for name, value in (("cost", cost), ("flex_cost", flex_cost))
        )
        unit_cost = unit_cost_of(single, extra, each.structure.matrix.sum(axis=0))
        briefs.append(Brief(each, unit_cost, service_level, max_abandonment, max_occupancy))
    found = staff_all(briefs, seed, tol)
    return found[0] if isinstance(queue, Queue) else found


def staff_all(briefs: Sequence[Brief], seed: Any = 0, tol: float = TOL) -> list[Staffing]:
    """Staff each problem, side by side. An answer does not depend on the other problems."""
    refuse_traced(
        (briefs, seed), "staff steers its search from Python, so call it outside jit and grad"
    )
    seed, tol = check_seed(seed), check_tol(tol)
    targets = [check_targets(brief.queue.structure, *brief[2:5]) for brief in briefs]
    for k, brief in enumerate(briefs):
        refuse_vacuous(targets[k], brief.queue, f"queue {k}" if len(briefs) > 1 else "the queue")
        check_count("the number of pools to staff", len(brief.unit_cost), 1, MAX_STAFFED_POOLS)

    def solve(k: int) -> Staffing:
        queue, cost = briefs[k][:2]
        runs = Replications([queue], None, seed)
        if is_reachable(targets[k], queue, runs.rates[:, 0].mean(axis=0)):
            search = Search(runs, cost, targets[k], tol, briefs[k].cover, None if many else meter)
            trial, met = search.run()
            agents, figures = trial.agents[0].astype(int), trial.result()
            status = Status.CONVERGED if met else Status.MISSED_TARGET
        else:
            agents, status = np.zeros(len(cost), int), Status.UNREACHABLE_TARGET
            figures = simulate(queue, agents, seed, replications=16)
        meter.advance(many)
        return Staffing(queue.structure, agents, float(cost @ agents), status, figures)

    many = len(briefs) > 1
    with progress(
        "Staffing", len(briefs) if many else None, "queues" if many else "tried"
    ) as meter:
        return in_threads(solve, range(len(briefs)))
