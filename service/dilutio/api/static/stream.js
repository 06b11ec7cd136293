// Staying in touch with the service: a stream of server-sent events, or polling, that mends itself.

import { request } from "./api.js";

/** The service speaks every second, so this much silence means that it is gone. */
const SILENCE = 5000;
const RETRY = 1000;

const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

const visible = () =>
  new Promise((resolve) => {
    if (document.hidden) document.addEventListener("visibilitychange", resolve, { once: true });
    else resolve();
  });

/** Call `on[NAME](data)` for each event of a stream, and `on.lost(error)` at each break, until `signal` aborts.
 *
 * A hidden tab lets go of its stream: a browser allows six connections to a host, and a stop needs one.
 */
export async function follow(path, on, signal) {
  while (!signal.aborted) {
    await visible();
    const attempt = new AbortController();
    const end = () => attempt.abort();
    let hid = false;
    const hide = () => (hid = true) && end();
    signal.addEventListener("abort", end, { signal: attempt.signal });
    document.addEventListener("visibilitychange", hide, { signal: attempt.signal });
    let heard = performance.now();
    const watchdog = setInterval(() => performance.now() - heard > SILENCE && end(), 500);
    try {
      const response = await request(path, { signal: signal.aborted ? signal : attempt.signal });
      await on.opened();
      for await (const [name, data] of events(response.body)) {
        heard = performance.now();
        on[name]?.(data);
      }
      throw new Error("The stream has ended.");
    } catch (error) {
      if (!signal.aborted && !hid) on.lost(error);
    } finally {
      clearInterval(watchdog);
      end();
    }
    if (!hid) await pause(RETRY);
  }
}

async function* events(body) {
  const reader = body.getReader();
  const decoder = new TextDecoder();
  let rest = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const blocks = (rest + decoder.decode(chunk.value, { stream: true })).split("\n\n");
    rest = blocks.pop();
    for (const block of blocks) {
      const [, name, data] = block.match(/^(?:event: (\w+)\n)?data: ([^\n]*)$/) ?? [];
      if (data) yield [name ?? "message", JSON.parse(data)];
    }
  }
}

/** Call `on.answer(data)` with a fresh answer every `interval` ms, or else `on.lost(error)`. */
export async function poll(path, interval, on, signal) {
  while (!signal.aborted) {
    try {
      const data = await (await request(path, { signal: AbortSignal.timeout(SILENCE) })).json();
      if (!signal.aborted) on.answer(data);
    } catch (error) {
      if (!signal.aborted) on.lost(error);
    }
    await pause(interval);
    await visible();
  }
}
