import { text } from 'node:stream/consumers';
import { describe } from 'node:test';
import { startDaemon } from './daemon.js';
import { startIssuer } from './issuer.js';
import { listen, reply } from './net.js';
import { startServer } from './server.js';
import { until } from './wait.js';

/** Tests spend most of their time waiting for the daemon's next probe, so several run at once. */
export const suite = (name, tests) => describe(name, { concurrency: 3, timeout: 900_000 }, tests);

export const fast = { interval: '250ms', timeout: '20s' };

/** Records what is posted to it. */
export async function startReceiver(t) {
  const receiver = await listen(t, async (request, response) => {
    const raw = await text(request);
    receiver.requests.push({
      path: request.url,
      headers: request.headers,
      raw,
      body: raw ? JSON.parse(raw) : undefined,
    });
    reply(response, 200, 'ok');
  });
  receiver.requests = [];
  receiver.bodies = () => receiver.requests.map(({ body }) => body);
  receiver.events = () => receiver.bodies().map(({ event }) => event);
  receiver.received = (count) =>
    until(`${count} notifications`, () => receiver.requests.length >= count && receiver.bodies());
  return receiver;
}

export function credentialFor(issuer, settings = {}) {
  return {
    issuer: issuer.url,
    client_id: 'canary',
    client_secret: issuer.secret,
    scopes: ['mcp:read'],
    jwks_interval: '250ms',
    ...settings,
  };
}

/** One issuer, one server and two receivers, with the configuration that watches them. */
export async function startPeers(t, options = {}) {
  const issuer = await startIssuer(t, options.issuer);
  const server = await startServer(t, issuer, options.server);
  const [hook, slack] = [await startReceiver(t), await startReceiver(t)];
  const config = {
    defaults: fast,
    credentials: { main: credentialFor(issuer, options.credential) },
    targets: [{ name: 'search', url: server.url, credential: 'main', ...options.target }],
    receivers: [
      { name: 'hook', type: 'webhook', url: hook.url },
      { name: 'slack', type: 'slack', url: slack.url },
    ],
    ...options.config,
  };
  return { issuer, server, hook, slack, config };
}

/** The same with the daemon running and healthy. `prepare(peers)` runs before it starts. */
export async function startWorld(t, options = {}) {
  const peers = await startPeers(t, options);
  await options.prepare?.(peers);
  const daemon = await startDaemon(t, peers.config);
  await daemon.healthy();
  return { ...peers, daemon };
}

/** Publishes a key and signs with it, and waits until the daemon holds a witness of the old one. */
export async function switchKey({ issuer, daemon }, kid = 'new') {
  const old = issuer.signing;
  issuer.change({ published: [old, kid], signing: kid });
  await daemon.key(kid, 'signing');
  await daemon.probes(2);
}

export const dropOldKey = (issuer) => issuer.change({ published: ['new'], signing: 'new' });
export const restoreOldKey = (issuer) => issuer.change({ published: ['old', 'new'] });
