// The forms for a lab sample, an addition and a new run.

import { FieldError, ask, field, numberField, toast } from "../dialog.js";
import { h } from "../dom.js";
import { exact, iso, localInput, stamp, zone } from "../format.js";

/** A field for a time, whose `read()` gives it in ISO 8601. */
function timeField(label, reactor) {
  const { now } = reactor;
  const hint = `In ${zone(now)}${reactor.status.plant_clock ? ", on the simulated plant's clock" : ""}`;
  const made = field(label, { type: "datetime-local", step: 1, value: localInput(now) }, { hint });
  const offered = made.input.value;
  const read = () => {
    // The offered time is sent as it was: in the hour that the clocks repeat, its text has two meanings.
    const time = made.input.value === offered ? now : new Date(made.input.value).getTime();
    if (!Number.isNaN(time)) return iso(time);
    made.fault("Enter a whole date and time.");
    made.input.focus();
    throw new FieldError();
  };
  return { ...made, read };
}

function signalField(signal, name, options) {
  const { description, unit, range } = signal ?? {};
  return [
    name,
    numberField(description ? `${description} (${name})` : name, { unit, range, optional: true, ...options }),
  ];
}

const filled = (fields) =>
  fields.map(([name, made]) => [name, made.read()]).filter(([, number]) => number !== null);
const elements = (fields) => fields.map(([, made]) => made.element);

/** Ask for a new sample, or for the correction of `sample`. */
export function askLabSample(reactor, sample) {
  const { signals, lab_values } = reactor.description;
  const was = (name) => sample?.values[name] ?? null;
  const fields = lab_values.map((name) =>
    signalField(
      signals.find((s) => s.name === name),
      name,
      { value: was(name) },
    ),
  );
  const drawn = !sample && timeField("Drawn at", reactor);
  const note = sample
    ? `Drawn ${stamp(Date.parse(sample.time))}. Empty a field to take its value back.`
    : "Leave out what was not measured.";
  async function act() {
    const changed = fields
      .map(([name, made]) => [name, made.read()])
      .filter(([name, number]) => number !== was(name));
    if (!changed.length) throw new Error(sample ? "Nothing was changed." : "Enter at least one value.");
    const body = { time: sample ? sample.time : drawn.read(), values: Object.fromEntries(changed) };
    toast((await reactor.command("POST", ["lab-samples"], body)).message);
  }
  const content = [elements(fields), drawn.element, h("p.hint", note)];
  ask({ title: sample ? "Correct a lab sample" : "Lab sample", verb: "Save sample", content, act });
}

export function askAddition(reactor) {
  const { signals, solutes } = reactor.description;
  const kind = field("Kind", {}, { control: "select" });
  kind.input.append(h("option", { value: 1 }, "Bolus"), h("option", { value: -1 }, "Withdrawal"));
  const volume = numberField("Volume", { range: [0, null], hint: "" });
  const unit = h(
    "select",
    { "aria-label": "Unit of the volume" },
    h("option", { value: 1000 }, "mL"),
    h("option", { value: 1 }, "L"),
  );
  volume.entry.append(unit);
  // Rates and parameters are estimated too, but nothing has a concentration of them.
  const known = (name) => signals.find((s) => s.name === name) ?? signals.find((s) => s.estimates === name);
  const fields = solutes
    .filter(known)
    .map((name) => signalField({ ...known(name), range: [0, null] }, name, { placeholder: "0", hint: "" }));
  const contents = h(
    "fieldset",
    fields.length > 0 && h("legend", "Concentrations in the bolus"),
    elements(fields),
  );
  kind.input.addEventListener("change", () => (contents.hidden = kind.input.value < 0));
  const made = timeField("Made at", reactor);
  async function act() {
    const litres = (kind.input.value * volume.read()) / unit.value;
    const body = {
      volume: litres,
      concentrations: Object.fromEntries(contents.hidden ? [] : filled(fields)),
      time: made.read(),
    };
    toast((await reactor.command("POST", ["additions"], body)).message);
  }
  ask({
    title: "Addition",
    verb: "Save addition",
    content: [h(".pair", kind.element, volume.element), contents, made.element],
    act,
  });
}

export function askRun(reactor) {
  const name = field("Name", { maxlength: 200 });
  const { constants } = reactor.description;
  const fields = Object.entries(constants).map(([key, now]) => [
    key,
    numberField(key, { optional: true, hint: `Now ${exact(now)}` }),
  ]);
  async function act() {
    if (!name.input.value.trim()) throw new Error("Give the run a name.");
    const body = { name: name.input.value.trim(), constants: Object.fromEntries(filled(fields)) };
    toast((await reactor.command("POST", ["runs"], body)).message);
  }
  const content = [
    ["auto", "fallback"].includes(reactor.status.mode) &&
      h("p.reason.abnormal", "Change to manual or monitor first."),
    h("p", "The present run ends, and the estimates start afresh. Its history is kept."),
    name.element,
    fields.length > 0 &&
      h(
        "fieldset",
        h("legend", "Constants; an empty one is the reactor file's"),
        h(".pair", elements(fields)),
      ),
  ];
  ask({ title: "New run", verb: "Start run", content, act });
}
