// The small signs for state. Each has a word and a shape, so none depends on its colour.

import { h, refill } from "../dom.js";
import { age, capital, clock, day, reading, unitOf } from "../format.js";

export const modeBadge = (mode) => h(`span.mode.${mode}`, capital(mode));

export const priorityBadge = ({ priority, active }, noun = "") =>
  h(
    `span.priority.${priority}`,
    { "data-cleared": !active },
    h("i"),
    capital(priority) + noun,
    !active && ", cleared",
  );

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
function value({ value: number, unit, quality }) {
  const doubt = ["uncertain", "bad"].includes(quality) && h(`span.quality.${quality}`, quality);
  return h(
    number === null ? "span.value.none" : "span.value",
    h("b", reading(number)),
    h("span.unit", unitOf(unit)),
    doubt,
  );
}

/** Fill a <dl> with rows of [label, value]. */
export function showReadings(list, rows) {
  refill(list, rows, () => rows.map(([label, shown]) => h("div", h("dt", label), h("dd", value(shown)))));
}

/** How old the cycle of `time` is. A simulated clock stops with its plant, so then only the time is true. */
export function cycleAge(time, now, clockStands) {
  if (!time) return "no cycle yet";
  return clockStands ? `as of ${day(time)}, ${clock(time)}` : age(now - time);
}
