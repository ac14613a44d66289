// The four answers at the top of a session: state, kc, wear and time to the limit.

import { el, fill, icon, setText } from "./dom.js";
import { INTERVAL, band, clock, decimals, figure } from "./format.js";
import { wearGauge } from "./gauge.js";
import { leadOf, timeLeftOf, toolOf } from "./reading.js";

const headline = ({ symbol, word }) => [icon(symbol), word];

export function tiles(feed) {
  const { config } = feed.info;
  const field = (selector, name, attributes) => el(selector, { "data-field": name, ...attributes });
  const [state, verdict] = ["state", "tool"].map((name) => field("p.headline", name, { role: "status" }));
  const [kc, left] = [field("b.number", "kc"), field("b.number", "time-left")];
  const [stateDetail, spread, kcDetail, leftDetail] = [
    el("p.detail"),
    field("span", "kc-band"),
    el("p.detail"),
    el("p.detail"),
  ];
  const [time, gauge] = [el("span.muted", { title: "Signal time" }), wearGauge()];
  const tags = [];
  const tile = (title, ...content) => {
    tags.push(el("span.tag"));
    return el("section.card.tile", {}, el("h2", {}, title, tags.at(-1)), content);
  };
  const stateTile = el("section.card.tile.tile-state", {}, el("h2", {}, "State", time), state, stateDetail);
  const kcTile = tile("Specific force kc", el("p.value", {}, kc, spread), kcDetail);
  const wearTile = tile("Tool wear", verdict, gauge.node);
  const leftTile = tile("Time to the limit", el("p.value", {}, left), leftDetail);
  wearTile.classList.add("tile-wear");

  function update(reading) {
    const { estimate, broken } = feed;
    const [lead, tool, forecast] = [
      leadOf(estimate),
      toolOf(config, estimate, broken),
      timeLeftOf(config, estimate, broken),
    ];
    stateTile.dataset.tone = reading.tone;
    fill(state, { symbol: reading.symbol, word: reading.word }, headline);
    setText(stateDetail, reading.detail);
    setText(time, estimate.index ? clock(estimate.time_s) : "");
    for (const tag of tags) setText(tag, { held: "Held", stale: "Stale" }[reading.mode] ?? "");

    setText(kc, figure(lead.kc));
    setText(spread, band(lead.kc_std, decimals(lead.kc)));
    const chip = figure(estimate.reference_chip_mm, "mm", 2);
    setText(
      kcDetail,
      lead.kc == null ? "Not identified yet." : `N/mm² at a chip of ${chip}\n${estimate.lead}, ${INTERVAL}`,
    );

    wearTile.dataset.tone = tool.tone;
    fill(verdict, tool, headline);
    gauge.update(estimate.wear, feed.info.limits);
    setText(left, forecast.value);
    setText(leftDetail, forecast.detail);
  }
  return { node: el("div.tiles", {}, stateTile, kcTile, wearTile, leftTile), update };
}
