// Numbers as text. What is not known reads as a dash, never as zero.

export const UNKNOWN = "–";
/** Every band and every ± on the page is this many standard deviations. */
export const SIGMAS = 2;
export const INTERVAL = `± ${SIGMAS}σ (95 %)`;

export function fixed(value, digits = 0, unit = "") {
  if (value == null) return UNKNOWN;
  const text = Math.abs(value).toFixed(digits);
  return `${value < 0 && Number(text) ? "−" : ""}${text}${unit && ` ${unit}`}`;
}

/** Decimals that leave `significant` digits. */
export function decimals(value, significant = 4) {
  return value ? Math.min(Math.max(significant - 1 - Math.floor(Math.log10(Math.abs(value))), 0), 6) : 0;
}

export function figure(value, unit = "", significant = 4) {
  return fixed(value, decimals(value, significant), unit);
}

/** Rounded up, so that no band reads as zero. */
export function band(std, digits) {
  return std == null
    ? ""
    : `± ${fixed(Math.max(Math.ceil(SIGMAS * std * 10 ** digits - 1e-9), 1) / 10 ** digits, digits)}`;
}

/** No more decimals than the band supports. */
export function uncertain(value, std) {
  const digits = Math.min(decimals(value), std ? decimals((SIGMAS * std) / 3, 1) : Infinity);
  return value == null ? UNKNOWN : `${fixed(value, digits)} ${band(std, digits)}`.trim();
}

export function rise(percent) {
  return `${percent >= 0.05 ? "+" : ""}${fixed(percent, percent < 99.95 ? 1 : 0, "%")}`;
}

export function duration(seconds) {
  if (seconds == null) return UNKNOWN;
  if (seconds < 99.5) return `${Math.round(seconds)} s`;
  if (seconds < 5970) return `${fixed(seconds / 60, seconds < 597 ? 1 : 0)} min`;
  return seconds < 48 * 3600 ? fixed(seconds / 3600, 1, "h") : fixed(seconds / 86400, 0, "days");
}

/** Signal time as m:ss or h:mm:ss. */
export function clock(seconds, digits = 0) {
  const scale = 10 ** digits;
  const total = Math.floor(seconds * scale + 1e-6) / scale;
  const [hours, minutes] = [Math.floor(total / 3600), Math.floor(total / 60) % 60];
  const rest = (total % 60).toFixed(digits).padStart(digits ? digits + 3 : 2, "0");
  return hours ? `${hours}:${String(minutes).padStart(2, "0")}:${rest}` : `${minutes}:${rest}`;
}

export function count(number, noun, plural = `${noun}s`) {
  return `${number} ${number === 1 ? noun : plural}`;
}

export const short = (value) => String(Number(value.toPrecision(6)));

/** The time of day on this device, with the date unless that is today's. */
export function timeOfDay(at) {
  const date = new Date(at);
  const isToday = date.toDateString() === new Date().toDateString();
  return date.toLocaleString([], { ...(!isToday && { dateStyle: "short" }), timeStyle: "medium" });
}

export const inUse = ({ tools }) => tools.find((each) => each.in_use);
export const tableFeed = (info) => info.cut.feed_per_tooth_mm * inUse(info).tool.teeth * info.cut.spindle_rpm;
export const describeTool = (tool) => `Ø${short(tool.diameter_mm)} mm, ${count(tool.teeth, "tooth", "teeth")}`;

export function describeCut(info) {
  const [{ tool, tool_id: id }, { cut }] = [inUse(info), info];
  return [
    ...(id == null ? [] : [`Tool ${id}`]),
    describeTool(tool),
    `${short(cut.spindle_rpm)} rpm`,
    `${short(cut.feed_per_tooth_mm)} mm/z, ${figure(tableFeed(info), "mm/min", 3)}`,
    `ap ${short(cut.axial_depth_mm)} × ae ${short(cut.radial_depth_mm)} mm, ${cut.direction}`,
  ]
    .map((part) => part.replaceAll(" ", "\u00a0")) // lines break between the parts only
    .join(" · ");
}

export const titleOf = (info) => info.config.name?.trim() || info.id;
export const channelName = (name) => `F${name.slice(1)}`;
export const sentence = (text) => text[0].toUpperCase() + text.slice(1) + (/[.!?]$/.test(text) ? "" : ".");
