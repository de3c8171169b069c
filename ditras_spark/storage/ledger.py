"""The account of a privacy budget across runs, which no crash, race or damaged file can lower.

A ledger is a file, and beside it the folder `FILE.spends` with a numbered file for each spend.
A run spends by creating the next number, which only one run can do. So there is no lock that a
killed run could leave behind. It then rewrites the file with all spends, as a witness that they
were there: the folder may be ahead of the file, and never behind it.
"""

from __future__ import annotations

import json
import re
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import MAX_PREC, ROUND_CEILING, Context, Decimal
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import psutil
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from ditras_spark.base.concentrated_privacy import epsilon_of
from ditras_spark.base.errors import ConfigError, DataError
from ditras_spark.base.logs import log, without_secrets
from ditras_spark.base.version import PRODUCT
from ditras_spark.storage.checksums import manifest_checksum
from ditras_spark.storage.paths import LocalPath, StoragePath, needs_spark, storage_path
from ditras_spark.storage.workspace import final_names

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_HEADER = {"kind": "ledger", "product": PRODUCT}
_PLAIN_VERSION = 1
_VERSION_WITH_RHO = 2
_NO_ROUNDING = Context(prec=MAX_PREC)
_UPWARDS = Context(prec=6, rounding=ROUND_CEILING)
_Amount = Annotated[Decimal, Field(ge=0)]

# On these a hard link is made at once or not at all, and what was synced outlasts a power cut.
_DISKS = {"ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "bcachefs", "apfs", "hfs"}
_CONTAINERS = {"overlay"}
_MEMORY = {"tmpfs", "ramfs", "devtmpfs"}
_SAFE_SCHEMES = {"hdfs", "viewfs"}  # the second only leads to another file system
_WORKSPACE = re.compile(r"/\.[^/]+\.ditras/")
_CURE = "Keep it on a local disk or on HDFS. The model may still go anywhere."

_SPEND_NAME = re.compile(r"[0-9]{6,}\.json")
_REREADS = 3
_REREAD_AFTER_S = 0.02
_SNIFFED_BYTES = 100


class Spend(BaseModel):
    """One run's line. Nothing here comes from users.

    Attributes:
        budget, budget_delta: the ledger's, from that run on.
        rho: if given, it is charged in place of `epsilon` and `delta`.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    number: int
    time: str
    epsilon: _Amount
    delta: _Amount
    budget: _Amount
    dataset: str | None
    out: str | None
    rho: _Amount | None = None
    budget_delta: _Amount | None = None


@dataclass(frozen=True)
class Account:
    spends: tuple[Spend, ...] = ()

    @property
    def budget(self) -> Decimal | None:
        """The first spend sets it."""
        return self.spends[-1].budget if self.spends else None

    @property
    def budget_delta(self) -> Decimal | None:
        return self.spends[-1].budget_delta if self.spends else None

    @property
    def rho(self) -> Decimal:
        return _total(spend.rho or Decimal(0) for spend in self.spends)

    @property
    def plain_delta(self) -> Decimal:
        """That of the spends with no ρ."""
        return _total(spend.delta for spend in self.spends if not spend.rho)

    @property
    def epsilon(self) -> Decimal:
        """The sum of ρ takes all of the δ that the other spends leave."""
        amounts = [spend.epsilon for spend in self.spends if not spend.rho]
        if self.rho:
            of_rho = epsilon_of(float(self.rho), float(self.delta - self.plain_delta))
            amounts.append(_UPWARDS.create_decimal(of_rho))
        return _total(amounts)

    @property
    def delta(self) -> Decimal:
        return self.budget_delta if self.rho and self.budget_delta else self.plain_delta

    @property
    def exceeds_delta(self) -> bool:
        if self.budget_delta is None:
            return False
        left = self.budget_delta - self.plain_delta
        return left <= 0 if self.rho else left < 0

    def left_of(self, budget: Decimal) -> Decimal:
        return _NO_ROUNDING.subtract(budget, self.epsilon)

    def __str__(self) -> str:
        if self.budget is None:
            return "nothing is spent"
        runs = f"{len(self.spends):,} runs" if len(self.spends) > 1 else "1 run"
        delta = f" and δ = {plain(self.delta)}" if self.delta else ""
        rho = f", with ρ = {self.rho:.4g} in all" if self.rho else ""
        return (
            f"{runs} spent ε = {plain(self.epsilon)}{delta}{rho}; "
            f"ε = {plain(self.left_of(self.budget))} is left of {plain(self.budget)}"
        )


def _total(amounts: Iterable[Decimal]) -> Decimal:
    return reduce(_NO_ROUNDING.add, amounts, Decimal(0))


def as_typed(number: float) -> Decimal:
    """0.1 and not the binary fraction near it, so that ten of them make 1."""
    return Decimal(repr(float(number)))


def plain(amount: Decimal) -> str:
    """Every digit, and no exponent."""
    return f"{amount.normalize(_NO_ROUNDING):f}"


def sealed(spends: Iterable[Spend]) -> bytes:
    """In the lowest version that can hold them, so that earlier releases read what they can."""
    lines = [spend.model_dump(mode="json", exclude_defaults=True) for spend in spends]
    version = _VERSION_WITH_RHO if any("budget_delta" in one for one in lines) else _PLAIN_VERSION
    content = _HEADER | {"format_version": version, "spends": lines}
    document = content | {"checksum": manifest_checksum(content)}
    return f"{json.dumps(document, indent=2)}\n".encode()


def unsealed(stored: bytes) -> tuple[Spend, ...]:
    """Raises a `ValueError` that says what is wrong with the file."""
    try:
        content = json.loads(stored)
    except ValueError:
        raise ValueError("is cut short, garbled or no ledger") from None
    if not isinstance(content, dict) or any(content.get(key) != _HEADER[key] for key in _HEADER):
        raise ValueError("is no ledger")
    checksum = content.pop("checksum", None)
    if checksum != manifest_checksum(content):
        raise ValueError("does not match its checksum")
    if content.get("format_version") not in (_PLAIN_VERSION, _VERSION_WITH_RHO):
        raise ValueError(f"needs a later release of {PRODUCT}")
    try:
        return TypeAdapter(tuple[Spend, ...]).validate_python(content.get("spends"))
    except ValueError:
        raise ValueError("holds something that is no spend") from None


def scheme_problem(location: str) -> str | None:
    """What the text alone tells, before anything is contacted."""
    scheme = location.partition(":")[0]
    if not needs_spark(location) or scheme.lower() in _SAFE_SCHEMES:
        return None
    return _cannot_promise(without_secrets(location), f"{scheme}://")


def _cannot_promise(place: object, storage: str) -> str:
    return (
        f"The ledger {place} is on {storage}. On an object store or a network drive, ditras cannot "
        f"promise that only one of two runs takes the last of the budget. {_CURE}"
    )


def ledger_path(spark: SparkSession | None, location: str) -> StoragePath:
    """The one real path behind links and mount tables, if a ledger is safe there."""
    path = storage_path(spark, location)
    if problem := scheme_problem(path.uri):
        raise ConfigError(problem)
    if not path.parent.is_dir():
        raise ConfigError(
            f"The ledger's folder {path.parent} does not exist. If it held a ledger, mount or "
            "restore it. For a new ledger, make the folder first."
        )
    if path.is_dir():
        raise ConfigError(f"{path} is a folder, but --ledger names a file, such as ledger.json.")
    path = storage_path(spark, path.parent.real_uri() + f"/{path.name}")
    if isinstance(path, LocalPath):
        _check_driver(spark, path)
        _check_disk(path)
    elif not path.is_on_hdfs:
        raise ConfigError(_cannot_promise(path, f"{path.uri.partition(':')[0]}://"))
    _check_outside_outputs(path)
    return path


def _check_driver(spark: SparkSession | None, path: LocalPath) -> None:
    if spark is not None and spark.conf.get("spark.submit.deployMode", None) == "cluster":
        raise ConfigError(
            f"The ledger {path} is on the driver's disk, and in cluster mode each run may have "
            "another driver, and so a new budget. Keep it on HDFS."
        )


def _check_disk(path: LocalPath) -> None:
    kind = file_system_of(path.path)
    if kind in _MEMORY:
        raise ConfigError(
            f"The ledger {path} is in memory ({kind}), so a restart would free the budget. {_CURE}"
        )
    if kind not in _DISKS | _CONTAINERS:
        raise ConfigError(_cannot_promise(path, f"a file system of the type {kind}"))


def warn_if_short_lived(path: StoragePath) -> None:
    if isinstance(path, LocalPath) and file_system_of(path.path) in _CONTAINERS:
        log.warning(
            f"The ledger {path} is in a container's own file system, and the account ends with "
            "the container. Keep it in a folder that is mounted from a disk."
        )


def file_system_of(path: Path) -> str:
    """The type of the deepest mount above it. Of two at one place, the later hides the earlier."""
    types = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    return next((types[place] for place in (path, *path.parents) if place in types), "unknown")


def _check_outside_outputs(path: StoragePath) -> None:
    from ditras_spark.storage.manifest import moving_manifest  # here, since it loads pandas

    folder = path.parent
    while folder.uri != folder.parent.uri:
        with suppress(OSError):  # a folder that cannot be read is nothing that we would replace
            if _WORKSPACE.search(f"{folder.uri}/") or moving_manifest(folder):
                raise ConfigError(
                    f"The ledger {path} lies in {folder}, which ditras wrote and may replace or "
                    "clear away. Keep it in a folder of its own."
                )
        folder = folder.parent


@dataclass(frozen=True)
class Request:
    """What a run wants to spend, and the budget that it takes the ledger to have."""

    epsilon: Decimal
    delta: Decimal
    budget: Decimal
    raise_budget_from: Decimal | None = None
    dataset: str | None = None
    out: str | None = None
    rho: Decimal | None = None
    budget_delta: Decimal | None = None


class _Damage(Exception):
    pass


class Ledger:
    """To spend from it, `file` must come from `ledger_path`."""

    def __init__(self, file: StoragePath) -> None:
        self.file = file
        self.folder = file.parent / f"{file.name}.spends"

    def is_there(self) -> bool:
        """Also a damaged one, as far as it can be told from another kind of file."""
        if self.folder.is_dir():
            return True
        is_file = self.file.exists() and not self.file.is_dir()
        return is_file and b'"kind": "ledger"' in self.file.read_bytes(_SNIFFED_BYTES)

    def account(self) -> Account:
        """An empty one if there is no ledger yet."""
        for _ in range(_REREADS):
            try:
                return self._read()
            except (_Damage, OSError):  # another run may have written between two of our reads
                time.sleep(_REREAD_AFTER_S)
        try:
            return self._read()
        except _Damage as damage:
            raise DataError(
                f"The ledger {self.file} cannot be trusted: {damage}. Nothing is spent from it "
                "until it is whole again; docs/sharing.md says how to restore it."
            ) from None

    def check(self, request: Request) -> Account:
        """Refuses what `spend` would refuse now, and writes nothing."""
        account = self.account()
        self._check_budget(account, request)
        self._check_budget_delta(account, request)
        after = Account((*account.spends, _spend_for(request, len(account.spends) + 1)))
        if after.exceeds_delta:
            raise DataError(
                f"This run would take the ledger {self.file} beyond --budget-delta "
                f"{request.budget_delta:g}, of which its runs with no ρ have spent δ = "
                f"{account.plain_delta:g}. Nothing was spent or written. "
                "Learn without --delta, or give the ledger a higher limit."
            )
        left = account.left_of(request.budget)
        if after.epsilon > request.budget:
            needed = _NO_ROUNDING.subtract(after.epsilon, account.epsilon)
            message = (
                f"The ledger {self.file} has ε = {plain(left)} left of {plain(request.budget)}, "
                f"and this run needs {plain(needed)}. Nothing was spent or written. "
            )
            if left > 0:
                message += "Lower --epsilon, or generate from a model that you have. "
            if account.budget:
                message += _how_to_raise(account.budget)
            raise DataError(message)
        return account

    def spend(self, request: Request) -> Account:
        """Returns once the spend is on disk, with the account up to it."""
        while True:
            earlier = self.check(request).spends
            self._open()
            spend = _spend_for(request, len(earlier) + 1)
            if self._create(self._file_of(spend.number), sealed([spend])):
                break
        account = Account((*earlier, spend))
        self._witness(account)
        return account

    def _check_budget(self, account: Account, request: Request) -> None:
        held = account.budget
        if held is None and request.raise_budget_from is not None:
            raise ConfigError(
                f"{self.file} holds no budget to raise. Check the path, or leave out "
                "--raise-budget-from to open a new ledger."
            )
        if held is None or held in (request.budget, request.raise_budget_from):
            return
        raise ConfigError(
            f"The ledger {self.file} has a budget of ε = {plain(held)}, not "
            f"{plain(request.budget)}. Give --budget {plain(held)}. {_how_to_raise(held)}"
        )

    def _check_budget_delta(self, account: Account, request: Request) -> None:
        """A ledger with none may take one on. It is raised only together with the budget."""
        held = account.budget_delta
        if held is None or held == request.budget_delta:
            return
        is_raised = request.raise_budget_from == account.budget
        if not (is_raised and held < (request.budget_delta or 0)):
            raise ConfigError(
                f"The ledger {self.file} has a limit of δ = {held:g}. Give --budget-delta "
                f"{held:g}. It can be raised only in a run that raises --budget too."
            )

    def _file_of(self, number: int) -> StoragePath:
        return self.folder / f"{number:06}.json"

    def _spend_names(self) -> set[str]:
        names = (entry.path.name for entry in self.folder.entries())
        return {name for name in names if _SPEND_NAME.fullmatch(name)}

    def _read(self) -> Account:
        # The file first, since the folder can only have grown by the time that it is listed.
        witnessed = _spends_in(self.file) if self.file.exists() else None
        names = self._spend_names()
        if witnessed is None:
            if names:
                raise _Damage(f"it is missing, but {self.folder} holds its spends")
            return Account()
        spends = []
        for number in range(1, max(len(names), len(witnessed)) + 1):
            file = self._file_of(number)
            if file.name not in names:
                raise _Damage(f"{file} is missing")
            found = _spends_in(file)
            if [spend.number for spend in found] != [number]:
                raise _Damage(f"{file} does not hold spend {number}")
            spends.append(found[0])
        if tuple(spends[: len(witnessed)]) != witnessed:
            raise _Damage(f"it lists other spends than {self.folder} holds")
        return Account(tuple(spends))

    def _open(self) -> None:
        """The file comes before the first spend, so spends without it are damage."""
        self.folder.make_folder()
        if not self.file.exists() and self._create(self.file, sealed([])):
            log.warning(f"Opened a new ledger, {self.file}. It knows of no earlier run.")

    def _witness(self, account: Account) -> None:
        """A slow run may overwrite a later one's file, so each looks again afterwards."""
        while True:
            self._put(sealed(account.spends), lambda draft: draft.replace(self.file))
            if not self._file_of(len(account.spends) + 1).exists():
                return
            account = self.account()

    def _create(self, file: StoragePath, content: bytes) -> bool:
        """False if another run was first."""
        try:
            self._put(content, lambda draft: draft.rename_exclusively(file))
        except FileExistsError:
            if not file.exists():  # a dead link has the name, and would have it for ever
                raise
            return False
        return True

    def _put(self, content: bytes, move: Callable[[StoragePath], None]) -> None:
        """By way of a draft, so that nobody ever sees half of it."""
        draft = self.folder / f".{uuid.uuid4().hex}.draft"
        try:
            draft.write_durably(content)
            move(draft)
        finally:
            draft.delete()


def _spends_in(file: StoragePath) -> tuple[Spend, ...]:
    try:
        return unsealed(file.read_bytes())
    except ValueError as fault:
        raise _Damage(f"{file} {fault}") from None


def _spend_for(request: Request, number: int) -> Spend:
    return Spend(
        number=number,
        time=datetime.now(UTC).isoformat(timespec="seconds"),
        epsilon=request.epsilon,
        delta=request.delta,
        budget=request.budget,
        dataset=_for_readers(request.dataset),
        out=_for_readers(request.out),
        rho=request.rho,
        budget_delta=request.budget_delta,
    )


def _for_readers(location: str | None) -> str | None:
    return None if location is None else without_secrets(final_names(location))


def _how_to_raise(held: Decimal) -> str:
    return (
        "To weaken the guarantee on purpose, give a higher --budget with "
        f"--raise-budget-from {plain(held)}."
    )
