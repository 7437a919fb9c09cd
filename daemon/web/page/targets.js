import { addressOf, choices, pageOf, pager, searchBox } from './address.js';
import { read } from './api.js';
import { mutedBadge } from './controls.js';
import { badge, countOf, el, having, keyed, latency, link, section } from './dom.js';
import { slotsOf, availability, availabilityBars } from './history.js';
import { objectiveNote } from './objective.js';

/**
 * @typedef {object} Target
 * @property {string} name
 * @property {string} url
 * @property {string} state
 * @property {import('./controls.js').MutedBy} muted_by
 * @property {import('./objective.js').Objective | null} objective
 * @property {string | null} cause
 * @property {string | null} summary
 * @property {string | null} guarded_step
 * @property {{walked_at: string, steps: {step: string, outcome: string, summary: string}[]} | null} sign_in
 * @property {number | null} duration_seconds
 * @property {import('./history.js').Rollup[]} history
 */

const pageSize = 50;
const states = ['down', 'degraded', 'unknown', 'up'];

/**
 * @param {Target} target
 * @param {'hour' | 'day'} span
 * @param {number} now
 * @returns {HTMLElement}
 */
function row(target, span, now) {
  const slots = slotsOf(target.history, span, now);
  const notes = [
    target.state === 'up' ? target.url : (target.summary ?? target.url),
    target.objective && objectiveNote(target.objective),
    target.guarded_step === 'none' && 'Checks no token at any step of the probe',
    ...(target.sign_in?.steps ?? []).map(
      ({ outcome, summary }) => outcome === 'advice' && `Sign-in advice on the ${summary}`,
    ),
  ];
  const name = link(addressOf({ section: 'targets', item: target.name }), target.name);
  const about = [
    name,
    ' ',
    target.cause && el('code', `${target.cause} `),
    mutedBadge(target.muted_by),
    ...notes.map((note) => (note ? el('div.muted', note) : null)),
  ];
  return keyed(
    target.name,
    el(
      'tr',
      el('td', badge(target.state)),
      having(el('th', ...about), { scope: 'row' }),
      el('td', availabilityBars(slots)),
      el('td', availability(slots)),
      el('td', latency(target.duration_seconds)),
    ),
  );
}

/**
 * @param {import('./address.js').Scene} scene
 * @returns {Promise<HTMLElement>}
 */
export async function targetsSection({ place, signal, now }) {
  const words = (place.query.q ?? '').split(' ');
  const typedState = words.find((word) => states.includes(word.toLowerCase()));
  const q = words.filter((word) => word !== typedState).join(' ');
  const state = typedState?.toLowerCase() ?? states.find((name) => name === place.query.state) ?? '';
  const span = place.query.span === 'day' ? 'day' : 'hour';
  const offset = (pageOf(place, 'page') - 1) * pageSize;
  /** @type {{targets: Target[], total: number, counts: Record<string, number>}} */
  const { targets, total, counts } = await read('targets', signal, {
    q,
    state,
    history: span,
    sort: 'state',
    offset,
    limit: pageSize,
  });

  const all = states.reduce((sum, name) => sum + counts[name], 0);
  const byState = choices(place, { name: 'state', label: 'State', chosen: state, also: { q, page: '' } }, [
    ['', `all ${all.toLocaleString('en')}`],
    ...states.map((name) => /** @type {[string, string]} */ ([name, `${name} ${counts[name].toLocaleString('en')}`])),
  ]);
  const bySpan = choices(place, { name: 'span', label: 'History', chosen: span === 'day' ? span : '' }, [
    ['', '48 hours'],
    ['day', '90 days'],
  ]);
  const heads = ['State', 'Target', 'History', 'Availability', 'Latency'].map((name) => el('th', name));
  const table = el(
    'table.targets',
    el('thead', el('tr', ...heads)),
    el('tbody', ...targets.map((target) => row(target, span, now))),
  );
  const range = targets.length > 0 ? `${offset + 1}–${offset + targets.length} of ${countOf(total, 'target')}` : '';
  return section(
    'Targets',
    el('div.toolbar', searchBox(place, 'Search targets', 'Name, URL, cause or team=ml'), byState, bySpan),
    targets.length > 0
      ? table
      : el('p.card.muted', total > 0 ? 'The list ends before this page.' : 'No target matches.'),
    pager(place, { name: 'page', label: 'Pages of targets', range, more: offset + pageSize < total }),
  );
}
