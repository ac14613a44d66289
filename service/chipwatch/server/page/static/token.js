import { ServiceError, access, setToken } from "./api.js";
import { el } from "./dom.js";
import { form } from "./form.js";
import { notice } from "./frame.js";

export function tokenPrompt({ restart }) {
  const remember = el("input", { type: "checkbox" });
  const prompt = form({
    groups: [{ fields: [{ name: "token", label: "Token", type: "password", required: true }] }],
    extra: el("label.check", {}, remember, "Remember it on this device"),
    action: "Open",
    async submit({ token }) {
      const possible = /^[!-~]+$/.test(token); // anything else cannot go into a header
      setToken(possible ? token : null, remember.checked);
      if ((await access()).access !== "none") return restart();
      setToken(null);
      throw new ServiceError("unauthorized", "token: this token is not accepted");
    },
  });
  queueMicrotask(() => prompt.elements.token.focus());
  return notice(
    "This service needs a token",
    "Enter the one that it was started with, or its read-only token.",
    prompt,
  );
}
