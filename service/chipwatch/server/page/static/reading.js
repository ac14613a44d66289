// What an estimate means to the user, alike in the overview and for one session.
// A reading has a word, a symbol and a tone, so that colour is never the only signal.

import { UNKNOWN, duration, inUse, sentence } from "./format.js";

export const STALE_S = 3;

export const leadOf = (estimate) => estimate.estimators[estimate.lead] ?? {};

/** Whether the coefficients rest on the newest samples, rather than being held. */
export const isFollowing = (estimate) =>
  estimate.state === "tracking" && estimate.coefficients_index === estimate.index;

/** `mode` is live, held, stale or idle. `problem` is why the service cannot be read, if so. */
export function stateOf(info, estimate, ageS, problem) {
  const reading = (mode, tone, symbol, word, detail) => {
    const last = problem || ageS == null ? "last known values" : `for ${duration(ageS)}`;
    return { mode, tone, symbol, word, detail, brief: { stale: last, held: "values held" }[mode] ?? "" };
  };
  if (problem) return reading("stale", "warning", "stale", "Stale", `${sentence(problem)} Reconnecting…`);
  if (estimate.state === "waiting") {
    const detail = info.producer_connected
      ? "The sender is connected, but has sent nothing."
      : "No samples yet. Connect a sender.";
    return reading("idle", "quiet", "waiting", "Waiting", detail);
  }
  if (ageS == null || ageS > STALE_S) {
    const since = ageS == null ? "No samples are arriving." : `No samples for ${duration(ageS)}.`;
    return reading(
      "stale",
      "warning",
      "stale",
      "Stale",
      info.producer_connected ? since : `${since} No sender is connected.`,
    );
  }
  if (isFollowing(estimate))
    return reading("live", "live", "live", "Tracking", "The tool is cutting. Values are live.");
  const [mode, held] = leadOf(estimate).kc == null ? ["idle", ""] : ["held", " Values are held."];
  if (estimate.state === "air")
    return reading(mode, "quiet", "held", "In air", `The tool is not cutting.${held}`);
  if (estimate.state === "locking")
    return reading(mode, "quiet", "search", "Locking", `Finding the tool's angle.${held}`);
  return reading(mode, "quiet", "held", "Holding", `The force is not steady.${held}`);
}

/** Whether the tool now in use has had a breakage. */
export const isBroken = (info, events) =>
  inUse(info).broken ||
  events.findLast(({ kind }) => kind === "breakage" || kind === "tool_changed")?.kind === "breakage";

const LEVELS = { ok: "Within limits", warning: "Wear warning", alarm: "Wear alarm" };

/** The wear figures stand still once a tooth is lost, so that outranks them. */
export function toolOf(config, estimate, broken = false) {
  const reading = (tone, word, symbol = tone) => ({ tone, symbol, word });
  const level = estimate.wear?.level;
  if (broken) return reading("alarm", "Tooth broken");
  if (level === "alarm") return reading(level, LEVELS[level]);
  if (estimate.warnings.some(({ code }) => code === "tooth_not_cutting"))
    return reading("warning", "Check the teeth");
  if (level) return reading(level, LEVELS[level]);
  return reading("quiet", config.monitoring.enabled ? "No baseline yet" : "Not monitored", "unknown");
}

export function timeLeftOf(config, { wear }, broken = false) {
  const unknown = (detail) => ({ value: UNKNOWN, detail });
  if (!config.monitoring.enabled) return unknown("Monitoring is off.");
  if (wear?.level === "alarm") return { value: "Reached", detail: "The wear is past the alarm limit." };
  if (broken) return unknown("No forecast with a broken tooth.");
  if (!wear) return unknown("Unknown until there is a baseline.");
  const left = wear.time_to_limit;
  if (!left) return unknown("Unknown: there is no clear trend.");
  return {
    value: duration(left.seconds),
    detail: `of cutting; 95 % within\n${duration(left.low_s)} to ${duration(left.high_s)}`,
  };
}

const EVENTS = {
  wear_warning: { tone: "warning", symbol: "warning", word: "Wear warning" },
  wear_alarm: { tone: "alarm", symbol: "alarm", word: "Wear alarm" },
  breakage: { tone: "alarm", symbol: "alarm", word: "Breakage" },
  tool_changed: { tone: "live", symbol: "tool", word: "Tool changed" },
  config_changed: { tone: "live", symbol: "tool", word: "Configuration changed" },
  lock_lost: { tone: "quiet", symbol: "search", word: "Lock lost" },
};

export const eventOf = ({ kind }) => EVENTS[kind] ?? { tone: "quiet", symbol: "unknown", word: kind };
