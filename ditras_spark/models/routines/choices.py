"""The choices of a life, and the one way in which each is drawn, recorded or scored."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from ditras_spark.base.units import Clock
from ditras_spark.core.gravity import Proposals, draw_by_scan, new_proposals
from ditras_spark.core.gravity_tree import NOWHERE
from ditras_spark.core.jit import inlined_subroutine, subroutine
from ditras_spark.core.random import open_draw, uniform
from ditras_spark.models.routines.geography import Geography
from ditras_spark.models.routines.inputs import (
    CHOICES,
    LEAVING,
    TO_SECOND,
    ElsewhereInputs,
    FamiliarInputs,
    SecondInputs,
    SlotInputs,
    StayInputs,
)
from ditras_spark.models.routines.memory import Memory, Visits, new_memory
from ditras_spark.models.routines.network import (
    Floats32,
    HeldInputs,
    Inputs,
    PackedNetwork,
    Units,
    deep_scores,
    hold,
    hold_deep,
    score_of,
    with_lane,
    with_values,
)
from ditras_spark.models.routines.structs import (
    Records,
    Row,
    Struct,
    aligned_zeros,
    either,
    first_of,
    row_of,
)
from ditras_spark.models.routines.traits import HABIT_COUNT, Anchor
from ditras_spark.models.routines.vectors import (
    LANES,
    Lanes,
    as_lanes,
    highest_of,
    lane_numbers,
    load_lanes,
    store_vector,
    sum_of,
)

# What a run is for. One that is `MEASURING` only counts habits.
GENERATING, SCORING, MEASURING, RECORDING = range(4)

# Purposes of draws. A choice's own number is that of its outcome, and `CANDIDATES` is added to it.
CANDIDATES = len(CHOICES)
SAMPLING, SHARING, TRAITS_DRAW, HOME_DRAW = range(2 * len(CHOICES), 2 * len(CHOICES) + 4)
EMPLOYMENT_DRAW, JOB_OFFER, JOB_LUCK, SUBSTITUTING, ATTRACTING = range(HOME_DRAW + 1, HOME_DRAW + 6)

MOST_OPTIONS = 100
CATEGORIES_A_SLOT = 3
_FEW_OPTIONS = 5  # of a table. They are scored sooner one by one than with all its lanes.
_SLOT_INPUTS = len(SlotInputs.names)
_TABLES = math.ceil(MOST_OPTIONS / LANES)
_OPTION_INPUTS = either(
    familiar=FamiliarInputs.dtype, elsewhere=ElsewhereInputs.dtype, second=SecondInputs.dtype
)


class Options(Struct):
    """An option's offset is added to its score: it undoes how often a proposal gives it."""

    count: int
    locations: Annotated[Row, row_of(int, MOST_OPTIONS)]
    columns: Annotated[Row, row_of(int, MOST_OPTIONS)]  # its table × `LANES`, plus its lane
    offsets: Annotated[Row, row_of(np.float32, _TABLES * LANES)]
    weights: Annotated[Row, row_of(np.float32, _TABLES * LANES)]
    inputs: Annotated[Row, row_of(_OPTION_INPUTS, _TABLES)]


class Candidates(Struct):
    """What is looked up of `LANES` locations, to work out their inputs and their offsets."""

    offsets_m: Annotated[Row, row_of(Lanes, 3)]
    visits: Visits
    relevance_share: Lanes
    factor: Lanes


class Chooser(Struct):
    """What holds for a run, and the working memory of its choices."""

    task: int
    recorded_choice: int
    kept_shares: Annotated[Row, row_of(float, 2)]  # of staying, and of any other outcome
    least_chances: Annotated[Row, row_of(float, len(CHOICES))]  # that a score counts
    recorded_rows: int
    recorded_options: int
    person: int
    key: np.uint64
    stream: Annotated[Row, row_of(np.uint64, 1)]
    # `slots` and `categories` describe the life's slots between these. `lane` is this slot's.
    described_from: int
    described_until: int
    lane: int
    stay: Annotated[Any, either(here=StayInputs.dtype, anchor=Anchor.dtype["traits"])]
    slots: SlotInputs
    categories: Annotated[Row, row_of(Lanes, CATEGORIES_A_SLOT)]
    of_traits: Annotated[Row, row_of(Units, len(CHOICES))]
    leaving_of_stay: Units
    held_for_leaving: HeldInputs
    held: HeldInputs
    shared: Units  # by all options
    candidates: Candidates
    familiar: Options
    others: Options


class Example(Struct):
    user: int
    chosen: int  # for leaving, 1 if the user left and 0 if not
    first_option: int
    options: int
    categories: Annotated[Row, row_of(int, CATEGORIES_A_SLOT)]


class Outcome(Struct):
    """Of a real user."""

    habit_shares: Annotated[Row, row_of(float, HABIT_COUNT)]
    log_likelihood: Annotated[Row, row_of(float, len(CHOICES))]
    rare: Annotated[Row, row_of(int, len(CHOICES))]  # how many fell below their least chance


class ReplayBuffer(NamedTuple):
    """What a replay notes of real users: their outcomes, and training examples."""

    outcomes: Records
    rows: Records
    situations: Floats32  # rows × the inputs of the stay and the slot
    inputs: Floats32  # options × their inputs
    offsets: Floats32


class Work(NamedTuple):
    """One thread's working memory, and what its agents share."""

    chooser: Any  # a `Chooser`
    memory: Memory
    proposals: Proposals
    recorded: ReplayBuffer
    networks: Row
    geography: Geography


def new_replay_buffer(
    users: int = 0, inputs: Inputs = CHOICES["leaving"], rows: int = 0, options: int = 0
) -> ReplayBuffer:
    return ReplayBuffer(
        np.zeros(users, Outcome.dtype),
        np.zeros(rows, Example.dtype),
        np.empty((rows, len(inputs.stay + inputs.slot)), np.float32),
        np.empty((options, len(inputs.option)), np.float32),
        np.empty(options, np.float32),
    )


def new_work(
    geography: Geography, networks: Records | None, clock: Clock, task: int, recorded: ReplayBuffer
) -> Work:
    """Only generating and scoring need `networks`."""
    chooser = aligned_zeros((), Chooser.dtype)
    chooser["task"] = task
    chooser["others"]["columns"] = range(MOST_OPTIONS)
    memory = new_memory(len(geography.area), clock, geography.table.decay.offset_m)
    if networks is None:
        networks = aligned_zeros(len(CHOICES), PackedNetwork.dtype)
    return Work(chooser, memory, new_proposals(MOST_OPTIONS), recorded, networks, geography)


@inlined_subroutine
def records(chooser: Chooser, choice: int) -> bool:
    return chooser.task == RECORDING and chooser.recorded_choice == choice


@inlined_subroutine
def is_weighed(chooser: Chooser, choice: int, moment: int, given: int, stays: bool) -> bool:
    """Whether the options have to be described, which a run that records does for a sample."""
    if chooser.task == GENERATING:
        return given == NOWHERE
    if chooser.task == SCORING:
        return choice < TO_SECOND
    if not records(chooser, choice):
        return False
    open_draw(chooser.stream, chooser.key, moment, SAMPLING)
    return uniform(chooser.stream) < chooser.kept_shares[0 if stays else 1]


@subroutine
def take_in_traits(work: Work, choice: int, traits: Any) -> None:
    network = work.networks[choice]
    work.chooser.of_traits[choice] = with_values(network.bias, network.traits, traits.values)


@inlined_subroutine
def _of_stay(work: Work, choice: int) -> Units:
    chooser = work.chooser
    return with_values(chooser.of_traits[choice], work.networks[choice].stay, chooser.stay.values)


@inlined_subroutine
def take_in_stay(work: Work) -> None:
    work.chooser.leaving_of_stay = _of_stay(work, LEAVING)


@inlined_subroutine
def take_in_slots(work: Work) -> None:
    hold(work.networks[LEAVING].slot, work.chooser.slots.values, work.chooser.held_for_leaving)


@inlined_subroutine
def _with_slot(start: Units, chooser: Chooser, network: PackedNetwork, held: HeldInputs) -> Units:
    units = with_lane(start, network.slot, held, chooser.lane)
    for index in range(CATEGORIES_A_SLOT):
        units += network.categories[int(chooser.categories[index, chooser.lane])]
    return units


@inlined_subroutine
def leaves(work: Work, moment: int, left: bool) -> bool:
    """Whether an agent leaves. For a real user that is `left`."""
    chooser = work.chooser
    if chooser.task == RECORDING:
        chooser.others.count = 1
        chooser.others.offsets[0] = math.log(chooser.kept_shares[1] / chooser.kept_shares[0])
        _record(work, chooser.others, int(left))
        return left
    network = work.networks[LEAVING]
    held = chooser.held_for_leaving
    units = _with_slot(chooser.leaving_of_stay, chooser, network, held)
    odds_of_staying = math.exp(-score_of(network, units) - held.scores[chooser.lane])
    if chooser.task == SCORING:
        chance = 1 / (1.0 + odds_of_staying)
        _score(work, LEAVING, chance if left else 1 - chance)
        return left
    open_draw(chooser.stream, chooser.key, moment, LEAVING)
    return uniform(chooser.stream) * (1.0 + odds_of_staying) < 1


@subroutine
def choose(work: Work, choice: int, moment: int, options: Options, actual: int) -> int:
    """The option that an agent takes, or `NOWHERE` if it has none. A real user takes `actual`."""
    chooser = work.chooser
    if chooser.task == RECORDING:
        _record(work, options, actual)
        return actual
    _put_scores(work, choice, options)
    total = _turn_into_weights(options)
    if chooser.task == SCORING:
        _score(work, choice, options.weights[actual] / total)
        return actual
    open_draw(chooser.stream, chooser.key, moment, choice)
    return draw_option(chooser, options)


@inlined_subroutine
def draw_option(chooser: Chooser, options: Options) -> int:
    return draw_by_scan(first_of(options.weights, options.count), chooser.stream)


@inlined_subroutine
def _put_scores(work: Work, choice: int, options: Options) -> None:
    """Into `weights`. The slot's shallow inputs would add the same to each, and are left out."""
    chooser = work.chooser
    network = work.networks[choice]
    held = chooser.held
    hold_deep(network.slot, chooser.slots.values, held)
    chooser.shared = _with_slot(_of_stay(work, choice), chooser, network, held)
    first = 0
    while first < options.count:
        table = options.columns[first] // LANES
        end = first + 1
        while end < options.count and options.columns[end] < (table + 1) * LANES:
            end += 1
        hold(network.option, options.inputs[table].values, held)
        are_many = end - first > _FEW_OPTIONS
        if are_many:
            held.scores += deep_scores(chooser.shared, network, held)
        for option in range(first, end):
            lane = options.columns[option] % LANES
            options.weights[option] = held.scores[lane]
            if not are_many:
                units = with_lane(chooser.shared, network.option, held, lane)
                options.weights[option] += score_of(network, units)
        first = end


@inlined_subroutine
def _turn_into_weights(options: Options) -> float:
    """The softmax of scores and offsets, but for its divisor, which is returned."""
    highest = as_lanes(-np.inf)
    for first in range(0, options.count, LANES):
        scores = load_lanes(options.weights, first) + load_lanes(options.offsets, first)
        scores = np.where(lane_numbers() < options.count - first, scores, -np.inf)
        store_vector(options.weights, first, scores)
        highest = np.maximum(scores, highest)
    total = as_lanes(0)
    for first in range(0, options.count, LANES):
        weights = np.exp(load_lanes(options.weights, first) - highest_of(highest))
        store_vector(options.weights, first, weights)
        total += weights
    return sum_of(total)


@subroutine
def _record(work: Work, options: Options, chosen: int) -> None:
    """What does not fit in the buffer is left out."""
    chooser = work.chooser
    recorded = work.recorded
    number = chooser.recorded_rows
    first = chooser.recorded_options
    if number == len(recorded.situations) or first + options.count > len(recorded.offsets):
        return
    row = recorded.rows[number]
    row.user = chooser.person
    row.chosen = chosen
    row.first_option = first
    row.options = options.count
    for index in range(CATEGORIES_A_SLOT):
        row.categories[index] = chooser.categories[index, chooser.lane]
    situation = recorded.situations[number]
    of_slot = _SLOT_INPUTS if chooser.recorded_choice < TO_SECOND else 0
    of_stay = len(situation) - of_slot
    for index in range(of_stay):
        situation[index] = chooser.stay.values[index]
    for index in range(of_slot):
        situation[of_stay + index] = chooser.slots.values[index, chooser.lane]
    for option in range(options.count):
        recorded.offsets[first + option] = options.offsets[option]
        table, lane = divmod(options.columns[option], LANES)
        inputs = recorded.inputs[first + option]
        for index in range(len(inputs)):
            inputs[index] = options.inputs[table].values[index, lane]
    chooser.recorded_rows += 1
    chooser.recorded_options += options.count


@subroutine
def _score(work: Work, choice: int, chance: float) -> None:
    least = work.chooser.least_chances[choice]
    outcome = work.recorded.outcomes[work.chooser.person]
    is_rare = not chance >= least
    outcome.log_likelihood[choice] += math.log(least if is_rare else chance)
    outcome.rare[choice] += is_rare
