// What stays in sight whatever the page shows: the overall state, the sections, and whether the daemon answers.
import { accountButton } from './account.js';
import { base } from './api.js';
import { byId, countOf, el, having, link, utc } from './dom.js';
import { fill } from './patch.js';

const sections = { '': 'Overview', incidents: 'Incidents', targets: 'Targets', keys: 'Keys', silences: 'Silences' };
let answeredAt = 0;

/**
 * Even while it is selected, and only when it changes, since a screen reader announces it.
 * @param {string} text
 */
function setHeadline(text) {
  if (byId('headline').textContent !== text) byId('headline').textContent = text;
}

/** @param {string} current */
export function showSections(current) {
  const links = Object.entries(sections).map(([name, title]) =>
    having(link(`#/${name}`, title), { 'aria-current': name === current ? 'page' : 'false' }),
  );
  fill('sections', ...links);
}

/** @param {import('./api.js').Status} status */
export function showStatus(status) {
  const { up, down, degraded, unknown } = status.targets;
  const all = up + down + degraded + unknown;
  const { critical_incidents: critical, open_incidents: incidents } = status;
  const counted = [
    critical > 0 && countOf(critical, 'critical incident'),
    incidents > critical && countOf(incidents - critical, critical > 0 ? 'other' : 'open incident'),
  ];
  const open = counted.map((words) => (words ? `${words}, ` : '')).join('');
  const troubled = open || down + degraded > 0;
  byId('header').className =
    (critical > 0 && 'critical') || (troubled && 'warning') || (all > 0 && up === all && 'up') || 'unknown';
  setHeadline(`${open}${up.toLocaleString('en')} of ${countOf(all, 'target')} up`);
  document.title = `${open}mcpcanary`;
  const traffic = status.unknown_traffic;
  const muted = status.all_muted;
  const faults = [
    muted &&
      (muted.until
        ? `Silence ${muted.silence} mutes every alert until ${utc(muted.until)}.`
        : 'A maintenance window mutes every alert.'),
    !status.database_healthy && 'The database cannot be written. Probing and alerting go on from memory.',
    !status.token_store_healthy && 'Held tokens cannot be saved, so a restart would lose the witnesses.',
    !status.main_file_current && 'The last reload failed, and the earlier settings are still in force.',
    ...status.broken_files
      .slice(0, 3)
      .map(
        ({ file, kept }) =>
          `${file} is broken, so ${kept ? 'its last good version is in force' : 'its targets are not watched'}.`,
      ),
    traffic &&
      `Real traffic is unknown for ${traffic.targets > 1 ? `${countOf(traffic.targets, 'target')}, such as ` : ''}${traffic.example}: ${traffic.problem}.`,
    ...status.receivers.map(
      ({ name, pending, last_error: error }) =>
        error && `The receiver ${name} fails, with ${pending} waiting: ${error}`,
    ),
  ];
  fill('banners', ...faults.map((fault) => (fault ? el('p.banner', fault) : null)));
  fill('account', status.writable ? accountButton() : null);
  fill(
    'footer',
    `mcpcanary ${status.version}${status.region ? ` in ${status.region}` : ''}, as of ${utc(status.now)}. `,
    link(`${base}docs/causes.md`, 'Runbook'),
    ' · ',
    link(`${base}docs/`, 'Manual'),
  );
  answeredAt = Date.parse(status.now);
  document.body.classList.remove('stale');
  byId('silent').hidden = true;
}

/**
 * A page that stayed green while the monitor was dead would mislead.
 * @param {boolean} refused Whether it answered, but only to ask for a token.
 */
export function showNoAnswer(refused) {
  const advice = refused
    ? 'It asks for its token again, so sign in or reload the page.'
    : 'What is shown is old, and alerts may not be going out.';
  if (refused || byId('account').hasChildNodes()) fill('account', accountButton());
  const since = answeredAt > 0 ? ` since ${utc(answeredAt)}` : '';
  document.body.classList.add('stale');
  document.title = 'No answer from mcpcanary';
  byId('header').className = 'unknown';
  setHeadline('Not up to date');
  fill('silent', `mcpcanary has not answered${since}. ${advice}`);
  byId('silent').hidden = false;
}
