"""The paper's set-up and results: Schwenzer et al., arXiv 2001.10861, tables 2 and 3."""

from typing import NamedTuple

from chipwatch_sim.scenario import Case

CASES: tuple[Case, ...] = ("static", "ascending", "alternating")
CHIP_THRESHOLD_MM = 0.01

# kt, mt, kr, mr: where the first ensemble is drawn, and the box.
FIRST_LOW, FIRST_HIGH = (800.0, 0.05, 600.0, 0.01), (1800.0, 0.6, 1200.0, 0.3)
BOX_LOW, BOX_HIGH = (500.0, 0.1, 100.0, 0.1), (3500.0, 1.0, 2100.0, 1.0)


class Method(NamedTuple):
    estimator: str
    step: int | None = None
    inflation_lambda: float | None = None

    @property
    def label(self) -> str:
        return f"{self.estimator} {self.step}, λ {self.inflation_lambda:g}" if self.step else self.estimator


_GRID = {
    50: ((7.8, 8.6, 8.6), (7.6, 8.4, 8.5), (7.5, 8.3, 8.5), (6.9, 7.7, 8.4), (6.4, 7.2, 8.9)),
    100: ((6.6, 7.3, 11.5), (6.5, 7.2, 11.9), (6.4, 7.1, 12.2), (6.0, 6.8, 13.0), (5.6, 6.6, 14.1)),
    200: ((4.7, 7.3, 19.6), (4.6, 7.3, 20.2), (4.6, 7.3, 20.6), (4.4, 7.2, 22.2), (4.2, 7.3, 23.6)),
}

# The rms of ΔFt in N, for each case.
RESULTS: dict[Method, tuple[float, float, float]] = {
    **{
        Method("enkf_star", step, inflation_lambda): row
        for step, rows in _GRID.items()
        for inflation_lambda, row in zip((1, 1.5, 2, 5, 10), rows, strict=True)
    },
    Method("enkf"): (3.8, 23.2, 50.7),
}

# `rls` is the paper's, unguarded; `rls_guarded` is the service's.
METHODS = (*RESULTS, Method("rls"), Method("rls_guarded"), Method("adaptive"))
DRAWN = (Method("rls"), Method("enkf"), Method("enkf_star", 50, 10), Method("adaptive"))
