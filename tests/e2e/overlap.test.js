// What must hold when a reload, a fault and the monitor's own trouble meet.
import assert from 'node:assert/strict';
import { renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { startDaemon } from '../support/daemon.js';
import { startIssuer } from '../support/issuer.js';
import { bearerOf, listen, reply } from '../support/net.js';
import { folder, write } from '../support/processes.js';
import { startServer } from '../support/server.js';
import { credentialFor, dropOldKey, fast, startPeers, startWorld, suite, switchKey } from '../support/world.js';

const withCredential = (config, changes) => ({
  ...config,
  credentials: { main: { ...config.credentials.main, ...changes } },
});

/** Records the tokens that reach it, and answers as `answer` does. */
async function startRecorder(t, answer) {
  const peer = await listen(t, (request, response) => {
    peer.seen.add(bearerOf(request));
    return answer(response);
  });
  return Object.assign(peer, { seen: new Set() });
}

suite('a reload and secrets', () => {
  test('a probe in flight keeps its own URL and credential', async (t) => {
    const { promise: reloaded, resolve } = promiseWithResolver();
    const first = await startRecorder(t, async (response) => (await reloaded, reply(response, 401)));
    const second = await startRecorder(t, (response) => reply(response, 401));
    const configFor = (peer, credential) => ({
      defaults: fast,
      credentials: { a: { type: 'bearer', token: 'secret-of-a' }, b: { type: 'bearer', token: 'secret-of-b' } },
      targets: [{ name: 'search', url: peer.url, credential }],
    });
    const daemon = await startDaemon(t, configFor(first, 'a'));
    await daemon.until('a probe', () => first.seen.size > 0);
    await daemon.reload(configFor(second, 'b'));
    resolve();
    await daemon.probes(3);
    assert.deepEqual([[...first.seen], [...second.seen]], [['secret-of-a'], ['secret-of-b']]);
  });

  test("an edited credential's old token is no witness at a new server", async (t) => {
    const { issuer, server, config } = await startPeers(t);
    const other = await startServer(t, issuer);
    const configFor = async ({ url }) => ({
      ...config,
      credentials: { main: { type: 'bearer', issuer: issuer.url, token: await issuer.mint(url) } },
      targets: [{ name: 'search', url, credential: 'main' }],
    });
    const daemon = await startDaemon(t, await configFor(server));
    await daemon.healthy();
    issuer.change({ published: ['old', 'new'], signing: 'new' });
    const moved = await configFor(other);
    await daemon.reload(moved);
    await daemon.probes(3);
    assert.deepEqual([...new Set(other.seen.filter(Boolean))], [moved.credentials.main.token]);
  });

  test('refresh_token_file moves to another folder under the same name', async (t) => {
    const { issuer, server, config } = await startPeers(t);
    const configWithNewFile = async () =>
      withCredential(config, {
        type: 'refresh_token',
        refresh_token_file: write(folder(t), 'refresh', await issuer.refreshToken(server.url)),
        mint_interval: '200ms',
      });
    const first = await configWithNewFile();
    const daemon = await startDaemon(t, first);
    await daemon.healthy();
    await daemon.reload(await configWithNewFile());
    const before = issuer.tokens.length;
    await daemon.until('two mints', () => issuer.tokens.length >= before + 2);
    rmSync(first.credentials.main.refresh_token_file);
    await daemon.until('a verdict', async () => issuer.tokens.length >= before + 6 || (await daemon.incidents())[0]);
    await daemon.quiet();
  });
});

function promiseWithResolver() {
  let resolve;
  return { promise: new Promise((settle) => (resolve = settle)), resolve };
}

suite('what outlives a reload', () => {
  test('history is stored and pruned while target_files keep changing', async (t) => {
    const { server, config } = await startPeers(t);
    const directory = folder(t);
    let version = 0;
    const replace = () => {
      const labels = { credential: 'main', version: `${version++}` };
      renameSync(write(directory, 'next', [{ targets: [server.url], labels }]), join(directory, 'fleet.json'));
    };
    replace();
    const target_files = [join(directory, '*.json')];
    const daemon = await startDaemon(t, { ...config, targets: undefined, target_files, retention: '4s' });
    const whileChanging = (what, probe) => daemon.until(what, () => (replace(), probe()), 60_000);
    server.peer.intercept = (_request, response) => reply(response, 502);
    await whileChanging('an incident', async () => (await daemon.incidents()).length > 0);
    server.peer.intercept = undefined;
    await whileChanging('history', async () => (await daemon.api('targets?history=hour')).targets[0].history[0]);
    await whileChanging('pruning', async () => (await daemon.incidents()).length === 0);
  });

  const interruptions = {
    'an edit of scopes': ({ daemon, config }) => daemon.reload(withCredential(config, { scopes: ['mcp:write'] })),
    async 'an edit of scopes and a restart'({ daemon, config }) {
      daemon.configure(withCredential(config, { scopes: ['mcp:write'] }));
      await daemon.restart();
    },
    'a new name for its credential': ({ daemon, config }) =>
      daemon.reload({
        ...config,
        credentials: { renamed: config.credentials.main },
        targets: [{ ...config.targets[0], credential: 'renamed' }],
      }),
    async "the target's brief absence"({ daemon, config }) {
      await daemon.reload({ ...config, targets: undefined, target_files: ['none-*.json'] });
      await daemon.reload(config);
    },
  };
  for (const [name, interrupt] of Object.entries(interruptions)) {
    test(`a witness is kept through ${name}`, async (t) => {
      const world = await startWorld(t);
      await switchKey(world);
      await interrupt(world);
      await world.daemon.probes(3);
      assert.equal((await world.daemon.target()).witnesses, 1);
      dropOldKey(world.issuer);
      assert.deepEqual((await world.daemon.onlyIncident('rotation_without_grace')).targets, ['search']);
    });
  }

  test("a witness with the old scopes does not keep insufficient_scope open after the operator's repair", async (t) => {
    const world = await startWorld(t);
    await switchKey(world);
    world.server.requiredScopes = ['mcp:write'];
    await world.daemon.onlyIncident('insufficient_scope');
    await world.daemon.reload(withCredential(world.config, { scopes: ['mcp:read', 'mcp:write'] }));
    await world.daemon.recovery();
  });

  for (const action of ['reload', 'restart']) {
    test(`discovery and the JWKS answer 404, and the incident outlives a ${action}`, async (t) => {
      const { daemon, issuer, config } = await startWorld(t, {
        prepare: ({ issuer, server, config }) => (
          (config.credentials.main.token_url = `${issuer.url}/token`),
          server.freezeKeys()
        ),
      });
      issuer.peer.intercept = (request, response) => request.url !== '/token' && reply(response, 404);
      await daemon.onlyIncident('jwks_unavailable', 'warning');
      await (action === 'reload' ? daemon.reload(config) : daemon.restart());
      await daemon.probes(4);
      await daemon.onlyIncident('jwks_unavailable', 'warning');
      issuer.repair();
      await daemon.recovery();
    });
  }
});

suite('one JWKS, one ledger', () => {
  const byAddress = (issuer) =>
    credentialFor(issuer, {
      issuer: undefined,
      token_url: `${issuer.url}/token`,
      jwks_url: `${issuer.url}/jwks`,
      min_prepublish: '0s',
    });

  async function assertOneLedger({ daemon, issuer }) {
    await daemon.polls(2);
    const { keys } = (await daemon.cli(['keys', '--json'])).json;
    assert.deepEqual(
      keys.map((key) => `${key.issuer} ${key.kid}`),
      [`${issuer.url} old`, `${issuer.url} new`],
    );
    assert.equal((await daemon.cli(['keys', 'can-sign', 'new'])).code, 0);
    dropOldKey(issuer);
    return daemon.onlyIncident('rotation_without_grace');
  }

  test('a credential with jwks_url gains issuer', async (t) => {
    const world = await startWorld(t, {
      prepare: ({ issuer, config }) => (config.credentials.main = byAddress(issuer)),
    });
    await switchKey(world);
    await world.daemon.reload(withCredential(world.config, { issuer: world.issuer.url }));
    assert.deepEqual((await assertOneLedger(world)).targets, ['search']);
  });

  test('two credentials name it by issuer and by jwks_url', async (t) => {
    const world = await startWorld(t, {
      credential: { min_prepublish: '0s' },
      prepare({ issuer, server, config }) {
        config.credentials.direct = byAddress(issuer);
        config.targets.push({ name: 'second', url: server.url, credential: 'direct' });
      },
    });
    await switchKey(world);
    assert.deepEqual((await assertOneLedger(world)).targets, ['search', 'second']);
    await world.daemon.restart();
    await world.daemon.onlyIncident('rotation_without_grace');
  });

  test('a ledger that is no longer watched does not hold up the gate of a key that is', async (t) => {
    const world = await startWorld(t, {
      prepare: ({ issuer, config }) => (config.credentials.main = byAddress(issuer)),
    });
    const { daemon, issuer, config } = world;
    const mirror = await listen(t, (_request, response) => reply(response, 200, { keys: [issuer.jwk('old')] }));
    await daemon.reload(withCredential(config, { jwks_url: mirror.url }));
    await daemon.polls(2);
    assert.equal((await daemon.cli(['keys', 'can-sign', 'old'])).code, 0);
  });

  test('explain reads the ledger of the credential, when two share an issuer URL but not a JWKS', async (t) => {
    const second = await startIssuer(t, { published: ['other'], signing: 'other' });
    const server = await startServer(t, second);
    const { daemon, issuer } = await startWorld(t, {
      prepare({ issuer, config }) {
        config.credentials.main.jwks_url = `${issuer.url}/jwks`;
        config.credentials.second = { ...byAddress(second), issuer: issuer.url };
        config.targets.push({ name: 'second', url: server.url, credential: 'second' });
      },
    });
    second.customize = ({ payload }) => void (payload.iss = issuer.url);
    const input = await second.mint(server.url);
    second.customize = undefined;
    dropOldKey(second);
    await daemon.incident({ cause: 'rotation_without_grace' });
    for (const flags of [['--credential', 'second'], []]) {
      const { json } = await daemon.cli(['explain', ...flags, '--json'], { input });
      assert.equal(json.cause, 'rotation_without_grace');
    }
  });

  test('a compromised key is published again under a new kid', async (t) => {
    const world = await startWorld(t);
    const { daemon, issuer } = world;
    await switchKey(world);
    await daemon.cli(['keys', 'compromised', 'old']);
    await daemon.incident({ cause: 'compromised_key_trusted' });
    dropOldKey(issuer);
    await daemon.recovery();
    issuer.change({ published: ['new', 'disguised'], material: { disguised: 'old' } });
    await daemon.key('disguised', 'published');
    await daemon.probes(8);
    const [latest] = await daemon.incidents();
    assert.deepEqual([latest.cause, latest.kid, latest.state], ['compromised_key_trusted', 'disguised', 'open']);
  });
});

suite('the check of enforcement', () => {
  test('after a failed audit, removing audit_interval ends the incident and leaves expect_auth at work', async (t) => {
    const { daemon, server, config } = await startWorld(t, {
      target: { expect_auth: true, audit_interval: '1h' },
      server: { guards: () => false },
    });
    await daemon.onlyIncident('auth_not_enforced');
    server.guards = () => true;
    await daemon.reload({ ...config, targets: [{ ...config.targets[0], audit_interval: undefined }] });
    await daemon.probes(6);
    assert.equal((await daemon.incidents())[0].state, 'resolved');
    server.guards = () => false;
    await daemon.incident({ cause: 'auth_not_enforced', state: 'open' });
  });

  for (const [name, setting] of Object.entries({
    header: (file) => ({ headers: { 'X-Team_file': file } }),
    proxy: (file) => ({ proxy_file: file }),
  })) {
    test(`an unreadable ${name} file is the monitor's own fault`, async (t) => {
      const { server, config } = await startPeers(t);
      const directory = folder(t);
      const file = write(directory, 'value', server.peer.url);
      Object.assign(config.targets[0], { expect_auth: true, ...setting(file) });
      const daemon = await startDaemon(t, config);
      await daemon.healthy();
      rmSync(file);
      assert.match((await daemon.onlyIncident('probe_not_sent')).summary, /the monitor cannot read .*value/);
      assert.equal((await daemon.target()).state, 'unknown');
      write(directory, 'value', server.peer.url);
      await daemon.recovery();
    });
  }

  test('a 429 to requests without a token does not show that an open server is mended', async (t) => {
    const { daemon, server } = await startWorld(t, { target: { expect_auth: true }, server: { guards: () => false } });
    await daemon.onlyIncident('auth_not_enforced');
    server.peer.intercept = (request, response) => !bearerOf(request) && reply(response, 429);
    await daemon.probes(4);
    await daemon.onlyIncident('auth_not_enforced');
    Object.assign(server, { guards: () => true }).peer.intercept = undefined;
    await daemon.recovery();
  });
});
