"""Charging a private model to a ledger, after all that can refuse it for nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from decimal import Decimal
from typing import Any

import pyarrow as pa
from pydantic import Field

from ditras_spark.base.settings import PathText, Settings
from ditras_spark.core.users import Batches, UserBatch
from ditras_spark.engines.table import Table
from ditras_spark.engines.users import EngineUsers
from ditras_spark.models.catalogue import family_to_learn
from ditras_spark.models.options import LearnOptions
from ditras_spark.storage.ledger import (
    Account,
    Ledger,
    Request,
    as_typed,
    scheme_problem,
    warn_if_short_lived,
)


class _LedgerOptions(Settings):
    # Kept out of a model's manifest, which is shared: the account is its owner's own matter.
    ledger: PathText | None = Field(
        None, exclude=True, description="with --epsilon: the file that keeps account across runs"
    )
    budget: float | None = Field(
        None, gt=0, exclude=True, description="the ε that all runs of the --ledger may spend"
    )
    budget_delta: float | None = Field(
        None,
        gt=0,
        le=0.01,
        exclude=True,
        description="their δ; the ledger then adds up ρ, which charges many runs far less",
    )
    raise_budget_from: float | None = Field(
        None, gt=0, exclude=True, description="the ledger's budget so far, to raise it to --budget"
    )


class AccountedOptions(_LedgerOptions, LearnOptions):
    """The options of learning, with those of the ledger."""

    @classmethod
    def conflicts(cls, values: Mapping[str, Any]) -> list[str]:
        return super().conflicts(values) + _ledger_conflicts(values)


def _ledger_conflicts(values: Mapping[str, Any]) -> list[str]:
    ledger = values.get("ledger")
    budget = values.get("budget")
    earlier = values.get("raise_budget_from")
    if ledger is None:
        if budget is None and earlier is None and values.get("budget_delta") is None:
            return []
        return ["A budget needs --ledger FILE, which keeps its account."]
    found = []
    if budget is None:
        found.append("--ledger needs --budget, the ε that all its runs may spend together.")
    elif _is_not_below(earlier, budget):
        found.append("--raise-budget-from is the budget so far, and must be below --budget.")
    if values.get("epsilon") is None:
        found.append("--ledger needs --epsilon: a model with no guarantee fits no budget.")
    if problem := scheme_problem(str(ledger)):
        found.append(problem)
    return found


def _is_not_below(earlier: Any, budget: Any) -> bool:
    try:
        return float(earlier) >= float(budget)
    except (TypeError, ValueError):  # not given, or reported by its field
        return False


class Charge:
    """One run's spend. `account` is the ledger's once it is paid."""

    def __init__(self, ledger: Ledger, request: Request) -> None:
        self.ledger = ledger
        self.account: Account | None = None
        self._request = request

    def pay(self) -> None:
        if self.account is None:
            warn_if_short_lived(self.ledger.file)
            self.account = self.ledger.spend(self._request)

    def on_first_pass(self, users: EngineUsers) -> EngineUsers:
        """The same users, for whose stays a model must pay first.

        Noise is added to what a pass gave, so none is drawn before. And whatever a model refuses
        without looking at any user costs nothing.
        """
        same = {one.name: getattr(users, one.name) for one in fields(EngineUsers)}
        return _ChargedUsers(**same, charge=self)


@dataclass(frozen=True, eq=False, kw_only=True)
class _ChargedUsers(EngineUsers):
    charge: Charge

    def _map_partitions(
        self, mapper: Callable[[Iterable[UserBatch]], Batches], schema: pa.Schema
    ) -> Table:
        self.charge.pay()
        return super()._map_partitions(mapper, schema)


def charge_for(
    ledger: Ledger, options: AccountedOptions, dataset: str | None, out: str | None
) -> Charge:
    """Refuses a run that the ledger could not pay for now, and writes nothing."""
    assert options.epsilon is not None
    assert options.budget is not None
    rho = family_to_learn(options).rho_of(options) if options.budget_delta else None
    request = Request(
        epsilon=as_typed(options.epsilon),
        delta=as_typed(options.delta),
        budget=as_typed(options.budget),
        raise_budget_from=_if_given(options.raise_budget_from),
        dataset=dataset,
        out=out,
        rho=_if_given(rho),
        budget_delta=_if_given(options.budget_delta),
    )
    ledger.check(request)
    return Charge(ledger, request)


def _if_given(number: float | None) -> Decimal | None:
    return None if number is None else as_typed(number)
