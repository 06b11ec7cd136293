// The points of some signals over time. However many cycles are appended, their number stays bounded.

/** What is asked of the history, and what a series is thinned to when it has grown to `MOST`. */
export const POINTS = 1000;
const MOST = 2.5 * POINTS;

export class Series {
  time = [];
  /** Whether the line is broken before each point, because no cycles ran. */
  broken = [];
  /** The longest step that is no gap. */
  #longest = Infinity;

  constructor(names) {
    this.columns = new Map(names.map((name) => [name, { mean: [], min: [], max: [] }]));
  }

  /** From an answer of /history for `span` ms, moved by `shift` ms. */
  static fromHistory(history, period, span, shift = 0) {
    const series = new Series([]);
    const time = (series.time = history.time.map((text) => Date.parse(text) + shift));
    const steps = time.slice(1).map((at, i) => at - time[i]);
    const usual = steps.toSorted((a, b) => a - b)[steps.length >> 1];
    series.#longest = 3.5 * Math.max(period, Math.min(usual ?? 0, (10 * span) / POINTS));
    series.broken = time.map((_, i) => i === 0 || steps[i - 1] > series.#longest);
    const numbers = (values) => values.map((value) => value ?? NaN);
    for (const [name, { mean, min, max }] of Object.entries(history.signals)) {
      series.columns.set(name, { mean: numbers(mean), min: numbers(min), max: numbers(max) });
    }
    return series;
  }

  get last() {
    return this.time.at(-1) ?? -Infinity;
  }

  /** Add a cycle at the end. What lies before `keepFrom` may be forgotten. */
  append({ time, values, broken }, keepFrom) {
    if (time <= this.last) return;
    this.broken.push(broken ?? time - this.last > this.#longest);
    this.time.push(time);
    for (const [name, { mean, min, max }] of this.columns) {
      const value = values[name] ?? NaN;
      mean.push(value);
      min.push(value);
      max.push(value);
    }
    if (this.time.length >= MOST) this.#thin(keepFrom);
  }

  /** Merge points into `POINTS` equal steps of time. Peaks survive in `min` and `max`. */
  #thin(keepFrom) {
    const { time, broken } = this;
    const first = Math.max(this.indexAfter(keepFrom) - 1, 0);
    const width = time.length - first > POINTS ? (this.last - time[first]) / POINTS : 0;
    const bucket = (i) => (width ? Math.floor((time[i] - time[first]) / width) : i);
    const groups = [];
    for (let i = first; i < time.length; i++) {
      if (i > first && bucket(i) === bucket(i - 1)) groups.at(-1)[1] = i + 1;
      else groups.push([i, i + 1]);
    }
    const merge = (values, combine) =>
      groups.map(([from, to]) => {
        const known = values.slice(from, to).filter(Number.isFinite);
        return known.length ? combine(...known) : NaN;
      });
    const average = (...values) => values.reduce((sum, value) => sum + value) / values.length;
    for (const column of this.columns.values()) {
      column.mean = merge(column.mean, average);
      column.min = merge(column.min, Math.min);
      column.max = merge(column.max, Math.max);
    }
    this.time = merge(time, average);
    this.broken = groups.map(([from]) => broken[from]);
  }

  /** The index of the first point at or after `time`. */
  indexAfter(time) {
    let [low, high] = [0, this.time.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.time[middle] < time) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  /** The indices [from, to) that a plot of this window needs, with a point beyond each edge. */
  slice({ start, end }) {
    return [Math.max(this.indexAfter(start) - 1, 0), Math.min(this.indexAfter(end) + 1, this.time.length)];
  }

  /** The index of the point nearest to `time`; -1 if that is in a gap, and more than `reach` ms from one. */
  nearest(time, reach) {
    const after = this.indexAfter(time);
    const distance = (i) => Math.abs((this.time[i] ?? Infinity) - time);
    const index = distance(after - 1) < distance(after) ? after - 1 : after;
    const onLine = after > 0 && after < this.time.length && !this.broken[after];
    return onLine || distance(index) <= reach ? index : -1;
  }
}
