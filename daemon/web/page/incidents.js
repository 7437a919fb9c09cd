import { isSignedIn } from './account.js';
import { addressOf, pageOf, pager, searchBox } from './address.js';
import { read } from './api.js';
import { control, mutedBadge, mutedLink } from './controls.js';
import { badge, countOf, el, inWords, keyed, link, section, utc } from './dom.js';

/**
 * @typedef {object} Incident
 * @property {number} id
 * @property {string} cause
 * @property {string[]} also_possible
 * @property {string} severity
 * @property {string} scope
 * @property {string | null} issuer
 * @property {string | null} credential
 * @property {string | null} kid
 * @property {string | null} deadline
 * @property {string[]} targets
 * @property {{name: string, url: string, labels: Record<string, string>}[]} [target_details]
 * @property {string[]} [at_risk]
 * @property {string[]} [recovered_targets]
 * @property {string} summary
 * @property {{summary: string} | null} impact
 * @property {string[]} [spiking_targets]
 * @property {string[]} evidence
 * @property {string} remedy
 * @property {string} runbook
 * @property {import('./controls.js').MutedBy} muted_by
 * @property {string | null} file
 * @property {string} opened_at
 * @property {string | null} acknowledged_at
 * @property {string | null} resolved_at
 * @property {string | null} resolution
 * @property {number | null} merged_into
 * @property {{at: string, kind: string, message: string}[]} [timeline]
 * @typedef {{incidents: Incident[], more: boolean, total: number | null}} IncidentPage
 * @typedef {import('./address.js').Scene} Scene
 */

const pageSize = 20;

/** @param {Incident} incident */
export const toneOf = (incident) =>
  (incident.merged_into && 'merged') || (incident.resolved_at && 'resolved') || incident.severity;

/**
 * @param {Incident} incident
 * @returns {(HTMLElement | null)[]}
 */
export function marksOf(incident) {
  return [
    incident.acknowledged_at ? keyed('acknowledged', badge('acknowledged')) : null,
    mutedBadge(incident.muted_by),
  ];
}

/**
 * @param {Incident} incident
 * @param {Scene} scene
 * @returns {HTMLElement | null}
 */
export function controlsOf(incident, { status }) {
  if (incident.resolved_at) return null;
  const ack = incident.acknowledged_at ? null : control({ kind: 'ack', id: incident.id }, status);
  const silence = control(
    { kind: 'silence', filter: { incident: incident.id }, what: `incident ${incident.id}` },
    status,
  );
  return el('div.actions', ack, mutedLink(incident.muted_by) ?? silence);
}

/**
 * @param {Incident} incident
 * @param {Scene} scene
 * @returns {HTMLElement}
 */
function incidentCard(incident, scene) {
  const { id, opened_at: opened, resolved_at: resolved, targets } = incident;
  const lasted = inWords((resolved ? Date.parse(resolved) : scene.now) - Date.parse(opened));
  const named = targets.length > 3 ? countOf(targets.length, 'target') : targets.join(', ');
  const where = [incident.scope === 'issuer' && `issuer ${incident.issuer}`, named].filter(Boolean).join(' · ');
  const signedIn = isSignedIn(scene.status);
  const hint = link(`#/incidents/${id}`, signedIn ? 'Remedy and evidence' : 'Remedy, acknowledge or silence');
  const title = el('h3', link(`#/incidents/${id}`, `#${id} ${incident.cause}`));
  return keyed(
    id,
    el(
      `article.card.incident.${toneOf(incident)}`,
      el('div.heading', badge(toneOf(incident)), title, ...marksOf(incident)),
      el('p', incident.summary),
      incident.impact && el('p', el('strong', 'Impact: '), incident.impact.summary),
      el(
        'p.muted',
        `${resolved ? 'From' : 'Since'} ${utc(opened)}, `,
        el('span', `for ${lasted}`),
        where && ` · ${where}`,
      ),
      resolved ? null : el('p.muted', hint),
      signedIn ? controlsOf(incident, scene) : null,
    ),
  );
}

/**
 * @param {Incident[]} incidents
 * @param {Scene} scene
 * @param {string} none
 * @returns {HTMLElement}
 */
export function incidentList(incidents, scene, none = 'None.') {
  return keyed(
    'incidents',
    el(
      'div',
      ...incidents.map((incident) => incidentCard(incident, scene)),
      incidents.length > 0 ? null : el('p.card.muted', none),
    ),
  );
}

/**
 * @param {Scene} scene
 * @param {Record<string, string | number>} query
 * @returns {Promise<IncidentPage>}
 */
export const readOpen = ({ signal }, query) => read('incidents', signal, { state: 'open', sort: 'urgency', ...query });

/** @type {{key: string, at: number, page: IncidentPage} | undefined} */
let lastSearch;

/**
 * A search reads the whole history, so it is repeated less often than the page refreshes.
 * @param {Scene} scene
 * @param {Record<string, string | number>} query
 * @returns {Promise<IncidentPage>}
 */
export async function readPast({ signal, status, now }, query) {
  const key = JSON.stringify([query, status.open_incidents]);
  if ((query.q || query.target) && lastSearch?.key === key && Math.abs(now - lastSearch.at) < 30_000)
    return lastSearch.page;
  lastSearch = {
    key,
    at: now,
    page: await read('incidents', signal, { state: 'resolved', sort: 'resolution', ...query }),
  };
  return lastSearch.page;
}

/**
 * Open and past incidents, a page of each.
 * @param {Scene} scene
 * @param {Record<string, string>} filter
 * @returns {Promise<HTMLElement[]>}
 */
export function incidentSections(scene, filter) {
  const lists = [
    { title: 'Open incidents', name: 'open', readPage: readOpen },
    { title: 'Past incidents', name: 'page', readPage: readPast },
  ];
  return Promise.all(
    lists.map(async ({ title, name, readPage }) => {
      const offset = (pageOf(scene.place, name) - 1) * pageSize;
      const { incidents, more, total } = await readPage(scene, { ...filter, offset, limit: pageSize });
      const paged = incidents.length > 0 && (offset > 0 || more);
      const range = paged
        ? `${offset + 1}–${offset + incidents.length}${total === null ? '' : ` of ${total.toLocaleString('en')}`}`
        : '';
      const list = incidentList(incidents, scene, filter.q ? 'None matches.' : 'None.');
      return section(title, list, pager(scene.place, { name, label: `Pages of ${title.toLowerCase()}`, range, more }));
    }),
  );
}

/**
 * @param {Scene} scene
 * @returns {Promise<HTMLElement[]>}
 */
export async function incidentsView(scene) {
  const search = searchBox(scene.place, 'Search incidents', 'Target, cause, label, key or #id');
  return [el('div.toolbar', search), ...(await incidentSections(scene, { q: scene.place.query.q ?? '' }))];
}

/**
 * @param {Scene} scene
 * @param {'open' | 'past'} which
 * @returns {Promise<HTMLElement>}
 */
export async function incidentsInBrief(scene, which) {
  const { incidents, more, total } = await (which === 'open' ? readOpen : readPast)(scene, { limit: 3 });
  const all = link(
    addressOf({ section: 'incidents' }),
    total === null ? 'Search the history' : `All ${countOf(total, 'open incident')}`,
  );
  return section(
    which === 'open' ? 'Open incidents' : 'Recently resolved',
    incidentList(incidents, scene),
    more ? el('p.more', all) : null,
  );
}
