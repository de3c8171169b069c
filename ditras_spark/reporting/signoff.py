"""`signoff.html`: for each dataset, one printed page that the data's owner can sign.

It says what is released and under which guarantee, and claims no more than the manifests show.
"""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from ditras_spark.base.guarantee import guarantee
from ditras_spark.base.model import Model
from ditras_spark.base.provenance import NOISY, provenance_of
from ditras_spark.evaluation.results import Evaluation, Measured
from ditras_spark.models.catalogue import family_of
from ditras_spark.reporting import findings
from ditras_spark.reporting.templating import environment
from ditras_spark.storage.checksums import MANIFEST_CHECKSUM

_LONGEST_NAME = 40

# A private model's statistics by their names. The first match counts, and the last takes the rest.
_RELEASED_PARTS = {
    "Where people live and go": "(visits|homes|seconds)_by_|home_and_|trip_ends|area_and_",
    "Kinds of people, and their habits": "(anchor_)?traits|schedules|attributes|workers",
    "Choices of when and where to go": "gradient_",
    "The times of trips and stays": "(trips|stays)_by_(hour|class)|stay_lengths|hours_at_home",
    "Totals and overall distributions": "",
}
# A dataset's tables beside its stays.
_OTHER_TABLES = {
    "records": "timed records, as a network would see them",
    "users": "each one’s home, work and any attributes",
    "ties": "pairs of friends",
    "state": "each one’s traits and memory, from which a later run goes on",
    "timing": "when each one’s records came",
    "locations": "the places and their weights",
}
_WEAK_EPSILON = 10
_WEAK_DELTA_USERS = 0.1  # δ allows for giving away that share of the users outright

_Origin = Literal["not given", "other", "unproven", "matching"]


@dataclass(frozen=True)
class _Protection:
    """Of one dataset.

    Attributes:
        model: the one that was given, unless the dataset seems to come from another.
        origin: how the dataset stands to the model that was given.
        of_agents: the guarantee in the dataset's own manifest. A model's never stands in for it.
    """

    dataset: Measured
    model: Model | None
    origin: _Origin
    of_agents: Mapping[str, Any] | None

    @property
    def of_model(self) -> Mapping[str, Any] | None:
        return self.model.privacy if self.model else None

    @property
    def is_like(self) -> bool:
        """Whether the agents are known to be made with `--like`. Only the command records it."""
        return bool(self.dataset.details.get("settings", {}).get("like"))

    @property
    def has_population(self) -> bool:
        """Likewise for `--population`."""
        return bool(self.dataset.details.get("settings", {}).get("population"))

    @property
    def other_tables(self) -> dict[str, str]:
        """What each folder holds that is released with the stays."""
        parts = self.dataset.details.get("parts", ["locations"])
        return {name: content for name, content in _OTHER_TABLES.items() if name in parts}


@dataclass(frozen=True)
class _Sheet:
    """`findings` is by heading, and leaves out those with nothing to say."""

    name: str
    protection: _Protection
    verdict: str
    findings: dict[str, str]


def render_signoff(evaluation: Evaluation) -> str:
    templates = environment(__package__)
    templates.filters["shortened"] = _shortened
    return templates.get_template("signoff.html.j2").render(
        real=evaluation.real,
        sheets=[_sheet(evaluation, name) for name in evaluation.synthetic],
        checksum_key=MANIFEST_CHECKSUM,
        family_of=family_of,
        guarantee=guarantee,
        meaning_of=meaning_of,
        parts_of=parts_of,
        weakness_of=_weakness_of,
    )


def _shortened(name: str) -> str:
    """A path keeps its end, which tells it from others."""
    return name if len(name) <= _LONGEST_NAME else f"…{name[1 - _LONGEST_NAME :]}"


def _unbroken(text: str) -> str:
    return text.replace(" %", "\N{NO-BREAK SPACE}%")


def _sheet(evaluation: Evaluation, name: str) -> _Sheet:
    alone = replace(evaluation, synthetic={name: evaluation.synthetic[name]})
    verdict = findings.verdict_on(alone)
    texts = findings.measures_by_grade(evaluation, name) | {
        "Likeness": findings.likeness(evaluation, name),
        "Groups": _worst_groups(evaluation, name),
        "Use": findings.next_place_summary(evaluation, name),
        "Caution": findings.cautions(evaluation, name),
    }
    said = {heading: _unbroken(text) for heading, text in texts.items() if text}
    return _Sheet(name, _protection_of(evaluation, name), verdict.sentence, said)


def _worst_groups(evaluation: Evaluation, name: str) -> str:
    if name not in evaluation.groups:
        return ""
    worst = findings.worst_groups(evaluation.groups[name])
    return findings.served_worst([_shortened(findings.group_name(one)) for one in worst])


class ReleasedPart(NamedTuple):
    title: str
    statistics: int
    share: float  # of the budget


def _protection_of(evaluation: Evaluation, name: str) -> _Protection:
    dataset = evaluation.synthetic[name]
    of_agents = dataset.details.get("privacy") if dataset.synthetic else None
    origin = _origin(dataset, evaluation.model)
    if origin == "unproven" and len(evaluation.synthetic) > 1:
        origin = "other"  # one model was given for several datasets, so it needs a sign
    model = None if origin == "other" else evaluation.model
    return _Protection(dataset, model, origin, of_agents)


def _origin(dataset: Measured, model: Model | None) -> _Origin:
    """Agents do not name their model, but they copy its guarantee and mostly its locations."""
    if model is None or model.locations is None:
        return "not given"
    if not dataset.synthetic or dataset.slot_minutes != model.slot_minutes:
        return "other"
    if claimed := dataset.details.get("privacy"):
        if any((model.privacy or {}).get(key) != claimed[key] for key in ("epsilon", "delta")):
            return "other"
        own = provenance_of(model.locations, model.details).values()
        sources = provenance_of(dataset.locations, dataset.details).values()
        if any(source.startswith(NOISY) and source not in own for source in sources):
            return "other"
    is_same = all(
        dataset.locations[column].tolist() == model.locations[column].tolist()
        for column in ("location_id", "relevance")
    )
    return "matching" if is_same else "unproven"


def parts_of(privacy: Mapping[str, Any]) -> list[ReleasedPart]:
    """What was spent, in a few lines, the largest first. Both ρ and a pure ε add up."""
    costs = defaultdict(list)
    for name, release in privacy["statistics"].items():
        title = next(title for title, names in _RELEASED_PARTS.items() if re.match(names, name))
        costs[title].append(release.get("rho") or release["epsilon"])
    total = sum(map(sum, costs.values()))
    parts = [ReleasedPart(title, len(own), sum(own) / total) for title, own in costs.items()]
    return sorted(parts, key=lambda part: -part.share)


def _weakness_of(privacy: Mapping[str, Any], users: int) -> str:
    """Empty for a guarantee that is worth its name."""
    if privacy["epsilon"] > _WEAK_EPSILON:
        return "This ε is so large that it guarantees next to nothing."
    if privacy["delta"] * users > _WEAK_DELTA_USERS:
        return "This δ is so large that it allows for giving some users away."
    return ""


def meaning_of(privacy: Mapping[str, Any]) -> str:
    """δ is added to an outcome's chance. It is not the chance that the bound fails."""
    if privacy["epsilon"] > _WEAK_EPSILON:
        return "At this ε, next to nothing limits what one user can change."
    added = f", plus {privacy['delta']:g} on top of that chance" if privacy["delta"] else ""
    # Upwards, so that the factor is never understated.
    factor = math.ceil(100 * math.exp(privacy["epsilon"])) / 100
    return (
        "Adding or removing the whole trace of one user id, in the prepared data that was learned "
        f"from, makes any outcome at most {factor:,.2f} times as likely{added}."
    )
