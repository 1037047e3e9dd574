"""Gather the README's figures from the manual's tables, for the populations that were held out.

Run it after `benchmarks.populations` or `benchmarks.learners`.
"""

from benchmarks.common import write_table
from benchmarks.manual import pages, read_table

ADAPTIVE = {"mse": "MSE of adaptive", "coverage": "Coverage of adaptive", "huber": "MSE of Huber"}
LEARNER = {"mse": "MSE with a learner, over REML's", "coverage": "Coverage"}
#: What each row is of, its table, and its columns there.
ROWS = [
    ('Means from survey records, with `learner="auto"`', "learners", LEARNER),
    ("Means from survey records", "real_units", ADAPTIVE),
    ('The same with 1% gross errors, and `outliers="errors"`', "real_units_dirty", ADAPTIVE),
    ("Means from a survey with unequal weights", "informative_means", ADAPTIVE),
    ("Means from a survey in clusters", "clustered_means", ADAPTIVE),
    ("Poverty rates", "real_poverty", ADAPTIVE),
    ("Direct estimates of skewed variables", "real_direct", ADAPTIVE),
    ("Real figures by area, with normal sampling errors", "real_truths", ADAPTIVE),
]


def held_out(table):
    """Return the rows of a table's last group, and that of their mean."""
    *rows, mean = read_table(table, pages())
    assert mean["Population"] == "**Mean, held out**"
    earlier_means = [j for j, row in enumerate(rows) if row["Population"].startswith("**")]
    return rows[earlier_means[-1] + 1 :], mean


def with_range(rows, mean, column, digits):
    if column not in mean:
        return "Not measured"
    values = [float(row[column]) for row in rows]
    middle, low, high = (f"{v:.{digits}f}" for v in (float(mean[column]), min(values), max(values)))
    return f"{middle} ({low} to {high})"


def headline():
    for what, table, columns in ROWS:
        rows, mean = held_out(table)
        yield {
            "Estimates": what,
            "Populations": len(rows),
            "Error of the adaptive fit": with_range(rows, mean, columns["mse"], 2),
            "Coverage of its 95% intervals": with_range(rows, mean, columns["coverage"], 0),
            "Error of Huber's fit": with_range(rows, mean, columns.get("huber"), 2),
        }


if __name__ == "__main__":
    write_table("headline", list(headline()))
