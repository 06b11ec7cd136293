// The alarm list, with acknowledge and shelve.

import { ask, field, toast } from "../dialog.js";
import { button, card, empty, h, refill, setText } from "../dom.js";
import { clock, day } from "../format.js";
import { asOperator } from "../session.js";
import { priorityBadge } from "./badges.js";

const SHELVES = { "15 minutes": 0.25, "1 hour": 1, "4 hours": 4, "8 hours": 8, "24 hours": 24 };

const moment = (text) => `${day(Date.parse(text))}, ${clock(Date.parse(text), false)}`;

export function alarmList(reactor) {
  const [count, list] = [h("span.age", { role: "status" }), h("div")];
  const element = card("Alarms", count, list);
  element.classList.add("alarms");
  const send = ({ name }, action, body) => reactor.command("POST", ["alarms", name, action], body);
  const report = (problem) => toast(problem.message);

  function askShelve(alarm) {
    const span = field("For", {}, { control: "select" });
    span.input.append(
      ...Object.entries(SHELVES).map(([text, hours]) =>
        h("option", { value: hours, selected: hours === 1 }, text),
      ),
    );
    const content = [
      h("p", alarm.cause),
      span.element,
      h("p.hint", "A shelved alarm calls nobody. What caused it still acts."),
    ];
    ask({
      title: `Shelve ${alarm.name}`,
      verb: "Shelve",
      content,
      act: () => send(alarm, "shelve", { hours: Number(span.input.value) }),
    });
  }

  function entry(alarm) {
    const { name, priority, cause, remedy, since, active, acknowledged, shelved_until } = alarm;
    const action = (label, act) =>
      button(label, asOperator(act), { "data-key": `${label} ${name}`, "aria-label": `${label} ${name}` });
    const state = [acknowledged && "Acknowledged", shelved_until && `Shelved until ${moment(shelved_until)}`];
    const actions = reactor.status.local && [
      !acknowledged && action("Acknowledge", () => send(alarm, "acknowledge").catch(report)),
      shelved_until
        ? action("Unshelve", () => send(alarm, "shelve", { hours: 0 }).catch(report))
        : action("Shelve", () => askShelve(alarm)),
    ];
    return h(
      `li.alarm.${priority}`,
      { "data-calling": !acknowledged && !shelved_until, "data-quiet": !active || Boolean(shelved_until) },
      h("header", priorityBadge(alarm), h("code", name)),
      h("p.cause", cause),
      h("p.hint", remedy),
      h("p.hint", state.filter(Boolean).join(" · ")),
      h("footer", actions, since && h("time", moment(since))),
    );
  }

  function update() {
    const { alarms } = reactor;
    const waiting = alarms.filter((alarm) => !alarm.acknowledged && !alarm.shelved_until).length;
    setText(count, waiting ? `${waiting} to acknowledge` : "");
    element.classList.toggle("none", !alarms.length);
    const none = !reactor.status.local
      ? "Only the service that runs a reactor lists its alarms."
      : reactor.lost
        ? "None when last heard."
        : "No alarms.";
    refill(list, [alarms, none], () => (alarms.length ? h("ul", alarms.map(entry)) : empty(none)));
  }

  return { element, update };
}
