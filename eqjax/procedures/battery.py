"""Which tests are run in a setting: the one selection that data, simulations and `statistics_fn` share."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from eqjax.backend import batches
from eqjax.classical.catalogue import PROCEDURES
from eqjax.design.padding import with_spares
from eqjax.errors import DataError, require_choice
from eqjax.models.named import NAMED
from eqjax.procedures import calibrated, classical, effects, likelihood, robust
from eqjax.procedures.base import Test
from eqjax.procedures.equivalence import Equivalence
from eqjax.procedures.setting import Setting, Workload
from eqjax.resampling.budget import MOST_ON_HOST

_FAMILIES = calibrated, robust, likelihood, classical  # in the order of a report


def _wanted_by(tests: Iterable[Test]) -> tuple[str, ...]:
    return tuple(sorted({statistic for test in tests for statistic in test.wanted}))


@dataclass(frozen=True, eq=False)
class Battery:
    """A test that cannot be run is refused if it was asked for by name, and is otherwise left out with its reason."""

    setting: Setting
    tests: Mapping[str, Test]
    by_name: bool
    omitted: Mapping[str, str]

    @property
    def resampled(self) -> list[Test]:
        return [test for test in self.tests.values() if test.resamples]

    @property
    def needs_fits(self) -> bool:
        return any(test.needs_fits for test in self.tests.values())

    @property
    def needs_readings(self) -> bool:
        return any(test.needs_readings for test in self.tests.values())

    @property
    def needs_whole_sample(self) -> bool:
        return any(test.needs_whole_sample for test in self.tests.values())

    @cached_property
    def workload(self) -> Workload:
        problem, wanted = self.setting.sides[0].problem, _wanted_by(self.tests.values())
        if not self.resampled:
            return Workload(wanted, problem.batch())
        drawn = with_spares(problem.design.observations) if self.needs_readings else 0
        if self.setting.data is not None and (self.setting.resamples or 0) <= MOST_ON_HOST:
            return Workload(wanted, batches.on_host(problem.size(drawn)), True, _wanted_by(self.resampled))
        batch = problem.batch(drawn)
        if self.needs_readings or self.setting.data is not None:  # readings take room, and any batch may be the last
            batch = batch._replace(capacity=min(batch.capacity, 4 * batch.width))
        # One program then gives the statistics of the replicates and of their resamples.
        return Workload(wanted, batch, True, wanted if _wanted_by(self.resampled) else ())

    def with_tests(self, more: Iterable[Test]) -> "Battery":
        return replace(self, tests={**self.tests, **{test.name: test for test in more}})

    def without(self, name: str, reason: str) -> "Battery":
        if self.by_name or list(self.tests) == [name]:
            raise DataError(f"The test {name!r} does not apply. {reason}")
        tests = {other: test for other, test in self.tests.items() if other != name}
        return replace(self, tests=tests, omitted={**self.omitted, name: reason})

    def with_laws(self) -> "Battery":
        """Leave out the tests that have no p-value, for which a simulation could count no rejections."""
        reasons = {name: reason for name, test in self.tests.items() if (reason := test.why_no_law())}
        if reasons and (self.by_name or len(reasons) == len(self.tests)):
            name, reason = next(iter(reasons.items()))
            raise DataError(f"The test {name!r} does not apply: {reason}. Use tests=['calibrated'].")
        tests = {name: test for name, test in self.tests.items() if name not in reasons}
        return replace(self, tests=tests, omitted={**self.omitted, **reasons})


def offered(setting: Setting) -> dict[str, Test]:
    if setting.effect is not None:
        return {test.name: test for test in effects.offered(setting)}
    if setting.margin is not None:
        by_side = [offered(side) for side in setting.sides]
        return {name: Equivalence(name, setting, tuple(tests[name] for tests in by_side)) for name in by_side[0]}
    return {test.name: test for family in _FAMILIES for test in family.offered(setting)}


def select(setting: Setting, names: str | Iterable[str] | None, usual: Iterable[str] | None = None) -> Battery:
    """Return the tests with these `names`, or else the `usual` ones, or else all that are run by default."""
    available, by_name = offered(setting), names is not None
    if names is None:
        names = usual or [name for name, test in available.items() if test.is_default]
    chosen = list(dict.fromkeys([names] if isinstance(names, str) else names))
    if not chosen:
        raise DataError("tests is empty. Name at least one, or leave it out for the default set.")
    for name in chosen:
        require_choice("test", name, available)
    battery = Battery(setting, {name: available[name] for name in chosen}, by_name, {})
    for name in chosen:
        if reason := available[name].obstacle():
            battery = battery.without(name, reason)
    return battery


def require_no_test(hypothesis: object) -> None:
    """Refuse a test's name in place of a hypothesis. Users know box_m and mauchly better than what they test."""
    name = hypothesis.casefold().replace("-", "_") if isinstance(hypothesis, str) else None
    if name in (*likelihood.NAMES, calibrated.CALIBRATED, robust.ROBUST):
        raise DataError(
            f"{hypothesis!r} is a test of any hypothesis. Name it in tests, with one such as equal_correlation."
        )
    owners = {key: test for key in NAMED for test in PROCEDURES.get(key, ()) if test.casefold() == name}
    if owners:
        first_owner, test = next(iter(owners.items()))
        raise DataError(
            f"{hypothesis!r} is a test, and no hypothesis. Ask for {' or '.join(owners)}, with tests={test!r} "
            f"(--hypothesis {first_owner} --tests {test})."
        )
