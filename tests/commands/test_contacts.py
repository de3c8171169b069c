from datetime import datetime

import pandas as pd

from tests.applications.examples import local_dataset, rows_of, stored, with_user_names


def test_lists_contacts_up_to_the_limit(locally, tmp_path):
    dataset = with_user_names(local_dataset(["AAAB", ".AAA", "B..B"]), ["c", "007", "a"])
    stored(dataset, tmp_path / "real")
    flags = ["contacts", "--dataset", tmp_path / "real", "--out", tmp_path / "out"]
    refusal = locally(*flags, "--max-contacts", 1, code=3).err
    assert f"{tmp_path / 'real'} has 2 contacts: more than --max-contacts 1" in refusal
    assert not (tmp_path / "out").exists()
    assert "Listed all 2 contacts" in locally(*flags, "--max-contacts", 2).out
    assert rows_of(pd.read_parquet(tmp_path / "out" / "contacts")) == [
        ("007", "c", "A", datetime(2024, 1, 1, 1), datetime(2024, 1, 1, 3)),
        ("a", "c", "B", datetime(2024, 1, 1, 3), datetime(2024, 1, 1, 4)),
    ]


def test_a_sample_of_people_who_never_meet_is_empty(locally, tmp_path):
    stored(local_dataset(["AB", "BA"]), tmp_path / "real")
    flags = ["--dataset", tmp_path / "real", "--per-person", 2, "--out", tmp_path / "out"]
    assert "Drew 0 rows" in locally("contacts", *flags).out
    assert "weight" in pd.read_parquet(tmp_path / "out" / "contacts")
