"""Choosing the diary and the trajectory generator that the options name."""

from ditras_spark.base.model import Model
from ditras_spark.base.units import parse_minutes
from ditras_spark.calibration.diary import calibrated_diary
from ditras_spark.calibration.habits import Habits
from ditras_spark.generation.custom import CheckedDiary, CheckedTrajectory
from ditras_spark.generation.diaries.markov import learned_diary, random_diary, waiting_time_diary
from ditras_spark.generation.interface import DiaryGenerator, TrajectoryGenerator
from ditras_spark.generation.options import GenerateOptions
from ditras_spark.generation.territory import Territory
from ditras_spark.generation.trajectories.calibrated import calibrated_depr
from ditras_spark.generation.trajectories.depr import depr
from ditras_spark.generation.trajectories.latp import latp
from ditras_spark.generation.trajectories.swim import swim


def diary_generator(model: Model, options: GenerateOptions) -> DiaryGenerator:
    choice = options.diary_generator
    if callable(choice):
        return CheckedDiary(choice(model))
    if choice == "wt":
        return waiting_time_diary(model, options.wt_beta, parse_minutes(options.wt_cutoff))
    if choice == "rd":
        return random_diary(model)
    return learned_diary(model) if model.calibration is None else calibrated_diary(model)


def trajectory_generator(
    model: Model, territory: Territory, options: GenerateOptions
) -> TrajectoryGenerator:
    choice, top_k = options.trajectory_generator, options.top_k
    if callable(choice):
        return CheckedTrajectory(choice(territory), len(territory))
    if choice == "swim":
        return swim(territory, top_k=top_k, alpha=options.swim_alpha)
    if choice == "latp":
        return latp(territory, top_k=top_k, exponent=options.latp_exponent)
    if model.calibration is not None:
        return calibrated_depr(territory, _habits(model, options), top_k=top_k)
    exponent = options.distance_exponent
    return depr(territory, top_k=top_k, rho=options.rho, gamma=options.gamma, exponent=exponent)


def _habits(model: Model, options: GenerateOptions) -> Habits:
    """The fitted habits, except for the constants that the user gave."""
    given = options.model_fields_set & {"rho", "gamma", "distance_exponent"}
    return Habits.of(model).changed(**{name: getattr(options, name) for name in given})
