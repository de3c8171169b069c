"""A map on the equator, where a unit of 0.001 degrees is 111.195 m in either direction.

4 ─── 5 ─── 6      Fast Road, 90 km/h, one way to the east; 2 units north
│           │      Link West and Link East, 45 km/h
1 ─ 2 ───── 3      Slow Street, 18 km/h, 10 units long; node 2 lies at 4
                   7 ─ 8, an island 30 units east; and a footway from 3 to 7
"""

import pandas as pd

UNIT_M = 111.19508
NODES = {1: (0, 0), 2: (4, 0), 3: (10, 0), 4: (0, 2), 5: (5, 2), 6: (10, 2), 7: (30, 0), 8: (31, 0)}
WAYS = {
    10: ([1, 2, 3], {"highway": "residential", "maxspeed": "18", "name": "Slow Street"}),
    11: ([4, 5, 6], {"highway": "primary", "maxspeed": "90", "oneway": "yes", "name": "Fast Road"}),
    12: ([1, 4], {"highway": "tertiary", "maxspeed": "45", "name": "&lt;b&gt;Link West"}),
    13: ([3, 6], {"highway": "tertiary", "maxspeed": "45"}),
    14: ([7, 8], {"highway": "residential"}),
    15: ([3, 7], {"highway": "footway"}),
}
# A and B lie at nodes 1 and 3, C at 2 and D beside it, I on the island, and X far from any road.
PLACES = {"A": (0, 0), "B": (10, 0), "C": (4, 0), "D": (4, -0.3), "I": (30, 0), "X": (0, 500)}
LOCATIONS = pd.DataFrame(
    [(name, y / 1000, x / 1000, 1.0) for name, (x, y) in PLACES.items()],
    columns=["location_id", "lat", "lon", "relevance"],
)


def osm_text(nodes=NODES, ways=WAYS, sign=1, ways_first=False, node_tags=None, relations=()):
    """A relation is its tags and its members, such as `"from w10, via n2, to w11"`."""
    points = [
        f'<node id="{sign * n}" lon="{x / 1000:.7f}" lat="{y / 1000:.7f}">'
        + _tags((node_tags or {}).get(n, {}))
        + "</node>"
        for n, (x, y) in nodes.items()
    ]
    lines = [
        f'<way id="{way}">'
        + "".join(f'<nd ref="{sign * n}"/>' for n in refs)
        + f"{_tags(tags)}</way>"
        for way, (refs, tags) in ways.items()
    ]
    rules = [
        f'<relation id="{number}">{_members(members)}{_tags(tags)}</relation>'
        for number, (tags, members) in enumerate(relations, 1)
    ]
    body = "\n".join((lines + points if ways_first else points + lines) + rules)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<osm version="0.6">\n{body}\n</osm>'


def _tags(tags):
    return "".join(f'<tag k="{key}" v="{value}"/>' for key, value in tags.items())


def _members(members):
    kinds = {"n": "node", "w": "way"}
    return "".join(
        f'<member type="{kinds[ref[0]]}" ref="{ref[1:]}" role="{role}"/>'
        for role, ref in map(str.split, members.split(","))
    )
