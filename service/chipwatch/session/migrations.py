"""Older checkpoints as the durable part of today's. The names and positions here are those formats' own."""

from typing import Any

import numpy as np

from chipwatch.config import SessionConfig
from chipwatch.mechanics.laws import coefficient_moments
from chipwatch.numerics.compiled import Floats
from chipwatch.tracking.setup import Setup

Tree = dict[str, Any]


def from_format_1(config: SessionConfig, old: Tree) -> Tree:
    """Format 1 was a tree of the attributes of every object in the pipeline."""
    session = old["session"]
    hunter, follower, steady, snapshot = (
        session[key] for key in ("hunter", "follower", "engagement", "history")
    )
    (cut, feed_direction_deg, lost_teeth), known, snapshot = (
        session["setting"],
        hunter["known"],
        snapshot["last"],
    )
    if session["locked"]:
        known = {
            **(steady if steady["level"] else follower),
            "loads": follower["loads"],
            "notice": hunter["notice"],
        }
        known["runout"] = follower["tracker"]["applied"][2:4]
    last_cut = known and {
        "kc": known["level"],
        "model_error": known["model_error"],
        "runout_mm": known["runout"].tolist(),
        "tooth_loads": known["loads"].tolist(),
        "notice": known["notice"],
    }
    coefficients = {
        name: _coefficients(config, name, state, snapshot["findings"]["doubt"])
        | {"pairs": session["bank"]["pairs"]}
        for name, state in zip(config.estimators, session["bank"]["states"], strict=True)
        if snapshot
    }
    zero_rows = ("zero_n", "drift_n_per_s", "variance", "covariance", "drift_variance")
    zero = dict(zip(zero_rows, session["zero"]["state"].tolist(), strict=True))
    return {
        "stream": {key: value for key, value in old.items() if key != "session"},
        **{key: session[key] for key in ("used", "spikes", "clipped")},
        "cut": cut,
        "feed_direction_deg": feed_direction_deg,
        "zero": zero | {"measured": session["zero"]["measured"]},
        "in_air": hunter["in_air"] and not session["locked"],
        "air_variance": hunter["quiet"],
        "tool": {
            "tool_id": None,
            "geometry": None,
            "wear": _wear(session["wear"], follower["tracker"]["applied"][[8, 10]].tolist())
            | {"baseline_cut": _first_cut(config, old["done"]) if session["wear"]["chip_mm"] else None},
            "lost_teeth": lost_teeth,
            "last_cut": last_cut,
        },
        "coefficients": coefficients,
        "coefficients_index": snapshot["index"] if snapshot else 0,
    }


def _first_cut(config: SessionConfig, done: list[Tree]) -> Tree:
    """The conditions with which the tool began: those announced until a second after it was mounted."""
    cut = config.cut.model_dump(exclude_none=True)
    mounted = max((each["index"] for each in done if each["type"] == "tool_change"), default=0)
    for each in done:
        if each["type"] == "cut" and each["index"] <= mounted + config.signal.sample_rate_hz:
            cut |= {key: each[key] for key in cut.keys() & each.keys()}
    return cut


def _coefficients(config: SessionConfig, estimator: str, state: Floats, doubt: Floats) -> Tree:
    law, systematic = Setup.first(config).law, np.zeros((6, 6))
    if estimator == "rls":
        mean, covariance = state[:6], state[18:].reshape(6, 6) * state[12:18, None]
    elif estimator == "adaptive":  # eight filters, each over (kc, exponent, rate) of three directions
        table, own = state.reshape(-1, 8), [0, 1, 3, 4, 6, 7]
        weights, means, spreads = table[2], table[5:14][own], table[14:].reshape(9, 9, 8)[own][:, own]
        spread = spreads @ weights + np.cov(means, aweights=weights, ddof=0)
        mean, covariance = coefficient_moments(law.kienzle, law.chip_mm, means @ weights, spread)
    else:
        members = state[8:].reshape(6, -1)
        mean, covariance = members.mean(axis=1), np.cov(members)
    for pair, entries in enumerate(doubt[:, :2, :3].sum(axis=1)):
        systematic[2 * pair : 2 * pair + 2, 2 * pair : 2 * pair + 2] = entries[[[0, 1], [1, 2]]]
    added = coefficient_moments(law.kienzle, law.chip_mm, law.from_coefficients(mean.copy()), systematic)[1]
    return {"values": mean.tolist(), "covariance": (covariance + added).tolist()}


def _wear(old: Tree, exponents: list[float]) -> Tree:
    """Its indicators were the tracker's own kc, and go on without a step at the tracker's exponents.

    A baseline is kept as it stands, or else learned anew. The two revolutions that were not yet counted are
    dropped, as at any loss of the lock.
    """
    wear = {key: old[key] for key in ("chip_mm", "cutting_s", "trend")}
    for pair, (name, precision) in enumerate((("tangential", 0.003), ("radial", 0.005))):
        own, first = old[name], old[name]["baseline"]
        known = first["value"] is not None
        baseline = {"kc": first["value"], "sigma": first["sigma"], "final": known}
        wear[name] = {
            "precision": precision,
            "baseline": baseline | {"given": known and not first["count"]},
            "revolutions": own["count"],
            "last": own["last"],
            "noise": own["noise"],
            "smoothed": own["smooth"],
            "systematic": old["blur"][pair],
        }
    if old["tangential"]["count"] > 0:
        wear["exponents"] = exponents
    return wear | {"level": ("ok", "warning", "alarm")[old["level"]], "limit_at_s": old["crossing"]}
