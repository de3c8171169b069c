"""Times in any usual form, as Spark expressions that ignore the session's zone and locale.

A time is read as `stated_s`, the seconds from 1970 to what its clock showed, and `offset_s`, that
clock's lead over UTC where the time says so.
"""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DateType, NumericType, TimestampNTZType, TimestampType

from ditras_spark.base.slot_columns import wall_seconds
from ditras_spark.base.units import DAY_S
from ditras_spark.ingest.parse import time_formats as formats
from ditras_spark.ingest.parse.time_formats import NUMERIC_DATE, UNIX
from ditras_spark.ingest.sniff.time_forms import TimeForm
from ditras_spark.ingest.sources.record_table import as_text

# Outside 1900 to 2200 a date is a placeholder or a slip.
_PLAUSIBLE_S = (-2_208_988_800, 7_258_118_400)
_LEAST_UNIX_S = 10**8  # smaller numbers count from something other than 1970
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH = rf"({_MONTHS.replace(' ', '|')})[a-z]*\.?"
_BASIC_ISO_DATE = r"^((?:19|20)\d\d)(\d\d)(\d\d)[T_ ]"
_FIELD = r"(?::(?=\d(?!\d))|[:.]?(?=\d\d))(\d\d?+)"  # one digit only after a colon
_ISO = (
    rf"(?i)^(\d{{4}}-\d\d?-\d\d?)(?:(?:T|_|,? +)(\d\d?+)(?:{_FIELD}(?:{_FIELD}(?:[.,:]?\d+)?)?)?"
    r" ?(?:([AP])\.?M\.?)? ?(Z|UTC|GMT)?(?:([+-])(\d\d?):?(\d\d)?)?(?: UTC|\[[\w/+-]+\])?)?$"
)


def with_stated_time(frame: DataFrame, column: str, form: TimeForm) -> DataFrame:
    """Adds `stated_s`, null if the time is unreadable, and `offset_s`, null if it states none.

    `is_unzoned` marks an instant that does not say what a clock showed, such as Unix time.
    """
    kind, value, unstated = frame.schema[column].dataType, F.col(column), F.lit(None).cast("long")
    if isinstance(kind, TimestampNTZType):
        stated, offset, unzoned = wall_seconds(value), unstated, F.lit(False)
    elif isinstance(kind, DateType):
        stated, offset, unzoned = F.unix_date(value).cast("long") * DAY_S, unstated, F.lit(False)
    elif isinstance(kind, TimestampType):
        stated, offset, unzoned = F.unix_seconds(value), F.lit(0), F.lit(True)
    elif isinstance(kind, NumericType) and form.digits.startswith(UNIX):
        stated, offset, unzoned = _number_seconds(value, form.digits), F.lit(0), F.lit(True)
    else:
        frame = _parsed_text(frame, as_text(value, kind), form)
        stated, offset, unzoned = map(F.col, ("stated_s", "offset_s", "is_unzoned"))
    frame = frame.withColumns({"stated_s": stated, "offset_s": offset, "is_unzoned": unzoned})
    return frame.withColumn(
        "stated_s", F.when(F.col("stated_s").between(*_PLAUSIBLE_S), F.col("stated_s"))
    )


def with_time_of_day(frame: DataFrame, column: str, form: TimeForm) -> DataFrame:
    """`with_stated_time` for a time of day: `stated_s` counts from midnight."""
    text = F.trim(as_text(F.col(column), frame.schema[column].dataType))
    clock = text if form.is_plain else F.regexp_replace(text, formats.NO_DATE, "")
    clock_format = form.clock
    is_number = ~text.contains(":") & text.rlike(formats.CLOCK_NUMBER)
    if clock_format in formats.CLOCK_DIGITS or clock_format in formats.CLOCK_UNITS_S:
        seconds = F.when(is_number, _clock_seconds(F.translate(text, ",", "."), clock_format))
        clock = F.when(~is_number, clock)
    else:
        seconds = F.lit(None).cast("long")
        clock = _rewritten(clock, clock_format) if clock_format else F.when(~is_number, clock)
    frame = frame.withColumn("_iso", F.concat(F.lit("1970-01-01 "), clock))
    day_end = F.when(text.isin("24:00", "24:00:00"), DAY_S)
    frame = _parsed_text(frame, F.col("_iso"), TimeForm(digits="", is_plain=form.is_plain))
    return frame.withColumn("stated_s", F.coalesce(day_end, seconds, "stated_s"))


def _clock_seconds(text: Column, clock_format: str) -> Column:
    number = text.cast("double")
    if clock_format in formats.CLOCK_UNITS_S:
        seconds = F.round(number * formats.CLOCK_UNITS_S[clock_format])
        return F.when(seconds <= DAY_S, seconds.cast("long"))
    digits = formats.CLOCK_DIGITS[clock_format]
    hhmmss = F.floor(number * 10 ** (9 - digits) / 1000)
    hour, minute, second = F.floor(hhmmss / 10_000), F.floor(hhmmss / 100) % 100, hhmmss % 100
    fits = F.length(F.substring_index(text, ".", 1)) <= digits
    fits &= (number % 1 == 0) | F.lit(digits == 6)
    is_valid = (minute < 60) & (second < 60) & (hhmmss <= 240_000)
    return F.when(fits, F.when(is_valid, hour * 3600 + minute * 60 + second))


def _number_seconds(number: Column, name: str) -> Column:
    if name == UNIX:
        return unix_seconds(number)
    if name in formats.SERIAL_DAYS_TO_1970:
        days = number.cast("double") - formats.SERIAL_DAYS_TO_1970[name]
        return F.round(days * DAY_S).cast("long")
    whole = F.when(number.between(0, 9 * 10**18), number.cast("long"))
    return F.call_function("div", whole, F.lit(formats.UNIX_UNITS_PER_S[name]))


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
    frame = frame.withColumn("_text", _as_usual_text(F.trim(text), form))
    text, is_unix = F.col("_text"), form.digits.startswith(UNIX)
    has_seconds = (F.length(text) == 19) & _has_at(text, {14: ":", 17: ":"})
    is_plain = (has_seconds | (F.length(text) == 10)) & _has_at(text, {5: "-", 8: "-"})
    is_counted = is_unix or form.digits in formats.SERIAL_DAYS_TO_1970
    any_count = r"^\d{1,19}([.,]\d*)?$|" * (form.digits in formats.UNIX_UNITS_PER_S)
    pattern = any_count + formats.UNIX_NUMBER if is_unix else formats.SERIAL_NUMBER
    is_number = F.lit(is_counted) & ~is_plain & text.rlike(pattern)
    other = (
        F.expr("CAST(NULL AS struct<clock: string, offset_s: int>)")
        if form.is_plain
        else F.when(~is_plain & ~is_number, _clock_and_offset_of(text, form))
    )
    frame = frame.withColumns(
        {
            "_number": F.when(is_number, F.replace(text, F.lit(","), F.lit("."))),
            "_other": other,
        }
    )
    frame = frame.withColumn("_clock", F.when(is_plain, text).otherwise(F.col("_other.clock")))
    stated = wall_seconds(F.expr("try_cast(_clock AS timestamp_ntz)"))
    if is_counted:
        number = F.expr("try_cast(_number AS decimal(28, 9))")
        counted = F.when(F.col("_number").isNotNull(), _number_seconds(number, form.digits))
        stated = F.coalesce(stated, counted)
    is_unzoned = F.col("_number").isNotNull() & F.lit(is_unix)
    offset = F.when(is_unzoned, 0).otherwise(F.col("_other.offset_s"))
    parsed = frame.withColumns({"stated_s": stated, "offset_s": offset, "is_unzoned": is_unzoned})
    return parsed.drop("_text", "_number", "_other", "_clock")


def _as_usual_text(text: Column, form: TimeForm) -> Column:
    """Rewrites a stated or a compact format into one that needs no telling."""
    if form.clock_digits:
        clock = F.regexp_extract(text, formats.DATE_AND_DIGITS, 2)
        padded = F.concat(
            F.regexp_extract(text, formats.DATE_AND_DIGITS, 1),
            F.lpad(clock, form.clock_digits, "0"),
        )
        text = F.when(clock == "", text).when(F.length(clock) <= form.clock_digits, padded)
    if not form.pattern and form.digits not in formats.COMPACT_ORDERS:
        return text
    text = F.regexp_replace(text, r"^(\d+)\.0+$", "$1")  # by way of a float
    if form.pattern:
        text = _rewritten(text, form.pattern)
    else:
        text = F.trim(F.regexp_replace(text, *formats.compact_rewrite(form.digits)))
    starts_with_short_year = "%y" in form.pattern + form.digits and "%b" not in form.pattern
    return _with_century(text) if starts_with_short_year else text


def _rewritten(text: Column, pattern: str) -> Column:
    rewrite = formats.pattern_rewrite(pattern)
    return F.when(text.rlike(rewrite.pattern), F.regexp_replace(text, *rewrite))


def _with_century(text: Column) -> Column:
    for year, start in ((r"[7-9]\d", "19"), (r"\d\d", "20"), (r"\d", "200")):
        text = F.regexp_replace(text, rf"^({year}-\d\d?-\d\d?)(?!\d)", f"{start}$1")
    return text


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
        .when(text.rlike(_BASIC_ISO_DATE), F.regexp_replace(text, _BASIC_ISO_DATE, "$1-$2-$3 "))
        .when(F.lower(text).rlike(_MONTH), _from_month_name(F.lower(text)))
    )
    if form.date_order:
        order = {"dmy": "$3-$2-$1", "mdy": "$3-$1-$2", "ymd": "$1-$2-$3"}[form.date_order]
        rewritten = rewritten.otherwise(F.regexp_replace(text, NUMERIC_DATE, order))
    return _with_century(F.trim(F.translate(rewritten, "\u00a0\u202f", "  ")))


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


def to_instant_s(wall_s: Column, zone: str | Column) -> Column:
    if isinstance(zone, str) and zone == "UTC":
        return wall_s
    return F.unix_seconds(F.to_utc_timestamp(F.timestamp_seconds(wall_s), zone))


def to_wall_s(instant_s: Column, zone: str | Column) -> Column:
    if isinstance(zone, str) and zone == "UTC":
        return instant_s
    return F.unix_seconds(F.from_utc_timestamp(F.timestamp_seconds(instant_s), zone))
