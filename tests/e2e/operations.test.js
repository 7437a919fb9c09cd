import assert from 'node:assert/strict';
import { existsSync, readFileSync, renameSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { Daemon, startDaemon } from '../support/daemon.js';
import { memoryCap } from '../support/fleet.js';
import { read } from '../support/manual.js';
import { listen, reply } from '../support/net.js';
import { binary, folder, mcpcanary, output, run, service, write } from '../support/processes.js';
import { startServer } from '../support/server.js';
import { dropOldKey, fast, startPeers, startWorld, suite, switchKey } from '../support/world.js';

suite('reloading', () => {
  test('keeps witnesses and incidents', async (t) => {
    const world = await startWorld(t, { config: { token_store: 'none' } });
    const { daemon, issuer, config, hook } = world;
    await switchKey(world);
    await daemon.reload({ ...config, retention: '30d' });
    dropOldKey(issuer);
    assert.deepEqual((await daemon.onlyIncident('rotation_without_grace')).targets, ['search']);
    await daemon.reload(config);
    await daemon.onlyIncident('rotation_without_grace');
    assert.deepEqual(hook.events(), ['opened']);
  });

  test("ends a removed target's incident and series", async (t) => {
    const { daemon, config } = await startWorld(t);
    const broken = await listen(t, (_request, response) => reply(response, 502));
    await daemon.reload({ ...config, targets: [...config.targets, { name: 'doomed', url: broken.url }] });
    await daemon.onlyIncident('http_error');
    await daemon.reload(config);
    await daemon.recovery();
    assert.doesNotMatch(await daemon.metrics(), /doomed/);
  });

  test('a bad file changes nothing, and shows in a metric', async (t) => {
    const { daemon, config } = await startWorld(t);
    await daemon.reload('targets: [{url: nowhere}]');
    assert.equal(await daemon.metric('config_last_reload_successful'), 0);
    assert.match(daemon.log, /mcpcanary\.yaml:1: /);
    await daemon.quiet();
    await daemon.reload(config);
    assert.equal(await daemon.metric('config_last_reload_successful'), 1);
  });

  /** Runs the unit's ExecReload lines as systemd does, and gives the first that fails, or else the last. */
  async function reloadAsSystemd(daemon, env) {
    let job;
    for (const [, line] of read('packaging/systemd/mcpcanary.service').matchAll(/^ExecReload=(.*)/gm)) {
      const command = line.replace('/usr/bin/mcpcanary', binary).replace('/etc/mcpcanary/config.yaml', daemon.file);
      job = await run('sh', ['-c', command], { env: { MAINPID: daemon.job.child.pid, ...env } });
      if (job.code !== 0) break;
    }
    return job;
  }

  test("by the unit ends with the daemon's own verdict", async (t) => {
    const targets = [{ name: 'first', url: 'http://127.0.0.1:1' }];
    const daemon = await startDaemon(t, { targets });
    // The environment file is read anew for the command, and for the daemon only at a restart.
    daemon.configure({ targets, heartbeat_url: '$' + '{ADDED_LATER}' });
    const unknown = await reloadAsSystemd(daemon, { ADDED_LATER: 'http://127.0.0.1:1' });
    assert.deepEqual([unknown.code, /ADDED_LATER is not set/.test(unknown.stderr)], [1, true], unknown.stderr);
    daemon.configure('targets: [');
    assert.match((await reloadAsSystemd(daemon)).stderr, /mcpcanary\.yaml:1: /);
    daemon.configure({ targets: [{ ...targets[0], name: 'second' }] });
    assert.equal((await reloadAsSystemd(daemon)).code, 0);
    assert.equal((await daemon.target()).name, 'second');
    const nobody = await mcpcanary(['reload', `${process.pid}`]);
    assert.deepEqual([nobody.code, /no mcpcanary/.test(nobody.stderr)], [1, true], nobody.stderr);
  });

  test('that runs out of memory fails, and says so', { skip: memoryCap(1).length === 0 }, async (t) => {
    const targets = [{ url: 'http://127.0.0.1:1' }];
    const daemon = await startDaemon(t, { targets });
    const { pid } = daemon.job.child;
    await daemon.metrics();
    const kibibytes = Number(/VmData:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]);
    await output('prlimit', [`--pid=${pid}`, `--data=${(kibibytes + 24_000) * 1024}:unlimited`]);
    daemon.configure(`${'# padding\n'.repeat(3_000_000)}targets: ${JSON.stringify(targets)}`);
    const { code, stderr } = await reloadAsSystemd(daemon);
    await daemon.until('the failure', () => /reload failed|internal error/.test(daemon.log));
    assert.equal(await daemon.metric('config_last_reload_successful'), 0);
    assert.deepEqual([code, /out of memory/.test(stderr)], [1, true], stderr);
  });

  test('target_files are picked up as they change, and a broken one is not', async (t) => {
    const { server, config } = await startPeers(t);
    const directory = folder(t);
    const daemon = await startDaemon(t, { ...config, targets: undefined, target_files: [join(directory, '*.json')] });
    const replace = (content) => renameSync(write(directory, 'next', content), join(directory, 'fleet.json'));
    replace([{ targets: [server.url], labels: { credential: 'main', team: 'search' } }]);
    await daemon.until('the new target', async () => (await daemon.target())?.state === 'up');
    assert.deepEqual((await daemon.target()).labels, { team: 'search' });
    replace('[{"targets": ');
    await daemon.until('the failure', async () => (await daemon.metric('config_last_reload_successful')) === 0);
    assert.match((await daemon.onlyIncident('config_broken', 'warning')).summary, /fleet\.json:1: invalid YAML/);
    assert.equal((await daemon.target()).state, 'up');
    replace([]);
    await daemon.incident({ id: 1, state: 'resolved' });
    await daemon.until('no targets', async () => (await daemon.target()) === undefined);
  });
});

suite('the process', () => {
  test('a second daemon on one database refuses to start', async (t) => {
    const { daemon } = await startWorld(t);
    const { code, stderr } = await daemon.cli(['run']);
    assert.deepEqual([code, /another mcpcanary/.test(stderr)], [1, true]);
    await daemon.quiet();
  });

  test('a hanging target delays no other, never has two probes at once, and does not hold up SIGTERM', async (t) => {
    const { daemon, config, server } = await startWorld(t);
    let requests = 0;
    const hanging = await listen(t, () => requests++);
    await daemon.reload({
      ...config,
      targets: [{ name: 'hanging', url: hanging.url, timeout: '1h' }, ...config.targets],
    });
    const before = server.seen.length;
    await daemon.until('many more probes of the other', () => server.seen.length > before + 40);
    assert.equal(requests, 1);
    await daemon.stop();
  });

  test('tells systemd that it is ready, alive, reloading and stopping', async (t) => {
    const socket = join(folder(t), 'notify');
    const systemd = await service(t, 'socat', ['-u', `UNIX-RECV:${socket}`, '-'], async () => existsSync(socket));
    const daemon = new Daemon(t, (await startPeers(t)).config);
    daemon.env = { NOTIFY_SOCKET: socket, WATCHDOG_USEC: '300000' };
    await daemon.start();
    const hears = (pattern) => daemon.until(`${pattern}`, () => pattern.test(systemd.stdout));
    await hears(/^READY=1\nSTATUS=Watching 1 target(WATCHDOG=1){3}/);
    await daemon.reload(daemon.config);
    await hears(/RELOADING=1.*READY=1/);
    await daemon.stop();
    await hears(/STOPPING=1/);
  });

  test('the log is quiet while all is well, and can be JSON', async (t) => {
    const { daemon } = await startWorld(t, { config: { log_format: 'json' }, credential: { mint_interval: '500ms' } });
    await daemon.probes(2);
    const { log } = daemon;
    await daemon.quiet(10);
    assert.equal(daemon.log, log);
    for (const line of log.trim().split('\n'))
      assert.deepEqual(Object.keys(JSON.parse(line)), ['level', 'message', 'time']);
  });

  test('under journald a line starts with its priority', async (t) => {
    const daemon = new Daemon(t, { targets: [{ url: (await startServer(t)).url }] });
    daemon.prefix = ['sh', '-c', 'JOURNAL_STREAM=$(stat -Lc %d:%i /proc/$$/fd/2) exec "$@"', 'sh'];
    assert.match((await daemon.start()).log, /^<6>mcpcanary /);
  });
});

suite('the port', () => {
  async function exchange(daemon, request) {
    const { hostname, port } = new URL(daemon.url);
    const socket = connect(port, hostname);
    socket.write(request);
    return text(socket).catch(() => 'reset');
  }

  test('api_token is taken as Bearer or Basic, and health checks need none', async (t) => {
    const daemon = await startDaemon(t, { api_token: 'open: sesame', targets: [{ url: (await startServer(t)).url }] });
    const status = async (path, authorization) =>
      (await fetch(daemon.url + path, { headers: authorization && { authorization } })).status;
    for (const path of ['/', '/metrics', '/api/v1/targets']) {
      const tokens = [
        undefined,
        'Bearer wrong',
        `Basic ${btoa('open: sesame')}`,
        'Bearer open: sesame',
        `Basic ${btoa('any:open: sesame')}`,
      ];
      assert.deepEqual(await Promise.all(tokens.map((token) => status(path, token))), [401, 401, 401, 200, 200]);
    }
    assert.deepEqual([await status('/healthz'), await status('/readyz')], [200, 200]);
  });

  test('on loopback without api_token, answers to no name that a web page could point at it', async (t) => {
    const config = { external_url: 'https://Canary.example/ops', targets: [{ url: 'http://127.0.0.1:1' }] };
    const daemon = await startDaemon(t, config);
    const ask = (host, path = '/metrics', more = '') =>
      exchange(daemon, `GET ${path} HTTP/1.1\r\nHost: ${host}\r\n${more}Connection: close\r\n\r\n`);
    for (const host of ['127.0.0.1:80', '10.1.2.3', '[::1]:9788', 'LOCALHOST:1', 'localhost.', 'canary.example:443'])
      assert.match(await ask(host), /^HTTP\/1\.1 200/, host);
    for (const host of ['evil.example', '127.0.0.1.evil.example:80', 'localhost.evil.example', 'x.canary.example']) {
      for (const path of ['/', '/metrics', '/api/v1/incidents'])
        assert.match(await ask(host, path), /^HTTP\/1\.1 403[^]*external_url/, host);
    }
    assert.match(await ask('proxy.example', '/healthz'), /^HTTP\/1\.1 200/);
    await daemon.reload({ ...config, api_token: 'reader' });
    assert.match(await ask('proxy.example', '/metrics', 'Authorization: Bearer reader\r\n'), /^HTTP\/1\.1 200/);
  });

  test('the API pages incidents, newest first, and rejects what it does not know', async (t) => {
    const brokenTarget = async (name) => ({
      name,
      url: (await listen(t, (_request, response) => reply(response, 502))).url,
    });
    const daemon = await startDaemon(t, { defaults: fast, targets: await Promise.all([...'abcde'].map(brokenTarget)) });
    await daemon.until('five incidents', async () => (await daemon.incidents()).length === 5);
    const first = await daemon.api('incidents?limit=3');
    const second = await daemon.api(`incidents?limit=3&before=${first.next_before}`);
    assert.deepEqual(
      [...first.incidents, ...second.incidents].map(({ id }) => id),
      [5, 4, 3, 2, 1],
    );
    assert.equal(second.next_before, null);
    for (const [path, status] of [
      ['/api/v1/incidents?limit=x', 400],
      ['/api/v1/incidents/77', 404],
      ['/nothing', 404],
    ]) {
      assert.equal((await daemon.get(path)).status, status);
    }
    assert.equal((await fetch(`${daemon.url}/api/v1/incidents`, { method: 'POST' })).status, 405);
  });

  test('slow, oversized and malformed requests are cut off, and idle ones lock nobody out', async (t) => {
    const daemon = await startDaemon(t, { targets: [{ url: (await startServer(t)).url }] });
    assert.match(
      await exchange(daemon, `GET / HTTP/1.1\r\nX: ${'x'.repeat(100_000)}\r\n\r\n`),
      /^HTTP\/1\.1 431|^reset/,
    );
    assert.match(await exchange(daemon, 'GET / HTTP/1.1\r\nContent-Length: 99999999\r\n\r\n'), /^HTTP\/1\.1 413/);
    assert.match(await exchange(daemon, 'nonsense\r\n\r\n'), /^HTTP\/1\.1 400/);
    const slow = Array.from({ length: 100 }, () => exchange(daemon, 'GET / HT'));
    await Promise.race(slow);
    assert.equal((await daemon.get('/healthz')).status, 200);
    for (const answer of await Promise.all(slow)) assert.match(answer, /^(reset)?$/);
  });
});
