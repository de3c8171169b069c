"""The parts of the method, which the ablation leaves out one at a time. Users get them all."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Components:
    variation: bool = True
    stay_length: bool = True
    leaving: bool = True
    home_range: bool = True
    near_returns: bool = True
    favourite: bool = True
    home_weights: bool = True
    missed_locations: bool = True
    simulation: bool = True
