// What the page can change: create and delete a session, change the tool, announce a cut, correct a setting.

import { inWords } from "./advice.js";
import { SESSION_ID, ServiceError, request, sessionPath } from "./api.js";
import { dialog } from "./form.js";
import { short } from "./format.js";

const CUT = [
  { name: "spindle_rpm", label: "Spindle speed", unit: "rpm" },
  { name: "feed_per_tooth_mm", label: "Feed per tooth", unit: "mm" },
  { name: "axial_depth_mm", label: "Axial depth", unit: "mm" },
  { name: "radial_depth_mm", label: "Radial depth", unit: "mm" },
];
const DIRECTIONS = { down: "Down (climb)", up: "Up (conventional)" };
const ESTIMATORS = ["adaptive", "enkf_star", "rls"];

/** Fields for conditions, of which those left empty stay as they are in `cut`. */
export const conditionFields = (cut) => [
  ...CUT.map((field) => ({ ...field, hint: short(cut[field.name]) })),
  { name: "direction", label: "Direction", options: { "": "Unchanged", ...DIRECTIONS } },
];

export const TOOL = [
  { name: "tool.diameter_mm", label: "Diameter", unit: "mm", required: true },
  { name: "tool.teeth", label: "Teeth", required: true },
  { name: "tool.helix_deg", label: "Helix angle", unit: "°", hint: "30" },
  { name: "tool.corner_radius_mm", label: "Corner radius", unit: "mm", hint: "0" },
];

/** A configuration's cut. With a `found` hint, the speed and the radial depth may stay empty. */
export function cutFields(found) {
  const [speed, feed, axial, radial] = CUT.map((field) => ({ ...field, name: `cut.${field.name}` }));
  return [
    { ...speed, hint: found },
    feed,
    { ...axial, required: true },
    { ...radial, hint: found, required: !found },
    { name: "cut.direction", label: "Direction", options: DIRECTIONS },
    { name: "cut.cutting_speed_m_per_min", label: "Cutting speed", unit: "m/min", hint: "instead of rpm" },
    { name: "cut.feed_mm_per_min", label: "Table feed", unit: "mm/min", hint: "instead of fz" },
  ];
}

const NEW_SESSION = [
  {
    title: "Session",
    fields: [
      { name: "name", label: "Name", type: "text", wide: true },
      { name: "id", label: "Id", type: "text", hint: "generated" },
      { name: "model", label: "Force law", options: { kienzle: "Kienzle", altintas: "Altintas" } },
      {
        name: "lead",
        label: "Lead estimator",
        options: Object.fromEntries([...ESTIMATORS, "enkf"].map((name) => [name, name])),
      },
    ],
  },
  { title: "Tool", fields: TOOL },
  { title: "Cut", fields: cutFields() },
  {
    title: "Signal",
    fields: [
      { name: "signal.sample_rate_hz", label: "Sample rate", unit: "Hz", required: true },
      { name: "signal.frame", label: "Frame", options: { machine: "Machine: Fx, Fy", edge: "Edge: Ft, Fr" } },
      { name: "signal.scale", label: "Scale", unit: "N per unit", hint: "1" },
      { name: "signal.band_limit_hz", label: "Band limit", unit: "Hz", hint: "none" },
    ],
  },
  {
    title: "Wear",
    fields: [
      { name: "monitoring.kc_warning_percent", label: "kc warning", unit: "%", hint: "65" },
      { name: "monitoring.kc_alarm_percent", label: "kc alarm", unit: "%", hint: "95" },
      { name: "monitoring.radial_warning_percent", label: "Radial warning", unit: "%", hint: "200" },
      { name: "monitoring.radial_alarm_percent", label: "Radial alarm", unit: "%", hint: "300" },
    ],
  },
];

async function create({ id, lead, ...rest }) {
  const config = { ...rest, estimators: [...new Set([lead, ...ESTIMATORS])] };
  if (!id) return request("POST", "v1/sessions", config);
  if (!SESSION_ID.test(id)) {
    throw new ServiceError(
      "invalid_request",
      "id: up to 64 letters, digits, _ . or -, and a letter or digit first",
    );
  }
  return request("PUT", sessionPath(id), config).catch((error) => {
    throw error.code === "session_exists"
      ? new ServiceError(error.code, "id: another session has this id")
      : error;
  });
}

export function createSession() {
  dialog({
    title: "New session",
    large: true,
    groups: NEW_SESSION,
    action: "Create",
    async submit(values) {
      location.hash = `#/sessions/${(await create(values)).id}`;
    },
  });
}

async function command(id, name, body) {
  const { durable } = await request("POST", `${sessionPath(id)}/${name}`, body);
  if (!durable) {
    throw new ServiceError(
      "storage_failed",
      "the change is in force, but could not be saved, so a crash would undo it",
    );
  }
}

const TOOL_CHANGE = [
  {
    title: "The tool that comes out",
    fields: [
      { name: "worn_out", label: "It is", options: { "": "Not worn out", yes: "Worn out: teach its life" } },
      { name: "vb_um", label: "Its flank wear VB", unit: "µm", hint: "not measured" },
    ],
  },
  {
    title: "The tool that goes in",
    fields: [
      { name: "tool_id", label: "Id", type: "text", hint: "as before" },
      { name: "is_new", label: "A known id", options: { "": "Goes on with its wear", yes: "Is a new tool" } },
      { name: "tool.diameter_mm", label: "Diameter", unit: "mm", hint: "as known" },
      { name: "tool.teeth", label: "Teeth", hint: "as known" },
      { name: "tool.helix_deg", label: "Helix angle", unit: "°" },
      { name: "tool.corner_radius_mm", label: "Corner radius", unit: "mm" },
    ],
  },
];

export function changeTool({ id }) {
  dialog({
    title: "Change the tool",
    text: "Confirm once it is in the spindle. With nothing filled in, it is a new tool like the last, and its wear starts anew. The history is kept.",
    groups: TOOL_CHANGE,
    action: "The tool is changed",
    submit: ({ worn_out: wornOut, is_new: isNew, vb_um, ...change }) =>
      command(id, "tool-change", {
        ...change,
        ...(wornOut && { worn_out: true }),
        ...(isNew && { new: true }),
        ...(vb_um != null && { vb: [{ vb_um }] }),
      }),
  });
}

export function changeCut({ id, cut }) {
  dialog({
    title: "Change the cut",
    text: "Tell Chipwatch what the machine does from now on. Empty fields stay as they are. This does not command the machine.",
    groups: [{ fields: conditionFields(cut) }],
    action: "Apply",
    submit: async (values) => Object.keys(values).length && command(id, "cut", values),
  });
}

const AXES = Object.fromEntries(["fx", "-fx", "fy", "-fy", "fz", "-fz"].map((name) => [name, name]));
const groupOf = (title) => NEW_SESSION.find((group) => group.title === title).fields;
const named = (fields, ...names) => fields.filter(({ name }) => names.includes(name));

// Shown only where they were given, so that they can be emptied.
const COMMON_LIMITS = [
  { name: "monitoring.warning_percent", label: "Warning for both", unit: "%", hint: "each its own" },
  { name: "monitoring.alarm_percent", label: "Alarm for both", unit: "%", hint: "each its own" },
];

function correctable({ signal, monitoring }) {
  const mounting = ["x", "y", "z"].map((axis) => ({
    name: `signal.axes.${axis}`,
    label: `Channel of ${axis}`,
    options: AXES,
  }));
  return [
    { title: "Session", fields: named(groupOf("Session"), "name", "model") },
    { title: "Tool", fields: TOOL },
    { title: "Cut", fields: cutFields().slice(0, CUT.length + 1) },
    {
      title: "Signal",
      fields: [
        ...named(groupOf("Signal"), "signal.scale", "signal.band_limit_hz"),
        ...(signal.frame === "machine" ? mounting : []),
      ],
    },
    { title: "Wear", fields: [...groupOf("Wear"), ...(monitoring.percents_given ? COMMON_LIMITS : [])] },
  ];
}

/** A merge patch of the fields that differ from `config`. One that was emptied goes back to its default. */
function patchOf(groups, values, config) {
  const patch = {};
  for (const { name } of groups.flatMap(({ fields }) => fields)) {
    const path = name.split(".");
    const [now, before] = [values, config].map((all) => path.reduce((each, key) => each?.[key], all) ?? null);
    if (now !== before) path.slice(0, -1).reduce((each, key) => (each[key] ??= {}), patch)[path.at(-1)] = now;
  }
  return patch;
}

export function correctConfig({ id, config }) {
  const groups = correctable(config);
  dialog({
    title: "Correct the configuration",
    text: "For what was entered wrongly. History and wear are kept, and the baseline is rescaled. If the machine now cuts differently, use Change cut instead.",
    large: true,
    groups,
    values: config,
    action: "Correct it",
    submit: (values) => request("PATCH", sessionPath(id), patchOf(groups, values, config)),
  });
}

export function applyAdvice({ id }, patch) {
  dialog({
    title: "Correct the configuration",
    text: `This sets ${inWords(patch)}. The history is kept.`,
    action: "Correct it",
    submit: () => request("PATCH", sessionPath(id), patch),
  });
}

export function deleteSession({ id }) {
  dialog({
    title: "Delete this session",
    text: `This removes ${id} with its history and events. It cannot be undone.`,
    action: "Delete",
    kind: "danger",
    async submit() {
      await request("DELETE", sessionPath(id));
      location.hash = "#/";
    },
  });
}
