// The reactor file, in each version that has been in force.

import { get } from "../api.js";
import { card, fill, h, setText } from "../dom.js";
import { stamp } from "../format.js";

export function fileVersions(reactor) {
  const text = h("pre", { tabindex: 0 }, "Loading…");
  const report = (problem) => setText(text, problem.message);
  const show = async () => setText(text, (await get(reactor.path("files", versions.value))).text);
  const versions = h("select", { "aria-label": "Version", onchange: () => show().catch(report) });
  const option = ({ id, since, first_cycle }) =>
    h("option", { value: id }, `Since ${stamp(Date.parse(since))}, cycle ${first_cycle}`);
  get(reactor.path("files"))
    .then((found) => fill(versions, found.map(option)))
    .then(show)
    .catch(report);
  return { element: card("Reactor file", versions, text) };
}
