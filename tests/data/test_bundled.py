import pytest

import bayestail as bt


@pytest.mark.parametrize(
    ("name", "rows", "groups"), [("health-breaches", 1151, 4), ("wildlife-strikes", 209, 6)]
)
def test_examples(name, rows, groups):
    table = bt.load_example(name)
    assert list(table.columns) == ["loss", "date", "group"]
    assert (len(table), table["group"].nunique()) == (rows, groups)
    assert (table["loss"] > 0).all()
    assert table["date"].dt.year.between(1990, 2015).all()
