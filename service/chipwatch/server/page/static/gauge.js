import { el, fill, setText } from "./dom.js";
import { UNKNOWN, fixed, rise, short } from "./format.js";

export const INDICATORS = {
  life: { key: "life_used_percent", text: (percent) => fixed(percent, 0, "%") },
  kc: { key: "kc_percent", text: rise },
  radial: { key: "radial_percent", text: rise },
};

/** An indicator's limits as [level, per cent], without those that it lacks. */
export const levelsOf = (limits = {}) => Object.entries(limits).filter(([, percent]) => percent != null);

function row(name, limits) {
  const levels = levelsOf(limits);
  const end = name === "life" ? Math.max(100, levels.at(-1)?.[1]) : 1.25 * levels.at(-1)?.[1];
  const along = (percent) => `${Math.min(Math.max(percent / end, 0), 1) * 100}%`;
  const [bar, value] = [el("span.gauge-bar"), el("b", { "data-field": INDICATORS[name].key })];
  const ticks = levels.map(([, percent]) => {
    const tick = el("i");
    tick.style.left = along(percent);
    return tick;
  });
  const title = levels.map(([level, percent]) => `${level} at ${short(percent)} %`).join(", ");
  const track = levels.length ? el("span.gauge-track", { title }, bar, ticks) : el("span");
  function update(wear) {
    const percent = wear?.[INDICATORS[name].key];
    if (levels.length) bar.style.width = along(percent ?? 0);
    setText(value, percent == null ? UNKNOWN : INDICATORS[name].text(percent));
  }
  return { cells: [el("span.muted", {}, name), track, value], update };
}

/** The wear indicators as bars, each against its own warning and alarm limit. */
export function wearGauge() {
  const node = el("div.gauge");
  let rows = [];
  function update(wear, limits) {
    fill(node, limits, () => {
      rows = Object.keys(INDICATORS)
        .filter((name) => name in limits)
        .map((name) => row(name, limits[name]));
      return rows.flatMap(({ cells }) => cells);
    });
    for (const each of rows) each.update(wear);
  }
  return { node, update };
}
