import { text } from 'node:stream/consumers';
import { listen, reply } from './net.js';

/**
 * PagerDuty's documented rules for a dedup_key. A trigger opens an alert, and rings, only if no alert with its key is
 * open or acknowledged. An acknowledge or a resolve for any other key is dropped.
 */
export async function startPagerDuty(t) {
  const alerts = new Map();
  const pager = await listen(t, async (request, response) => {
    const { event_action: action, dedup_key: key, payload } = JSON.parse(await text(request));
    if (action === 'trigger' && !alerts.has(key)) {
      alerts.set(key, { state: 'triggered', severity: payload.severity });
      pager.rings.push(`${payload.severity} ${payload.class}`);
    }
    if (action === 'acknowledge' && alerts.has(key)) alerts.get(key).state = 'acknowledged';
    if (action === 'resolve' && alerts.delete(key) && alerts.size === 0) pager.allClears++;
    reply(response, 202, { status: 'success', dedup_key: key });
  });
  return Object.assign(pager, {
    rings: [],
    /** How often its last alert was resolved. */
    allClears: 0,
    alerts: () => [...alerts.values()].map(({ state, severity }) => `${state} ${severity}`),
    receiver: (name, settings) => ({
      name,
      type: 'pagerduty',
      url: pager.url,
      routing_key: 'k'.repeat(32),
      ...settings,
    }),
  });
}
