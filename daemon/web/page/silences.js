import { read } from './api.js';
import { control } from './controls.js';
import { el, factList, keyed, section, when } from './dom.js';

/** @typedef {{id: number, mutes: string, ends_at: string, by: string | null, comment: string}} Silence */

/**
 * @param {import('./address.js').Scene} scene
 * @returns {Promise<HTMLElement[]>}
 */
export async function silencesView({ signal, status, now }) {
  /** @type {{silences: Silence[], maintenance?: {mutes: string, ends_at: string, configured_at: string}[]}} */
  const { silences, maintenance = [] } = await read('silences', signal);
  const cards = silences.map(({ id, mutes, ends_at: end, by, comment }) =>
    keyed(
      id,
      el(
        'article.card',
        el('h3', `Silence ${id} mutes ${mutes}`),
        factList([
          ['Until', when(end, now)],
          ['Added by', by],
          ['Comment', comment],
        ]),
        el('div.actions', control({ kind: 'unsilence', id }, status)),
      ),
    ),
  );
  const windows = maintenance.map(({ mutes, ends_at: end, configured_at: place }) =>
    el(
      'article.card',
      el('h3', `A maintenance window mutes ${mutes}`),
      factList([
        ['Until', when(end, now)],
        ['Configured at', place],
      ]),
    ),
  );
  const hint = el('p', 'This mutes every alert. To mute one incident or target, go to its page.');
  return [
    section(
      'Silences',
      ...cards,
      ...windows,
      cards.length + windows.length > 0 ? null : el('p.card.muted', 'None is in force.'),
    ),
    section(
      'Mute everything',
      el('div.card', hint, el('div.actions', control({ kind: 'silence', filter: {}, what: 'everything' }, status))),
    ),
  ];
}
