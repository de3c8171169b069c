"""`ditras inspect`: what an output, a transition table or a ledger holds."""

from pydantic import Field

from ditras_spark.applications.inspect import dataset_lines, fact_lines, in_words, model_lines
from ditras_spark.applications.options import ExpectationOptions
from ditras_spark.base.errors import ConfigError
from ditras_spark.base.settings import PathText
from ditras_spark.cli.command import Command, Needs
from ditras_spark.engines.datasets import read_users
from ditras_spark.engines.table import Engine
from ditras_spark.inputs.models import read_model
from ditras_spark.storage.ledger import Ledger, plain
from ditras_spark.storage.manifest import Manifest, inner_outputs, read_manifest
from ditras_spark.storage.paths import StoragePath, storage_path

_BOOKKEEPING = {
    *("product", "product_version", "format_version", "kind", "created"),
    *("counts", "settings", "stage_seconds", "parts", "files", "manifest_checksum"),
}


class InspectSettings(ExpectationOptions):
    # Optional here, or the message for a missing one would name a flag that does not exist.
    path: PathText | None = Field(None, description="any output, a transition table or a ledger")


def run(engine: Engine, settings: InspectSettings) -> list[str]:
    if settings.path is None:
        raise ConfigError("Name the folder to inspect: `ditras inspect DIR`.")
    options = ExpectationOptions(start=settings.start, duration=settings.duration)
    path = storage_path(engine.spark, settings.path)
    if not path.is_dir() and Ledger(path).is_there():
        lines = _ledger_lines(Ledger(path))
    elif path.exists() and not path.is_dir():
        model = read_model(path.uri, spark=engine.spark)
        lines = [f"{path}: transition table", *model_lines(model, options)]
    else:
        lines = _folder_lines(engine, path, options)
    # A manifest's text may hold control characters, which a terminal would obey.
    return ["".join(c if c.isprintable() else "?" for c in line) for line in lines]


def _ledger_lines(ledger: Ledger) -> list[str]:
    account = ledger.account()
    lines = [f"{ledger.file}: ledger; {account}"]
    budget = None
    budget_delta = None
    for spend in account.spends:
        if spend.budget != budget:
            lines.append(f"  budget {'raised' if budget else 'set'} to ε = {plain(spend.budget)}")
            budget = spend.budget
        if spend.budget_delta != budget_delta:
            budget_delta = spend.budget_delta
            lines.append(f"  δ limited to {budget_delta:g}")
        amounts = f"ε = {plain(spend.epsilon)}, δ = {plain(spend.delta)}"
        if spend.rho:
            amounts += f", charged as ρ = {spend.rho:.4g}"
        purpose = f"{spend.dataset} to {spend.out}" if spend.out else "in Python"
        lines.append(f"  {spend.number:>4}  {spend.time}  {amounts}  {purpose}")
    return lines


def _folder_lines(engine: Engine, folder: StoragePath, options: ExpectationOptions) -> list[str]:
    manifest = read_manifest(folder)
    made = (
        f"made {manifest.get('created')} by {manifest['product']} {manifest.get('product_version')}"
    )
    lines = [f"{folder}: {manifest['kind']}, {made}"]
    if manifest["kind"] == "dataset":
        return lines + dataset_lines(read_users(engine, folder.uri))
    if manifest["kind"] == "model":
        return lines + model_lines(read_model(folder.uri, spark=engine.spark), options)
    lines += _manifest_lines(manifest)
    for part in inner_outputs(manifest):
        lines += ["", *_folder_lines(engine, folder / part, options)]
    return lines


def _manifest_lines(manifest: Manifest) -> list[str]:
    parts = [part for part in manifest.get("parts", ()) if not part.startswith((".", "_"))]
    size = f"{sum(manifest['files'].values()) / 1e6:,.2f} MB"
    others = {key: value for key, value in manifest.items() if key not in _BOOKKEEPING}
    facts = {"holds": f"{', '.join(parts)} ({size})", **manifest.get("counts", {}), **others}
    settings = fact_lines(in_words(manifest.get("settings", {})))
    return [*fact_lines(in_words(facts)), *(["", "Settings:", *settings] if settings else [])]


COMMAND = Command(
    InspectSettings,
    run,
    examples=(
        "ditras inspect real",
        "ditras inspect model --start 2025-03-03T08:00 --duration 7d",
        "ditras inspect diary.csv",
        "ditras inspect ledger.json",
    ),
    positional="path",
    needs=lambda s: Needs([s.path or "."], [s.path or "."]),
)
