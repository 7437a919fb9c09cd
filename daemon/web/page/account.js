// The admin token that this tab holds, and the dialogs in which people type.
import { Refusal, heldToken, write } from './api.js';
import { byId, el, having } from './dom.js';

const dialog = /** @type {HTMLDialogElement} */ (byId('dialog'));

/** @param {import('./api.js').Status} status */
export const isSignedIn = (status) => status.writable && heldToken.get() !== null;

/**
 * @param {string} text
 * @param {Record<string, string>} attributes
 */
export const button = (text, attributes) => having(el('button', text), { type: 'button', ...attributes });

/** @returns {HTMLElement} */
export const accountButton = () =>
  heldToken.get() === null
    ? button('Sign in', { 'data-account': 'in' })
    : button('Sign out', { 'data-account': 'out' });

let noticeTimer = 0;

/** @param {string} text */
export function notify(text) {
  byId('notice').replaceChildren(el('p', text));
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => byId('notice').replaceChildren(), 4000 + 60 * text.length);
}

/**
 * @param {string} label
 * @param {Record<string, string>} attributes
 */
export const field = (label, attributes) => el('label', label, having(el('input'), attributes));

const tokenField = () =>
  field('Admin token', { name: 'token', type: 'password', required: '', autocomplete: 'current-password' });

/**
 * The admin token has changed since this tab signed in, if this is so.
 * @param {unknown} error
 */
export const refusesToken = (error) =>
  error instanceof Refusal && (error.status === 401 || error.message.startsWith('api_token only reads'));

/**
 * Also signs out, if the token was refused.
 * @param {unknown} error
 */
export function explainFailure(error) {
  if (refusesToken(error)) heldToken.forget();
  return error instanceof Refusal ? `That was refused: ${error.message}.` : 'The daemon did not answer.';
}

/**
 * @param {string} method
 * @param {string} route
 * @param {object} body
 */
export const writeSigned = (method, route, body) =>
  write(method, route, { ...body, by: localStorage.getItem('name') ?? '' }, heldToken.get() ?? '');

/**
 * Shows a form until it is cancelled or `submit` succeeds. If the token is refused, the form asks for the new one and
 * keeps what was typed.
 * @param {{title: string, verb: string, fields: HTMLElement[]}} content
 * @param {(values: Record<string, string>) => Promise<string>} submit Gives what to tell the user.
 * @returns {Promise<void>}
 */
export function ask({ title, verb, fields }, submit) {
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
      const { token, ...values } = /** @type {Record<string, string>} */ (Object.fromEntries(new FormData(form)));
      if (token !== undefined) {
        await write('POST', 'access', {}, token.trim());
        heldToken.set(token.trim());
      }
      notify(await submit(values));
      dialog.close();
    } catch (error) {
      problem.textContent = explainFailure(error);
      if (refusesToken(error) && !form.elements.namedItem('token')) problem.before(tokenField());
    }
    confirm.disabled = false;
  });
  dialog.replaceChildren(form);
  dialog.showModal();
  return new Promise((resolve) =>
    dialog.addEventListener('close', () => resolve(dialog.replaceChildren()), { once: true }),
  );
}

/** @param {HTMLElement[]} why */
export function signIn(...why) {
  const name = field('Your name, for the timeline', {
    name: 'by',
    maxlength: '100',
    autocomplete: 'username',
    value: localStorage.getItem('name') ?? '',
  });
  return ask({ title: 'Sign in', verb: 'Sign in', fields: [...why, tokenField(), name] }, async ({ by }) => {
    localStorage.setItem('name', by);
    return 'You are signed in until you close this tab.';
  });
}
