"""Splits a session's estimates into passes: the times in the work between two times in air."""

from collections.abc import Sequence

from chipwatch.analysis.summary import Summariser, Summary
from chipwatch.config import AxesConfig, BaselineConfig, CutConfig, SessionConfig
from chipwatch.protocol.results import Dynamometer, Estimate, Notice, Wear

NOTABLE_REVOLUTIONS = 20
"""A shorter time in the work may be a touch, or air that was not recognised at once."""


class Pass(Summary):
    """`from_s` and `to_s` bound what is averaged, and `start_s` and `end_s` the whole pass."""

    kc: float
    from_s: float
    to_s: float
    file: str
    start_s: float
    end_s: float
    cut: CutConfig
    reference_chip_mm: float
    axes: dict[str, str] | None = None
    dynamometer: Dynamometer | None = None
    wear: Wear | None = None
    vb_um: float | None = None
    # The tool's at the end of the file; as the above, from the user's table.
    cutting_time_s: float | None = None
    warnings: list[Notice]


class PassFinder:
    """Takes the estimates of a file's sessions in order, each session between `begin` and `end`."""

    def __init__(self, file: str, config: SessionConfig) -> None:
        self.passes: list[Pass] = []
        self.reasons: dict[str, Notice] = {}
        """What was warned of where there was no result."""
        self._file, self._config = file, config
        self._without_result: list[tuple[float, float]] = []
        self.begin(0.0)

    def begin(self, time_s: float) -> None:
        self._start_s, self._summariser = time_s, Summariser()
        self._last: Estimate | None = None

    def add(self, estimate: Estimate) -> None:
        """The first estimate in air still belongs to the pass, since it may undo the exit."""
        was_in_air = self._last is not None and self._last.state == "air"
        self._last = estimate
        self._summariser.add(estimate)
        if estimate.state == "air":
            if not was_in_air:
                self._close(estimate)
            self._start_s, self._summariser = estimate.time_s, Summariser(estimate)

    def end(self) -> None:
        if self._last is not None and self._last.state != "air":
            self._close(self._last)

    def _close(self, last: Estimate) -> None:
        summary, warnings = self._summariser.summary(), self._summariser.warnings()
        if summary.kc is None:
            self.reasons |= {notice.code: notice for notice in warnings}
            if (last.time_s - self._start_s) * self._config.cut.spindle_rpm / 60 >= NOTABLE_REVOLUTIONS:
                self._without_result.append((self._start_s, last.time_s))
            return
        self.passes.append(
            Pass(
                **summary.model_dump() | {"from_s": max(summary.from_s or 0.0, self._start_s)},
                file=self._file,
                start_s=self._start_s,
                end_s=last.time_s,
                cut=self._config.cut,
                reference_chip_mm=last.reference_chip_mm,
                axes=last.axes,
                dynamometer=last.dynamometer,
                wear=last.wear,
                warnings=warnings,
            )
        )

    def about_the_rest(self) -> list[Notice]:
        if not self._without_result:
            return []
        spans = [f"from {start:.2f} s to {end:.2f} s" for start, end in self._without_result[:5]]
        more = f" and {len(self._without_result) - 5} more times" if len(self._without_result) > 5 else ""
        message = f"There is force but no result {', '.join(spans)}{more}. --from and --to show why."
        return [Notice(code="pass_without_result", message=message)]


def carried_on(config: SessionConfig, passes: Sequence[Pass]) -> SessionConfig:
    """The configuration for more cuts of the tool that made these passes.

    Its wear counts from the first. The mounting, which wear obscures, is sought from the last one's.
    """
    if passes and passes[-1].axes and config.signal.find_mounting:
        signal = config.signal.model_copy(update={"axes": AxesConfig.model_validate(passes[-1].axes)})
        config = config.model_copy(update={"signal": signal})
    if not passes or config.monitoring.baseline is not None:
        return config
    first = passes[0]
    kc, radial_kc, chip_mm = first.kc, first.radial_kc, first.reference_chip_mm
    if wear := first.wear:
        kc, radial_kc, chip_mm = wear.baseline_kc, wear.baseline_radial_kc, wear.baseline_chip_mm
    if not (1 <= kc <= 1e6 and 1e-4 <= chip_mm <= 10):
        return config
    radial_kc = radial_kc if radial_kc is not None and 1 <= radial_kc <= 1e6 else None
    baseline = BaselineConfig(kc=kc, radial_kc=radial_kc, chip_mm=chip_mm)
    return config.model_copy(
        update={"monitoring": config.monitoring.model_copy(update={"baseline": baseline})}
    )
