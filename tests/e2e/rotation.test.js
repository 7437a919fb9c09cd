import assert from 'node:assert/strict';
import { readFileSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { decodeJwt } from 'jose';
import { reply } from '../support/net.js';
import { mcpcanary } from '../support/processes.js';
import { dropOldKey, restoreOldKey, startWorld, suite, switchKey } from '../support/world.js';

async function expectOneAlert({ daemon, hook, slack, issuer }) {
  const incident = await daemon.onlyIncident('rotation_without_grace');
  assert.equal(incident.kid, 'old');
  assert.equal(incident.issuer, issuer.url);
  assert.deepEqual(incident.targets, ['search']);
  await daemon.until('new tokens to work', async () => (await daemon.target()).state === 'degraded');
  assert.equal(await daemon.metric('probe_success'), 1);
  assert.equal(await daemon.metric('witness_success'), 0);
  const messages = await slack.received(1);
  assert.equal(messages.length, 1);
  assert.match(messages[0].text, /^Critical: rotation_without_grace.*\n.*Key old left the JWKS/);
  assert.deepEqual(hook.events(), ['opened']);
  return incident;
}

suite('a rotation without grace', () => {
  for (const refusal of ['described', 'empty', 'throws', 'redirect']) {
    test(`the old key goes at once, and the refusal is ${refusal}`, async (t) => {
      const world = await startWorld(t, { server: { refusal } });
      dropOldKey(world.issuer);
      await expectOneAlert(world);
      restoreOldKey(world.issuer);
      await world.daemon.recovery();
    });
  }

  for (const restart of [undefined, 'SIGTERM', 'SIGKILL']) {
    const suffix = restart ? `, across a restart by ${restart}` : '';

    test(`the old key goes after the daemon has renewed its token${suffix}`, async (t) => {
      const world = await startWorld(t);
      await switchKey(world);
      if (restart) await (await world.daemon.restart(restart)).healthy();
      dropOldKey(world.issuer);
      await expectOneAlert(world);
    });

    test(`a server that still caches the key gives a warning first${suffix}`, async (t) => {
      const world = await startWorld(t);
      const { daemon, issuer, server, hook } = world;
      await switchKey(world);
      await server.freezeKeys();
      if (restart) await (await daemon.restart(restart)).healthy();
      dropOldKey(issuer);
      const { id } = await daemon.onlyIncident('rotation_without_grace', 'warning');
      server.cachedKeys = undefined;
      assert.equal((await daemon.onlyIncident('rotation_without_grace')).id, id);
      restoreOldKey(issuer);
      await daemon.recovery();
      await hook.received(3);
      assert.deepEqual(hook.events(), ['opened', 'escalated', 'resolved']);
    });
  }

  test('the key goes while the daemon is down', async (t) => {
    const world = await startWorld(t);
    await world.daemon.stop();
    dropOldKey(world.issuer);
    await world.daemon.start();
    await expectOneAlert(world);
  });

  test('an open incident outlives a restart, and is not announced again', async (t) => {
    const world = await startWorld(t);
    dropOldKey(world.issuer);
    await expectOneAlert(world);
    await world.daemon.restart();
    await expectOneAlert(world);
    restoreOldKey(world.issuer);
    await world.daemon.recovery();
  });

  test('without a witness it is critical at once, and ends with the grace period', async (t) => {
    const { daemon, issuer } = await startWorld(t, { config: { token_store: 'none' }, issuer: { lifetime: 12 } });
    await daemon.stop();
    dropOldKey(issuer);
    await daemon.start();
    await daemon.incident({ cause: 'rotation_without_grace', severity: 'critical' });
    assert.match((await daemon.recovery()).resolution, /grace period ran out/);
    assert.ok(!readdirSync(daemon.folder).includes('mcpcanary.db.tokens'));
  });

  test('the command line shows the timeline while the daemon runs', async (t) => {
    const world = await startWorld(t);
    dropOldKey(world.issuer);
    const { id } = await expectOneAlert(world);
    assert.match((await world.daemon.cli(['incidents'])).stdout, /open +critical +rotation_without_grace/);
    const { timeline } = (await world.daemon.cli(['incidents', `${id}`, '--json'])).json;
    const kinds = timeline.map(({ kind }) => kind);
    for (const kind of ['last_healthy', 'key_removed', 'opened', 'delivered'])
      assert.ok(kinds.includes(kind), `${kind} in ${kinds}`);
    assert.equal((await world.daemon.cli(['incidents', '99'])).code, 1);
  });

  test('the demo gets a good rotation, a bad one and the repair right', async () => {
    const { code, stdout, stderr } = await mcpcanary(['demo']);
    assert.equal(code, 0, stderr);
    assert.match(
      stdout,
      /No incident and no alert[^]*Critical: rotation_without_grace[^]*Key key-2 left[^]*Resolved[^]*key_returned/,
    );
  });
});

suite('what must stay silent', () => {
  for (const kid of ['new', 'ec']) {
    test(`a rotation with grace from RS256 to ${kid === 'ec' ? 'ES256' : 'RS256'}`, async (t) => {
      const world = await startWorld(t, { issuer: { lifetime: 8 }, credential: { grace_period: '8s' } });
      await switchKey(world, kid);
      await world.daemon.key('old', 'removable');
      world.issuer.change({ published: [kid] });
      assert.equal((await world.daemon.key('old', 'removed')).removal, 'in_time');
      await world.daemon.quiet();
    });
  }

  test('a restart in the middle of a rotation', async (t) => {
    const world = await startWorld(t);
    await switchKey(world);
    await world.daemon.restart();
    await world.daemon.quiet();
    assert.equal((await world.daemon.target()).witnesses, 1);
  });

  test('tokens expiring and renewing, once in each half lifetime', async (t) => {
    const { daemon, issuer } = await startWorld(t, { issuer: { lifetime: 6 } });
    await daemon.until('five tokens', () => issuer.tokens.length >= 5);
    await daemon.quiet();
    const issued = issuer.tokens.map((token) => decodeJwt(token).iat);
    // Times in a token are whole seconds, which can cost each half lifetime up to one.
    assert.ok(issued[4] - issued[0] >= 4 * 2, `${issued}`);
    assert.ok((await daemon.metric('probes_total')) > 3 * issuer.tokens.length);
  });

  for (const status of [401, 502]) {
    test(`one stray ${status}`, async (t) => {
      const { daemon, server } = await startWorld(t);
      server.peer.intercept = (_request, response) => ((server.peer.intercept = undefined), reply(response, status));
      await daemon.quiet(8);
      assert.equal(server.peer.intercept, undefined);
    });
  }

  test('502s for the whole of one probe', async (t) => {
    const { daemon, server } = await startWorld(t, { target: { interval: '4s' } });
    server.peer.intercept = (_request, response) => reply(response, 502);
    await daemon.until('a failed probe', async () => (await daemon.metric('probe_failures_total')) > 0);
    server.peer.intercept = undefined;
    await daemon.quiet(2);
  });

  test('unused keys added, reordered and removed', async (t) => {
    const { daemon, issuer } = await startWorld(t);
    for (const published of [['old', 'ec-1', 'ec-2'], ['ec-2', 'old', 'ec-1'], ['old']]) {
      issuer.change({ published });
      await daemon.polls(4);
    }
    await daemon.key('ec-1', 'removed');
    await daemon.quiet();
    assert.equal(await daemon.metric('jwks_changes_total'), 2);
  });

  for (const [name, status, body] of [
    ['failed', 503, ''],
    ['empty', 200, { keys: [] }],
  ]) {
    test(`one ${name} JWKS fetch`, async (t) => {
      const { daemon, issuer } = await startWorld(t, { prepare: ({ server }) => server.freezeKeys() });
      issuer.peer.intercept = (request, response) =>
        request.url === '/jwks' && (issuer.repair(), reply(response, status, body));
      await daemon.polls(8);
      assert.equal(issuer.peer.intercept, undefined);
      await daemon.quiet();
    });
  }
});

suite('tokens and secrets', () => {
  test('at rest, many probes and a restart share one mint', async (t) => {
    const { daemon, issuer } = await startWorld(t);
    await daemon.probes(15);
    await daemon.restart();
    await daemon.quiet();
    assert.equal(issuer.tokens.length, 1);
    assert.equal(statSync(`${daemon.database}.tokens`).mode & 0o777, 0o600);
  });

  test('none reaches the log, the database, a metric or an alert, even when peers echo them', async (t) => {
    const { daemon, issuer, server, hook, slack } = await startWorld(t, {
      config: { log_level: 'debug' },
      credential: { mint_interval: '1s' },
    });
    server.verify = (token) => server.verifyJwt(token).catch(() => Promise.reject(new Error(`bad token ${token}`)));
    dropOldKey(issuer);
    await daemon.incident({ cause: 'rotation_without_grace', severity: 'critical' });
    issuer.peer.intercept = (request, response) =>
      request.url === '/token' &&
      reply(response, 401, {
        error: 'invalid_client',
        error_description: `${issuer.secret} ${request.headers.authorization}`,
      });
    await daemon.incident({ cause: 'credentials_rejected' });
    await slack.received(2);

    const files = readdirSync(daemon.folder).filter((name) => /\.db(-wal)?$/.test(name));
    const outputs = [
      daemon.log,
      await daemon.metrics(),
      await daemon.api('targets'),
      await daemon.incidents(),
      hook.bodies(),
      slack.bodies(),
    ];
    const everything =
      JSON.stringify(outputs) + files.map((name) => readFileSync(join(daemon.folder, name), 'latin1')).join('');
    assert.match(everything, /bad token \[redacted\]/);
    for (const secret of [issuer.secret.slice(-16), ...issuer.tokens.flatMap((token) => token.split('.').slice(1))]) {
      assert.ok(!everything.includes(secret.slice(-16)), 'a secret got out');
    }
  });
});

test('after a restart with only a witness left, a probe is diagnosed', async (t) => {
  const world = await startWorld(t);
  const { daemon, issuer } = world;
  issuer.change({ lifetime: 3 });
  await switchKey(world, 'ec');
  issuer.break('/token', 503);
  await daemon.until('the current token to expire', () => decodeJwt(issuer.tokens.at(-1)).exp < Date.now() / 1000);
  await daemon.restart();
  await daemon.probes(2);
  issuer.change({ published: ['ec'] });
  await daemon.incident({ cause: 'rotation_without_grace', severity: 'critical' });
  issuer.change({ published: ['old', 'ec'] });
  world.server.verify = () => Promise.reject(new Error('no'));
  await daemon.probes(6);
});
