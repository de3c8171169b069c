"""`ditras contacts`: who shares a location with whom, as an edge list."""

from pydantic import Field

from ditras_spark.applications.contacts.edges import check_size, edge_list
from ditras_spark.applications.contacts.size import contacts_among
from ditras_spark.applications.options import ContactOptions
from ditras_spark.base.logs import log, stage
from ditras_spark.commands.command import Command, Needs
from ditras_spark.config.settings import OutputSettings, PathText, Settings
from ditras_spark.engines.datasets import read_users
from ditras_spark.engines.interface import Engine
from ditras_spark.engines.operations import store
from ditras_spark.storage.publishing import publish_command


class _Inputs(Settings):
    dataset: PathText = Field(description="the dataset whose users meet")


class ContactsSettings(ContactOptions, OutputSettings, _Inputs):
    pass


def run(engine: Engine, settings: ContactsSettings) -> list[str]:
    with publish_command(engine.spark, settings, "contacts", [settings.dataset]) as output:
        dataset = read_users(engine, settings.dataset)
        with stage("Counting contacts"):
            total = contacts_among(dataset)
            check_size(dataset, total, settings, settings.dataset)
        log.info("There are %s contacts.", f"{total:,}")
        with stage("Listing contacts"):
            rows = store(edge_list(dataset, settings), output.folder / "contacts")
        counts = {"contacts": total, "rows": rows}
        output.manifest |= {"synthetic": dataset.synthetic, "counts": counts}
    summary = f"Listed all {total:,} contacts."
    if settings.per_person is not None:
        summary = (
            f"Drew {rows:,} rows, at most {settings.per_person:,} a user, from {total:,} contacts."
        )
    return [summary, f"Contacts: {output.target}"]


COMMAND = Command(
    ContactsSettings,
    run,
    examples=(
        "ditras contacts --dataset agents --out network",
        "ditras contacts --dataset agents --per-person 20 --seed 1 --out network",
    ),
    needs=lambda s: Needs([s.dataset, s.out], [s.dataset]),
)
