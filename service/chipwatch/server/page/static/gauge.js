import { el, setText } from "./dom.js";
import { UNKNOWN, rise, short } from "./format.js";

/** Both wear indicators as bars against the warning and alarm limits. */
export function wearGauge({ warning_percent: warning, alarm_percent: alarm }) {
  const along = (percent) => `${Math.min(Math.max(percent / (1.25 * alarm), 0), 1) * 100}%`;
  const atLimits = (make) =>
    [warning, alarm].map((limit) => {
      const node = make(limit);
      node.style.left = along(limit);
      return node;
    });
  const rows = Object.entries({ kc_percent: "kc", radial_percent: "radial" }).map(([key, label]) => {
    const [bar, value] = [el("span.gauge-bar"), el("b", { "data-field": key })];
    const track = el(
      "span.gauge-track",
      {},
      bar,
      atLimits(() => el("i")),
    );
    return { key, bar, value, cells: [el("span.muted", {}, label), track, value] };
  });
  const scale = el(
    "span.gauge-scale",
    {},
    atLimits((limit) => el("span", {}, `${short(limit)} %`)),
  );
  return {
    node: el(
      "div.gauge",
      {},
      rows.flatMap(({ cells }) => cells),
      scale,
    ),
    update(wear) {
      for (const { key, bar, value } of rows) {
        bar.style.width = along(wear?.[key] ?? 0);
        setText(value, wear?.[key] == null ? UNKNOWN : rise(wear[key]));
      }
    },
  };
}
