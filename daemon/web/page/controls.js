// Signing in, acknowledging, silencing and asking a gate. Whoever is not signed in gets the command for each.
import { Refusal, base, write } from './api.js';
import { byId, el, having, keyed } from './dom.js';

/**
 * @typedef {{targets?: string[], incident?: number, causes?: string[], max_severity?: string}} Filter
 * @typedef {{kind: 'silence', filter: Filter, what: string}} Silencing
 * @typedef {{kind: 'ack' | 'unsilence', id: number} | Silencing} Action
 * @typedef {{id: number, mutes: string, causes: string[], max_severity: string, unmuted_incidents: {id: number}[]}} Silence
 * @typedef {import('./api.js').Status} Status
 */

const dialog = /** @type {HTMLDialogElement} */ (byId('dialog'));
const labels = { ack: 'Acknowledge', silence: 'Silence', unsilence: 'End the silence' };
// Two daemons may share an origin behind a proxy.
const tokenKey = `token ${base}`;

/** @param {Status} status */
export const isSignedIn = (status) => status.writable && sessionStorage.getItem(tokenKey) !== null;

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
 * @param {string} text
 * @param {Record<string, string>} attributes
 */
const button = (text, attributes) => having(el('button', text), { type: 'button', ...attributes });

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

/**
 * @param {Status} status
 * @returns {HTMLElement | null}
 */
export function accountButton(status) {
  return status.writable ? button(isSignedIn(status) ? 'Sign out' : 'Sign in', { 'data-account': '' }) : null;
}

let noticeTimer = 0;

/** @param {string} text */
function notify(text) {
  byId('notice').replaceChildren(el('p', text));
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => byId('notice').replaceChildren(), 4000 + 60 * text.length);
}

/**
 * @param {string} label
 * @param {Record<string, string>} attributes
 */
const field = (label, attributes) => el('label', label, having(el('input'), attributes));

/**
 * Also signs out, if the token was refused.
 * @param {unknown} error
 */
function explainFailure(error) {
  if (error instanceof Refusal && error.status === 401) sessionStorage.removeItem(tokenKey);
  return error instanceof Refusal ? `That was refused: ${error.message}.` : 'The daemon did not answer.';
}

/**
 * @param {string} method
 * @param {string} route
 * @param {object} body
 */
const writeSigned = (method, route, body) =>
  write(method, route, { ...body, by: localStorage.getItem('name') ?? '' }, sessionStorage.getItem(tokenKey) ?? '');

/**
 * Shows a form until it is cancelled or `submit` succeeds.
 * @param {{title: string, verb: string, fields: HTMLElement[]}} content
 * @param {(values: Record<string, string>) => Promise<string>} submit Gives what to tell the user.
 * @returns {Promise<void>}
 */
function ask({ title, verb, fields }, submit) {
  const problem = having(el('p.problem'), { role: 'alert' });
  const cancel = button('Cancel', {});
  const confirm = /** @type {HTMLButtonElement} */ (el('button.primary', verb));
  const form = /** @type {HTMLFormElement} */ (
    el('form', having(el('h2', title), { id: 'dialog-title' }), ...fields, problem, el('div.actions', confirm, cancel))
  );
  cancel.addEventListener('click', () => dialog.close());
  form.addEventListener('submit', async (event) => {
    event.preventDefault();
    confirm.disabled = true;
    try {
      notify(await submit(/** @type {Record<string, string>} */ (Object.fromEntries(new FormData(form)))));
      dialog.close();
    } catch (error) {
      problem.textContent = explainFailure(error);
    }
    confirm.disabled = false;
  });
  dialog.replaceChildren(form);
  dialog.showModal();
  return new Promise((resolve) =>
    dialog.addEventListener('close', () => resolve(dialog.replaceChildren()), { once: true }),
  );
}

async function toggleAccount() {
  if (sessionStorage.getItem(tokenKey) !== null) return sessionStorage.removeItem(tokenKey);
  const fields = [
    field('Admin token', { name: 'token', type: 'password', required: '', autocomplete: 'current-password' }),
    field('Your name, for the timeline', {
      name: 'by',
      maxlength: '100',
      autocomplete: 'username',
      value: localStorage.getItem('name') ?? '',
    }),
  ];
  return ask({ title: 'Sign in', verb: 'Sign in', fields }, async ({ token, by }) => {
    await write('POST', 'access', {}, token.trim());
    sessionStorage.setItem(tokenKey, token.trim());
    localStorage.setItem('name', by);
    return 'You are signed in until you close this tab.';
  });
}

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
  return ask({ title: `Silence ${what}`, verb: labels.silence, fields }, async (values) => {
    /** @type {Silence} */
    const silence = await writeSigned('POST', 'silences', { ...values, ...shown });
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
    notify(explainFailure(error));
  }
  if (account !== undefined) await toggleAccount();
  if (copies !== undefined && pressed.previousElementSibling) await copy(pressed.previousElementSibling);
}
