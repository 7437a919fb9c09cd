import assert from 'node:assert/strict';
import { test } from 'node:test';
import { createLocalJWKSet, createRemoteJWKSet, jwtVerify } from 'jose';
import { Daemon } from '../support/daemon.js';
import { fromDaemon } from '../support/net.js';
import { startServer } from '../support/server.js';
import { until } from '../support/wait.js';
import { dropOldKey, startPeers, startWorld, suite, switchKey } from '../support/world.js';

const gated = { issuer: { lifetime: 4 }, credential: { grace_period: '8s', min_prepublish: '2s' } };

/** A user who keeps each token for half its life. Gives the statuses that the server answered with. */
function startUser({ issuer, server }) {
  const held = [];
  const statuses = new Set();
  let leaving = false;
  const visit = async () => {
    const fadesAt = Date.now() + (issuer.lifetime / 2) * 1000;
    held.push({ token: await issuer.mint(server.url), fadesAt });
    for (const { token } of [held.find((entry) => entry.fadesAt > Date.now()) ?? held.at(-1), held.at(-1)]) {
      const headers = {
        authorization: `Bearer ${token}`,
        accept: 'application/json, text/event-stream',
        'content-type': 'application/json',
      };
      const response = await fetch(server.url, {
        method: 'POST',
        headers,
        body: '{"jsonrpc":"2.0","id":1,"method":"tools/list"}',
      });
      await response.text();
      statuses.add(response.status);
    }
    return leaving;
  };
  const done = until('the user to leave', visit, 300_000);
  return { statuses, leave: () => ((leaving = true), done) };
}

/** Its server caches the JWKS for a second, and does not fetch it again for an unknown kid. */
async function rotationWorld(t) {
  const world = await startWorld(t, { ...gated, issuer: { lifetime: 8 }, server: { flavour: 'stateless' } });
  world.server.cachedKeys = createRemoteJWKSet(new URL(`${world.issuer.url}/jwks`), {
    cacheMaxAge: 1000,
    cooldownDuration: 60_000,
  });
  const user = startUser(world);
  await until('a first visit', () => user.statuses.size > 0);
  return { ...world, user };
}

suite('the gates of a rotation', () => {
  test('a rotation gated by can-sign and can-remove refuses nobody', async (t) => {
    const { daemon, issuer, user } = await rotationWorld(t);
    issuer.change({ published: ['old', 'ec'] });
    assert.equal((await daemon.cli(['keys', 'can-sign', 'ec', '--wait'])).code, 0);
    issuer.change({ signing: 'ec' });
    const removal = await daemon.cli(['keys', 'can-remove', 'old', '--wait']);
    assert.equal(removal.code, 0);
    assert.match(removal.stderr, /to go/);
    issuer.change({ published: ['ec'] });
    await daemon.key('old', 'removed');
    await daemon.quiet(8);
    await user.leave();
    assert.deepEqual([...user.statuses], [200]);
  });

  test('the same rotation without the gates refuses the user, and the daemon alerts', async (t) => {
    const { daemon, issuer, user } = await rotationWorld(t);
    issuer.change({ published: ['ec'], signing: 'ec' });
    await until('a refusal', () => user.statuses.has(401));
    await daemon.incident({ cause: 'rotation_without_grace', severity: 'critical' });
    await user.leave();
  });

  test('keys follows a rotation step by step', async (t) => {
    const { daemon, issuer } = await startWorld(t, { credential: { grace_period: '8h', mint_interval: '250ms' } });
    const step = async () => (await daemon.cli(['keys', '--json'])).json.issuers[0].step;
    const reaches = (wanted) => daemon.until(`the step ${wanted}`, async () => (await step()) === wanted);
    await reaches('signing');
    issuer.change({ published: ['old', 'ec'] });
    await reaches('published');
    const early = await daemon.cli(['keys', 'can-sign', 'ec']);
    assert.deepEqual([early.code, /Wait (9|10) min/.test(early.stdout)], [1, true], early.stdout);
    issuer.change({ signing: 'ec' });
    await reaches('in_grace');
    await daemon.probes(2);
    const { stdout } = await daemon.cli(['keys']);
    assert.match(stdout, /old +in_grace +RS256 +2048 .* UTC +search\n +ec +signing +ES256 +256 .* - +search\n/);
    assert.match(stdout, /key ec: It began signing .* min_prepublish/);
    const { code, json } = await daemon.cli(['keys', 'can-remove', 'old', '--json']);
    assert.equal(code, 1);
    assert.ok(json.wait_seconds > 7.9 * 3600 && json.wait_seconds <= 8 * 3600);
  });

  const obstacle = async (daemon, ...args) => {
    const { code, json } = await daemon.cli(['keys', 'can-remove', '--json', ...args]);
    assert.equal(code, json.ok ? 0 : 1);
    return json.obstacle;
  };

  test('can-remove is never a yes for an unknown or signing key, or a stale ledger', async (t) => {
    const world = await startWorld(t, gated);
    const { daemon, issuer } = world;
    assert.equal(await obstacle(daemon, 'nonsense', '--wait'), 'unknown_key');
    assert.equal(await obstacle(daemon, 'old', '--wait', '--timeout', '500ms'), 'still_signing');
    await switchKey(world);
    assert.equal(await obstacle(daemon, 'old', '--wait'), null);
    issuer.break('/jwks', 503);
    assert.equal(await obstacle(daemon, 'old'), 'stale_ledger');
    issuer.repair();
    assert.equal(await obstacle(daemon, 'old', '--wait'), null);
    await daemon.stop();
    assert.equal(await obstacle(daemon, 'old', '--wait'), 'stale_ledger');
  });

  test('nor without an explicit grace_period', async (t) => {
    const world = await startWorld(t, { issuer: { lifetime: 3 } });
    await switchKey(world);
    await world.daemon.until('its tokens to expire', async () => (await world.daemon.target()).witnesses === 0);
    await world.daemon.probes(8);
    assert.equal(await obstacle(world.daemon, 'old', '--wait'), 'no_grace_period');
    const key = await world.daemon.key('old', 'in_grace');
    assert.deepEqual([key.can_remove.obstacle, key.safe_to_remove_at], ['no_grace_period', null]);
    assert.equal(await world.daemon.metric('keys', { state: 'removable' }), 0);
  });

  test('nor for a key that has begun signing since the last mint', async (t) => {
    const { daemon, issuer } = await startWorld(t, { credential: { grace_period: '1h', jwks_interval: '1h' } });
    issuer.change({ published: ['old', 'new'] });
    assert.equal(await obstacle(daemon, 'new', '--never-signed'), null);
    issuer.change({ signing: 'new' });
    assert.equal(await obstacle(daemon, 'new', '--never-signed'), 'still_signing');
  });

  test('a key that was never seen signing gets a yes only after a grace period of mints', async (t) => {
    const { daemon, issuer } = await startWorld(t, gated);
    issuer.change({ published: ['old', 'new'] });
    assert.notEqual(await obstacle(daemon, 'new'), null);
    const before = issuer.tokens.length;
    const { code, stdout } = await daemon.cli(['keys', 'can-remove', 'new', '--wait']);
    assert.equal(code, 0);
    assert.match(stdout, /frequent fresh tokens of every credential and resource showed other keys/);
    assert.ok(issuer.tokens.length - before >= 6, `${issuer.tokens.length - before} mints`);
  });

  test('can-sign says no while one fetch in three lacks the key', async (t) => {
    const { daemon, issuer } = await startWorld(t, gated);
    let fetches = 0;
    const editKeys = (keys, request) => ({
      keys: fromDaemon(request) && ++fetches % 3 === 0 ? keys.slice(0, 1) : keys,
    });
    issuer.change({ published: ['old', 'new'], editKeys });
    await daemon.polls(40);
    assert.equal((await daemon.cli(['keys', 'can-sign', 'new', '--json'])).json.obstacle, 'unsteady_key');
    issuer.editKeys = undefined;
    assert.equal((await daemon.cli(['keys', 'can-sign', 'new', '--wait'])).code, 0);
  });

  test('a compromised key that can no longer be tested stays open until the operator vouches for a flush', async (t) => {
    const world = await startWorld(t, { issuer: { lifetime: 10 } });
    const { daemon, issuer, server } = world;
    await switchKey(world);
    await server.freezeKeys();
    assert.equal((await daemon.cli(['keys', 'compromised', 'old', '--flushed'])).code, 1);
    await daemon.cli(['keys', 'compromised', 'old']);
    await daemon.incident({ cause: 'compromised_key_trusted' });
    dropOldKey(issuer);
    await daemon.until('the witness to expire', async () =>
      /no longer test/.test((await daemon.incidents())[0].summary),
    );
    await daemon.restart();
    await daemon.onlyIncident('compromised_key_trusted');
    assert.equal((await daemon.cli(['keys', 'compromised', 'old', '--flushed'])).code, 0);
    assert.match((await daemon.recovery()).resolution, /flushed/);
  });

  test('a flush that a server has since disproved does not count after a restart', async (t) => {
    const world = await startWorld(t, { issuer: { lifetime: 10 } });
    const { daemon, issuer, server } = world;
    await switchKey(world);
    await server.freezeKeys();
    await daemon.cli(['keys', 'compromised', 'old']);
    dropOldKey(issuer);
    await daemon.cli(['keys', 'compromised', 'old', '--flushed']);
    await daemon.until('the witness to expire', async () =>
      /no longer test/.test((await daemon.incidents())[0]?.summary),
    );
    await daemon.restart('SIGKILL');
    await daemon.probes(4);
    assert.deepEqual(
      (await daemon.incidents()).filter(({ cause }) => cause === 'compromised_key_trusted').map(({ state }) => state),
      ['open'],
    );
  });

  test('keys refresh finds a key that was activated without a change of the JWKS', async (t) => {
    const { daemon, issuer } = await startWorld(t, { issuer: { published: ['old', 'new'] } });
    issuer.change({ signing: 'new' });
    const { json } = await daemon.cli(['keys', 'refresh', '--json']);
    assert.deepEqual(Object.fromEntries(json.keys.map(({ kid, state }) => [kid, state])), {
      old: 'in_grace',
      new: 'signing',
    });
  });

  test('after keys compromised, a server with a stale cache is named until it drops the key', async (t) => {
    let stale;
    const world = await startWorld(t, {
      async prepare({ issuer, config }) {
        stale = await startServer(t, issuer);
        config.targets.push({ name: 'stale', url: stale.url, credential: 'main' });
      },
    });
    const { daemon, issuer } = world;
    await switchKey(world);
    await stale.freezeKeys();
    dropOldKey(issuer);
    await daemon.onlyIncident('rotation_without_grace');
    assert.equal((await daemon.cli(['keys', 'compromised', 'old'])).code, 0);
    await daemon.incident({ cause: 'rotation_without_grace', state: 'resolved' });
    await daemon.incident({ cause: 'compromised_key_trusted' });
    await daemon.restart();
    await daemon.probes(4);
    const [trusted] = await daemon.incidents();
    assert.deepEqual([trusted.cause, trusted.state, trusted.targets], ['compromised_key_trusted', 'open', ['stale']]);
    const exported = await daemon.cli(['keys', 'export', '--keep', 'old']);
    assert.deepEqual([exported.code, exported.stdout], [1, '']);
    stale.cachedKeys = undefined;
    await daemon.incident({ cause: 'compromised_key_trusted', state: 'resolved' });
    await daemon.healthy();
    assert.equal((await daemon.incidents()).length, 2);
  });

  test('export restores a key only when asked, and serving it ends the outage', async (t) => {
    const { daemon, issuer, server } = await startWorld(t);
    const token = await issuer.mint(server.url);
    dropOldKey(issuer);
    await daemon.onlyIncident('rotation_without_grace');
    const exported = async (...args) => JSON.parse((await daemon.cli(['keys', 'export', ...args])).stdout);
    assert.deepEqual(
      (await exported()).keys.map(({ kid }) => kid),
      ['new'],
    );
    const merged = await exported('--keep', 'old');
    await jwtVerify(token, createLocalJWKSet(merged));
    issuer.editKeys = () => merged;
    await daemon.recovery();
  });
});

suite('explain', () => {
  async function explain(daemon, token) {
    const [text, { json, code }] = await Promise.all(
      [['explain'], ['explain', '--json']].map((args) => daemon.cli(args, { input: `Bearer ${token}\n` })),
    );
    assert.ok(!(text.stdout + text.stderr + JSON.stringify(json)).includes(token.slice(-20)));
    assert.equal(code, json.ok ? 0 : 1);
    return { ...json, text: text.stdout };
  }

  test('tells a good token from an altered, a foreign and a stranded one', async (t) => {
    const { daemon, issuer, server } = await startWorld(t);
    const token = await issuer.mint(server.url);
    assert.match(
      (await explain(daemon, token)).text,
      /kid +"old"[^]*Expires at[^]*verifies with key old, which is signing[^]*Nothing is wrong/,
    );
    const other = await issuer.mint('https://elsewhere.example/mcp');
    assert.equal((await explain(daemon, other)).reason, 'invalid_claims');
    assert.equal((await explain(daemon, token.replace(/[^.]*$/, other.split('.')[2]))).verifies, false);
    dropOldKey(issuer);
    await daemon.onlyIncident('rotation_without_grace');
    const stranded = await explain(daemon, token);
    assert.deepEqual(
      [stranded.verifies, stranded.reason, stranded.cause],
      [true, 'invalid_token', 'rotation_without_grace'],
    );
    assert.match(stranded.text, /Removed from the JWKS at/);
  });

  test('says that a token has expired, or has been revoked', async (t) => {
    const { daemon, issuer, server } = await startWorld(t);
    const brief = await issuer.change({ lifetime: 1 }).mint(server.url);
    await until('the token to expire', async () => (await explain(daemon, brief)).reason === 'token_expired');
    const opaque = await issuer.change({ lifetime: 3600, format: 'opaque' }).mint(server.url);
    assert.equal((await explain(daemon, opaque)).ok, true);
    await issuer.post('/token/revocation', { token: opaque });
    assert.equal((await explain(daemon, opaque)).active, false);
    assert.equal((await daemon.cli(['explain'])).code, 2);
  });
});

suite('time that the daemon cannot vouch for', () => {
  /** The clock of the daemon and of its commands can step forward by so many seconds. */
  async function steppingWorld(t, seconds, credential) {
    const peers = await startPeers(t, { credential, issuer: { lifetime: 1000 } });
    const daemon = new Daemon(t, peers.config);
    const step = daemon.armFault('CLOCK_STEP_FILE', { CLOCK_STEP_SECONDS: seconds });
    await (await daemon.start()).healthy();
    const gate = async (...args) => (await daemon.cli(['keys', ...args, '--json'], { env: daemon.env })).json;
    return { ...peers, daemon, step, gate };
  }

  const steps = {
    'a step of the clock': ({ step }) => step(),
    async 'a step while it is stopped'({ daemon, step }) {
      await daemon.stop();
      step();
      await daemon.start();
    },
  };
  for (const [what, happen] of Object.entries(steps)) {
    test(`${what} opens neither gate sooner`, async (t) => {
      const world = await steppingWorld(t, 900, { grace_period: '2h' });
      const { daemon, gate } = world;
      await switchKey(world);
      const waits = async () => [await gate('can-sign', 'new'), await gate('can-remove', 'old')];
      const [before, began] = [await waits(), performance.now()];
      await happen(world);
      await daemon.polls(3);
      await gate('refresh');
      const [after, passed] = [await waits(), (performance.now() - began) / 1000];
      for (const [nth, { obstacle: found, wait_seconds: wait }] of after.entries()) {
        assert.equal(found, 'too_early');
        assert.ok(wait >= before[nth].wait_seconds - passed - 5, `${before[nth].wait_seconds} s, and then ${wait} s`);
      }
    });
  }

  test('a step does not end the grace period of a key that went too early', async (t) => {
    const { daemon, issuer, step } = await steppingWorld(t, 3 * 3600, { grace_period: '2h' });
    dropOldKey(issuer);
    await daemon.onlyIncident('rotation_without_grace');
    step();
    await daemon.polls(20);
    await daemon.onlyIncident('rotation_without_grace');
  });

  test('an outage of the JWKS starts the wait of a new key again, and not that of an old one', async (t) => {
    const { daemon, issuer } = await startWorld(t, { credential: { min_prepublish: '5s' } });
    const gate = async (...args) => (await daemon.cli(['keys', 'can-sign', ...args, '--json'])).json;
    await gate('old', '--wait');
    issuer.change({ published: ['old', 'ec'] });
    await daemon.key('ec', 'published');
    issuer.break('/jwks', 503);
    await daemon.incident({ state: 'open' });
    await daemon.probes(6);
    const repairedAt = Date.now();
    issuer.repair();
    await daemon.polls(1);
    assert.equal((await gate('old')).ok, true);
    await gate('ec', '--wait');
    assert.ok(Date.now() - repairedAt >= 5000);
  });
});
