"""What a session makes of a cut that it was told wrongly: found by trying it on a made-up force.

No formula gives that. A wrong depth also changes how the helix smears the force, and a wrong radial depth or
mounting may have been made good already.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chipwatch.config import BaselineConfig, CutConfig, SessionConfig
from chipwatch.mechanics.discs import forces
from chipwatch.numerics.compiled import Floats
from chipwatch.protocol.block import Block
from chipwatch.protocol.commands import CutChange
from chipwatch.sensor.channels import CHANNELS
from chipwatch.session.pipeline import Pipeline
from chipwatch.tracking.setup import Setup


@dataclass(frozen=True)
class Limits:
    air_revolutions: int = 10  # which show the zero
    revolutions: int = 80  # enough for a lock and a settled wear reading
    rounds: int = 3  # of adjusting the force
    exponents: tuple[float, float] = (0.05, 0.8)  # a wrong configuration may have led to any
    radial_shares: tuple[float, float] = (0.05, 2.0)  # likewise; radial kc over kc
    noise: float = 0.01  # of the force's rms
    samples_per_turn: float = 600.3  # at most, to bound the cost; not whole, so that the angles vary


LIMITS = Limits()
_UNIT_KC = 1000.0
_MEASURING = {
    "tool": True,
    "cut": True,
    "model": True,
    "follow_path": True,
    "signal": {"sample_rate_hz", "frame", "axes", "find_mounting", "scale", "feed_direction_deg"},
}


class Telling(NamedTuple):
    """What a session is told of one cut, and the chip thickness at which its kc is read."""

    config: SessionConfig
    cut: CutConfig
    chip_mm: float


class _Reading(NamedTuple):
    kc: float  # as the wear indicators read them
    radial_kc: float
    law: Floats  # the lead estimator's


def measuring_part(config: SessionConfig) -> SessionConfig:
    """Without all that leaves the meaning of kc as it is."""
    return SessionConfig.model_validate(config.model_dump(include=_MEASURING))  # type: ignore[arg-type]


def factors(wrong: Telling, right: Telling, found: Floats, rough: float) -> tuple[float, float] | None:
    """What kc and the radial kc under `wrong` are to be multiplied by. None if either gives no result.

    `found` is the three (kc, exponent) pairs that the real force gave under `wrong`, and `rough` a first
    guess at the factor. The made-up force is adjusted until it gives the same.
    """
    rate_hz = min(right.config.signal.sample_rate_hz, LIMITS.samples_per_turn * right.cut.spindle_rpm / 60)
    wrong, right = (_simplified(each, rate_hz) for each in (wrong, right))
    law, before = found * np.tile([rough, 1.0], 3), None
    for _ in range(LIMITS.rounds):
        if before is not None:
            miss = (found - before.law)[:4]
            law[:4] += miss * np.tile([law[0] / before.law[0], 1.0], 2)
        law[1::2] = np.clip(law[1::2], *LIMITS.exponents)
        law[2] = np.clip(law[2], *(share * abs(law[0]) for share in LIMITS.radial_shares))
        block = _made_up(right, law)
        if (before := _reading(wrong, block)) is None:
            return None
    if before is None or (after := _reading(right, block)) is None:
        return None
    kc = after.kc / before.kc
    return kc, after.radial_kc / before.radial_kc if min(after.radial_kc, before.radial_kc) > 0 else kc


def _simplified(telling: Telling, rate_hz: float) -> Telling:
    """A given baseline makes the wear indicator read kc at the chip that is asked for."""
    config = measuring_part(telling.config)
    baseline = BaselineConfig.model_construct(kc=_UNIT_KC, radial_kc=_UNIT_KC, chip_mm=telling.chip_mm)
    changes = {
        "estimators": telling.config.estimators[:1],
        "follow_path": False,
        "publish_interval_s": 3600.0,
        "signal": config.signal.model_copy(update={"sample_rate_hz": rate_hz, "max_force_n": 1e9}),
        "monitoring": config.monitoring.model_copy(update={"baseline": baseline}),
    }
    return telling._replace(config=config.model_copy(update=changes))


def _made_up(truth: Telling, law: Floats) -> Block:
    """As the channels would carry it."""
    setup, signal = Setup.first(truth.config).under(truth.cut), truth.config.signal
    angles = np.arange(LIMITS.revolutions * setup.revolution, dtype=np.float64) * setup.geometry.step_rad
    cutting = forces(setup.geometry.rows(angles)[0], law).T
    force = np.hstack([np.zeros((3, LIMITS.air_revolutions * setup.revolution)), cutting])
    force += (
        LIMITS.noise * np.sqrt(np.mean(cutting**2)) * np.random.default_rng(0).standard_normal(force.shape)
    )
    channels = np.empty_like(force)
    for values, axis in zip(force / signal.scale, (signal.axes.x, signal.axes.y, signal.axes.z), strict=True):
        channels[CHANNELS.index(axis.lstrip("-"))] = -values if axis.startswith("-") else values
    return Block(0, channels, frame=signal.frame)


def _reading(telling: Telling, block: Block) -> _Reading | None:
    pipeline = Pipeline(telling.config)
    if telling.cut != telling.config.cut:
        pipeline.command(CutChange(**telling.cut.model_dump(include=set(CutChange.model_fields))))
    pipeline.push(block)
    estimate, law = pipeline.estimate(), pipeline.session.setup.law
    wear, values = estimate.wear, estimate.estimators[estimate.lead].coefficients
    if wear is None or values is None or wear.kc_percent <= -100:
        return None
    kc, radial_kc = (_UNIT_KC * (1 + (rise or 0) / 100) for rise in (wear.kc_percent, wear.radial_percent))
    return _Reading(
        kc, radial_kc, law.from_coefficients(np.array([values.get(name, 0.0) for name in law.names]))
    )
