// The small signs for state. Each has a word and a shape, so none depends on its colour.

import { h } from "../dom.js";
import { capital, reading, unitOf } from "../format.js";

export const modeBadge = (mode) => h(`span.mode.${mode}`, capital(mode));

export const priorityBadge = ({ priority, active }) =>
  h(`span.priority.${priority}`, { "data-cleared": !active }, h("i"), capital(priority));

export function connectionBadge({ local, connected, cycling }, lost) {
  const [kind, text] = lost
    ? ["down", "No service"]
    : !local
      ? ["away", cycling ? "Runs elsewhere" : "Not running here"]
      : !connected
        ? ["down", "PLC not connected"]
        : cycling
          ? ["up", "Connected"]
          : ["down", "No cycles"];
  return h(`span.link.${kind}`, h("i"), text);
}

/** A value with its unit, and its quality unless that is good. */
export function value({ value: number, unit, quality }) {
  const doubt = ["uncertain", "bad"].includes(quality) && h(`span.quality.${quality}`, quality);
  return h("span.value", h("b", reading(number)), h("span.unit", unitOf(unit)), doubt);
}
