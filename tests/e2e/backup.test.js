import assert from 'node:assert/strict';
import { copyFileSync, existsSync, readFileSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Daemon, startDaemon } from '../support/daemon.js';
import { folder, output, write } from '../support/processes.js';
import { signInStacks } from '../support/sign_in.js';
import { dropOldKey, startPeers, startWorld, suite, switchKey } from '../support/world.js';

async function succeeds(daemon, ...args) {
  const { code, stdout, stderr } = await daemon.cli(args);
  assert.equal(code, 0, stderr);
  return stdout;
}

async function startRefreshing(t, rotatesRefreshTokens) {
  const peers = await startPeers(t, { issuer: { rotatesRefreshTokens } });
  const keys = { type: 'refresh_token', refresh_token: await peers.issuer.refreshToken(peers.server.url) };
  Object.assign(peers.config.credentials.main, { ...keys, mint_interval: '300ms' });
  const daemon = await startDaemon(t, peers.config);
  const file = join(folder(t), 'backup');
  await daemon.advance('token_mints_total', 2);
  await succeeds(daemon, 'backup', file);
  await daemon.advance('token_mints_total', 2);
  await daemon.stop();
  return { ...peers, daemon, file };
}

suite('a backup of a running daemon', () => {
  test('lets another machine go on with its witnesses, silences and registered client', async (t) => {
    const portal = await signInStacks["the SDK's issuer"](t);
    const world = await startWorld(t, {
      prepare: ({ config }) =>
        config.targets.push({ name: 'portal', url: portal.server.url, sign_in: { register: true } }),
    });
    await switchKey(world);
    await succeeds(world.daemon, 'silence', 'add', '--cause', 'timeout');
    const file = join(folder(t), 'backup');
    for (let time = 0; time < 2; time++) await succeeds(world.daemon, 'backup', file);
    assert.equal(statSync(file).mode & 0o777, 0o600);
    await world.daemon.quiet();
    await world.daemon.stop();

    const daemon = new Daemon(t, { ...world.config, database: 'other.db' });
    await succeeds(daemon, 'restore', file);
    assert.ok(!readFileSync(join(daemon.folder, 'other.db'), 'latin1').includes(world.issuer.tokens[0].slice(-40)));
    await (await daemon.start()).healthy();
    assert.match(await succeeds(daemon, 'silence', 'list'), /timeout/);
    dropOldKey(world.issuer);
    assert.deepEqual((await daemon.onlyIncident('rotation_without_grace')).targets, ['search']);
    assert.equal(portal.issuer.registered().length, 1);
  });

  test('rolls the database back, keeps the one that it replaces, and keeps a newer refresh token', async (t) => {
    const { daemon, file } = await startRefreshing(t, true);
    await succeeds(daemon, 'silence', 'add');
    await succeeds(daemon, 'restore', file);
    await daemon.start();
    await daemon.advance('token_mints_total', 2);
    await daemon.quiet();
    assert.deepEqual(await daemon.api('silences'), { silences: [] });
    const earlier = readdirSync(daemon.folder).find((name) => /before-restore-\d+$/.test(name));
    assert.equal(await output('sqlite3', [join(daemon.folder, earlier), 'SELECT count(*) FROM silences']), '1\n');
  });

  for (const rotates of [false, true]) {
    test(`restores a refresh token, which ${rotates ? 'has been spent since, and is sent once' : 'works'}`, async (t) => {
      const { config, issuer, file } = await startRefreshing(t, rotates);
      const daemon = new Daemon(t, config);
      assert.match(await succeeds(daemon, 'restore', file), /refresh token/);
      const failures = () => issuer.count('POST /token') - issuer.tokens.length;
      await daemon.start();
      if (!rotates) return daemon.advance('token_mints_total', 2);
      assert.match((await daemon.incident({ cause: 'credentials_rejected' })).remedy, /mcpcanary login/);
      assert.equal(failures(), 1);
    });
  }

  test('replaces no other file, and nothing else is restored or run in its place', async (t) => {
    const daemon = await startDaemon(t, { targets: [{ url: 'http://127.0.0.1:1' }] });
    const fails = async (args, why) => {
      const { code, stderr } = await daemon.cli(args);
      assert.deepEqual([code, why.test(stderr)], [1, true], stderr);
    };
    const file = join(folder(t), 'backup');
    for (const other of [daemon.database, daemon.file]) await fails(['backup', other], /is not a backup/);
    await fails(['backup', join(file, 'nowhere')], /No such file/);
    await succeeds(daemon, 'backup', file);
    await fails(['restore', file], /already running/);
    await daemon.stop();
    const cut = write(daemon.folder, 'cut', readFileSync(file).subarray(0, 20_000));
    for (const other of [daemon.file, cut, `${file}.missing`]) await fails(['restore', other], /cannot restore/);
    const edited = write(daemon.folder, 'edited', readFileSync(file));
    await output('sqlite3', [edited, "INSERT INTO backup_files VALUES ('.client-/../../elsewhere', 'x')"]);
    await fails(['restore', edited], /elsewhere/);
    assert.ok(existsSync(daemon.database) && !readdirSync(daemon.folder).some((name) => /restor/.test(name)));
    copyFileSync(file, daemon.database);
    await fails(['run'], /mcpcanary restore/);
  });
});
