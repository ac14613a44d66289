// The tab that lists a session's tools with their wear, and takes taught lives in and out.

import { ServiceError, get, request, save, sessionPath } from "./api.js";
import { button, el, fill, setText } from "./dom.js";
import { UNKNOWN, count, describeTool, duration, fixed, sentence } from "./format.js";
import { badge, writeButton } from "./frame.js";
import { INDICATORS } from "./gauge.js";
import { toolOf } from "./reading.js";

const WORN_OUT = { tone: "quiet", symbol: "tool", word: "Worn out" };
const HEADS = ["Tool", "State", "Life used", "To limit", "kc", "Radial", "VB", "Has cut"];

function cells(config, { tool_id: id, tool, in_use: inUse, broken, worn_out: wornOut, wear }) {
  const indicator = ({ key, text }) => (wear?.[key] == null ? UNKNOWN : text(wear[key]));
  return {
    id,
    inUse,
    geometry: describeTool(tool),
    verdict: wornOut ? WORN_OUT : toolOf(config, { wear, warnings: [] }, broken),
    figures: [
      indicator(INDICATORS.life),
      duration(broken || wornOut ? null : wear?.time_to_limit?.seconds),
      fixed(wear?.kc_percent, 0, "%"),
      fixed(wear?.radial_percent, 0, "%"),
      fixed(wear?.vb_um, 0, "µm"),
      duration(wear?.cutting_time_s),
    ],
  };
}

function toolRow({ id, inUse, geometry, verdict, figures }) {
  const name = el("th", {}, el("b", {}, id ?? "No id"), inUse && el("span.tag", {}, "In use"));
  name.append(el("p.muted", {}, geometry));
  const rest = figures.map((text) => el("td", {}, text));
  return el("tr", { "data-tool": id ?? "" }, name, el("td", {}, badge(verdict)), rest);
}

async function livesOf(file) {
  try {
    const { items } = JSON.parse(await file.text());
    if (items.length) return [...items];
  } catch {
    // told below
  }
  throw new ServiceError("invalid_file", `${file.name} holds no taught lives`);
}

export function toolsTab(feed, context) {
  const [rows, path] = [el("tbody", { "data-field": "tools" }), `${sessionPath(feed.id)}/lives`];
  const said = el(
    "p.muted",
    { role: "status", "data-field": "lives" },
    "A tool that is changed as worn out teaches its life to those of its geometry.",
  );
  const telling = (work) => async () => {
    try {
      setText(said, await work());
    } catch (error) {
      if (!(error instanceof ServiceError)) throw error;
      setText(said, sentence(error.message));
    }
  };
  async function exportLives() {
    const lives = await get(path);
    if (!lives.items.length) return "No life has been taught yet. Change a tool as worn out to teach one.";
    save(new Blob([JSON.stringify(lives, null, 1)]), `${feed.id}-lives.json`);
    return `Exported ${count(lives.items.length, "life", "lives")}.`;
  }
  async function importLives() {
    const [file] = chooser.files;
    const lives = await livesOf(file).finally(() => (chooser.value = ""));
    for (const life of lives) await request("POST", path, life);
    return `Imported ${count(lives.length, "life", "lives")}.`;
  }
  const chooser = el("input", { type: "file", accept: ".json", hidden: true, onchange: telling(importLives) });
  const heads = el(
    "tr",
    {},
    HEADS.map((text) => el("th", {}, text)),
  );
  const end = el(
    "div.details-end",
    {},
    said,
    chooser,
    button("Export lives", telling(exportLives)),
    writeButton(context, "Import lives", () => chooser.click()),
  );
  const table = el("div.table-box", {}, el("table.tools", {}, el("thead", {}, heads), rows));
  function update() {
    const { config, tools } = feed.info;
    const shown = tools.map((each) => cells(config, each));
    fill(rows, shown, () => shown.map(toolRow));
  }
  return { node: el("div.details", {}, table, end), update };
}
