"""Hours of signal, sent flat out to a default session: memory, disk and accuracy over time."""

import argparse
import threading
import time
from collections import deque

import numpy as np
import psutil

from benchmarks._load import SHOP, running_service, verdict
from chipwatch_sim import Dynamometer

PARTS = 8
GROWTH_MB = 25
DECAY_POINTS = 0.5  # in the rms error of kc, in percent


def kc_error_percent(client, start, stop, true_kc):
    """The rms error of the lead estimator, over the stored history of a part."""
    estimates = list(client.history("soak", start=start, stop=stop, max_points=500))
    assert all(each.state == "tracking" for each in estimates), "the session lost its lock"
    kc = np.array([each.estimators[each.lead].kc for each in estimates])
    return float(np.sqrt(np.mean((kc / true_kc - 1) ** 2))) * 100


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=8)
    seconds = round(parser.parse_args().hours * 3600 / PARTS) * PARTS
    # A drift of 0.5 N/s would end at 14 kN. This one stays in an amplifier's range.
    scenario = SHOP.replace(duration_s=seconds, drift_n_per_s=0.01)
    second = round(scenario.sample_rate_hz)
    part_samples = seconds // PARTS * second
    memory, errors = [], []
    print(" signal h  service MB  client MB  store MB  kc error %  x real time")
    with running_service() as service, service.client() as client:
        client.create_session("soak", scenario.session_config())
        with client.subscribe("soak") as messages, client.producer("soak", wait_when_full=True) as producer:
            threading.Thread(target=deque, args=(messages, 0), daemon=True).start()  # reads, and keeps none
            started = time.perf_counter()
            for block in Dynamometer(scenario).blocks(second):
                producer.send(*block.forces)
                stop = producer.next_index
                if stop % part_samples:
                    continue
                producer.flush()
                speed = part_samples / second / (time.perf_counter() - started)
                errors.append(
                    kc_error_percent(client, max(stop - part_samples, 2 * second), stop, block.kc[-1])
                )
                memory.append(service.rss_mb)
                own = psutil.Process().memory_info().rss / 1e6
                disk = sum(file.stat().st_size for file in service.data_dir.iterdir()) / 1e6
                sizes = f"{memory[-1]:11.0f} {own:10.0f} {disk:9.0f}"
                print(f"{stop / second / 3600:9.2f} {sizes} {errors[-1]:11.2f} {speed:12.1f}", flush=True)
                started = time.perf_counter()
        final = client.coefficients("soak")
        events = [event.kind for event in client.events("soak")]
    assert (final.samples.received, final.samples.missing) == (seconds * second, 0)
    growth, decay = max(memory[2:]) - memory[1], max(errors[1:]) - errors[0]
    print(f"Memory after the first quarter: {growth:+.0f} MB. Flat: {verdict(growth <= GROWTH_MB)}")
    print(
        f"Worst error against the first part: {decay:+.2f} points. No decay: {verdict(decay <= DECAY_POINTS)}"
    )
    print(f"Events on this healthy tool: {', '.join(events) or 'none'}")
