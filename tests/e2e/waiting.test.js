// Whatever one part of the daemon waits for, the probes of other targets go on.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Daemon, startDaemon } from '../support/daemon.js';
import { startFleet } from '../support/fleet.js';
import { reply } from '../support/net.js';
import { folder, withFaults, write } from '../support/processes.js';
import { signInStacks } from '../support/sign_in.js';
import { credentialFor, fast, startPeers, startReceiver, suite } from '../support/world.js';

const copies = (count, target) => Array.from({ length: count }, (_, n) => ({ ...target, name: `copy${n}` }));
const patient = { ...fast, interval: '1s', timeout: '1h' };

/** Once `stuck` is true, another server dies, and that must be announced. */
async function announcesAnotherOutage(t, config, stuck, prepare) {
  const [other, hook] = [await startFleet(t, 1), await startReceiver(t)];
  const daemon = await startDaemon(t, {
    ...config,
    max_concurrent_probes: 4,
    defaults: patient,
    targets: [...config.targets, ...other.targets],
    receivers: [{ type: 'webhook', url: hook.url }],
  });
  await prepare?.(daemon);
  await daemon.until('the wait to begin', stuck);
  other.answer = (_n, response) => reply(response, 502);
  await daemon.until('the alert', () => hook.bodies().some(({ incident }) => incident.targets.includes('t0')));
}

suite('a slow peer that many targets share', () => {
  for (const path of ['/authorize', '/.well-known/oauth-protected-resource']) {
    test(`takes no probe's place while their walks wait for ${path}`, async (t) => {
      const { issuer, server } = await signInStacks["the SDK's issuer"](t);
      let waiting = 0;
      issuer.peer.intercept = server.peer.intercept = ({ url }) => url.startsWith(path) && ++waiting;
      await announcesAnotherOutage(t, { targets: copies(12, { url: server.url, sign_in: true }) }, () => waiting > 0);
    });
  }

  test("takes no probe's place while refused tokens wait for the JWKS", async (t) => {
    const { issuer, server, config } = await startPeers(t, { server: { flavour: 'modern' } });
    let refusals = 0;
    await announcesAnotherOutage(
      t,
      { ...config, targets: copies(12, config.targets[0]) },
      () => refusals >= 8,
      async (daemon) => {
        await daemon.healthy();
        issuer.peer.intercept = ({ url }) => url === '/jwks';
        server.peer.intercept = (_request, response) => ++refusals && reply(response, 401);
      },
    );
  });

  for (const [what, validation, path] of [
    ['introspection', 'jwt_or_introspection', '/token/introspection'],
    ['a new token', 'jwt_only', '/token'],
  ]) {
    test(`takes no probe's place while they wait for ${what}`, async (t) => {
      const { issuer, server, config } = await startPeers(t, {
        credential: { validation },
        server: { flavour: 'modern' },
      });
      let [waiting, asked] = [0, 0];
      await announcesAnotherOutage(
        t,
        { ...config, targets: copies(12, config.targets[0]) },
        () => waiting > 0 && asked >= 12,
        async (daemon) => {
          await daemon.healthy();
          issuer.peer.intercept = ({ url }) => url === path && ++waiting;
          server.peer.intercept = (_request, response) => ++asked && reply(response, 401);
        },
      );
    });
  }
});

suite('a disk that takes 100 ms to sync', () => {
  test('never holds up the loop, and loses no rotating refresh token at a stop', async (t) => {
    const { issuer, server, config } = await startPeers(t, { server: { flavour: 'modern' } });
    const [portal, directory] = [await signInStacks["the SDK's issuer"](t), folder(t)];
    config.targets.push({ name: 'portal', url: portal.server.url, sign_in: { register: true } });
    for (let n = 0; n < 12; n++) {
      const file = write(directory, `refresh${n}`, await issuer.refreshToken(server.url));
      const keys = { type: 'refresh_token', refresh_token_file: file, mint_interval: '1s', jwks_interval: '5s' };
      config.credentials[`c${n}`] = credentialFor(issuer, keys);
      config.targets.push({ name: `t${n}`, url: server.url, credential: `c${n}`, interval: '1s' });
    }
    const daemon = new Daemon(t, config);
    daemon.env = withFaults({ SYNC_DELAY_MS: 100 });
    for (let run = 0; run < 2; run++) {
      await daemon.start();
      await daemon.until(
        'two more refreshes of each',
        async () => (await daemon.series('token_mints_total')).filter((count) => count >= 2).length === 12,
      );
      assert.doesNotMatch(daemon.job.stderr.split('listens on')[1], /waits for the disk/);
      assert.deepEqual(await daemon.incidents(), []);
      await daemon.stop();
    }
    assert.deepEqual([portal.issuer.registered().length, issuer.count('POST /token')], [1, issuer.tokens.length]);
  });
});
