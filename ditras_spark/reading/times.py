"""Times in any usual form, as Spark expressions that ignore the session's zone and locale.

A time is read as `stated_s`, the seconds from 1970 to what its clock showed, and `offset_s`, that
clock's lead over UTC where the time says so.
"""

from dataclasses import dataclass
from typing import Literal

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import NumericType, TimestampNTZType, TimestampType

from ditras_spark.base.slot_columns import wall_seconds

DateOrder = Literal["dmy", "mdy", "ymd"]

# Outside 1900 to 2200 a date is a placeholder or a slip.
_PLAUSIBLE_S = (-2_208_988_800, 7_258_118_400)
_LEAST_UNIX_S = 10**8  # smaller numbers count from something other than 1970
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH = rf"({_MONTHS.replace(' ', '|')})[a-z]*\.?"

NUMERIC_DATE = r"^(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d\d)(?!\d)"
COMPACT_DATE = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)"
_UNIX = r"^(\d{9,19}([.,]\d*)?|\d\.\d+E\d\d?|\d\.\d{9,}[eE]\+\d\d)$"
_ISO = (
    r"(?i)^(\d{4}-\d\d?-\d\d?)(?:(?:T|_|,? +)(\d\d?)(?:[:.]?(\d\d)(?:[:.]?(\d\d)(?:[.,]\d+)?)?)?"
    r" ?(?:([AP])\.?M\.?)? ?(Z|UTC|GMT)?(?:([+-])(\d\d?):?(\d\d)?)?(?: UTC|\[[\w/+-]+\])?)?$"
)


@dataclass(frozen=True)
class TimeForm:
    """What a single value cannot tell.

    Attributes:
        date_order: of dates such as 03/04/2024; without it they are unreadable.
        compact: whether digits alone are a date, as in 202403010830, and not Unix time.
    """

    date_order: DateOrder | None = None
    compact: bool = False


def with_stated_time(frame: DataFrame, column: str, form: TimeForm) -> DataFrame:
    """Adds `stated_s`, null if the time is unreadable, and `offset_s`, null if it states none."""
    kind, value, unstated = frame.schema[column].dataType, F.col(column), F.lit(None).cast("long")
    if isinstance(kind, TimestampNTZType):
        stated, offset = wall_seconds(value), unstated
    elif isinstance(kind, TimestampType):
        stated, offset = F.unix_seconds(value), F.lit(0)
    elif isinstance(kind, NumericType) and not form.compact:
        stated, offset = unix_seconds(value), F.lit(0)
    else:
        frame = _parsed_text(frame, value.cast("string"), form)
        stated, offset = F.col("stated_s"), F.col("offset_s")
    frame = frame.withColumns({"stated_s": stated, "offset_s": offset})
    return frame.withColumn(
        "stated_s", F.when(F.col("stated_s").between(*_PLAUSIBLE_S), F.col("stated_s"))
    )


def unix_seconds(number: Column) -> Column:
    """Seconds from Unix seconds, milli-, micro- or nanoseconds, told apart by their size."""
    whole = F.when(number.between(_LEAST_UNIX_S, 9 * 10**18), number.cast("long"))
    seconds = F.when(whole < 10**11, whole)
    for per_second in (10**3, 10**6, 10**9):
        in_this_unit = whole < min(10**11 * per_second, 2**63 - 1)
        seconds = seconds.when(in_this_unit, F.call_function("div", whole, F.lit(per_second)))
    return seconds


def _parsed_text(frame: DataFrame, text: Column, form: TimeForm) -> DataFrame:
    """In steps, each a column, so that no pattern is matched twice."""
    frame = frame.withColumn("_text", F.trim(text))
    text = F.col("_text")
    is_plain = (F.length(text) == 19) & _has_at(text, {5: "-", 8: "-", 14: ":", 17: ":"})
    is_unix = F.lit(not form.compact) & ~is_plain & text.rlike(_UNIX)
    frame = frame.withColumns(
        {
            "_unix": F.when(is_unix, F.replace(text, F.lit(","), F.lit("."))),
            "_other": F.when(~is_plain & ~is_unix, _clock_and_offset_of(text, form)),
        }
    )
    offset = F.col("_other.offset_s")
    frame = frame.withColumn("_clock", F.when(is_plain, text).otherwise(F.col("_other.clock")))
    return frame.withColumns(
        {
            "stated_s": F.coalesce(
                wall_seconds(F.expr("try_cast(_clock AS timestamp_ntz)")),
                F.when(
                    F.col("_unix").isNotNull(),
                    unix_seconds(F.expr("try_cast(_unix AS decimal(22, 3))")),
                ),
            ),
            "offset_s": F.when(F.col("_unix").isNotNull(), 0).otherwise(offset),
        }
    ).drop("_text", "_unix", "_other", "_clock")


def _clock_and_offset_of(text: Column, form: TimeForm) -> Column:
    """Inside `zip_with`, Spark does not inline all this into one method too large to compile."""
    fields = F.regexp_replace(_with_iso_date(text, form), _ISO, "|$1|$2|$3|$4|$5|$6|$7|$8|$9")
    parts = F.array(F.split(F.upper(fields), r"\|"))
    return F.zip_with(parts, F.array(F.lit(0)), lambda groups, _: _clock_and_offset(groups))[0]


def _has_at(text: Column, marks: dict[int, str]) -> Column:
    found = F.lit(True)
    for position, mark in marks.items():
        found &= F.substring(text, position, 1) == mark
    return found


def _with_iso_date(text: Column, form: TimeForm) -> Column:
    """`text` with its date as year-month-day."""
    year_first = r"^(\d{4})[/.-](\d\d?)[/.-](\d\d?)"
    rewritten = (
        F.when(_has_at(text, {5: "-", 8: "-"}), text)
        .when(text.rlike(year_first), F.regexp_replace(text, year_first, "$1-$2-$3"))
        .when(
            text.rlike(COMPACT_DATE), F.regexp_replace(text, COMPACT_DATE + "[T_ ]?", "$1-$2-$3 ")
        )
        .when(F.lower(text).rlike(_MONTH), _from_month_name(F.lower(text)))
    )
    if form.date_order:
        order = {"dmy": "$3-$2-$1", "mdy": "$3-$1-$2", "ymd": "$1-$2-$3"}[form.date_order]
        rewritten = rewritten.otherwise(F.regexp_replace(text, NUMERIC_DATE, order))
    spaced = F.trim(F.translate(rewritten, "\u00a0\u202f", "  "))
    return F.regexp_replace(spaced, r"^(\d\d-\d\d?-\d\d?)(?!\d)", "20$1")


def _from_month_name(text: Column) -> Column:
    """From `3 Apr 2012`, `03-APR-12`, `April 3, 2012` or `Tue Apr 03 18:00:09 +0000 2012`."""
    text = F.regexp_replace(text, r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", "")
    text = F.regexp_replace(text, rf"^{_MONTH} +(\d\d?) (\d\d?:.*) (\d{{4}})$", "$4-$1-$2 $3")
    text = F.regexp_replace(text, rf"^{_MONTH} +(\d\d?),? (\d{{4}})", "$3-$1-$2")
    day_first = rf"^(\d\d?)[ ./-]*{_MONTH}[ /-]*(\d{{4}}|\d\d)[ :]?"
    text = F.regexp_replace(text, day_first, "$3-$2-$1 ")
    for number, month in enumerate(_MONTHS.split(), start=1):
        text = F.replace(text, F.lit(month), F.lit(str(number)))
    return text


def _clock_and_offset(parts: Column) -> Column:
    """From the groups of `_ISO`. Null for text that did not match it."""
    _, day, hour, minute, second, half, zone, sign, hours, minutes = (
        F.get(parts, index) for index in range(10)
    )

    def number(digits: Column) -> Column:
        return F.concat(F.lit("0"), digits).cast("int")

    matched = (F.size(parts) == 10) & (F.get(parts, 0) == "") & F.get(parts, 1).like("____-%")
    hour_of_day = F.when(half == "", number(hour)).when(
        number(hour) <= 12, number(hour) % 12 + F.when(half == "P", 12).otherwise(0)
    )
    time = [hour_of_day.cast("string"), F.lit(":"), F.lpad(minute, 2, "0"), F.lit(":")]
    clock = F.concat(day, F.lit(" "), *time, F.lpad(second, 2, "0"))
    lead_s = (number(hours) * 3600 + number(minutes) * 60) * F.when(sign == "-", -1).otherwise(1)
    offset_s = F.when((zone != "") | (sign != ""), lead_s)
    return F.when(matched, F.struct(clock.alias("clock"), offset_s.alias("offset_s")))


def to_instant_s(wall_s: Column, zone: str) -> Column:
    return (
        wall_s
        if zone == "UTC"
        else F.unix_seconds(F.to_utc_timestamp(F.timestamp_seconds(wall_s), zone))
    )


def to_wall_s(instant_s: Column, zone: str) -> Column:
    if zone == "UTC":
        return instant_s
    return F.unix_seconds(F.from_utc_timestamp(F.timestamp_seconds(instant_s), zone))
