// Acknowledging, silencing and asking a gate. Whoever is not signed in gets the command for each.
import {
  ask,
  button,
  explainFailure,
  field,
  isSignedIn,
  notify,
  refusesToken,
  signIn,
  writeSigned,
} from './account.js';
import { base, heldToken } from './api.js';
import { badge, el, having, keyed, link } from './dom.js';

/**
 * @typedef {{targets?: string[], incident?: number, causes?: string[], max_severity?: string}} Filter
 * @typedef {{kind: 'silence', filter: Filter, what: string}} Silencing
 * @typedef {{kind: 'ack' | 'unsilence', id: number} | Silencing} Action
 * @typedef {{id: number, mutes: string, causes: string[], max_severity: string, unmuted_incidents: {id: number}[]}} Silence
 * @typedef {import('./api.js').Status} Status
 * @typedef {'silence' | 'maintenance' | null} MutedBy
 */

const labels = { ack: 'Acknowledge', silence: 'Silence', unsilence: 'End the silence' };

/** @param {string} word */
const shellQuoted = (word) => (/^[\w./:@=,+-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`);

/**
 * @param {Action} action
 * @returns {string[]}
 */
function commandOf(action) {
  if (action.kind !== 'silence')
    return [...(action.kind === 'ack' ? ['incidents', 'ack'] : ['silence', 'remove']), String(action.id)];
  const { targets = [], incident } = action.filter;
  const option = (/** @type {string} */ name, /** @type {string} */ value) =>
    value.startsWith('-') ? [`${name}=${value}`] : [name, value];
  return [
    ...['silence', 'add', '--for', '1h'],
    ...targets.flatMap((name) => option('--target', name)),
    ...(incident ? option('--incident', String(incident)) : []),
  ];
}

/**
 * @param {Action} action
 * @param {Status} status
 * @returns {HTMLElement}
 */
export function control(action, status) {
  const label = labels[action.kind];
  if (isSignedIn(status)) return keyed(action.kind, button(label, { 'data-action': JSON.stringify(action) }));
  const plain = location.protocol === 'http:' && !/^(127\.|localhost$|\[::1\]$)/.test(location.hostname);
  const server = status.writable ? ['--server', base.slice(0, -1), ...(plain ? ['--allow-insecure-http'] : [])] : [];
  const command = ['mcpcanary', ...commandOf(action), ...server].map(shellQuoted).join(' ');
  const copy = button('Copy', { 'data-copy': '', 'aria-label': `Copy the command to ${label.toLowerCase()}` });
  return keyed(action.kind, el('div.command', el('span.muted', label), el('code', command), copy));
}

/** @param {MutedBy} by */
export const mutedBadge = (by) => by && keyed('muted', badge(by === 'silence' ? 'silenced' : 'in_maintenance'));

/** @param {MutedBy} by */
export const mutedLink = (by) =>
  by && link('#/silences', by === 'silence' ? 'See the silences' : 'See the maintenance window');

const commentField = () => field('Comment', { name: 'comment', maxlength: '1000' });

/** @param {Silence} silence */
const stillLoud = ({ unmuted_incidents: incidents }) =>
  incidents.map(({ id }) => ` Incident ${id} is shared with other targets, and stays unmuted.`).join('');

/** @param {Silencing} action */
async function confirmSilence({ filter, what }) {
  /** @type {Silence} */
  const draft = await writeSigned('POST', 'silences', { ...filter, dry_run: true });
  // The incident may change while the dialog is open, and the silence must mute no more than that said.
  const shown = filter.incident ? { ...filter, causes: draft.causes, max_severity: draft.max_severity } : filter;
  const limit = filter.incident
    ? 'It pages again if it gets graver or has another cause, and so does any other incident.'
    : 'That includes new faults, and critical ones.';
  const spans = ['1h', '30m', '2h', '4h', '12h', '1d', '7d'].map((span) => el('option', span));
  const fields = [
    el('p', `This mutes ${draft.mutes}. ${limit}${stillLoud(draft)}`),
    el('label', 'For', having(el('select', ...spans), { name: 'duration' })),
    commentField(),
  ];
  // If the reply is lost, a second press is then known for the same request.
  const request = { ...shown, request_id: crypto.getRandomValues(new Uint32Array(4)).join('-') };
  return ask({ title: `Silence ${what}`, verb: labels.silence, fields }, async (values) => {
    /** @type {Silence} */
    const silence = await writeSigned('POST', 'silences', { ...values, ...request });
    return `Silence ${silence.id} mutes ${silence.mutes}.${stillLoud(silence)}`;
  });
}

/** @param {Action} action */
function confirmAction(action) {
  if (action.kind === 'silence') return confirmSilence(action);
  const { kind, id } = action;
  const title = `${kind === 'ack' ? 'Acknowledge incident' : 'End silence'} ${id}`;
  return ask({ title, verb: labels[kind], fields: [commentField()] }, async (values) => {
    if (kind === 'ack') await writeSigned('POST', `incidents/${id}/ack`, values);
    else await writeSigned('DELETE', `silences/${id}`, values);
    return kind === 'ack' ? `Incident ${id} is acknowledged.` : `Silence ${id} has ended.`;
  });
}

/**
 * @param {string} gate
 * @param {{kid: string, issuer: string}} key
 * @param {string} name
 */
export const gateButton = (gate, key, name) =>
  button('Ask', { 'data-gate': JSON.stringify([gate, key]), 'aria-label': `Ask ${gate} ${name}` });

/**
 * The answer is only a passing notice, since a yes holds for that moment alone.
 * @param {[string, object]} question
 */
async function askGate([gate, key]) {
  notify('The daemon is asking the issuer.');
  const { ok, summary } = await writeSigned('POST', `keys/${gate}`, key);
  notify(`${ok ? 'Yes' : 'No'}. ${summary}`);
}

/** @param {Element} command */
async function copy(command) {
  getSelection()?.selectAllChildren(command);
  try {
    await navigator.clipboard.writeText(command.textContent ?? '');
    notify('The command is copied.');
  } catch {
    // A page has no clipboard over plain http.
    notify('The command is selected, ready to copy.');
  }
}

/**
 * @param {HTMLElement} pressed
 * @returns {Promise<void>} Ends when the page may have something new to show.
 */
export async function press(pressed) {
  const { action, account, gate, copy: copies } = pressed.dataset;
  try {
    if (action !== undefined) await confirmAction(JSON.parse(action));
    if (gate !== undefined) await askGate(JSON.parse(gate));
  } catch (error) {
    const problem = explainFailure(error);
    if (!refusesToken(error)) return notify(problem);
    await signIn(el('p', `${problem} Sign in again to go on.`));
    if (heldToken.get() !== null) await press(pressed);
  }
  if (account === 'in') await signIn();
  if (account === 'out') heldToken.forget();
  if (copies !== undefined && pressed.previousElementSibling) await copy(pressed.previousElementSibling);
}
