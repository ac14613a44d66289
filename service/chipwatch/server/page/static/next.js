// What a session that has had no sample says to do.

import { el } from "./dom.js";
import { short } from "./format.js";
import { serviceUrl } from "./frame.js";

export function nextSteps({ id, config }, { level }) {
  const [url, guarded] = [serviceUrl(), level !== "open"];
  const forces = config.signal.frame === "edge" ? "ft, fr" : "fx, fy";
  const python = [
    "from chipwatch.client import Client",
    "",
    `with Client("${url}"${guarded ? ", token" : ""}) as client:`,
    `    with client.producer("${id}") as producer:`,
    `        for ${forces} in acquire():  # blocks of samples`,
    `            producer.send(${forces})`,
  ];
  const rate = short(config.signal.sample_rate_hz);
  return el(
    "div.next",
    { "data-field": "next" },
    el("h3", {}, "Next: send samples"),
    el("p", {}, `This session expects ${forces} at ${rate} Hz. From your acquisition program:`),
    el("pre", {}, python.join("\n")),
    el(
      "p",
      {},
      "A Kistler LabAmp, an NI device or a pipe needs no program: see ",
      el("code", {}, "chipwatch acquire --help"),
      ".",
    ),
    el(
      "p",
      {},
      "The force shows here from the first sample. Press on the dynamometer to check each channel, and " +
        "leave a moment in air before the cut. For a file, ",
      el("a", { href: "#/recording" }, "identify a recording"),
      " instead.",
    ),
  );
}
