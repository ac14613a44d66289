"""Short NumPy versions of the model and the EnKF, which sum over the discs exactly."""

import numpy as np

from chipwatch.estimators.draws import normal_table, uniform, window

SEED = 3


def discs_of(bench):
    """For each used sample of the paper's cut: the engaged discs' angles, and the measured forces."""
    trails = (np.array([0, np.pi])[:, None] + (np.arange(23) + 0.5) * 0.4 / 23).ravel()
    for angle, measured in zip(
        np.radians(bench.record.angle_deg[bench.use]), bench.forces[bench.use], strict=True
    ):
        phi = (angle - trails) % (2 * np.pi)
        yield phi[(phi >= np.pi - np.arccos(0.4)) & (phi < np.pi)], measured


def force(x, phi, model="kienzle"):
    """Fx and Fy for coefficients x [4, ...]."""
    h, x = 0.1 * np.sin(phi), x[..., None]
    ft, fr = (
        2 / 23 * (x[p] * h ** (1 - x[p + 1]) if model == "kienzle" else x[p] * h + x[p + 1]) for p in (0, 2)
    )
    return np.array([-ft * np.cos(phi) - fr * np.sin(phi), ft * np.sin(phi) - fr * np.cos(phi)]).sum(axis=-1)


def slopes(x, phi, model="kienzle"):
    return (force(x[:, None] + 1e-20j * np.eye(4), phi, model).imag) / 1e-20


def numpy_enkf(bench, members, spread, draws, step):
    low, high = bench.bounds[:, :4, None]
    for count, (phi, measured) in enumerate(discs_of(bench), 1):
        for channel, variance in enumerate(bench.variance[:2]):
            y, noise = force(members, phi)[channel], normal_table()[window(SEED, draws) :][:100]
            gain = (
                (members - members.mean(axis=1, keepdims=True)) @ (y - y.mean()) / 100 / (y.var() + variance)
            )
            members = np.clip(
                members + np.outer(gain, measured[channel] + variance**0.5 * noise - y), low, high
            )
            draws += 1
        if step and count % step == 0:
            order = np.arange(100)
            for j in range(10):
                other = j + int(uniform(SEED, draws + j) * (100 - j))
                order[[j, other]] = order[[other, j]]
            noise = np.array([normal_table()[window(SEED, draws + 10 + row) :][:10] for row in range(4)])
            centre = members[:, order[:10]].mean(axis=1, keepdims=True)
            members[:, order[:10]] = np.clip(centre + spread[:, None] / 10**0.5 * noise, low, high)
            draws += 14
    return members
