"""Random studies, and their likelihood from the raw frame by Formulaic and NumPy. Nothing here imports eqjax."""

from dataclasses import dataclass

import formulaic
import numpy as np
import pandas as pd

from tests.data.files import FORMATS, TEXT_FORMATS

VISITS = {
    "numbers": [1, 2, 4, 8],
    "labels": ["Week 0", "Week 2", "Week 10", "Week 12"],
    "words": ["start", "middle", "late", "end"],
}
SITES = {"words": ["Oslo", "Bern", "Lima"], "codes": ["701", "705", "90"], "padded": ["007", "012", "103"]}
TERMS = {  # as eqjax reads each, and as Formulaic does
    **{term: term for term in ("arm", "site", "visit", "device", "x", "day", "date", "elapsed")},
    **{term: term for term in ("arm * visit", "device * visit", "arm * date", "arm:x", "site / x", "C(arm)")},
    **{term: term for term in ("C(visit)", "I(date - event)", "I(24 * elapsed)", "poly(day, 2)", "np.log(age)")},
    "(arm + x + device)^2": "(arm + x + device)**2",
    "I(date >= event)": "C(date >= event)",
    "day:I(age > 50)": "day:C(age > 50)",
    "x %in% device": "x:device",
    "(1 + x):site": "x:site",
}
BY_OCCASION, BY_TIME = ("ar1", "unstructured"), ("continuous_ar1", "random_slope")


@dataclass
class Study:
    frame: pd.DataFrame  # long; `who` numbers the subjects, and `step` the visits
    source: object
    roles: dict
    terms: list
    structure: str
    by_group: bool
    estimator: str

    @property
    def formula(self):
        return "~ " + " + ".join(term.removeprefix("np.") for term in self.terms)

    @property
    def has_repeats(self):
        keys = ["who", "step", *(["device"] if "instrument" in self.roles else [])]
        return self.frame.dropna(subset="y").duplicated(keys).any()


def _frame(generator, pick, is_text_file, has_devices):
    visits = VISITS[pick(*VISITS)][: pick(3, 4)]
    sites = SITES[pick("words", "padded") if is_text_file else pick(*SITES)]
    arms, devices = pick(["drug", "placebo"], [10, 0], ["c", "a", "b"], [5, 1, 2]), pick(["new", "old"], [7, 3])
    jitter, as_id, rows = pick(0, 2), pick(int, "S{}".format), []
    for who in range(pick(18, 24)):
        level, slope = generator.normal(size=2)
        entry = pd.Timestamp("2023-11-20") + pd.Timedelta(days=pick(0, 300) * generator.random() // 1)
        subject = {"who": who, "id": as_id(who), "arm": arms[who // 3 % len(arms)], "site": sites[who % 3]}
        subject |= {"age": int(generator.integers(30, 70)), "event": entry + pd.Timedelta(days=pick(5, 12))}
        for step, visit in enumerate(visits):
            for device in devices if has_devices else [devices[(who + step) % 2]]:
                day, x = 7 * step + int(generator.integers(jitter + 1)), round(generator.normal(), 4)
                y = round(10 + 1.5 * level + 0.1 * slope * day + x + generator.normal(), 4)
                when = {"day": day, "date": entry + pd.Timedelta(days=day), "elapsed": pd.Timedelta(hours=3 * day)}
                rows.append({**subject, **when, "step": step, "visit": visit, "device": device, "x": x, "y": y})
    return pd.DataFrame(rows)


def random_study(seed):
    generator = np.random.default_rng(seed)

    def pick(*choices):
        return choices[generator.integers(len(choices))]

    file_format, has_devices = pick(*FORMATS), pick(False, False, False, True)
    frame = _frame(generator, pick, file_format in TEXT_FORMATS, has_devices)
    roles = {"value": "y", "subject": "id", "group": pick(None, "arm", "arm"), "occasion": pick(None, "visit", "visit")}
    roles |= {"instrument": "device"} if has_devices else {"time": pick(None, None, "day", "date", "elapsed")}
    roles = {role: name for role, name in roles.items() if name}
    if pick(False, False, True):
        frame["id"], roles["subject"] = frame["who"] // 3, ["site", "id"]
    if pick(False, False, False, True):
        retest = frame.sample(pick(1, 2), random_state=generator)
        later = {"day": 3, "date": pd.Timedelta(days=3), "elapsed": pd.Timedelta(hours=9), "y": 0.5}
        frame = pd.concat([frame, retest.assign(**{name: retest[name] + step for name, step in later.items()})])
    frame = frame.sort_values(["who", "day"], kind="stable", ignore_index=True)
    frame["y"] = frame["y"].mask(generator.random(len(frame)) < pick(0, 0.1))
    frame["x"] = frame["x"].mask(generator.random(len(frame)) < pick(0, 0.05))
    frame = frame[generator.random(len(frame)) >= pick(0, 0.1)]
    words_need_order = frame["visit"].iloc[0] in VISITS["words"] and "occasion" in roles and "time" not in roles
    if words_need_order:
        roles["occasion_times"] = {word: step for step, word in enumerate(VISITS["words"])}
    if pick(False, True):
        frame = frame.sample(frac=1, random_state=generator)
    frame = frame.reset_index(drop=True)

    written = frame.drop(columns=["who", "step"])
    terms = generator.choice(list(TERMS), pick(1, 2, 3), replace=False).tolist()
    structures = ["spherical", "compound_symmetry", "random_effects"]
    if not has_devices:
        structures += [*BY_OCCASION, *BY_TIME]
    source, roles["covariates"] = FORMATS[file_format](written), list(written)
    study = Study(frame, source, roles, terms, pick(*structures), pick(False, False, True), pick("ml", "reml"))
    x = DenseModel(study).x
    if np.linalg.matrix_rank(x) < x.shape[1]:  # REML's constant then depends on which columns are dropped
        study.estimator = "ml"
    return study


class DenseModel:
    def __init__(self, study):
        self.study, frame = study, study.frame.dropna(subset="y").copy()
        first = frame["date"].min()
        for name in ("date", "event"):
            frame[name] = (frame[name] - first) / pd.Timedelta(days=1)
        frame["elapsed"] = frame["elapsed"] / pd.Timedelta(days=1)
        frame["time"] = self._times(frame)
        frame["place"] = frame["step" if "occasion" in study.roles else "time"]
        if any("x" in term for term in study.terms):
            frame = frame.dropna(subset="x")
        frame["place"] = frame["place"].rank(method="dense").astype(int) - 1
        self.frame = frame = frame.astype({name: object for name in frame if frame[name].dtype.kind == "O"})
        self.x = np.asarray(formulaic.model_matrix(" + ".join(TERMS[term] for term in study.terms), frame), float)
        directions, lengths, _ = np.linalg.svd(self.x / np.abs(self.x).max(0).clip(1e-9), full_matrices=False)
        self.basis = directions[:, lengths > 1e-9 * lengths[0]]

    def _times(self, frame):
        if "time" in self.study.roles:
            return frame[self.study.roles["time"]]
        if frame["visit"].iloc[0] in VISITS["labels"]:
            return frame["visit"].str.removeprefix("Week ").astype(float)
        return frame["step" if frame["visit"].iloc[0] in VISITS["words"] else "visit"]

    def _covariance(self, params, rows):
        times, places, one = rows["time"].to_numpy(float), rows["place"].to_numpy(), np.eye(len(rows))
        match self.study.structure:
            case "spherical":
                return params["variance"] * one
            case "compound_symmetry":
                return params["variance"] * np.where(one, 1, params["correlation"])
            case "random_effects":
                return params["subject_variance"] + params["error_variance"] * one
            case "ar1":
                return params["variance"] * params["correlation"] ** np.abs(np.subtract.outer(places, places))
            case "unstructured":
                return params["covariance"][np.ix_(places, places)]
            case "continuous_ar1":
                return params["variance"] * params["correlation"] ** np.abs(np.subtract.outer(times, times))
        z = np.column_stack([np.ones(len(times)), times])
        return z @ params["coefficient_covariance"] @ z.T + params["error_variance"] * one

    def evaluate(self, params_by_group):
        """The log-likelihood, and the fitted means, at these parameters of each group."""
        y, v = self.frame["y"].to_numpy(), np.zeros((len(self.frame),) * 2)
        for at in self.frame.groupby("who").indices.values():
            rows = self.frame.iloc[at]
            group = str(rows["arm"].iloc[0]) if "group" in self.study.roles else "all"
            v[np.ix_(at, at)] = self._covariance(params_by_group[group], rows)
        if np.linalg.eigvalsh(v)[0] <= 0:
            return -np.inf, None
        weighted = np.linalg.solve(v, self.basis)
        fitted = self.basis @ np.linalg.solve(self.basis.T @ weighted, weighted.T @ y)
        count, logdet = len(y), np.linalg.slogdet(v)[1]
        if self.study.estimator == "reml":
            count -= self.x.shape[1]
            logdet += np.linalg.slogdet(self.basis.T @ weighted)[1] + 2 * np.linalg.slogdet(self.basis.T @ self.x)[1]
        return -(count * np.log(2 * np.pi) + logdet + (y - fitted) @ np.linalg.solve(v, y - fitted)) / 2, fitted
