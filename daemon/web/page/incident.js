import { addressOf } from './address.js';
import { base, read, runbook } from './api.js';
import { badge, chips, el, factList, keyed, link, section, utc, when } from './dom.js';
import { controlsOf, marksOf, toneOf } from './incidents.js';
import { trafficSection } from './traffic.js';

/** @typedef {import('./incidents.js').Incident} Incident */

const mostTargets = 200;

/**
 * @param {string[]} names
 * @param {Set<string>} recovered
 * @returns {HTMLElement | null}
 */
function targetChips(names, recovered = new Set()) {
  const items = names
    .slice(0, mostTargets)
    .map((name) =>
      el(
        'span',
        link(addressOf({ section: 'targets', item: name }), name),
        ' ',
        recovered.has(name) ? badge('recovered') : null,
      ),
    );
  return chips([...items, ...(names.length > mostTargets ? [`and ${names.length - mostTargets} more`] : [])]);
}

/**
 * Those that still fail come first.
 * @param {Incident} incident
 * @returns {HTMLElement | null}
 */
function affected({ targets, recovered_targets: recovered = [], target_details: details = [] }) {
  const well = new Set(recovered);
  const names =
    targets.length > 0 ? [...targets.filter((name) => !well.has(name)), ...recovered] : details.map(({ name }) => name);
  return targetChips(names, well);
}

/**
 * @param {Incident} incident
 * @param {Document | null} manual
 * @param {string | null} own The runbook of its target.
 * @returns {HTMLElement}
 */
function runbookOf(incident, manual, own) {
  const parts = [];
  let part = manual?.getElementById(incident.cause)?.nextElementSibling;
  for (; part && !/^H\d$/.test(part.tagName); part = part.nextElementSibling)
    parts.push(document.importNode(part, true));
  const card = el('div.card.prose', ...parts);
  for (const anchor of card.querySelectorAll('a'))
    anchor.href = new URL(anchor.getAttribute('href') ?? '', `${base}docs/causes.md`).href;
  if (own) card.prepend(el('p', link(own, "Open this target's own runbook")));
  card.append(el('p', link(base + incident.runbook, 'Open the whole runbook')));
  return card;
}

/**
 * @param {import('./address.js').Scene} scene
 * @returns {Promise<(HTMLElement | null)[]>}
 */
export async function incidentView(scene) {
  const { place, signal, now } = scene;
  /** @type {[Incident, Document | null]} */
  const [incident, manual] = await Promise.all([
    read(`incidents/${/^\d+$/.test(place.item) ? place.item : 0}`, signal),
    runbook(),
  ]);
  const drawn = incident.impact && (incident.spiking_targets?.[0] ?? incident.targets[0]);
  // The target may have left the configuration since.
  const name = drawn || (incident.scope === 'target' && incident.targets[0]);
  const target = name ? await read('target', signal, { name }).catch(() => null) : null;
  const time = (/** @type {string | null} */ at) => at && when(at, now);
  const facts = factList([
    ['Impact', incident.impact && incident.impact.summary],
    ['Affected', affected(incident)],
    ['At risk', incident.resolved_at ? null : targetChips(incident.at_risk ?? [])],
    ['Issuer', incident.issuer],
    ['Credential', incident.credential],
    ['Key', incident.kid && link(addressOf({ section: 'keys' }, { key: incident.kid }), incident.kid)],
    ['File', incident.file],
    ['Also possible', incident.also_possible.join(', ')],
    ['Opened', time(incident.opened_at)],
    ['Deadline', incident.resolved_at ? null : time(incident.deadline)],
    ['Acknowledged', time(incident.acknowledged_at)],
    ['Resolved', time(incident.resolved_at)],
    ['Resolution', incident.resolution],
    [
      'Merged into',
      incident.merged_into ? link(`#/incidents/${incident.merged_into}`, `#${incident.merged_into}`) : null,
    ],
  ]);
  const entries = (incident.timeline ?? []).map(({ at, kind, message }) =>
    keyed(
      `${at} ${kind}`,
      el('li', el('time.muted', utc(at)), el('strong', kind.replaceAll('_', ' ')), el('span', message)),
    ),
  );
  return [
    el(
      `article.card.incident.${toneOf(incident)}`,
      el('div.heading', badge(toneOf(incident)), el('h2', `#${incident.id} ${incident.cause}`), ...marksOf(incident)),
      el('p', incident.summary),
      incident.resolved_at ? null : el('p', el('strong', 'Remedy: '), incident.remedy),
      controlsOf(incident, scene),
      facts,
    ),
    drawn && target ? await trafficSection(target, scene) : null,
    section('Evidence', el('div.card', el('ul', ...incident.evidence.map((line) => el('li', line))))),
    section('Runbook', runbookOf(incident, manual, incident.scope === 'target' ? target?.runbook_url : null)),
    section('Timeline', el('div.card', el('ol.timeline', ...entries))),
  ];
}
