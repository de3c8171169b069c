"""Which kind of model a stored one is, and which kind the options ask to learn."""

from ditras_spark.base.model import Model
from ditras_spark.models.ditras.family import Ditras
from ditras_spark.models.family import ChainFamily, JointFamily
from ditras_spark.models.friends.family import RoutinesWithFriends
from ditras_spark.models.legacy.calibrated.family import Calibrated
from ditras_spark.models.legacy.private.family import Private
from ditras_spark.models.options import LearnOptions
from ditras_spark.models.routines.family import Routines

Family = ChainFamily | JointFamily


def family_of(model: Model) -> Family:
    if model.calibration is None:
        return Ditras()
    if model.has_friends:
        return RoutinesWithFriends()
    return Routines() if model.has_routines else Calibrated()


def family_to_learn(options: LearnOptions) -> Family:
    if options.epsilon is not None:
        return Private()
    if options.routines:
        return Routines()
    return Calibrated() if options.calibrate else Ditras()
