"""A table's column names, and how to find the one for a role that the caller describes."""

import re
import shlex
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ditras_spark.base.errors import DataError
from ditras_spark.base.settings import suggestion

NO_COLUMN = "none"

_UNIT = re.compile(r"\s*[(\[].*[)\]]\s*$")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_LISTED_COLUMNS = 30


@dataclass(frozen=True)
class Role:
    """A part that a column plays.

    Attributes:
        flag: that names it. NAME, if it has that, is where the column goes.
        tiers: its usual names, the surest first. Two columns of one tier are ambiguous.
        words: failing those, a word within a name, as in `tower_lat`.
        documented: the names that our manual gives it, which win against a rival that fits as well.
    """

    noun: str
    flag: str
    tiers: tuple[str, ...]
    words: str = ""
    documented: str = ""

    def is_usual(self, name: str) -> bool:
        return any(plain_name(name) in tier.split() for tier in self.tiers)

    def is_documented(self, name: str) -> bool:
        return plain_name(name) in self.documented.split()

    def fits(self, name: str) -> bool:
        return self.is_usual(name) or bool(words_of(name) & set(self.words.split()))


def plain_name(name: str) -> str:
    """A name without case, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", name).casefold())


def ordered_words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]


def words_of(name: str) -> set[str]:
    return set(ordered_words(name))


def as_argument(*names: str) -> str:
    """The names as one must type them after a flag."""
    return shlex.quote(",".join(names))


def stating(flag: str, *names: str) -> str:
    """A role's `flag`, as one must type it to choose these columns."""
    return (flag if "NAME" in flag else f"{flag} NAME").replace("NAME", as_argument(*names))


@dataclass(frozen=True)
class Header:
    """The column names of a table.

    Attributes:
        source: what to call it in messages.
        nested: columns that are not read.
        known_as: other names by which columns are found, as `start_lat` may be by `lat`.
    """

    names: Sequence[str]
    source: str
    nested: Sequence[str] = ()
    known_as: Mapping[str, str] = field(default_factory=dict)

    @staticmethod
    def distinct(names: Sequence[str]) -> tuple[str, ...]:
        """A repeated name gets a mark that leaves it a candidate for the same role."""
        seen: Counter[str] = Counter()
        distinct = []
        for position, name in enumerate(names, start=1):
            seen[name.casefold()] += 1
            repeats = seen[name.casefold()]
            distinct.append(
                (name if repeats == 1 else f"{name} ({repeats})") if name else f"_{position}"
            )
        return tuple(distinct)

    def find(self, role: Role, stated: str | None = None) -> str | None:
        """The column that the user `stated`, else the one with a usual name, else None."""
        if stated is not None:
            return None if stated == NO_COLUMN else self.named(stated, role.flag)
        known = {name: self.known_as.get(name, name) for name in self.names}
        tiers = [[n for n in known if plain_name(known[n]) in tier.split()] for tier in role.tiers]
        tiers.append([name for name in known if role.fits(known[name])])
        candidates = next((tier for tier in tiers if tier), [])
        if len(candidates) > 1:
            raise DataError(
                f"{self.source}: both {candidates[0]!r} and {candidates[1]!r} could be the "
                f"{role.noun} column. Choose with {role.flag}."
            )
        return candidates[0] if candidates else None

    def find_each(self, roles: Mapping[str, Role], stated: Mapping[str, str]) -> dict[str, str]:
        """The column of each role that has one. A column that was `stated` plays no other."""
        found = {key: self.find(roles[key], name) for key, name in stated.items() if key in roles}
        others = self.without(found.values())
        found |= {key: others.find(role) for key, role in roles.items() if key not in stated}
        return {key: name for key in roles if (name := found[key])}

    def without(self, unwanted: Collection[str | None]) -> "Header":
        return replace(self, names=[name for name in self.names if name not in unwanted])

    def matching(self, stated: str | None) -> str | None:
        """The column of that name, in any case, if there is one."""
        if stated is None or stated in self.names:
            return stated
        wanted = stated.strip().casefold()
        return next((name for name in self.names if name.strip().casefold() == wanted), None)

    def known_by(self, name: str) -> str | None:
        others = (
            own for own, known in self.known_as.items() if plain_name(known) == plain_name(name)
        )
        return next(others, None) or self.matching(name)

    def named(self, stated: str, flag: str) -> str:
        name = self.matching(stated)
        if name is None:
            raise DataError(
                f"{self.source} has no column {stated!r} ({flag})."
                f"{suggestion(stated, self.names)} {self.listing()}"
            )
        return name

    def all_named(self, stated: str, flag: str) -> list[str]:
        """The columns in a list such as `date,time`."""
        parts = [stated] if self.matching(stated) else stated.split(",")
        return [self.named(part, flag) for part in parts]

    def missing(self, role: Role, other_cure: str = "") -> DataError:
        return DataError(
            f"{self.source} has no {role.noun} column. Name it with {role.flag}{other_cure}. "
            f"{self.listing()}"
        )

    def listing(self) -> str:
        more = ", ..." if len(self.names) > _LISTED_COLUMNS else ""
        listed = ", ".join(name[:40] for name in self.names[:_LISTED_COLUMNS])
        nested = f" Nested ones are not read; flatten {', '.join(self.nested)}."
        return f"Its columns: {listed}{more}.{nested if self.nested else ''}"
