// Where the ticks of an axis go, and what they say.

import { DAY, HOUR, MINUTE, SECOND, clock, day } from "../format.js";

const TIME_STEPS = [
  ...[1, 2, 5, 10, 15, 30].map((n) => n * SECOND),
  ...[1, 2, 5, 10, 15, 30].map((n) => n * MINUTE),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
  ...[1, 2, 7, 14, 28, 91, 364].map((n) => n * DAY),
];

/** At most about `count` ticks on round local times. */
export function timeTicks(start, end, count) {
  const step = TIME_STEPS.find((size) => (end - start) / size <= count) ?? (end - start) / count;
  const offset = (time) => new Date(time).getTimezoneOffset() * MINUTE;
  const first = offset(start);
  const ticks = [];
  for (let at = Math.ceil((start - first) / step) * step + first; at <= end; at += step) {
    const time = step > HOUR ? at + offset(at) - first : at; // stays round across a change of the clocks
    const midnight = clock(time) === "00:00:00";
    ticks.push({ time, major: midnight, label: midnight ? day(time) : clock(time, step < MINUTE) });
  }
  return ticks;
}

/** A scale that holds [low, high] with a margin, and about `count` round ticks on it. */
export function valueScale(low, high, count) {
  const size = Math.max(Math.abs(low), Math.abs(high));
  // Rounding noise on a constant must not fill the plot.
  const span = size > 1e-300 ? Math.max(high - low, size * (high === low ? 0.2 : 0.002)) : 1;
  const middle = low / 2 + high / 2;
  let [min, max] = [middle - 0.6 * span, middle + 0.6 * span];
  if (low >= 0 && min < -0.04 * span) [min, max] = [-0.04 * span, Math.max(max, span)];
  const rough = (max - min) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((n) => n * power >= rough * 0.8) ?? 10);
  const decimals = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  const label = (value) =>
    decimals > 5 || size >= 1e6 ? Number(value.toPrecision(4)).toExponential() : value.toFixed(decimals);
  const ticks = [];
  for (let n = Math.ceil(min / step); n * step <= max && ticks.length < 20; n++) {
    ticks.push({ value: n * step, label: n ? label(n * step) : "0" });
  }
  return { min, max, ticks };
}
