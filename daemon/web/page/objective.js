import { badge, el, factList, latency, section } from './dom.js';

/**
 * @typedef {object} Objective
 * @property {number} objective
 * @property {number} days
 * @property {number | null} availability
 * @property {number | null} error_budget_left
 * @property {number | null} latency_p95_seconds
 */

/**
 * Rounded down, so that one failure never reads as 100%.
 * @param {number} share
 * @param {number} decimals
 */
const percent = (share, decimals) => `${Math.floor(share * 10 ** (decimals + 2) + 1e-6) / 10 ** decimals}%`;

/** @param {number} left */
const budgetInWords = (left) => (left < 0 ? `overspent by ${percent(-left, 1)}` : `${percent(left, 1)} left`);

/** @param {Objective} figures */
export const objectiveNote = ({ objective, error_budget_left: left }) =>
  `Objective ${percent(objective, 6)}${left === null ? '' : `, error budget ${budgetInWords(left)}`}`;

/**
 * @param {Objective} figures
 * @returns {HTMLElement}
 */
export function objectiveSection({ objective, days, availability, error_budget_left: left, latency_p95_seconds: p95 }) {
  const outcome = left === null ? 'unknown' : left < 0 ? 'missed' : 'met';
  return section(
    'Objective',
    el(
      'div.card',
      el('p', badge(outcome), ` ${percent(objective, 6)} over the last ${days} days, outside maintenance`),
      factList([
        ['Availability', availability === null ? 'No history yet' : percent(availability, 3)],
        ['Error budget', left === null ? null : budgetInWords(left)],
        ['95th percentile of latency', p95 === null ? null : latency(p95)],
      ]),
    ),
  );
}
