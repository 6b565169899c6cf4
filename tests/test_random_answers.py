"""What is true of any answer, on random studies of ratings, components, intervals and means.

An estimate lies within its limits, and those within the range. A NaN has its reason. One quantity has one value from
every entry point, and a check that fires in one fires in all. EQJAX_STUDIES=2000 runs that many.
"""

import os
import re
from itertools import product

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import eqjax
from eqjax import DataError, FitError, Hypothesis, Model, structures

STUDIES = int(os.environ.get("EQJAX_STUDIES", 40))
QUICK = 4
FIGURES = ["estimate", "lower", "upper"]
RANGES = {
    r"ICC\(\d,1\)|between-rater|^correlation": (-1, 1),
    r"ICC\(\d,k\)|within-rater": (-np.inf, 1),
    "%GRR": (0, 100),
    "share": (0, 1),
    "SEM|SDC|SD$|categories|^(subject_|error_)?variance$|^lot|^day": (0, np.inf),
}
CHECKS = "same subjects", "means differ between", "correlated within a replicate", "heavy tails"
REFUSALS = "no variation|agree exactly|not identified|no subject with two|fewer than three|no independent units"


class Random:
    def __init__(self, seed):
        self.generator = np.random.default_rng(seed)

    def pick(self, *choices):
        return choices[self.generator.integers(len(choices))]

    def table(self, **sizes):
        return pd.DataFrame(product(*map(range, sizes.values())), columns=list(sizes))

    def effects(self, table, *columns):
        level = table.groupby(list(columns)).ngroup().to_numpy()
        return self.generator.normal(size=level.max() + 1)[level]

    def errors(self, table):
        return self.generator.standard_t(self.pick(1e6, 1e6, 1e6, 2.5), len(table))

    def thinned(self, table):
        """Some tables lose rows, and some have whole numbers."""
        table = table.assign(y=self.pick(1, 1, 1e3) * table["y"].round(self.pick(8, 8, 8, 0)))
        return table.drop(self.generator.choice(len(table), round(self.pick(0, 0.15) * len(table)), replace=False))


def assert_sound(rows, names):
    for name, (_, row) in zip(names, rows.iterrows(), strict=True):
        low, high = next((ends for pattern, ends in RANGES.items() if re.search(pattern, name)), (-np.inf, np.inf))
        if row[FIGURES].isna().any():
            assert row["method"].startswith("none: "), row
        else:
            assert low <= row["lower"] <= row["estimate"] <= row["upper"] <= high, row


def assert_same(one, other, figures=FIGURES):
    assert_allclose(*(np.array(rows[figures], float).ravel() for rows in (one, other)), rtol=1e-5, atol=1e-6)


def fired(answer, checks=CHECKS):
    return [words for words in checks if any(words in warning for warning in answer.warnings)]


def ratings(random):
    n, k, trials = random.pick((5, 2, 1), (8, 3, 1), (12, 4, 1), (12, 2, 1), (8, 3, 2))
    table = random.table(arm=random.pick(1, 1, 1, 1, 2), id=n, rater=k, trial=trials)
    table["id"] += n * table["arm"]
    table["y"] = random.pick(0, 1, 3) * random.effects(table, "id") + random.errors(table)
    table["y"] += random.pick(0, 0.5, 2, 30) * random.effects(table, "rater")
    if trials > 1:
        drift, practice = random.effects(table, "id", "trial"), table["trial"]
        table["y"] += random.pick(0, 1) * random.effects(table, "id", "rater") + random.pick(
            0, 0, 3 * drift, 3 * practice
        )
    table, normal = random.thinned(table), random.pick(True, True, True, False)
    roles = {"subject": "id", "instrument": "rater", "occasion": "trial", "value": "y"}
    report = eqjax.reliability(eqjax.read(table, group="arm", **roles), normal=normal)
    rows = report.to_frame()
    assert_sound(rows, np.where(rows["group"].str.contains(" - "), "a difference", rows["form"]))

    table, rows = table[table["arm"] == 0], rows[rows["group"] == "0"].set_index("form")
    if trials == 1:
        clusters = eqjax.fit(eqjax.read(table, subject="id", value="y"), "compound_symmetry", estimator="reml")
        assert_same(clusters.interval("correlation", normal=normal), rows.loc["ICC(1,1)"])
    if normal and len(report.data.groups) == 1 and "ICC(2,1)" in rows.index and random.pick(True, False):
        lower = rows["lower"]["ICC(2,1)"]
        test = eqjax.hypotest(report.data, "given_agreement", correlation=0.5, tests="w")
        assert fired(test) == fired(report)
        if rows["method"]["ICC(2,1)"] == "r*" and lower > 0 and "kept at 0" not in " ".join(report.data.notes):
            assert_same(test.intervals().query("parameter == 'agreement'"), rows.loc["ICC(2,1)"])


def components(random):
    is_nested, table = random.pick(True, False), random.table(lot=random.pick(4, 6), day=3, piece=2)
    terms = "lot", "lot:day" if is_nested else "day"
    table["x"] = random.generator.normal(size=len(table))
    table["y"] = table["x"] + random.errors(table)
    for term in terms:
        table["y"] += random.pick(0, 0.5, 3) * random.effects(table, *term.split(":"))

    def share(params):
        return params["lot"] / sum(params.values())

    data = eqjax.read(random.thinned(table), subject=["lot", "day"], value="y", covariates="x")
    options = {"mean": random.pick("constant", "~ x"), "estimator": random.pick(None, "reml")}
    fit, normal = eqjax.fit(data, structures.components(*terms), **options), random.pick(True, True, not is_nested)
    of = random.pick(share, share, *terms, "error_variance")
    rows = fit.interval(of, normal=normal)
    assert_sound(rows, rows["parameter"])
    if fit.estimator == "reml":
        assert_allclose(rows["estimate"], share(fit.params) if of is share else fit.params[of], rtol=1e-5, atol=1e-7)
    if of in terms and normal:
        without = Model(structures.components(*terms), fixed={terms[of == "lot"]: 0})
        test = eqjax.hypotest(data, Hypothesis(without, Model(structures.components(*terms))), tests="w", **options)
        assert_same(test.intervals()[lambda frame: frame["parameter"] == of][:1], rows)
        assert fired(test) == fired(fit)


def intervals(random):
    n = random.pick(4, 8)
    table = random.table(arm=2, id=n, visit=4)
    table["id"] += random.pick(n, n, n, 0) * table["arm"]
    table["y"] = (
        random.pick(0, 1, 5) * random.effects(table, "id") + random.errors(table) + random.pick(0, 2) * table["visit"]
    )
    data = eqjax.read(random.thinned(table), group="arm", subject="id", occasion="visit", value="y")
    structure = random.pick(
        structures.compound_symmetry, structures.compound_symmetry, structures.ar1, structures.random_effects
    )
    options = {"mean": random.pick("constant", "free", "~ arm + visit"), "estimator": random.pick(None, "reml")}
    name, normal = random.pick(*structure.domains), random.pick(True, True, True, False)
    test = eqjax.hypotest(data, Hypothesis(Model(structure, shared=name), Model(structure)), tests="w", **options)
    rows = test.intervals(normal=normal, contrasts=random.pick(True, False))
    assert_sound(rows, np.where(rows["kind"] == "value", rows["parameter"], rows["kind"]))
    fit, own = eqjax.fit(data, Model(structure), **options), rows.query("kind == 'value' and groups != 'common'")
    assert_same(fit.interval(name, normal=normal), own[own["parameter"] == name])
    assert fired(fit) == fired(test)
    if structure is structures.compound_symmetry:
        assert_same(test.reliability(normal=normal)[::2], own[own["parameter"] == "correlation"])


MEANS = (
    "arm * visit + base",
    "visit + week:arm",
    "visit + visit:arm:post + base",
    "arm + visit + treated",
    "arm * visit + region/site",
    "arm + visit + site + size",
)


def means(random):
    def columns(table):
        week, site = table["visit"].map({0: 0, 1: 1, 2: 4}), table["site"]
        derived = {"week": week, "post": 1 * (week > 0), "treated": (week > 0) * table["arm"], "size": site**2}
        labels = {"arm": table["arm"], "visit": table["visit"], "site": site, "region": 1 * (site > 0)}
        return table.assign(**derived, **{name: name[0] + own.astype(str) for name, own in labels.items()})

    table = random.table(arm=2, id=random.pick(8, 12), visit=3)
    table["site"], table["id"] = table["id"] % 4, table["id"] + 100 * table["arm"]
    table["base"] = random.effects(table, "id")
    table["y"] = table["base"] + table["arm"] * table["visit"] + random.errors(table)
    if random.pick(True, False, False):
        table = table[(table["arm"] != random.pick(0, 1)) | (table["visit"] != 2)].reset_index(drop=True)
    table, formula, weights = columns(random.thinned(table)), random.pick(*MEANS), random.pick("equal", "proportional")
    data = eqjax.read(table, group="arm", subject="id", occasion="visit", value="y", covariates=list(table))
    fit = eqjax.fit(data, "spherical", mean=f"~ {formula}", estimator="reml")

    x = formulaic.model_matrix(formula, table.astype(dict.fromkeys(["arm", "visit", "site", "region"], object)))
    grid = columns(random.table(visit=3, arm=2, site=4)).assign(base=table["base"].mean())
    by_site = np.array([3, 1, 1, 1]) if "region" in formula else np.ones(4)
    by_site = by_site if weights == "equal" else table["site"].value_counts().sort_index().to_numpy()
    rows = by_site @ np.reshape(np.asarray(x.model_spec.get_model_matrix(grid)), (6, 4, -1)) / by_site.sum()
    inverse = np.linalg.pinv(x := np.asarray(x))
    is_known = np.isclose(rows @ inverse @ x, rows).all(1)
    if "treated" in formula:  # a number follows only where the data show it
        is_known &= grid[::4].set_index(["arm", "visit"]).index.isin(table.set_index(["arm", "visit"]).index)
    expected = np.where(is_known, rows @ inverse @ table["y"].to_numpy(), np.nan)
    found = fit.means("arm", by="visit", weights=weights).sort_values(["visit", "arm"])
    assert_allclose(found["estimate"], expected, rtol=1e-6, atol=1e-6)
    assert is_known.all() != ("Not estimable" in " ".join(found.attrs["notes"]))
    assert not (found["lower"] > found["estimate"]).any() and not (found["estimate"] > found["upper"]).any()
    differences = fit.differences("arm", by="visit", control="a0", weights=weights).sort_values("visit")["estimate"]
    both = is_known[::2] & is_known[1::2]
    assert_allclose(differences[both], (expected[1::2] - expected[::2])[both], rtol=1e-6, atol=1e-6)


KINDS = ratings, components, intervals, means


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= QUICK)) for seed in range(STUDIES)]
)
def test_an_answer_holds_together_or_is_refused_with_its_cause(seed, record_property):
    try:
        KINDS[seed % len(KINDS)](Random(seed))
    except (DataError, FitError) as error:
        cause = re.search(REFUSALS, str(error))
        assert cause, error
        record_property("refused", cause[0])
