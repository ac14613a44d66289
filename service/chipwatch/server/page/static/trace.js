// The estimates behind the charts: evenly thinned, so that a shift takes no more memory than a minute.

import { isFollowing } from "./reading.js";

export const LOADED_POINTS = 600;
export const MAX_POINTS = 2 * LOADED_POINTS;

export class Trace {
  loading = false;
  #kept = [];
  #newest = null; // shown at once, but kept only if it is a step from the last
  #stepS;

  /** `spanS` is how far back it reaches; Infinity for everything. */
  constructor(spanS = Infinity) {
    this.spanS = spanS;
    this.#stepS = Number.isFinite(spanS) ? spanS / LOADED_POINTS : 0;
  }

  get points() {
    return this.#newest ? [...this.#kept, this.#newest] : this.#kept;
  }

  /** An estimate that is not newer replaces those from its index on, as after a crash of the service. */
  add(estimate) {
    const { index, time_s, estimators, wear, samples, tool_id: toolId = null } = estimate;
    const live = isFollowing(estimate);
    this.#put({
      engagement: estimate.engagement,
      inAir: estimate.state === "air",
      chipMm: estimate.reference_chip_mm,
      rpm: estimate.spindle_rpm,
      index,
      time_s,
      estimators,
      wear,
      toolId,
      missing: samples.missing,
      live,
    });
  }

  /** Put stored estimates before the live ones that came while they were loading. */
  load(estimates) {
    const live = this.points;
    [this.#kept, this.#newest] = [[], null];
    for (const estimate of estimates) this.add(estimate);
    if (!Number.isFinite(this.spanS)) this.#stepS = this.#spread();
    const last = estimates.at(-1)?.index ?? -1;
    for (const point of live) if (point.index > last) this.#put(point);
  }

  #put(point) {
    const kept = this.#kept;
    while (kept.length && kept.at(-1).index >= point.index) kept.pop();
    const due = !kept.length || point.time_s - kept.at(-1).time_s >= 0.99 * this.#stepS;
    this.#newest = due ? null : point;
    if (due) kept.push(point);
    while (kept.length && kept[0].time_s < point.time_s - this.spanS) kept.shift();
    if (kept.length >= MAX_POINTS) {
      this.#stepS = this.#spread();
      this.#kept = [];
      for (const each of kept) this.#put(each);
    }
  }

  #spread() {
    return this.#kept.length ? (this.#kept.at(-1).time_s - this.#kept[0].time_s) / LOADED_POINTS : 0;
  }
}

/** The points with an empty one inside each stretch that is mostly missing samples, where a line must break. */
export function withGaps(points) {
  return points.flatMap((point, i) => {
    const before = points[i - 1];
    if (!before || point.missing - before.missing <= (point.index - before.index) / 2) return [point];
    return [{ time_s: (before.time_s + point.time_s) / 2, estimators: {}, live: false }, point];
  });
}
