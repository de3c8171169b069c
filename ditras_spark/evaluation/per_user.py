"""The measures as lazy DataFrames, for analyses of your own. Their rows describe individuals.

`histograms.measure` counts the same values without building these tables.
"""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ditras_spark.base.dataset import Dataset
from ditras_spark.base.distance_columns import Position, distance_m
from ditras_spark.base.geometry import PLANE, Axes
from ditras_spark.base.slot_columns import wall_seconds


def trips(dataset: Dataset) -> DataFrame:
    """`user_id`, `origin_id`, `destination_id`, `time` and `distance_km` of each move.

    Two stays are a trip apart only if the first ends where the second starts, at `time`.
    """
    in_order = Window.partitionBy("user_id").orderBy("start_time")
    before = {name: F.lag(name).over(in_order) for name in dataset.stays.columns}
    first, second = dataset.axes
    metres = distance_m((before[first], before[second]), _position(dataset.axes), dataset.axes)
    steps = dataset.stays.select(
        "user_id",
        before["location_id"].alias("origin_id"),
        F.col("location_id").alias("destination_id"),
        F.col("start_time").alias("time"),
        (metres / 1000).alias("distance_km"),
        (before["end_time"] == F.col("start_time")).alias("unbroken"),
    )
    moved = F.col("origin_id") != F.col("destination_id")
    return steps.where(F.col("unbroken") & moved).drop("unbroken")


def stay_times(dataset: Dataset) -> DataFrame:
    """`user_id`, `location_id`, `start_time` and `hours` of each stay."""
    hours = (_stay_seconds() / 3600).alias("hours")
    return dataset.stays.select("user_id", "location_id", "start_time", hours)


def location_frequency(dataset: Dataset) -> DataFrame:
    """`user_id`, `location_id`, `rank` (from 1) and `frequency`, the user's share of time there."""
    by_time = Window.partitionBy("user_id").orderBy(F.desc("frequency"), "location_id")
    rank = F.row_number().over(by_time).alias("rank")
    return _places(dataset).select("user_id", "location_id", rank, "frequency")


def locations_per_user(dataset: Dataset) -> DataFrame:
    """`user_id` and the number of distinct `locations`."""
    return dataset.stays.groupBy("user_id").agg(F.count_distinct("location_id").alias("locations"))


def entropy(dataset: Dataset) -> DataFrame:
    """`user_id` and `entropy`: from 0 for one location to 1 for equal time at each.

    This has the minus sign that the paper's formula omits.
    """
    nats = F.sum(F.col("frequency") * F.log(1 / F.col("frequency")))
    most_nats = F.log(F.greatest(F.count("*"), F.lit(2)))
    return _places(dataset).groupBy("user_id").agg((nats / most_nats).alias("entropy"))


def radius_of_gyration(dataset: Dataset) -> DataFrame:
    """`user_id` and `radius_km`, the root mean square distance from the user's centre, by time."""
    km = distance_m(_centre(dataset.axes), _position(dataset.axes), dataset.axes) / 1000
    spread = _places(dataset).select("user_id", (F.col("frequency") * km**2).alias("km2"))
    radius_km = F.when(F.count("*") > 1, F.sqrt(F.sum("km2"))).otherwise(0.0)
    return spread.groupBy("user_id").agg(radius_km.alias("radius_km"))


def trips_per_day(dataset: Dataset) -> DataFrame:
    """`user_id`, `day` and `trips`, for each day on which the user was observed at all."""
    last_moment = F.col("end_time") - F.expr("INTERVAL 1 SECOND")
    days = F.sequence(F.col("start_time").cast("date"), last_moment.cast("date"))
    observed = dataset.stays.select("user_id", F.explode(days).alias("day"), F.lit(0).alias("n"))
    made = trips(dataset).select("user_id", F.col("time").cast("date"), F.lit(1))
    return observed.union(made).groupBy("user_id", "day").agg(F.sum("n").alias("trips"))


def trips_per_hour(dataset: Dataset) -> DataFrame:
    """`hour` of the day and the `trips` of all users in it, for the hours that have any."""
    hour = F.hour("time").alias("hour")
    return trips(dataset).groupBy(hour).agg(F.count("*").alias("trips"))


def visits_per_location(dataset: Dataset) -> DataFrame:
    """`location_id` and `visits`, the stays of all users there, for the locations that have any."""
    return dataset.stays.groupBy("location_id").agg(F.count("*").alias("visits"))


def _stay_seconds() -> Column:
    return wall_seconds(F.col("end_time")) - wall_seconds(F.col("start_time"))


def _position(axes: Axes) -> Position:
    return F.col(axes[0]), F.col(axes[1])


def _places(dataset: Dataset) -> DataFrame:
    """Each user's locations, with their coordinates and the `frequency`."""
    key = ["user_id", "location_id", *dataset.axes]
    by_place = dataset.stays.repartition("user_id").groupBy(*key)
    places = by_place.agg(F.sum(_stay_seconds()).alias("seconds"))
    return places.select(*key, (F.col("seconds") / _user_sum(F.col("seconds"))).alias("frequency"))


def _user_sum(value: Column) -> Column:
    return F.sum(value).over(Window.partitionBy("user_id"))


def _centre(axes: Axes) -> Position:
    """On the sphere the mean is taken in space, so that the date line does no harm."""
    weight = F.col("frequency")
    if axes == PLANE:
        return _user_sum(weight * F.col("x")), _user_sum(weight * F.col("y"))
    lat, lon = F.radians("lat"), F.radians("lon")
    unit = (F.cos(lat) * F.cos(lon), F.cos(lat) * F.sin(lon), F.sin(lat))
    x, y, z = (_user_sum(weight * part) for part in unit)
    return F.degrees(F.atan2(z, F.hypot(x, y))), F.degrees(F.atan2(y, x))
