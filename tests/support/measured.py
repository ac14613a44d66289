"""The measured recordings, read without the product's readers, and their off-line reference values."""

import tomllib
from typing import NamedTuple

import numpy as np
import scipy.io

from chipwatch.config import SessionConfig
from chipwatch.protocol.block import Block
from tests.support.cuts import feed


class Reference(NamedTuple):
    config: str
    kc: float
    tolerance: float
    rpm: float
    r2: float


REFERENCES = {
    "slot f300": Reference("slot-dynoware/f300.toml", 2434, 0.15, 6000, 0.85),
    "slot f900": Reference("slot-dynoware/f900.toml", 1559, 0.15, 6000, 0.77),
    "slot f1500": Reference("slot-dynoware/f1500.toml", 1349, 0.15, 6000, 0.62),
    "bull-nose ap1": Reference("bull-nose/ap1.toml", 1273, 0.05, 803, 0.994),
    "bull-nose ap3": Reference("bull-nose/ap3.toml", 1294, 0.05, 798, 0.994),
    "bull-nose ap5": Reference("bull-nose/ap5.toml", 1228, 0.05, 805, 0.995),
    "Al 6061 quarter": Reference("down-milling-al6061/quarter.toml", 890, 0.08, 1199, 0.980),
    "Al 6061 half": Reference("down-milling-al6061/half.toml", 872, 0.08, 1198, 0.948),
}


def forces_of(folder, name):
    kind, which = name.rsplit(" ", 1)
    if kind == "slot":
        table = np.loadtxt(folder / f"slot-dynoware/6-n6000{which}ap3ae25.csv", delimiter=",", skiprows=20)
        return table[:, [2, 1, 3]].T
    if kind == "bull-nose":
        arrays = scipy.io.loadmat(folder / "bull-nose/bull-nose.mat")
        axes = (("y", -1), ("x", -1), ("z", 1))
        return np.array([sign * arrays[f"F{axis}_R_{which[-1]}"].ravel() for axis, sign in axes])
    table = np.loadtxt(folder / f"down-milling-al6061/DM_4mm_{1 if which == 'quarter' else 2}_4C.dat")
    return 200 * table[:, [2, 1]].T


def config_of(folder, name, **overrides):
    return SessionConfig.model_validate(
        tomllib.loads((folder / REFERENCES[name].config).read_text()) | overrides
    )


def run_recording(folder, name, start=0):
    """With default settings, but for a finer publish interval. Also returns the later half's estimates."""
    result = feed(
        config_of(folder, name, publish_interval_s=0.002), [Block(0, forces_of(folder, name)[:, start:])]
    )
    return result, [e for e in result.tracking if e.samples.used > result.last.samples.used / 2]


def turning_forces(folder):
    return np.loadtxt(folder / "turning/f416_a100.lvm", skiprows=23, usecols=(1, 2)).T


def repeated(folder, name, seconds=0.6, seed=0):
    """A short excerpt's whole revolutions again and again, with a cross-fade and a little noise.

    The waveform is real, and the length is not. Returns the configuration's fields too.
    """
    file = next(folder.glob(f"*/{name}*.csv"))
    fields = tomllib.loads(file.with_name("cut.toml").read_text())
    period = 288 if name.startswith("cut") else 188 if name.startswith("T9") else 377
    excerpt = np.loadtxt(file, delimiter=",", skiprows=1)[:, -2:].T
    one, fade = excerpt[:, :period].copy(), np.linspace(0, 1, 40)
    one[:, :40] = fade * one[:, :40] + (1 - fade) * excerpt[:, period : period + 40]
    count = round(seconds * fields["signal"]["sample_rate_hz"])
    noise = np.random.default_rng(seed).normal(0, 0.005 * np.abs(one).max(), (2, count))
    return fields, np.tile(one, count // period + 1)[:, :count] + noise


EXCERPTS = ("T1_R007", "T1_R059", "T1_R297", "T1_R471", "T1_R574", "T9_R007")
