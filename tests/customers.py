"""A table with categories and a long tail, and in plain NumPy what preparing it should give."""

import re

import numpy as np
import pandas as pd
import pytest

from tests import oracle

REGIONS = ["NA", "east", "west"]
NAMES = ["age", "spend", *(f"region={name}" for name in REGIONS), "member=false", "member=true"]


def table():
    random = np.random.default_rng(0)
    kind = np.arange(240) % 3
    return pd.DataFrame(
        {
            "name": [f"customer number {at}" for at in range(240)],
            "region": np.where(random.random(240) < 0.8, np.array(REGIONS)[kind], "east"),
            "age": random.normal(30 + 15 * kind, 3).round(1),
            "member": random.random(240) < 0.3,
            "spend": random.lognormal(3 + kind, 1).round(2) - 5,
            "plan": np.where(kind == 2, "<b>gold", "free"),
        }
    )


def new_rows():
    """One region is unseen, and the columns are in another order."""
    rows = {"member": [True, False], "spend": [3.0, 900], "age": [31.0, 58]}
    return pd.DataFrame({**rows, "region": ["moon", "west"]})


def raw(rows):
    flags = [rows["region"] == name for name in REGIONS] + [~rows["member"], rows["member"]]
    return np.column_stack([rows["age"], rows["spend"], *flags]).astype(float)


def prepared(matrix):
    """Rows or centers in the input's units, as points. The scales are those of ``table``."""

    def logged(values):
        values = np.array(values, float)
        values[:, 1] = np.sign(values[:, 1]) * np.log(1 + np.abs(values[:, 1]))
        return values

    own = logged(raw(table()))
    variances = own.var(axis=0)
    variances[2:5], variances[5:] = variances[2:5].sum(), variances[5:].sum()
    return (logged(matrix) - own.mean(axis=0)) / np.sqrt(variances)


def assert_fitted(centers, labels, cost):
    points, centers, labels = prepared(raw(table())), prepared(centers), np.array(labels)
    assert labels.tolist() == oracle.squared(points, centers).argmin(axis=1).tolist()
    means = [points[labels == at].mean(axis=0) for at in range(len(centers))]
    np.testing.assert_allclose(centers, means, atol=1e-9)
    assert cost == pytest.approx(oracle.cost(points, centers))


def assert_labelled(centers, labels, distances):
    """``labels`` and ``distances`` are those of ``new_rows``."""
    squared = oracle.squared(prepared(raw(new_rows())), prepared(centers))
    assert list(labels) == squared.argmin(axis=1).tolist()
    np.testing.assert_allclose(distances, np.sqrt(squared.min(axis=1)))


def mixes(labels):
    """Each cluster's share of each value of the table's categories, in percent."""
    rows = table().assign(member=lambda rows: rows["member"].astype(str).str.lower())
    return {
        (cluster, column, value.replace("<b>", "&lt;b&gt;")): f"{share:.0%}"
        for cluster, group in rows.groupby(np.array(labels))
        for column in ("region", "member", "plan")
        for value, share in group[column].value_counts(normalize=True).items()
    }


def mixes_in(page):
    return {
        (int(re.search(r"</i>(\d+)", row)[1]), column, value): share
        for row in page.split("<tr><td>")[1:]
        for column, parts in re.findall(r"<span>(\w+): (.*?)</span>", row)
        for value, share in re.findall(r"(\S+) <b>(.*?)</b>", parts)
    }
