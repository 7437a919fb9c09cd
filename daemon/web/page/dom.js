/** @typedef {Node | string | null} Child */

/**
 * Strings become text nodes, so a server's words can never become markup.
 * @param {string} selector A tag with classes, such as "p.muted".
 * @param {...Child} children
 * @returns {HTMLElement}
 */
export function el(selector, ...children) {
  const [tag, ...classes] = selector.split('.');
  const element = document.createElement(tag);
  if (classes.length > 0) element.classList.add(...classes);
  element.append(...children.filter((child) => child !== null));
  return element;
}

/**
 * @param {HTMLElement} element
 * @param {Record<string, string>} attributes
 * @returns {HTMLElement}
 */
export function having(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * Replaces an element's content if it differs, and keeps the focus on the link that had it.
 * @param {string} id
 * @param {...Child} children
 */
export function fill(id, ...children) {
  const place = byId(id);
  const fresh = el('div', ...children);
  if (fresh.innerHTML === place.innerHTML) return;
  const focused = place.contains(document.activeElement) ? document.activeElement?.getAttribute('href') : null;
  place.replaceChildren(...fresh.childNodes);
  [...place.querySelectorAll('a')].find((link) => link.getAttribute('href') === focused)?.focus();
}

/**
 * @param {string} state
 * @returns {HTMLElement}
 */
export function badge(state) {
  return el(`span.badge.${state}`, state.replace('_', ' '));
}

/**
 * @param {string | number} time
 * @returns {string}
 */
export function utc(time) {
  return `${new Date(time).toISOString().slice(0, 19).replace('T', ' ')} UTC`;
}

/**
 * @param {number} count
 * @param {string} noun
 * @returns {string}
 */
export function countOf(count, noun) {
  return `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
}
