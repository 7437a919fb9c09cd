// What a peer quotes of the monitor's secrets reaches neither the log, the database nor an alert.
import assert from 'node:assert/strict';
import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { bearerOf, reply } from '../support/net.js';
import { startWorld, suite } from '../support/world.js';

const encoded = (text, encoding) => Buffer.from(text).toString(encoding);

async function assertNowhere({ daemon, hook, slack }, quotes) {
  await Promise.all([hook.received(1), slack.received(1)]);
  await daemon.stop('SIGKILL');
  const files = readdirSync(daemon.folder).filter((name) => /\.db(-wal)?$/.test(name));
  const stored = files.map((name) => readFileSync(join(daemon.folder, name), 'latin1'));
  const everything = [daemon.log, JSON.stringify([hook.bodies(), slack.bodies()]), ...stored].join('\n');
  assert.match(everything, /said: \S*\[redacted\]/);
  for (const quote of quotes) assert.ok(!everything.includes(quote.slice(8, 24)), quote);
}

suite('a server that quotes', () => {
  const quotings = {
    'its header in base64': ['jwt', (token) => encoded(`Bearer ${token}`, 'base64')],
    'an opaque token in base64url': ['opaque', (token) => encoded(token, 'base64url')],
    'an earlier token': ['opaque', (_token, [first]) => first],
    'an earlier token in base64': ['opaque', (_token, [first]) => encoded(`old=${first}`, 'base64')],
  };
  for (const [what, [format, quote]] of Object.entries(quotings)) {
    test(what, async (t) => {
      const world = await startWorld(t, {
        issuer: { format },
        credential: { mint_interval: '500ms' },
        config: { log_level: 'debug' },
        server: { guards: () => false },
      });
      const { daemon, issuer, server } = world;
      await daemon.advance('token_mints_total', 2);
      const quotes = [];
      server.peer.intercept = (request, response) => {
        quotes.push(quote(bearerOf(request) ?? issuer.tokens[0], issuer.tokens));
        return reply(response, 500, { error: `said: ${quotes.at(-1)}` });
      };
      await assertNowhere(world, quotes);
    });
  }

  test('a token in the name of a tool', async (t) => {
    const world = await startWorld(t, { issuer: { format: 'opaque' }, server: { guards: () => false } });
    const name = encoded(world.issuer.tokens[0], 'base64url');
    world.server.tools = { [name]: () => 'pong' };
    const { summary } = await world.daemon.incident({ cause: 'tools_changed' });
    assert.match(summary, /added \[redacted\]/);
  });
});

suite('an issuer that quotes', () => {
  for (const path of ['/token', '/jwks']) {
    test(`the client secret in base64 at ${path}`, async (t) => {
      const world = await startWorld(t, { credential: { mint_interval: '500ms', auth_method: 'client_secret_post' } });
      const quote = encoded(world.issuer.secret, 'base64');
      world.issuer.peer.intercept = ({ url }, response) =>
        url === path && reply(response, 500, { error: `said: ${quote}` });
      await assertNowhere(world, [quote]);
    });
  }
});
