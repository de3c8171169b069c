"""Table 1, slot by slot, on strings of letters."""

from collections import Counter


def home_of(trace):
    seen = Counter(trace.replace(".", ""))
    return min(seen, key=lambda letter: (-seen[letter], letter))


def naive_counts(trace, typical_at, first_position, period_slots):
    counts, slot = Counter(), 0
    trace += "."
    while slot < len(trace) - 1:
        here, there, end = trace[slot], trace[slot + 1], slot + 1
        state = ((first_position + slot) % period_slots, int(here == typical_at(slot)))
        if here == "." or there == ".":
            pass
        elif there == typical_at(slot + 1):
            counts[*state, 0] += 1
        elif there != here or here == typical_at(slot):
            while trace[end + 1] == there != typical_at(end + 1):
                end += 1
            if trace[end + 1] != ".":
                counts[*state, end - slot] += 1
        slot = end
    return counts


def counts_of(model):
    rows = model.transitions.groupby(["slot", "typical", "stay_slots"])["count"].sum()
    return Counter(rows.to_dict())
