import { addressOf, currentPlace } from './address.js';
import { Refusal, read } from './api.js';
import { press } from './controls.js';
import { byId, el, keyed, link, section } from './dom.js';
import { showNoAnswer, showSections, showStatus } from './header.js';
import { incidentView } from './incident.js';
import { incidentsInBrief, incidentsView } from './incidents.js';
import { keysSection } from './keys.js';
import { fill } from './patch.js';
import { silencesView } from './silences.js';
import { targetView } from './target.js';
import { targetsSection } from './targets.js';

/** @typedef {import('./address.js').Scene} Scene */

const refreshMilliseconds = 5000;
const typingMilliseconds = 150;

let round = new AbortController();
let timer = 0;
/** The section and item that the view holds, and its whole address. */
let shownPath = '';
let shownAddress = '';
/** @type {Map<string, number>} */
const scrolls = new Map();

/**
 * @param {string} title
 * @param {string} text
 * @param {string} back A section.
 */
const deadEnd = (title, text, back) => [
  section(title, el('div.card', el('p', text), el('p', link(`#/${back}`, `Back to the ${back || 'overview'}`)))),
];

/**
 * @param {Scene} scene
 * @returns {Promise<(HTMLElement | null)[]>}
 */
async function viewOf(scene) {
  const { section: name, item } = scene.place;
  if (name === 'incidents') return item ? incidentView(scene) : incidentsView(scene);
  if (name === 'targets') return item ? targetView(scene) : [await targetsSection(scene)];
  if (name === 'keys')
    return [
      (await keysSection(scene)) ?? section('Signing keys', el('p.card.muted', 'No issuer has published a key.')),
    ];
  if (name === 'silences') return silencesView(scene);
  if (name !== '') return deadEnd('No such page', 'This address names nothing that the page has.', '');
  // One part that cannot be read must not hide the others.
  const parts = {
    'Open incidents': incidentsInBrief(scene, 'open'),
    Targets: targetsSection(scene),
    'Signing keys': keysSection(scene, 3),
    'Recently resolved': incidentsInBrief(scene, 'past'),
  };
  return Promise.all(
    Object.entries(parts).map(([title, part]) => part.catch((error) => section(title, el('p.banner', explain(error))))),
  );
}

/**
 * @param {unknown} error
 * @returns {string}
 */
function explain(error) {
  if (!(error instanceof Refusal)) throw error;
  return `This cannot be shown: ${error.message}.`;
}

/**
 * @param {import('./address.js').Place} place
 * @param {(HTMLElement | null)[]} content
 */
function showView(place, content) {
  const path = `${place.section}/${place.item}`;
  const moved = path !== shownPath;
  fill('view', keyed(path, el('div', ...content)));
  if (moved && shownPath) byId('view').focus({ preventScroll: true });
  if (moved) scrollTo(0, scrolls.get(location.hash) ?? 0);
  [shownPath, shownAddress] = [path, location.hash];
}

/**
 * @param {import('./address.js').Place} place
 * @param {AbortSignal} signal
 */
async function show(place, signal) {
  /** @type {import('./api.js').Status} */
  const status = await read('status', signal);
  showStatus(status);
  const content = await viewOf({ place, status, now: Date.parse(status.now), signal }).catch((error) => {
    if (!(error instanceof Refusal) || error.status !== 404) return deadEnd('Not available', explain(error), '');
    if (place.section === 'targets')
      return deadEnd('No such target', `This daemon does not watch ${place.item}.`, 'targets');
    return deadEnd(
      'No such incident',
      `Incident ${place.item} never existed, or is older than the history that is kept.`,
      'incidents',
    );
  });
  if (!signal.aborted) showView(place, content);
}

/** @param {number} delay */
function refreshIn(delay) {
  clearTimeout(timer);
  round.abort();
  timer = setTimeout(refresh, delay);
}

async function refresh() {
  round = new AbortController();
  const { signal } = round;
  const place = currentPlace();
  showSections(place.section);
  try {
    await show(place, signal);
  } catch (error) {
    if (signal.aborted) return;
    showNoAnswer(error instanceof Refusal && error.status === 401);
    if (`${place.section}/${place.item}` !== shownPath)
      showView(place, [el('p.card', 'This will load when the daemon answers.')]);
  }
  if (!signal.aborted) refreshIn(refreshMilliseconds);
}

document.addEventListener('input', ({ target }) => {
  if (!(target instanceof HTMLInputElement) || target.type !== 'search') return;
  const place = currentPlace();
  // A search is one step of the history, however many keys it takes.
  const step = place.query.q === undefined ? 'pushState' : 'replaceState';
  history[step](null, '', addressOf(place, { q: target.value, page: '', open: '' }));
  refreshIn(typingMilliseconds);
});

document.addEventListener('click', async ({ target }) => {
  const pressed = target instanceof Element && !target.closest('dialog') && target.closest('button');
  if (!pressed || pressed.ariaDisabled === 'true') return;
  if (pressed.dataset.go) {
    location.hash = pressed.dataset.go;
    return pressed.closest('section')?.scrollIntoView();
  }
  await press(pressed);
  refreshIn(0);
});

addEventListener('hashchange', () => {
  scrolls.set(shownAddress, scrollY);
  // A refresh leaves a search box alone while it has the focus, but Back must change it.
  if (document.activeElement instanceof HTMLInputElement && document.activeElement.type === 'search')
    document.activeElement.value = currentPlace().query.q ?? '';
  refreshIn(0);
});
// A phone stops a hidden page's timers.
document.addEventListener('visibilitychange', () => document.hidden || refreshIn(0));
history.scrollRestoration = 'manual';
refresh();
