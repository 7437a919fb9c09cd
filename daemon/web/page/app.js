import { byId, countOf, el, fill, having, utc } from './dom.js';
import { incidentCard, incidentDetail } from './incidents.js';
import { issuerCard } from './keys.js';
import { spans, targetTable } from './targets.js';

/**
 * @typedef {object} Status
 * @property {string} version
 * @property {string} now
 * @property {Record<string, number>} targets
 * @property {number} open_incidents
 * @property {{name: string, pending: number, last_error: string | null}[]} receivers
 * @property {boolean} database_healthy
 * @property {boolean} token_store_healthy
 * @property {boolean} config_current
 * @typedef {import('./incidents.js').Incident} Incident
 */

const pageSize = 50;
const mostIncidents = 20;
const refreshMilliseconds = 5000;

const search = /** @type {HTMLInputElement} */ (byId('search'));
const span = /** @type {HTMLSelectElement} */ (byId('span'));
let offset = 0;
let matches = 0;
let round = new AbortController();
let timer = 0;

/**
 * @param {string} route
 * @param {AbortSignal} signal
 * @returns {Promise<any>}
 */
async function api(route, signal) {
  // Built from the location, because fetch refuses a page's address that holds a password.
  const url = new URL(`api/v1/${route}`, location.origin + location.pathname);
  const reply = await fetch(url, { signal: AbortSignal.any([signal, AbortSignal.timeout(15_000)]) });
  const body = await reply.json();
  if (!reply.ok) throw new Error(body.error);
  return body;
}

/** @param {Status} status */
function showStatus(status) {
  const { up, down, degraded, unknown } = status.targets;
  const all = up + down + degraded + unknown;
  const open = status.open_incidents > 0 ? `${countOf(status.open_incidents, 'open incident')}, ` : '';
  const tone = (down > 0 && 'down') || (open && 'warning') || (all > 0 && up === all && 'up') || 'unknown';
  fill('headline', `${open}${up.toLocaleString('en')} of ${countOf(all, 'target')} up`);
  byId('headline').className = tone;
  document.title = `${open}mcpcanary`;
  const faults = [
    !status.database_healthy && 'The database cannot be written. Probing and alerting go on from memory.',
    !status.token_store_healthy && 'Held tokens cannot be saved, so a restart would lose the witnesses.',
    !status.config_current && 'The last reload failed, and the earlier settings are still in force.',
    ...status.receivers.map(
      ({ name, pending, last_error: error }) =>
        error && `The receiver ${name} fails, with ${pending} waiting: ${error}`,
    ),
  ];
  fill('banners', ...faults.map((fault) => (fault ? el('p.banner', fault) : null)));
  fill('footer', `mcpcanary ${status.version}, as of ${utc(status.now)}`);
}

/**
 * @param {'open' | 'resolved'} state
 * @param {number} limit
 * @param {AbortSignal} signal
 */
async function showIncidents(state, limit, signal) {
  /** @type {{incidents: Incident[], next_before: number | null}} */
  const { incidents, next_before: more } = await api(`incidents?state=${state}&limit=${limit}`, signal);
  const note = (incidents.length === 0 && 'None.') || (more && 'Older ones are listed by "mcpcanary incidents".');
  fill(state === 'open' ? 'open' : 'past', ...incidents.map(incidentCard), note ? el('p.card.muted', note) : null);
}

/**
 * @param {number} now
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
async function showTargets(now, signal) {
  const query = new URLSearchParams({ q: search.value, history: span.value, sort: 'state' });
  const { targets, total } = await api(`targets?${query}&offset=${offset}&limit=${pageSize}`, signal);
  matches = total;
  if (offset > 0 && offset >= total) {
    offset = 0;
    return showTargets(now, signal);
  }
  fill('targets', targetTable(targets, spans[span.value], now));
  fill('range', total > 0 ? `${offset + 1}–${offset + targets.length} of ${countOf(total, 'target')}` : null);
  having(byId('previous'), { 'aria-disabled': String(offset === 0) }).hidden = total <= pageSize;
  having(byId('next'), { 'aria-disabled': String(offset + pageSize >= total) }).hidden = total <= pageSize;
}

/**
 * @param {number} now
 * @param {AbortSignal} signal
 */
async function showKeys(now, signal) {
  /** @type {{keys: import('./keys.js').Key[], issuers: import('./keys.js').Issuer[]}} */
  const { keys, issuers } = await api('keys', signal);
  const keysOf = (/** @type {string} */ name) => keys.filter((key) => key.issuer === name);
  byId('keys-section').hidden = issuers.length === 0;
  fill('keys', ...issuers.map((issuer) => issuerCard(issuer, keysOf(issuer.issuer), now)));
}

/** @param {AbortSignal} signal */
async function show(signal) {
  const id = /^#\/incidents\/(\d+)$/.exec(location.hash)?.[1];
  byId('overview').hidden = id !== undefined;
  byId('detail').hidden = id === undefined;
  /** @type {Status} */
  const status = await api('status', signal);
  const now = Date.parse(status.now);
  showStatus(status);
  if (id !== undefined) {
    const back = having(el('a', '← Overview'), { href: '#/' });
    return fill('detail', back, ...incidentDetail(await api(`incidents/${id}`, signal)));
  }
  const lists = [showIncidents('open', mostIncidents, signal), showIncidents('resolved', 5, signal)];
  await Promise.all([...lists, showTargets(now, signal), showKeys(now, signal)]);
}

async function refresh() {
  clearTimeout(timer);
  round.abort();
  round = new AbortController();
  const { signal } = round;
  try {
    await show(signal);
  } catch (error) {
    if (signal.aborted) return;
    // A page that stayed green while the monitor was dead would mislead.
    fill('headline', 'Not up to date');
    byId('headline').className = 'down';
    fill('banners', el('p.banner', `This page cannot be updated: ${/** @type {Error} */ (error).message}`));
  }
  if (!signal.aborted) timer = setTimeout(refresh, refreshMilliseconds);
}

/** @param {number} start */
function turnTo(start) {
  if (start < 0 || (start > 0 && start >= matches)) return;
  offset = start;
  refresh();
}

search.addEventListener('input', () => turnTo(0));
span.addEventListener('change', refresh);
byId('previous').addEventListener('click', () => turnTo(offset - pageSize));
byId('next').addEventListener('click', () => turnTo(offset + pageSize));
addEventListener('hashchange', async () => {
  fill('detail');
  await refresh();
  byId('detail').focus();
});
refresh();
