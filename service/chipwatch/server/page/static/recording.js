// A recording without a session: drop a file, fill in the tool and the cut, and read the result.

import { inWords, merged } from "./advice.js";
import { ServiceError, request, stored } from "./api.js";
import { TOOL, cutFields } from "./dialogs.js";
import { el, icon, setText } from "./dom.js";
import { form } from "./form.js";
import { count, figure, fixed, sentence, short } from "./format.js";
import { backLink, readOnlyTag, topBar, writeButton } from "./frame.js";
import { resultView } from "./result.js";

const REMEMBERED = "chipwatch.recording";
let handedOver = null;

/** A file that is dropped anywhere opens here. Left alone, the browser would leave the page for it. */
export function acceptDrops() {
  const hasFiles = ({ dataTransfer }) => dataTransfer?.types.includes("Files");
  window.addEventListener("dragover", (event) => hasFiles(event) && event.preventDefault());
  window.addEventListener("drop", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    handedOver = [...event.dataTransfer.files];
    if (location.hash === "#/recording") window.dispatchEvent(new Event("recording"));
    else location.hash = "#/recording";
  });
}

/** The readers' messages name the command's options. */
const forThePage = (message) =>
  message
    .replace(/(pass |See )?--scale/g, (_, verb) => (verb ? "set the scale" : "the scale"))
    .replace(/(with )?--x and --y/g, "under Columns")
    .replaceAll("--from and --to", "From and To")
    .replaceAll("--sheet", "Sheet");

async function ask(file, question, signal) {
  const query = encodeURIComponent(JSON.stringify({ name: file.name, ...question }));
  try {
    return await request("POST", `v1/page/recording?question=${query}`, file, { timeoutMs: 0, signal });
  } catch (error) {
    if (error.code !== "unreachable") throw new ServiceError(error.code, forThePage(error.message));
    throw new ServiceError(error.code, `${error.message}, or the file has changed since it was chosen`);
  }
}

function groupsFor(found) {
  const forces = found.channels.filter(({ number, samples }) => samples && number !== found.time_column);
  const named = forces.map(({ number, name }) => [number, name ? `${number}: ${name}` : `column ${number}`]);
  const column = (axis, label, more) => ({
    name: `choice.${axis}`,
    label,
    options: [["", "Automatic"], ...named, ...(more ?? [])],
  });
  const rate = found.sample_rate_hz;
  return [
    { title: "Tool", fields: TOOL },
    { title: "Cut", fields: cutFields("found if empty") },
    {
      title: "Columns",
      fields: [
        column("x", "Force x"),
        column("y", "Force y"),
        column("z", "Force z", [["none", "None"]]),
        { name: "signal.scale", label: "Scale", unit: "N per unit", hint: "the file's unit" },
        {
          name: "signal.sample_rate_hz",
          label: "Sample rate",
          unit: "Hz",
          hint: rate && short(rate),
          required: !rate,
        },
        { name: "choice.from_s", label: "From", unit: "s", hint: "the start" },
        { name: "choice.to_s", label: "To", unit: "s", hint: "the end" },
      ],
    },
  ];
}

function describe(file, found) {
  const parts = [
    found.format,
    found.duration_s ? figure(found.duration_s, "s", 3) : count(found.samples, "sample"),
    found.sample_rate_hz && `${short(found.sample_rate_hz)} Hz`,
    found.tooth_passing_hz && `teeth pass at ${fixed(found.tooth_passing_hz, 1, "Hz")}`,
  ];
  return `${file.name}: ${parts.filter(Boolean).join(", ")}`;
}

function remembered() {
  try {
    return JSON.parse(stored("localStorage", REMEMBERED)) ?? {};
  } catch {
    return {};
  }
}

export function recording(context) {
  const limit = `${short(context.maxFileBytes / 1e6)} MB`;
  const [status, problem] = [el("p", { role: "status" }), el("p.banner", { role: "alert" })];
  const [settings, result] = [el("section.card.large", { hidden: true }), el("div.result")];
  const input = el("input", { type: "file", hidden: true, onchange: () => take([...input.files]) });
  const complain = (text) => problem.replaceChildren(...(text ? [icon("warning"), sentence(text)] : []));
  let work = null;
  context.signal.addEventListener("abort", () => work?.abort());

  /** Ends what is under way, and takes the result away. */
  function anew() {
    work?.abort();
    work = new AbortController();
    result.replaceChildren();
    complain(null);
    return work.signal;
  }

  async function take(files, sheet) {
    const [[file], signal] = [files, anew()];
    [input.value, settings.hidden] = ["", true];
    setText(status, "");
    if (!file) return;
    if (context.level === "read") return complain("This token may only read, so it cannot send a file");
    if (files.length > 1) return complain("The page takes one file. For a series, use `chipwatch identify`");
    if (file.size > context.maxFileBytes) {
      const size = `${Math.ceil(file.size / 1e6)} MB`;
      return complain(`This file has ${size}, and the page takes up to ${limit}. Use \`chipwatch identify\``);
    }
    setText(status, `Reading ${file.name}…`);
    try {
      const found = await ask(file, { choice: { sheet } }, signal);
      setText(status, describe(file, found));
      offer(file, found, sheet, remembered(), {});
    } catch (error) {
      if (!(error instanceof ServiceError)) throw error;
      if (signal.aborted) return;
      setText(status, "");
      if (sheet || error.message.includes("with Sheet")) askForSheet(file);
      const cause = error.message.replace(/^.*?(?:, ((?:line|row) \d+))?: /, (_, line) =>
        line ? `${line}: ` : "",
      );
      const isFile = /^(unknown_format|no_samples|empty_file|invalid_file)$/.test(error.code);
      complain(
        isFile
          ? `This is no recording that Chipwatch can read (${file.name}). ${sentence(cause)}`
          : `Not read: ${error.message}`,
      );
    }
  }

  function askForSheet(file) {
    const groups = [{ fields: [{ name: "sheet", label: "Sheet", type: "text", required: true }] }];
    settings.replaceChildren(form({ groups, action: "Read", submit: ({ sheet }) => take([file], sheet) }));
    settings.hidden = false;
  }

  /** `advised` holds what was applied of the advice, which may have no field. */
  function offer(file, found, sheet, values, advised) {
    const note = Object.keys(advised).length > 0 && el("p.muted", {}, `As advised: ${inWords(advised)}`);
    async function submit(typed) {
      const [{ choice, ...config }, signal] = [typed, anew()];
      stored("localStorage", REMEMBERED, JSON.stringify({ tool: config.tool, cut: config.cut }));
      const frame = found.frame ?? "machine";
      const question = {
        config: merged(merged({ signal: { frame } }, advised), config),
        choice: { ...choice, sheet },
      };
      function apply(patch) {
        offer(file, found, sheet, merged(typed, patch), merged(advised, patch)).requestSubmit();
      }
      result.append(el("p.card.working", { role: "status" }, icon("waiting"), "Identifying…"));
      try {
        const answer = await ask(file, question, signal);
        for (const warning of answer.warnings) warning.message = forThePage(warning.message);
        result.replaceChildren(resultView(answer, { name: file.name, frame, apply }, { ...context, signal }));
        result.scrollIntoView({ behavior: "smooth" });
      } catch (error) {
        if (signal.aborted) return;
        result.replaceChildren();
        throw error;
      }
    }
    const node = form({ groups: groupsFor(found), values, extra: note, action: "Identify", submit });
    settings.replaceChildren(node);
    settings.hidden = false;
    return node;
  }

  function takeHandedOver() {
    const files = handedOver;
    handedOver = null;
    if (files) take(files);
  }
  window.addEventListener("recording", takeHandedOver, { signal: context.signal });
  takeHandedOver();

  const formats = "DynoWare or plain text, .lvm, .tdms, .mat, .npy, .npz or .xlsx";
  const zone = el(
    "section.card.drop",
    {},
    el(
      "div",
      {},
      el("h2", {}, "Drop a recording here"),
      el("p.muted", {}, `${formats}, of up to ${limit}. It is not kept.`),
      status,
    ),
    writeButton(context, "Choose a file", () => input.click(), { symbol: "file" }),
    input,
  );
  document.title = "Identify a recording · Chipwatch";
  const bar = topBar([
    backLink(),
    el("div.title", {}, el("h1", {}, "Identify a recording")),
    readOnlyTag(context),
  ]);
  return el("div.view", {}, bar, el("main.recording", {}, zone, problem, settings, result));
}
