"""What `compare` finds of privacy. Every figure is of many users, and none shows a person."""

from collections.abc import Mapping
from dataclasses import dataclass

# The keys of `metrics.json`, and what an attacker who knows a person's trace looks at.
MEMBERSHIP_TESTS = {
    "least_relevance": "the least relevance of any of their places",
    "mean_relevance": "the relevance of their places",
    "home_weight": "the weight of their home",
    "second_weight": "the weight of their second place",
    "unseen_transitions": "how many of their transitions the diary lacks",
    "diary": "how likely their times are",
    "places": "how likely their choices of place are",
    "traits": "how likely their traits are",
    "areas": "how strongly the areas of their places are linked",
    "least_visitors": "the fewest agents at any of their places",
    "mean_visitors": "the agents at their places",
    "nearest_agent": "how near the nearest agent comes",
    "combined": "all clues together",
}
KNOWN_POINTS = (2, 4)


@dataclass(frozen=True)
class Membership:
    """By test, the AUC of telling training users from held-out ones. 0.5 is chance."""

    tests: Mapping[str, float]

    @property
    def strongest(self) -> str:
        return max(self.tests, key=self.tests.__getitem__)

    @property
    def auc(self) -> float:
        return self.tests[self.strongest]


@dataclass(frozen=True)
class Nearness:
    """From agents to their nearest real user: 0 is the same places, and 1 is none in common.

    Attributes:
        to_training, to_held_out: the medians, among equally many users of each half.
        nearer_to_training: the share of agents; 0.5 if the model does not copy.
    """

    to_training: float
    to_held_out: float
    nearer_to_training: float


@dataclass(frozen=True)
class Exposure:
    """What one model gives away."""

    from_model: Membership
    from_agents: Membership
    nearness: Nearness


@dataclass(frozen=True)
class Privacy:
    """`models` is by name, and is empty if the halves are too small to tell.

    Attributes:
        singled_out: by the number of known points, the share of real users whom they fit alone.
        tested_users: of each half.
        chance_auc: what the strongest test may reach by luck, for about one model in twenty.
    """

    singled_out: Mapping[int, float]
    tested_users: int
    chance_auc: float
    models: Mapping[str, Exposure]
