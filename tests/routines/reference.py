"""A plain, slow simulator of routines, to hold the kernels against.

It keeps nothing but the list of an agent's stays, and counts everything anew in each slot. Of the
product it uses only the keyed random numbers. Its agents know at most `FAMILIAR` places, and are
told where each new one lies.
"""

import math
from collections import Counter
from datetime import timedelta

import numpy as np

from ditras_spark.core.random import new_stream, open_draw, uniform
from ditras_spark.models.routines.inputs import LEAVING, TO_FAMILIAR
from ditras_spark.models.routines.memory import FAMILIAR
from ditras_spark.models.routines.traits import HABITS, TRAITS
from tests.routines import formulas
from tests.routines.formulas import NOWHERE, Inputs, log_km

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def with_counters(*names):
    fields = Inputs()
    fields.update({name: Counter() for name in names})
    return fields


def new_place():
    by_time = "slots_by_hour", "slots_by_weekday", "arrivals_by_hour", "departures_by_hour"
    place = with_counters(*by_time, "chances_by_weekday", "trips_to")
    place.visits = Inputs()
    place.visits.last_slot = -(2**40)
    return place


def whole_slots(life, hours):
    """As minutes."""
    return math.floor(60 * hours / life.slot_minutes + 0.5) * life.slot_minutes


def schedule(life, place, hour, stay, stay_spread, mean_stay, punctuality):
    place.start_minute = whole_slots(life, 3 + hour)
    place.stay_minutes = whole_slots(life, math.exp(stay))
    place.log_stay = stay
    place.steadiness = 1 / (1 + 4 * max(stay_spread, 0))
    place.mean_stay_slots = math.exp(mean_stay) * 60 / life.slot_minutes
    place.punctuality = punctuality


def schedule_second(life, place):
    own = life.traits
    hours = (own[f"second_{name}"] for name in ("hour", "stay", "stay_spread", "mean_stay"))
    schedule(life, place, *hours, own.punctuality)
    place.visits_per_slot = own.second_share * (1 - own.home_share) / place.mean_stay_slots
    place.chances_by_weekday = [own[f"second_on_{day}"] for day in WEEKDAYS]


def schedule_further(life, place, own):
    schedule(life, place, own.hour, own.stay, own.stay_spread, own.mean_stay, own.punctuality)
    place.visits_per_slot = math.exp(own.visits) / (7 * life.day_slots)
    usual = min(int(own.weekday + 0.5), 6)
    rest = 1 - own.weekday_share
    on_weekend = np.clip(own.weekend_share - own.weekday_share * (usual >= 5), 0, rest)
    shares = {usual: own.weekday_share}
    for days, share in (({0, 1, 2, 3, 4}, rest - on_weekend), ({5, 6}, on_weekend)):
        shares |= dict.fromkeys(days - {usual}, share / len(days - {usual}))
    place.chances_by_weekday = [min(shares[day] * math.exp(own.visits), 1) for day in range(7)]


class Agent:
    def __init__(self, lives, person, start_slot, slots):
        self.lives = lives
        self.person = np.array([person]).view(np.recarray)[0]
        self.start_slot = start_slot
        self.slots = slots
        self.by_slot = []
        self.habit_counts = Counter()
        self.stay_inputs = None

    def metres(self, first, second):
        points = self.lives.geography.table.tree.points
        return math.dist(points[first], points[second])

    def time(self, step):
        return self.lives.clock.start_of(self.start_slot + step)

    def remembered(self):
        """The agent's memory as the next slot begins."""
        clock, own, seen = self.lives.clock, self.person.traits, self.by_slot
        life = with_counters(
            "slots_by_hour", "slots_by_weekday", "trips_by_hour", "habit_shortfalls"
        )
        life.places = [new_place() for _ in range(FAMILIAR)]
        life.here = life.before = 0
        life.a_day_ago, life.a_week_ago = Inputs(), Inputs()
        now = self.time(len(seen))
        life.slot_minutes = clock.slot_minutes
        life.day_slots = clock.slots_per_day
        life.slot = self.start_slot + len(seen)
        life.minute = (now - clock.start_of(0) + timedelta(days=3)) // timedelta(minutes=1)
        life.hour = now.hour
        life.weekday = now.weekday()
        life.short_trip_m2 = (1.01 * self.lives.parameters.offset_m) ** 2
        life.traits = Inputs()
        life.traits.update(zip(TRAITS, own.values.tolist(), strict=True))
        life.trips_per_slot = math.exp(own.trip_rate) * clock.slot_minutes / 60
        life.leaving_minute = whole_slots(life, 3 + own.leaving_hour)
        life.returning_minute = whole_slots(life, 3 + own.returning_hour)
        first_part = TRAITS.index("home_at_night")
        life.home_by_part = own.values[first_part : first_part + 4]
        for earlier, days in ((life.a_day_ago, 1), (life.a_week_ago, 7)):
            padded = [NOWHERE] * (days * clock.slots_per_day + 1) + seen
            earlier.origin, earlier.location = padded[len(seen) : len(seen) + 2]
            pair = {earlier.origin, earlier.location}
            earlier.has_moved = len(pair) == 2 and NOWHERE not in pair
        self._add_places(life)
        self._add_slots(life)
        self._add_stays(life)
        self._add_shortfalls(life)
        return life

    def _add_places(self, life):
        person = self.person
        fixed = [anchor.location for anchor in person.anchors[: person.anchor_count]]
        self.known = list(dict.fromkeys([person.home, *fixed, *self.by_slot]))
        assert len(self.known) <= FAMILIAR
        life.known = life.familiar = len(self.known)
        life.anchors = len(fixed)
        for place, location in zip(life.places, self.known, strict=False):
            place.location = location
            place.from_home_km = log_km(self.metres(person.home, location))
            place.is_anchor = location in fixed
        if fixed:
            schedule_second(life, life.places[1])
        for rank in range(1, len(fixed)):
            schedule_further(life, life.places[rank + 1], person.anchors[rank].traits)

    def _add_slots(self, life):
        life.slots = len(self.by_slot)
        life.left_home = self.start_slot
        for step, location in enumerate(self.by_slot):
            place, time = life.places[self.known.index(location)], self.time(step)
            for counts in (life, place):
                counts.slots_by_hour[time.hour] += 1
                counts.slots_by_weekday[time.weekday()] += 1
            place.visits.slots += 1
            place.visits.last_slot = self.start_slot + step
            if location == self.person.home:
                life.left_home = self.start_slot + step + 1

    def _add_stays(self, life):
        seen = self.by_slot
        arrivals = [step for step in range(len(seen)) if step == 0 or seen[step] != seen[step - 1]]
        life.arrived = life.previous_arrival = self.start_slot
        life.longest_km = life.last_trip_km = log_km(0)
        for step in arrivals:
            number, time = self.known.index(seen[step]), self.time(step)
            origin, place = life.places[life.here], life.places[number]
            if step:
                life.last_trip_km = log_km(self.metres(origin.location, place.location))
                life.trips += 1
                life.trips_today += time.date() == self.time(len(seen)).date()
                life.trips_by_hour[time.hour] += 1
                life.trip_km += life.last_trip_km
                life.longest_km = max(life.longest_km, life.last_trip_km)
                origin.departures_by_hour[time.hour] += 1
                origin.trips_to[number] += 1
            life.stays += 1
            life.stays_away += number > 0
            life.from_home_km += place.from_home_km * (number > 0)
            place.visits.stays += 1
            place.visits.last_arrival = self.start_slot + step
            place.arrivals_by_hour[time.hour] += 1
            life.before, life.here = life.here, number
            life.previous_arrival, life.arrived = life.arrived, self.start_slot + step

    def _add_shortfalls(self, life):
        """As of the last arrival."""
        own, day = life.traits, life.day_slots
        if not self.by_slot:
            for place in life.places[1 : life.anchors + 1]:
                share = place.visits_per_slot / life.trips_per_slot
                life.from_home_shortfall += share * (own.from_home_km - place.from_home_km)
            return
        places_due = (life.stays + 2.0) ** own.exploring
        life.new_places_due = (places_due - life.known) / places_due**0.5
        life.trip_km_shortfall = (own.trip_km * life.trips - life.trip_km) / (life.trips + 4) ** 0.5
        owed_km = own.from_home_km * life.stays_away - life.from_home_km
        life.from_home_shortfall = owed_km / (life.stays_away + 4) ** 0.5
        before = self.by_slot[: life.arrived - self.start_slot]
        away = [step for step, location in enumerate(before) if location != self.person.home]
        days = (before[step - day : step + 1] for step in away if step >= day)
        repeated = sum(slots[0] == slots[-1] and len(set(slots)) > 1 for slots in days)
        due = own.repeated_time * len(away) * 24 / day
        life.repeats_shortfall = (due - repeated * 24 / day) / (due + 1) ** 0.5
        for name in HABITS:
            due = own[name] * life.trips
            life.habit_shortfalls[name] = (due - self.habit_counts[name]) / (due + 1) ** 0.5

    def score(self, choice, blocks):
        """`blocks` has each input's value by block and name."""
        network = self.lives.parameters.networks[choice]
        values = [blocks[block][name] for block, name in (one.split(".") for one in network.inputs)]
        units = network.bias + np.clip(values, network.lowest, network.highest) @ network.weights
        return float(network.output @ np.append(units[0], np.maximum(units[1:], 0)))

    def situation(self, life):
        if self.stay_inputs is None or life.slot - life.arrived == 1:
            self.stay_inputs = Inputs()
            formulas.describe_stay(life, self.stay_inputs)
        slot = formulas.slot_inputs(life, not self.by_slot, len(self.by_slot) == self.slots - 1)
        hours = max(life.slot - life.arrived, 1) * life.slot_minutes / 60
        now = self.time(len(self.by_slot))
        length = min(max(math.floor(2 * math.log2(hours) + 3.01), 0), 19)
        marked = Counter([f"hour_{now.hour}", f"{now:%a}".lower(), f"length_{length}"])
        return {
            "traits": life.traits,
            "stay": self.stay_inputs,
            "slot": slot,
            "categories": marked,
        }

    def number(self, purpose):
        stream = new_stream()
        open_draw(stream, np.uint64(self.person.key), self.start_slot + len(self.by_slot), purpose)
        return uniform(stream)

    def chances_of_places(self, life, blocks):
        """By location, with None for any new one."""
        scores = {}
        for number, location in [(None, None), *enumerate(self.known)]:
            inputs = Inputs()
            if location is None:
                formulas.describe_unfamiliar(life, True, inputs)
            elif number != life.here or not self.by_slot:
                metres = self.metres(self.known[life.here], location)
                inputs = formulas.return_inputs(life, number, metres)
            else:
                continue
            scores[location] = self.score("familiar", blocks | {"option": inputs})
        weights = np.exp(np.array([*scores.values()]) - max(scores.values()))
        return dict(zip(scores, weights / weights.sum(), strict=True))

    def live_slot(self, new_location):
        """Returns the logarithm of the chance of leaving, or of staying."""
        life = self.remembered()
        blocks = self.situation(life)
        chance = 1 / (1 + math.exp(-self.score("leaving", blocks))) if self.by_slot else 1.0
        if self.number(LEAVING) >= chance:
            self.by_slot.append(self.by_slot[-1])
            return math.log(1 - chance)
        chances = self.chances_of_places(life, blocks)
        chosen = [*chances][
            np.searchsorted(np.cumsum([*chances.values()]), self.number(TO_FAMILIAR))
        ]
        if chosen is None:
            assert new_location not in self.known
            chosen = new_location
        if self.by_slot:
            self._count_habits(life, chosen)
        self.by_slot.append(chosen)
        return math.log(chance)

    def _count_habits(self, life, location):
        marks = Inputs()
        visits = Inputs()
        formulas.mark_timing(life, marks)
        if location in self.known:
            formulas.mark_return(life, self.known.index(location), marks)
            visits = life.places[self.known.index(location)].visits
        formulas.mark_place(life, visits, self.metres(self.by_slot[-1], location) ** 2, marks)
        self.habit_counts.update({name: float(mark) for name, mark in marks.items()})
