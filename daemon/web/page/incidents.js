import { badge, el, having, utc } from './dom.js';

/**
 * @typedef {object} Incident
 * @property {number} id
 * @property {string} cause
 * @property {string[]} also_possible
 * @property {string} severity
 * @property {string} state
 * @property {string[]} targets
 * @property {string} summary
 * @property {string[]} evidence
 * @property {string} remedy
 * @property {string} runbook
 * @property {string} opened_at
 * @property {string | null} acknowledged_at
 * @property {string | null} resolved_at
 * @property {number | null} merged_into
 * @property {{at: string, kind: string, message: string}[]} [timeline]
 */

/**
 * @param {string} label
 * @param {string[]} values
 * @param {number} most
 * @returns {HTMLElement | null}
 */
function fact(label, values, most = 10) {
  if (values.length === 0) return null;
  const rest = values.length > most ? ` and ${values.length - most} more` : '';
  return el('p', el('strong', `${label}: `), values.slice(0, most).join(', '), rest);
}

/**
 * @param {Incident} incident
 * @returns {HTMLElement}
 */
export function incidentCard(incident) {
  const ending = incident.merged_into ? 'merged' : 'resolved';
  const tone = incident.resolved_at ? ending : incident.severity;
  const link = having(el('a', `#${incident.id} ${incident.cause}`), { href: `#/incidents/${incident.id}` });
  const times = incident.resolved_at
    ? `${utc(incident.opened_at)} to ${utc(incident.resolved_at)}`
    : `since ${utc(incident.opened_at)}${incident.acknowledged_at ? ', acknowledged' : ''}`;
  return el(
    `article.card.incident.${tone}`,
    el('div.heading', badge(tone), el('h3', link), el('span.muted', times)),
    el('p', incident.summary),
    fact('Merged into', incident.merged_into ? [`#${incident.merged_into}`] : []),
    fact('Affected', incident.targets, incident.timeline ? 200 : 10),
    fact('Also possible', incident.also_possible),
    fact('Remedy', incident.resolved_at ? [] : [incident.remedy]),
  );
}

/**
 * @param {Incident} incident
 * @returns {HTMLElement[]}
 */
export function incidentDetail(incident) {
  const evidence = incident.evidence.map((line) => el('li', line));
  const entries = (incident.timeline ?? []).map(({ at, kind, message }) =>
    el('li', el('time.muted', utc(at)), el('strong', kind.replaceAll('_', ' ')), el('span', message)),
  );
  return [
    incidentCard(incident),
    el('section.card', el('h2', 'Evidence'), el('ul', ...evidence), el('p.muted', `Runbook: ${incident.runbook}`)),
    el('section.card', el('h2', 'Timeline'), el('ol.timeline', ...entries)),
  ];
}
