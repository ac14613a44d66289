// A uPlot chart that fills its box, follows the theme, and has bands, limits and event marks.

import { el, setText, svg } from "./dom.js";
import { clock, figure, fixed, short } from "./format.js";
import { colour } from "./theme.js";

const FONT = 'system-ui, "Segoe UI", Roboto, Arial, sans-serif';
const MINUTES = [1, 2, 5, 10, 15, 30, 60, 120, 240, 360, 720, 1440, 2880, 10_080, 43_200, 525_600];

export const TIME = {
  incrs: [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, ...MINUTES.map((minutes) => 60 * minutes)],
  space: 60,
  label: (seconds, step = 0.1) => clock(seconds, step < 0.1 ? 2 : step < 1 ? 1 : 0),
};
export const ANGLE = {
  incrs: [30, 45, 90, 180],
  space: 55,
  label: (degrees) => `${fixed(degrees)}°`,
  range: [0, 360],
};

/** A sample of a line, for a legend. */
export function swatch({ tone, dash = [], width = 2 }) {
  const line = svg("path", {
    d: "M0 5h26",
    "stroke-dasharray": dash.join(" ") || null,
    "stroke-width": Math.max(width, 2),
  });
  line.style.stroke = `var(--${tone})`;
  return svg("svg", { class: "swatch", viewBox: "0 0 26 10", "aria-hidden": "true" }, line);
}

export const legendItem = (line) => el("span.key", {}, swatch(line), line.label);

function tickTexts(ticks) {
  const digits = Math.max(0, ...ticks.map((tick) => short(tick).split(".")[1]?.length ?? 0));
  return ticks.map((tick) => fixed(tick, digits));
}

/** The points with no neighbour, which a line alone would not show. */
function lonePoints(plot, series) {
  const values = plot.data[series];
  const lone = [...values.keys()].filter(
    (i) => values[i] != null && values[i - 1] == null && values[i + 1] == null,
  );
  return lone.length ? lone : null;
}

export class Chart {
  #plot = null;
  #content = null;
  #box = el("div.chart-box");
  #readout = el("span.readout");
  #empty = el("p.chart-empty");

  /** `lines` are {label, tone, dash, width, alpha}, drawn in order. `x` is TIME or ANGLE. */
  constructor({ title, unit, x, lines, signal, legend }) {
    Object.assign(this, { x, lines });
    const caption = el(
      "figcaption",
      {},
      el("b", {}, title),
      el("span.muted", {}, unit),
      legend,
      this.#readout,
    );
    this.node = el(
      "figure.chart",
      { "aria-label": title },
      caption,
      el("div.chart-area", {}, this.#box, this.#empty),
    );
    const observer = new ResizeObserver(() => this.#draw());
    observer.observe(this.#box);
    window.addEventListener("theme", () => this.#rebuild(), { signal });
    signal.addEventListener("abort", () => {
      observer.disconnect();
      this.#content = null;
      this.#rebuild();
    });
  }

  /**
   * `values` has an array for each line. Without a `range`, the chart shows the text `empty`.
   * `bands` are {tone, low, high}; `limits` are {tone, value, label, indent}; `marks` are {tone, x, label}.
   */
  set({ x, values, range, empty, bands = [], limits = [], marks = [] }) {
    this.#content = range && { x, values, range, bands, limits, marks };
    this.node.dataset.points = range ? x.length : 0;
    setText(this.#empty, range ? "" : empty);
    if (range) this.#draw();
    else this.#rebuild();
  }

  #rebuild() {
    this.#plot?.destroy();
    this.#plot = null;
    this.#draw();
  }

  #draw() {
    const size = { width: this.#box.clientWidth, height: this.#box.clientHeight };
    if (!this.#content || !size.width || !size.height) return;
    const data = [this.#content.x, ...this.#content.values];
    if (!this.#plot) {
      this.#plot = new uPlot({ ...size, ...this.#options() }, data, this.#box);
      return;
    }
    if (size.width !== this.#plot.width || size.height !== this.#plot.height) this.#plot.setSize(size);
    this.#plot.setData(data);
  }

  #options() {
    const axis = {
      stroke: colour("muted"),
      font: `13px ${FONT}`,
      grid: { stroke: colour("grid"), width: 1 },
      ticks: { show: false },
    };
    const { incrs, space, label, range } = this.x;
    const width = (_, texts) => 12 + 8.5 * Math.max(4, ...(texts ?? []).map((text) => text.length));
    return {
      legend: { show: false },
      cursor: { y: false, drag: { x: false, y: false }, points: { show: false } },
      padding: [8, 18, 0, 0],
      scales: {
        x: { time: false, range: (_, low, high) => range ?? [low, Math.max(high, low + 0.1)] },
        y: { range: () => this.#content?.range ?? [0, 1] },
      },
      axes: [
        {
          ...axis,
          size: 24,
          incrs,
          space,
          values: (_, ticks, _axis, _space, step) => ticks.map((tick) => label(tick, step)),
        },
        { ...axis, size: width, space: 28, values: (_, ticks) => tickTexts(ticks) },
      ],
      series: [
        {},
        ...this.lines.map(({ tone, dash, width = 2, alpha = 1 }) => ({
          stroke: colour(tone),
          alpha,
          width,
          dash: dash?.map((length) => length * devicePixelRatio),
          pxAlign: false,
          points: { show: false, filter: lonePoints, size: width + 1, fill: colour(tone) },
        })),
      ],
      hooks: {
        draw: [
          (plot) =>
            this.#clipped(plot, () => this.#content.bands.forEach((band) => this.#fillBand(plot, band))),
          (plot) => this.#clipped(plot, () => this.#annotate(plot)),
        ],
        setCursor: [(plot) => this.#read(plot)],
      },
    };
  }

  #clipped({ ctx, bbox }, paint) {
    if (!this.#content) return;
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    paint();
    ctx.restore();
  }

  /** One polygon for each unbroken run: uPlot's own bands spill across gaps. */
  #fillBand(plot, { tone, low, high }) {
    const [{ ctx }, { x }] = [plot, this.#content];
    const to = (i, values) => ctx.lineTo(plot.valToPos(x[i], "x", true), plot.valToPos(values[i], "y", true));
    Object.assign(ctx, { fillStyle: colour(tone), globalAlpha: 0.26 });
    for (let start = 0, end = 0; start < x.length; start = ++end) {
      while (low[end] != null) end++;
      ctx.beginPath();
      for (let i = start; i < end; i++) to(i, high);
      for (let i = end - 1; i >= start; i--) to(i, low);
      ctx.fill();
    }
  }

  #annotate(plot) {
    const [{ ctx, bbox }, px, backdrop] = [plot, devicePixelRatio, colour("card")];
    const right = bbox.left + bbox.width;
    const rule = (tone, dash, from, to) => {
      Object.assign(ctx, { strokeStyle: colour(tone), lineWidth: 1.25 * px });
      ctx.setLineDash(dash.map((length) => length * px));
      ctx.beginPath();
      ctx.moveTo(...from);
      ctx.lineTo(...to);
      ctx.stroke();
      ctx.setLineDash([]);
    };
    const write = (tone, text, x, y) => {
      Object.assign(ctx, { strokeStyle: backdrop, fillStyle: colour(tone), lineWidth: 4 * px });
      ctx.strokeText(text, x, y);
      ctx.fillText(text, x, y);
    };
    Object.assign(ctx, {
      font: `600 ${12 * px}px ${FONT}`,
      textAlign: "left",
      textBaseline: "bottom",
      lineJoin: "round",
    });
    for (const { tone, value, label, indent = 0 } of this.#content.limits) {
      const y = plot.valToPos(value, "y", true);
      rule(tone, [7, 4], [bbox.left, y], [right, y]);
      write(tone, label, bbox.left + 6 * px + indent * 140 * px, y - 2 * px);
    }
    let free = right; // labels give way to newer ones
    for (const { tone, x, label } of [...this.#content.marks].reverse()) {
      const at = plot.valToPos(x, "x", true);
      if (at < bbox.left) break;
      rule(tone, [2, 3], [at, bbox.top], [at, bbox.top + bbox.height]);
      const start = label ? at - ctx.measureText(label).width - 5 * px : -Infinity;
      if (at > free || start < bbox.left) continue;
      write(tone, label, start, bbox.top + bbox.height - 3 * px);
      free = start - 4 * px;
    }
  }

  #read({ cursor: { idx }, data }) {
    const parts = this.lines.flatMap(({ label }, i) =>
      label && data[i + 1][idx] != null ? `${label} ${figure(data[i + 1][idx])}` : [],
    );
    setText(this.#readout, parts.length ? [this.x.label(data[0][idx]), ...parts.reverse()].join(" · ") : "");
  }
}
