/**
 * @typedef {object} Status
 * @property {string} version
 * @property {string} now
 * @property {Record<string, number>} targets
 * @property {number} open_incidents
 * @property {number} critical_incidents
 * @property {{targets: number, example: string, problem: string} | null} unknown_traffic
 * @property {{silence: number | null, until: string | null} | null} all_muted
 * @property {boolean} writable
 * @property {{name: string, pending: number, last_error: string | null}[]} receivers
 * @property {boolean} database_healthy
 * @property {boolean} token_store_healthy
 * @property {boolean} main_file_current
 * @property {{file: string, kept: boolean}[]} broken_files
 * @property {string | null} region
 */

/** Built from the location, because fetch refuses a page's address that holds a password. */
export const base = new URL('.', location.origin + location.pathname).href;

// Two daemons may share an origin behind a proxy.
const tokenKey = `token ${base}`;
export const heldToken = {
  get: () => sessionStorage.getItem(tokenKey),
  set: (/** @type {string} */ token) => sessionStorage.setItem(tokenKey, token),
  forget: () => sessionStorage.removeItem(tokenKey),
};

/** The daemon's own refusal, as opposed to no answer from it. */
export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * @param {string} route
 * @param {RequestInit} options
 * @returns {Promise<any>}
 */
async function request(route, options) {
  const reply = await fetch(`${base}api/v1/${route}`, options);
  const body = await reply.json();
  if (reply.ok) return body;
  // A proxy may answer for a dead daemon in JSON too.
  throw typeof body.error === 'string' && ![502, 504].includes(reply.status)
    ? new Refusal(reply.status, body.error)
    : new Error();
}

/**
 * @param {string} route
 * @param {AbortSignal} signal
 * @param {Record<string, string | number>} query
 * @returns {Promise<any>}
 */
export async function read(route, signal, query = {}) {
  const given = Object.entries(query).flatMap(([name, value]) => (value === '' ? [] : [[name, String(value)]]));
  const timeout = AbortSignal.timeout(route === 'status' ? 8000 : 30_000);
  const ask = (/** @type {RequestInit} */ options) =>
    request(`${route}?${new URLSearchParams(given)}`, { ...options, signal: AbortSignal.any([signal, timeout]) });
  const token = heldToken.get();
  if (token === null) return ask({});
  try {
    // The password that the browser remembers may be an admin token that has changed since.
    return await ask({ headers: { authorization: `Bearer ${token}` } });
  } catch (error) {
    if (!(error instanceof Refusal) || error.status !== 401) throw error;
    if (heldToken.get() === token) heldToken.forget();
    return ask({});
  }
}

/**
 * @param {string} method
 * @param {string} route
 * @param {object} body
 * @param {string} token
 * @returns {Promise<any>}
 */
export function write(method, route, body, token) {
  const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
  return request(route, { method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(30_000) });
}

/** @type {Document | null} */
let causes = null;

/**
 * The runbook, as the daemon renders it. Only this older API parses HTML without a Trusted Types policy.
 * @returns {Promise<Document | null>}
 */
export async function runbook() {
  causes ??= await new Promise((resolve) => {
    const page = new XMLHttpRequest();
    page.open('GET', `${base}docs/causes.md`);
    page.responseType = 'document';
    page.timeout = 8000;
    page.onloadend = () => resolve(page.status === 200 ? page.responseXML : null);
    page.send();
  });
  return causes;
}
