import { isSignedIn } from './account.js';
import { addressOf } from './address.js';
import { read } from './api.js';
import { gateButton } from './controls.js';
import { badge, countOf, el, having, keyed, link, section, utc } from './dom.js';

/**
 * @typedef {object} Key
 * @property {string} issuer
 * @property {string | null} kid
 * @property {string} thumbprint
 * @property {string | null} alg
 * @property {string} type
 * @property {string} state
 * @property {string} first_published_at
 * @property {string | null} first_signing_at
 * @property {string | null} superseded_at
 * @property {string | null} needed_until
 * @property {string | null} safe_to_remove_at
 * @property {string | null} removed_at
 * @property {string | null} removal
 * @property {string[]} warnings
 * @property {Gate | null} can_sign
 * @property {Gate | null} can_remove
 * @typedef {{ok: boolean, summary: string}} Gate
 * @typedef {{actions: {at: string, message: string}[] | null}} Actions
 * @typedef {{issuer: string, step: string, next: string, watched_since: string, evidence_age_seconds: number | null} & Actions} Issuer
 * @typedef {{name: string, label: string, from: number, to: number}} Phase
 */

const mostRemovedKeys = 4;

/**
 * A key's life as phases that follow each other without a gap.
 * @param {Key} key
 * @param {number} now
 * @returns {Phase[]}
 */
function phasesOf(key, now) {
  const at = (/** @type {string | null} */ time) => (time === null ? Infinity : Date.parse(time));
  const inGraceUntil = key.safe_to_remove_at === null ? now : at(key.safe_to_remove_at);
  const graceEnd = key.superseded_at === null ? now : inGraceUntil;
  const end = key.removed_at === null ? Math.max(now, graceEnd) : at(key.removed_at);
  /** @type {[string, string, number][]} */
  const ends = [
    ['published', 'published', Math.min(at(key.first_signing_at), end)],
    ['signing', 'signing', Math.min(at(key.superseded_at), end)],
    ['in_grace', 'in grace', Math.min(graceEnd, end)],
    ['removable', 'past grace', end],
    [
      'stranded',
      'removed early: tokens stranded',
      key.removal === 'early' && key.needed_until ? at(key.needed_until) : end,
    ],
    ['removed', 'removed', key.removed_at === null ? end : now],
  ];
  let from = at(key.first_published_at);
  return ends.flatMap(([name, label, to]) => {
    const phase = { name, label, from, to };
    from = Math.max(from, to);
    return phase.to > phase.from ? [phase] : [];
  });
}

/**
 * Gaps between events are drawn by their logarithm, so that an hour of outage shows beside months of calm.
 * @param {number[]} times
 * @returns {(time: number) => number} The percentage of the width at which one of those times lies.
 */
function scaleFor(times) {
  const sorted = [...new Set(times)].sort((one, other) => one - other);
  let total = 0;
  const offsets = new Map(
    sorted.map((time, index) => [time, (total += Math.log1p((time - (sorted[index - 1] ?? time)) / 1000))]),
  );
  return (time) => (96 * (offsets.get(time) ?? 0)) / (total || 1);
}

/**
 * @param {HTMLElement} element
 * @param {number} left
 * @param {number} [right]
 * @returns {HTMLElement}
 */
function placed(element, left, right) {
  element.style.left = `${left}%`;
  if (right !== undefined) element.style.width = `${right - left}%`;
  return element;
}

/**
 * @param {Issuer} issuer
 * @returns {string}
 */
function evidenceAge({ evidence_age_seconds: seconds }) {
  if (seconds === null) return 'No token has shown the signer.';
  return `The tokens that show the signer are ${seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`} old.`;
}

/**
 * The ledger alone can say no, but a yes needs fresh evidence from the issuer.
 * @param {'can-sign' | 'can-remove'} command
 * @param {{key: Key, name: string}} life
 * @param {boolean} mayAsk
 * @returns {HTMLElement | null}
 */
function gateLine(command, { key, name }, mayAsk) {
  const gate = command === 'can-sign' ? key.can_sign : key.can_remove;
  if (!gate) return null;
  const asking = gate.ok && mayAsk ? gateButton(command, { kid: key.thumbprint, issuer: key.issuer }, name) : null;
  const answer = badge(gate.ok ? 'not_confirmed' : 'no');
  return el('p', el('code', `${command} ${name}`), ' ', answer, el('span.muted', ` ${gate.summary} `), asking);
}

/** @param {string} state */
const stateBadge = (state) => (state === 'removable' ? el('span.badge.removable', 'past grace') : badge(state));

/**
 * @param {Issuer} issuer
 * @param {Key[]} keys
 * @param {import('./address.js').Scene} scene
 * @returns {HTMLElement}
 */
function issuerCard(issuer, keys, { now, status, place }) {
  // Users may hold tokens of a key that never signed the monitor's, so that one matters as much as any other.
  const lastRemoved = keys
    .filter((key) => key.removed_at !== null)
    .toSorted((one, other) => Date.parse(other.removed_at ?? '') - Date.parse(one.removed_at ?? ''))
    .slice(0, place.query.removed === 'all' ? Infinity : mostRemovedKeys);
  const named = (/** @type {Key} */ key) =>
    place.query.key && (key.kid === place.query.key || key.thumbprint.startsWith(place.query.key));
  const shown = keys.filter((key) => key.removed_at === null || lastRemoved.includes(key) || named(key));
  const older = link(
    addressOf({ section: 'keys' }, { removed: 'all' }),
    `Show ${countOf(keys.length - shown.length, 'older key')}`,
  );
  const lives = shown.map((key) => ({ key, name: key.kid ?? key.thumbprint.slice(0, 12), phases: phasesOf(key, now) }));
  const times = [now, ...lives.flatMap(({ phases }) => phases.flatMap(({ from, to }) => [from, to]))];
  const position = scaleFor(times);
  const lanes = lives.map(({ key, name, phases }) => {
    const bars = phases.map(({ name: phase, label, from, to }) => {
      const title = `${label}: ${utc(from)} to ${utc(to)}`;
      const bar = having(el(`div.phase.${phase}`, label), { title, role: 'img', 'aria-label': title });
      return placed(bar, position(from), position(to));
    });
    return el(
      'div.lane',
      el('div.heading', el('strong', name), el('span.muted', key.alg ?? key.type), stateBadge(key.state)),
      el('div.track', ...bars, placed(el('div.now'), position(now))),
    );
  });
  const axis = el('div.track.axis.muted', placed(el('span', 'now'), position(now)));
  return el(
    'article.card',
    el('h3', issuer.issuer),
    el('p', issuer.next),
    el('p.muted', `Watched since ${utc(issuer.watched_since)}. ${evidenceAge(issuer)}`),
    ...lanes,
    el('div.lane', el('span.muted', 'Not to scale'), axis),
    shown.length < keys.length ? el('p', older) : null,
    ...lives.flatMap((life) => [
      gateLine('can-sign', life, isSignedIn(status)),
      gateLine('can-remove', life, isSignedIn(status)),
    ]),
    ...lives.flatMap(({ key, name }) => key.warnings.map((warning) => el('p.muted', `Key ${name}: ${warning}.`))),
    ...(issuer.actions ?? []).slice(-5).map(({ at, message }) => el('p.muted', `${utc(at)}: ${message}`)),
  );
}

/**
 * @param {import('./address.js').Scene} scene
 * @param {number} most Issuers to show.
 * @returns {Promise<HTMLElement | null>} Null if no issuer publishes keys.
 */
export async function keysSection(scene, most = Infinity) {
  /** @type {{keys: Key[], issuers: Issuer[]}} */
  const { keys, issuers } = await read('keys', scene.signal);
  if (issuers.length === 0) return null;
  const keysOf = (/** @type {string} */ name) => keys.filter((key) => key.issuer === name);
  const rotatingFirst = issuers.toSorted(
    (one, other) => Number(one.step === 'signing') - Number(other.step === 'signing'),
  );
  const cards = rotatingFirst
    .slice(0, most)
    .map((issuer) => keyed(issuer.issuer, issuerCard(issuer, keysOf(issuer.issuer), scene)));
  const legend = el(
    'div.heading',
    ...['published', 'signing', 'in_grace', 'removable'].map(stateBadge),
    el('span.badge.stranded', 'removed early'),
  );
  return section(
    'Signing keys',
    legend,
    ...cards,
    issuers.length > most ? el('p.more', link('#/keys', `All ${issuers.length} issuers`)) : null,
  );
}
