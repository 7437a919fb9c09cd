import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { Daemon, startDaemon } from '../support/daemon.js';
import { fromDaemon, listen, reply } from '../support/net.js';
import { folder, output, root, withFaults, write } from '../support/processes.js';
import { startServer } from '../support/server.js';
import { onExit } from '../support/wait.js';
import { dropOldKey, fast, startPeers, startWorld, suite } from '../support/world.js';

const json = { 'content-type': 'application/json' };
const bomb = gzipSync(Buffer.alloc(200 * 1024 * 1024, ' '));

function pour(response, headers, chunk, pause) {
  response.writeHead(200, headers);
  const timer = setInterval(() => response.writableNeedDrain || response.write(chunk), pause);
  return response.on('close', () => clearInterval(timer));
}

/** How each misbehaves, the cause that it earns as a server, and words that its summary has. */
const hostile = {
  stalls: [() => true, 'timeout', /time/],
  drips: [(_request, response) => pour(response, json, ' ', 50), 'timeout', /time/],
  'streams for ever': [
    (_request, response) => pour(response, { 'content-type': 'text/event-stream' }, `:${'x'.repeat(1 << 20)}\n`, 1),
    'protocol_error',
    /limit/,
  ],
  'cuts its reply short': [
    (_request, response) =>
      response.writeHead(200, { ...json, 'content-length': 500 }).write('{"a"', () => response.destroy()) || true,
    'protocol_error',
    /cut short/,
  ],
  'redirects in a circle': [
    (request, response) => reply(response, 307, '', { location: request.url }),
    'http_error',
    /redirect/,
  ],
  'sends invalid UTF-8': [
    (_request, response) => reply(response, 200, Buffer.from('{"a":"\xff\xfe"}', 'latin1'), json),
    'protocol_error',
    /UTF-8/,
  ],
  'nests deeply': [
    (_request, response) => reply(response, 200, '['.repeat(200_000), json),
    'protocol_error',
    /64 levels/,
  ],
  'inflates hugely': [
    (_request, response) => reply(response, 200, bomb, { ...json, 'content-encoding': 'gzip' }),
    'protocol_error',
    /limit/,
  ],
};

suite('hostile peers', () => {
  for (const [name, [behave, cause, words]] of Object.entries(hostile)) {
    const defaults = { ...fast, timeout: cause === 'timeout' ? '3s' : fast.timeout };

    test(`a server that ${name}`, async (t) => {
      const daemon = await startDaemon(t, { defaults, targets: [{ url: (await listen(t, behave)).url }] });
      assert.match((await daemon.onlyIncident(cause)).summary, words);
    });

    test(`an issuer that ${name}`, async (t) => {
      const { daemon, issuer } = await startWorld(t, {
        config: { defaults },
        target: { timeout: fast.timeout },
        prepare: ({ server }) => server.freezeKeys(),
      });
      issuer.peer.intercept = (request, response) =>
        fromDaemon(request) && request.url === '/jwks' && behave(request, response);
      assert.match((await daemon.onlyIncident('jwks_unavailable', 'warning')).summary, words);
    });
  }
});

suite('the database', () => {
  async function alertsFromMemory({ daemon, issuer, hook }, repair) {
    dropOldKey(issuer);
    await hook.received(1);
    await daemon.onlyIncident('rotation_without_grace');
    assert.deepEqual([await daemon.metric('database_healthy'), (await daemon.get('/readyz')).status], [0, 503]);
    assert.match(daemon.log, /database: cannot write/);
    await repair();
    await daemon.until('the backlog to be stored', async () => (await daemon.metric('database_healthy')) === 1);
    await daemon.restart();
    await daemon.onlyIncident('rotation_without_grace');
    assert.deepEqual(hook.events(), ['opened']);
  }

  test('while it is locked, alerting goes on and is stored later', async (t) => {
    const world = await startWorld(t);
    const locker = spawn('sqlite3', [world.daemon.database]);
    onExit(t, () => locker.kill());
    locker.stdin.write('.timeout 20000\nBEGIN EXCLUSIVE; SELECT 1;\n');
    await once(locker.stdout, 'data');
    await alertsFromMemory(world, () => locker.stdin.end());
  });

  test('the same while no file can grow, as on a full disk', async (t) => {
    const world = await startWorld(t);
    const limitFiles = (bytes) => output('prlimit', [`--pid=${world.daemon.job.child.pid}`, `--fsize=${bytes}:`]);
    await limitFiles(0);
    await alertsFromMemory(world, () => limitFiles('unlimited'));
  });

  const spoilers = {
    'is not a database': [(file) => writeFileSync(file, 'text '.repeat(2000)), /corrupt/],
    'has a damaged page': [(file) => writeFileSync(file, readFileSync(file).fill(0xff, 4096, 12_288)), /corrupt/],
    'is from a newer release': [(file) => output('sqlite3', [file, 'PRAGMA user_version = 999']), /newer release/],
    "is another program's": [(file) => output('sqlite3', [file, 'PRAGMA application_id = 7']), /another program/],
  };
  for (const [name, [spoil, words]] of Object.entries(spoilers)) {
    test(`one that ${name} is reported and left as it is`, async (t) => {
      const daemon = new Daemon(t, { targets: [{ url: (await startServer(t)).url }] });
      copyFileSync(join(root, 'tests/fixtures/format-1.sqlite'), daemon.database);
      await spoil(daemon.database);
      const before = readFileSync(daemon.database);
      const { code, stderr } = await daemon.cli(['run']);
      assert.deepEqual([code, words.test(stderr)], [1, true], stderr);
      assert.ok(readFileSync(daemon.database).equals(before));
    });
  }
});

suite("the monitor's own troubles", () => {
  test('a suspend causes no incident and no burst of probes', async (t) => {
    const { daemon, server } = await startWorld(t, {
      target: { failure_threshold: 1 },
      config: { defaults: { ...fast, timeout: '5s' } },
    });
    const { child } = daemon.job;
    const probes = () => daemon.metric('probes_total');
    // It is frozen with a probe in flight, for longer than the timeout and many intervals.
    await new Promise((resolve) => {
      server.peer.intercept = () => (
        (server.peer.intercept = undefined),
        child.kill('SIGSTOP'),
        setTimeout(resolve, 7000)
      );
    });
    child.kill('SIGCONT');
    const [woke, before] = [performance.now(), await probes()];
    await daemon.quiet(4);
    assert.ok((await probes()) - before <= (performance.now() - woke) / 250 + 2);
  });

  test('the first probe counts, though the interval is longer than the machine has been up', async (t) => {
    const { url } = await listen(t, (request, response) => reply(response, 500));
    const daemon = await startDaemon(t, {
      defaults: { interval: '300d', timeout: '2m', failure_threshold: 1 },
      targets: [{ name: 'search', url }],
    });
    await daemon.incident({ cause: 'http_error', state: 'open' });
  });

  for (const hours of [3, -3]) {
    test(`a clock step of ${hours} hours causes no incident, and a rotation is still caught`, async (t) => {
      const { issuer, config } = await startPeers(t);
      const directory = folder(t);
      const daemon = new Daemon(t, config);
      daemon.env = withFaults({ CLOCK_STEP_FILE: join(directory, 'stepped'), CLOCK_STEP_SECONDS: hours * 3600 });
      await (await daemon.start()).healthy();
      write(directory, 'stepped', '');
      await daemon.until(
        'the step',
        async () => Math.abs(Date.parse((await daemon.api('status')).now) - Date.now()) > 3_600_000,
      );
      await daemon.quiet(8);
      assert.ok(issuer.tokens.length <= 2);
      dropOldKey(issuer);
      await daemon.onlyIncident('rotation_without_grace');
    });
  }

  test('a shortage of descriptors shows as lag, and not as failures', async (t) => {
    const server = await startServer(t, undefined, {
      flavour: 'modern',
      meddle: () => new Promise((resolve) => setTimeout(resolve, 200)),
    });
    const daemon = new Daemon(t, {
      defaults: fast,
      targets: Array.from({ length: 80 }, (_, n) => ({ name: `t${n}`, url: server.url })),
    });
    daemon.prefix = ['prlimit', '--nofile=64'];
    await (await daemon.start()).healthy();
    await daemon.quiet(2);
    assert.ok((await daemon.metric('scheduler_lag_seconds')) > 0.25);
    assert.ok((await daemon.series('probe_failures_total')).every((count) => count === 0));
  });
});
