import { setTimeout as pause } from 'node:timers/promises';

export const usualLimit = 120_000;

/** Polls until `probe` gives something truthy, and returns that. The limit only ends a test that would hang. */
export async function until(what, probe, limit = usualLimit) {
  const deadline = performance.now() + limit;
  for (;;) {
    const found = await probe();
    if (found) return found;
    if (performance.now() > deadline) throw new Error(`gave up waiting for ${what}`);
    await pause(40);
  }
}

const cleanups = new WeakMap();

/** Like `t.after`, but last in, first out unless `last` is set, and each one runs even if another throws. */
export function onExit(t, cleanup, { last = false } = {}) {
  if (!cleanups.has(t)) {
    cleanups.set(t, []);
    t.after(async () => {
      const errors = [];
      for (const step of cleanups.get(t).reverse())
        await Promise.resolve()
          .then(step)
          .catch((error) => errors.push(error));
      if (errors.length > 0) throw errors[0];
    });
  }
  if (last) cleanups.get(t).unshift(cleanup);
  else cleanups.get(t).push(cleanup);
}
