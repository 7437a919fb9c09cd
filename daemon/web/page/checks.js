import { badge, el, latency, section, when } from './dom.js';

/**
 * @typedef {object} Check
 * @property {string} name
 * @property {string} outcome
 * @property {string} summary
 * @property {string | null} ran_at
 * @property {number | null} duration_seconds
 * @property {{outcome: string, summary: string, duration_seconds: number | null}[]} steps
 */

/**
 * @typedef {object} Contract
 * @property {string} file
 * @property {boolean} breaking
 * @property {string | null} problem
 * @property {Record<string, number>} counts
 * @property {{kind: string, item: string, name: string, detail: string}[]} changes
 */

/**
 * @param {Check} check
 * @param {number} now
 * @returns {HTMLElement}
 */
function checkCard({ name, outcome, summary, ran_at: ranAt, duration_seconds: seconds, steps }, now) {
  const items = steps.map((step) =>
    el(
      'li',
      badge(step.outcome),
      ` ${step.summary}`,
      step.duration_seconds === null ? null : el('span.muted', ` ${latency(step.duration_seconds)}`),
    ),
  );
  return el(
    'article.card',
    el('div.heading', badge(outcome), el('h3', name)),
    outcome === 'unknown' ? el('p', summary) : null,
    el('ol.lines', ...items),
    ranAt && el('p.muted', 'Last run ', when(ranAt, now), `, took ${latency(seconds)}`),
  );
}

/**
 * @param {Check[]} checks
 * @param {number} now
 * @returns {HTMLElement | null}
 */
export function checkSection(checks, now) {
  return checks.length > 0 ? section('Checks', ...checks.map((check) => checkCard(check, now))) : null;
}

/**
 * @param {Contract | null} contract
 * @returns {HTMLElement | null}
 */
export function contractSection(contract) {
  if (!contract) return null;
  const { file, breaking, problem, counts, changes } = contract;
  const doubt = problem && `It cannot be held to ${file} now, because ${problem}.`;
  const verdict = breaking ? `It breaks ${file}.` : (doubt ?? `It keeps ${file}.`);
  const items = changes.map(({ kind, item, name, detail }) => el('li', badge(kind), ` ${item} ${name}: ${detail}`));
  const unlisted = Object.values(counts).reduce((sum, count) => sum + count) - changes.length;
  return section(
    'Contract',
    el(
      'div.card',
      el('p', verdict),
      items.length > 0 ? el('ul.lines', ...items) : null,
      unlisted > 0 ? el('p.muted', `There are ${unlisted} more, which mcpcanary contract diff shows.`) : null,
    ),
  );
}
