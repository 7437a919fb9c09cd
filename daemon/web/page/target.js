import { addressOf, choices } from './address.js';
import { base, read } from './api.js';
import { checkSection, contractSection } from './checks.js';
import { control, mutedBadge, mutedLink } from './controls.js';
import { badge, chips, countOf, el, factList, latency, link, section, when } from './dom.js';
import { asSample, latencyChart, slotsOf, availability } from './history.js';
import { incidentSections } from './incidents.js';
import { objectiveSection } from './objective.js';
import { trafficSection } from './traffic.js';

/**
 * @typedef {object} Particulars
 * @property {Record<string, string>} labels
 * @property {string | null} credential
 * @property {string | null} issuer
 * @property {string | null} runbook_url
 * @property {string | null} server
 * @property {string | null} protocol_version
 * @property {string | null} state_since
 * @property {Record<keyof typeof kindsOfUser, {served: string}>} users
 * @property {string | null} last_probe_at
 * @property {string | null} last_healthy_at
 * @property {string | null} certificate_expires_at
 * @property {number | null} tools
 * @property {number | null} resources
 * @property {number | null} prompts
 * @property {string[]} [tool_names]
 * @property {import('./traffic.js').Traffic | null} traffic
 * @property {import('./checks.js').Check[]} checks
 * @property {import('./checks.js').Contract | null} contract
 * @property {string[]} token_problems
 * @property {{kid: string | null, alg: string | null, expires_at: string | null, witness: boolean, outcome: string}[]} tokens
 * @property {import('./history.js').Sample[]} recent
 * @typedef {import('./targets.js').Target & Particulars} Target
 * @typedef {import('./address.js').Scene} Scene
 */

const mostTools = 500;
const kindsOfUser = {
  signed_in: 'Those who are signed in',
  older_key: 'Those with an older token',
  signing_in: 'Those who sign in or refresh now',
};

/**
 * @param {Target} target
 * @returns {string}
 */
function failingUsers({ users }) {
  /** @type {Record<string, string>} */
  const outcomes = { in_part: 'are served only in part.', not_at_all: 'are not served.' };
  return Object.entries(kindsOfUser)
    .flatMap(([kind, who]) => {
      const outcome = outcomes[users[/** @type {keyof typeof kindsOfUser} */ (kind)].served];
      return outcome ? [`${who} ${outcome}`] : [];
    })
    .join(' ');
}

/**
 * @param {Target} target
 * @param {Scene} scene
 * @returns {HTMLElement}
 */
function summaryCard(target, { now, status }) {
  const time = (/** @type {string | null} */ at) => at && when(at, now);
  const labels = Object.entries(target.labels).map(([name, value]) =>
    link(addressOf({ section: 'targets' }, { q: `${name}=${value}` }), `${name}=${value}`),
  );
  const silence = control({ kind: 'silence', filter: { targets: [target.name] }, what: target.name }, status);
  return el(
    `article.card.incident.${target.state}`,
    el('div.heading', badge(target.state), el('h2', target.name), mutedBadge(target.muted_by)),
    target.summary ? el('p', target.summary) : null,
    el('div.actions', mutedLink(target.muted_by) ?? silence),
    factList([
      ['Cause', target.cause && link(`${base}docs/causes.md#${target.cause}`, target.cause)],
      ['Since', time(target.state_since)],
      ['Users', failingUsers(target)],
      ['Last healthy', target.state === 'up' ? null : time(target.last_healthy_at)],
      [
        'Last probe',
        target.last_probe_at
          ? el('span', time(target.last_probe_at), `, took ${latency(target.duration_seconds)}`)
          : 'None yet',
      ],
      ['URL', target.url],
      ['Runbook', target.runbook_url && link(target.runbook_url, target.runbook_url)],
      ['Labels', chips(labels)],
      ['Server', target.server],
      ['MCP revision', target.protocol_version],
      ['Certificate', target.certificate_expires_at && el('span', 'Valid until ', time(target.certificate_expires_at))],
    ]),
  );
}

/**
 * @param {Target} target
 * @param {Scene} scene
 * @returns {HTMLElement}
 */
function latencySection(target, { place, now }) {
  const span = place.query.span === 'hour' || place.query.span === 'day' ? place.query.span : '';
  const slots = slotsOf(target.history, span || 'hour', now);
  const bySpan = choices(place, { name: 'span', label: 'History', chosen: span }, [
    ['', 'Last probes'],
    ['hour', '48 hours'],
    ['day', '90 days'],
  ]);
  const share = el('span', `Availability ${availability(slots)} in ${span === 'day' ? '90 days' : '48 hours'}`);
  const room = Array(Math.max(0, 30 - target.recent.length)).fill(undefined);
  return section(
    'Latency',
    el(
      'div.card',
      el('div.toolbar', share, bySpan),
      latencyChart(span ? slots.map(asSample) : [...room, ...target.recent]),
    ),
  );
}

/**
 * @param {Target} target
 * @param {number} now
 * @returns {HTMLElement | null}
 */
function tokenSection(target, now) {
  if (!target.credential) return null;
  const tokens = target.tokens.map(({ kid, alg, expires_at: expiry, witness, outcome }) =>
    el(
      'p',
      badge(outcome),
      ` ${witness ? 'A witness' : 'The current token'}${kid ? ` of key ${kid}` : ''} (${alg ?? 'opaque'})`,
      expiry && el('span', ', valid until ', when(expiry, now)),
    ),
  );
  const guard = target.guarded_step === 'none' ? 'Checks no token at any step of the probe' : target.guarded_step;
  const facts = factList([
    ['Credential', target.credential],
    ['Issuer', target.issuer],
    ['Guarded step', guard],
    ['Problems', target.token_problems.join('; ')],
  ]);
  const none = target.tokens.some(({ witness }) => witness)
    ? null
    : el('p.muted', 'No token of an earlier key is held.');
  return section('Tokens and witnesses', el('div.card', ...tokens, none, facts));
}

/**
 * @param {Target} target
 * @param {number} now
 * @returns {HTMLElement | null}
 */
function signInSection({ sign_in: walk }, now) {
  if (!walk) return null;
  const steps = walk.steps.map(({ outcome, summary }) => el('p', badge(outcome), ` ${summary}`));
  return section('Sign-in steps', el('div.card', ...steps, el('p', 'Walked at ', when(walk.walked_at, now))));
}

/**
 * @param {Target} target
 * @returns {HTMLElement}
 */
function toolSection({ tools, resources, prompts, tool_names: names = [] }) {
  const counts = Object.entries({ tool: tools, resource: resources, prompt: prompts }).flatMap(([noun, count]) =>
    count === null ? [] : [countOf(count, noun)],
  );
  const listed =
    counts.length > 0 ? `It last listed ${counts.join(', ')}.` : 'It has listed nothing since the daemon started.';
  return section(
    'Tools',
    el('div.card', el('p', listed), chips(names.slice(0, mostTools).map((name) => el('code', name)))),
  );
}

/**
 * @param {Scene} scene
 * @returns {Promise<(HTMLElement | null)[]>}
 */
export async function targetView(scene) {
  const { place, signal, now } = scene;
  /** @type {[Target, HTMLElement[]]} */
  const [target, [open, past]] = await Promise.all([
    read('target', signal, { name: place.item, history: place.query.span === 'day' ? 'day' : 'hour' }),
    incidentSections(scene, { target: place.item }),
  ]);
  return [
    summaryCard(target, scene),
    open,
    target.objective && objectiveSection(target.objective),
    checkSection(target.checks, now),
    contractSection(target.contract),
    await trafficSection(target, scene),
    latencySection(target, scene),
    tokenSection(target, now),
    signInSection(target, now),
    toolSection(target),
    past,
  ];
}
