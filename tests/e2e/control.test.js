import assert from 'node:assert/strict';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { authority } from '../support/certificates.js';
import { adminToken, remotely, send } from '../support/control.js';
import { Daemon, startDaemon } from '../support/daemon.js';
import { startFleet } from '../support/fleet.js';
import { freeAddress, listen, reply } from '../support/net.js';
import { folder, mcpcanary, root, write } from '../support/processes.js';
import { startNginx } from '../support/programs.js';
import { startServer } from '../support/server.js';
import { dropOldKey, fast, startPeers, startReceiver, startWorld, suite } from '../support/world.js';

const writable = { admin_token: adminToken };
const gated = { issuer: { lifetime: 4 }, credential: { grace_period: '4s', min_prepublish: '1s' }, config: writable };
const messages = async (daemon, id) =>
  (await daemon.api(`incidents/${id}`)).timeline.map(({ message }) => message).join('\n');

async function startFailing(t, config, count = 1) {
  const fleet = await startFleet(t, count);
  fleet.answer = (n, response) => reply(response, n === 1 ? 429 : 502);
  const daemon = await startDaemon(t, { defaults: fast, targets: fleet.targets, ...config });
  return { daemon, fleet };
}

suite('writes over HTTP', () => {
  const writes = [
    ['POST', 'incidents/1/ack'],
    ['POST', 'silences'],
    ['DELETE', 'silences/1'],
    ...['can-sign', 'can-remove', 'refresh', 'compromised', 'export'].map((verb) => ['POST', `keys/${verb}`]),
  ];
  const statuses = async (daemon, headers) => [
    ...new Set(
      await Promise.all(writes.map(async ([method, route]) => (await send(daemon, method, route, {}, headers)).status)),
    ),
  ];

  test('are refused without the token, with the read token and from another origin', async (t) => {
    const { daemon } = await startFailing(t, { ...writable, api_token: 'reader' });
    const admin = { authorization: `Bearer ${adminToken}` };
    assert.deepEqual(await statuses(daemon, {}), [401]);
    assert.deepEqual(await statuses(daemon, { authorization: `Bearer ${adminToken}x` }), [401]);
    assert.deepEqual(await statuses(daemon, { authorization: 'Bearer reader' }), [403]);
    assert.deepEqual(await statuses(daemon, { ...admin, origin: 'https://evil.example' }), [403]);
    assert.deepEqual(await statuses(daemon, { ...admin, 'sec-fetch-site': 'cross-site' }), [403]);
    for (const headers of [admin, { authorization: 'Bearer reader' }])
      assert.deepEqual(await send(daemon, 'GET', 'silences', undefined, headers), {
        status: 200,
        body: { silences: [] },
      });
    assert.equal((await send(daemon, 'GET', 'silences', undefined, {})).status, 401);
    assert.equal((await send(daemon, 'POST', 'silences', {}, { ...admin, origin: daemon.url })).status, 200);
    assert.ok(!daemon.log.includes(adminToken));

    await daemon.reload({ ...daemon.config, admin_token: undefined, api_token: undefined });
    assert.deepEqual(await statuses(daemon, admin), [405]);
  });

  test('need a token of 24 characters that is not the read token', async (t) => {
    const targets = [{ url: 'http://127.0.0.1:1' }];
    for (const [config, error] of [
      [{ admin_token: 'x'.repeat(23) }, /at least 24/],
      [{ ...writable, api_token: adminToken }, /must differ/],
    ]) {
      const { code, stderr } = await new Daemon(t, { targets, ...config }).cli(['validate']);
      assert.deepEqual([code, error.test(stderr)], [2, true], stderr);
    }
  });

  test('with the right token pass a crowd of guesses', async (t) => {
    const { daemon } = await startFailing(t, writable);
    const guess = () =>
      send(daemon, 'POST', 'silences', {}, { authorization: 'Bearer guess' }).then(
        ({ status }) => status,
        () => 'cut off',
      );
    await Promise.all(Array.from({ length: 8 }, guess));
    const guesses = Array.from({ length: 100 }, guess);
    await Promise.any(guesses);
    assert.equal((await remotely(t, daemon, ['silence', 'add'])).code, 0);
    assert.ok((await Promise.all(guesses)).every((status) => status === 401 || status === 'cut off'));
    assert.match(daemon.log, /had a wrong token/);
  });

  test('refuse a mistake, which might otherwise mute everything', async (t) => {
    const { daemon } = await startFailing(t, writable);
    const mistakes = [
      { target: 't0' },
      { targets: [1] },
      { targets: ['t00'] },
      { causes: ['time'] },
      { labels: { a: 1 } },
      { duration: 60 },
      { ends_at: '2020-01-01' },
      [],
      ...['targets', 'causes', 'labels', 'issuer', 'incident', 'max_severity'].flatMap((name) =>
        [[], {}, null, '', ' ', ['']].map((empty) => ({ [name]: empty })),
      ),
      { issuer: '/' },
      { issuer: ' // ' },
      { labels: { team: '' } },
      { labels: ['='] },
      { targets: [], causes: ['timeout'] },
    ];
    for (const body of mistakes)
      assert.equal((await send(daemon, 'POST', 'silences', body)).status, 400, JSON.stringify(body));
    assert.equal((await send(daemon, 'POST', 'silences?targets=t0', {})).status, 400);
    assert.deepEqual(await daemon.api('silences'), { silences: [] });
    for (const [method, route] of [
      ['POST', 'incidents/99/ack'],
      ['DELETE', 'silences/9'],
      ['PUT', 'silences'],
      ['POST', 'targets'],
    ])
      assert.equal((await send(daemon, method, route, {})).status, 404, route);
  });

  test('an empty filter is refused by the command and in a maintenance window too', async (t) => {
    const { daemon } = await startFailing(t, {});
    for (const flag of ['--target', '--cause', '--issuer', '--label', '--incident']) {
      for (const value of ['', flag === '--issuer' ? '/' : '[]'])
        assert.equal((await daemon.cli(['silence', 'add', flag, value])).code, 2, `${flag} '${value}'`);
    }
    assert.equal((await daemon.cli(['silence', 'list'])).stdout, 'No silences.\n');
    const filters = [
      { targets: [] },
      { targets: null },
      { causes: [] },
      { labels: {} },
      { labels: null },
      { issuer: '/' },
    ];
    for (const filter of filters) {
      daemon.configure({ ...daemon.config, maintenance: [{ start: '02:00', duration: '1h', ...filter }] });
      const { code, stderr } = await daemon.cli(['validate']);
      assert.deepEqual([code, stderr.includes(`${Object.keys(filter)}: is empty`)], [2, true], stderr);
    }
  });

  test('record who and why, and an ack reaches PagerDuty once', async (t) => {
    const [pager, hook] = [await startReceiver(t), await startReceiver(t)];
    const receivers = [
      { type: 'pagerduty', url: pager.url, routing_key: 'key' },
      { type: 'webhook', url: hook.url },
    ];
    const { daemon, fleet } = await startFailing(t, { ...writable, receivers });
    await pager.received(1);
    const author = ['--by', 'night shift', '--comment', 'a bad deploy'];
    assert.equal((await remotely(t, daemon, ['silence', 'add', '--target', 't0', ...author])).code, 0);
    assert.equal((await remotely(t, daemon, ['incidents', 'ack', '1', ...author])).code, 0);
    const [{ acknowledged_at: acknowledged, muted }] = (await daemon.api('incidents?state=open')).incidents;
    assert.deepEqual([Boolean(acknowledged), muted, (await daemon.target()).muted], [true, true, true]);
    await pager.received(2);
    assert.equal((await remotely(t, daemon, ['silence', 'remove', '1', '--by', 'day shift'])).code, 0);
    assert.match(
      await messages(daemon, 1),
      /added by night shift: a bad deploy\n[^]*Acknowledged by night shift: a bad deploy\n[^]*removed by day shift/,
    );
    await daemon.until('the outbox to empty', async () => (await messages(daemon, 1)).includes('told: acknowledged'));
    await daemon.restart();
    await daemon.probes(3);
    fleet.answer = undefined;
    const bodies = await pager.received(3);
    assert.deepEqual(
      bodies.map(({ event_action: action }) => action),
      ['trigger', 'acknowledge', 'resolve'],
    );
    assert.equal(new Set(bodies.map(({ dedup_key: key }) => key)).size, 1);
    await hook.received(2);
    assert.deepEqual(hook.events(), ['opened', 'resolved']);
  });
});

suite('an ack under a silence', () => {
  test('follows the trigger once the silence ends', async (t) => {
    const [pager, fleet] = [await startReceiver(t), await startFleet(t, 1)];
    const receivers = [{ type: 'pagerduty', url: pager.url, routing_key: 'key' }];
    const daemon = await startDaemon(t, { ...writable, defaults: fast, targets: fleet.targets, receivers });
    await send(daemon, 'POST', 'silences', { by: 'night shift' });
    fleet.answer = (_n, response) => reply(response, 502);
    await daemon.until('the ack', async () => (await send(daemon, 'POST', 'incidents/1/ack')).status === 200);
    assert.match(await messages(daemon, 1), /muted by silence 1, added by night shift/);
    await send(daemon, 'DELETE', 'silences/1');
    assert.deepEqual(
      (await pager.received(2)).map(({ event_action: action }) => action),
      ['trigger', 'acknowledge'],
    );
  });
});

suite('commands with --server', () => {
  test('gate a rotation from a folder that has only the address and the token', async (t) => {
    const { daemon, issuer } = await startWorld(t, gated);
    const gate = (...args) => remotely(t, daemon, ['keys', ...args]);
    issuer.change({ published: ['old', 'ec'] });
    assert.equal((await gate('can-sign', 'ec', '--wait', '--by', 'pipeline 7')).code, 0);
    const early = await gate('can-remove', 'old', '--json');
    assert.deepEqual([early.code, early.json.answered, early.json.obstacle], [1, true, 'still_signing']);
    issuer.change({ signing: 'ec' });
    const removal = await gate('can-remove', 'old', '--wait');
    assert.deepEqual([removal.code, /^Yes/.test(removal.stdout), /to go/.test(removal.stderr)], [0, true, true]);
    issuer.change({ published: ['ec'] });
    const { keys, issuers } = (await gate('refresh', '--json')).json;
    assert.equal(keys.find(({ kid }) => kid === 'ec').state, 'signing');
    assert.ok(issuers[0].actions.some(({ message }) => message === 'can-sign ec said yes when asked by pipeline 7'));
    await daemon.key('old', 'removed');
    await daemon.quiet();
    assert.deepEqual(
      JSON.parse((await gate('export', '--keep', 'old')).stdout).keys.map(({ kid }) => kid),
      ['ec', 'old'],
    );
  });

  test('say yes only if every server does, and tell no answer from a no', async (t) => {
    const { issuer, config } = await startPeers(t, gated);
    const patient = { ...config, credentials: { main: { ...config.credentials.main, min_prepublish: '1h' } } };
    const [one, two, slow] = await Promise.all([config, config, patient].map((settings) => startDaemon(t, settings)));
    await Promise.all([one, two, slow].map((daemon) => daemon.healthy()));
    issuer.change({ published: ['old', 'ec'] });
    assert.equal((await remotely(t, [one, two], ['keys', 'can-sign', 'ec', '--wait'])).code, 0);
    const no = await remotely(t, [one, slow], ['keys', 'can-sign', 'ec', '--json']);
    assert.deepEqual(
      [no.code, no.json.answered, no.json.obstacle, no.json.server, no.json.servers.map(({ ok }) => ok)],
      [1, true, 'too_early', slow.url, [true, false]],
    );
    const listed = await remotely(t, [one, two], ['keys', '--json']);
    assert.deepEqual(
      listed.json.issuers.map(({ server }) => server),
      [one.url, two.url],
    );
    assert.equal((await remotely(t, [one, two], ['incidents', 'ack', '1'])).code, 2);

    await two.stop();
    const impostor = await listen(t, (_request, response) => reply(response, 200, { ok: true }));
    for (const [servers, token] of [[[one, two]], [[one, impostor]], [one, 'wrong'], [one, '']]) {
      const { code, json } = await remotely(t, servers, ['keys', 'can-sign', 'ec', '--wait', '--json'], token);
      assert.deepEqual([code, json.ok, json.answered, json.obstacle], [1, false, false, 'unreachable']);
    }
    assert.match((await remotely(t, two, ['keys', 'can-sign', 'ec'])).stdout, /^No answer\. \S+ could not be asked/);
  });

  test('need https off loopback, follow no redirect, and work behind a proxy with a path', async (t) => {
    const { daemon } = await startFailing(t, writable);
    const plain = await remotely(t, { url: 'http://canary.invalid' }, ['incidents']);
    assert.deepEqual([plain.code, /--allow-insecure-http/.test(plain.stderr)], [2, true]);
    const paths = [];
    const mover = await listen(
      t,
      (request, response) => paths.push(request.url) && reply(response, 307, '', { location: '/elsewhere' }),
    );
    const moved = await remotely(t, mover, ['silence', 'add']);
    assert.deepEqual([moved.code, /redirects/.test(moved.stderr), paths], [1, true, ['/api/v1/silences']]);

    const [ca, address] = [await authority(t), await freeAddress()];
    const { certFile, keyFile } = await ca.issue(address.split(':')[0]);
    await startNginx(
      t,
      address,
      `server { listen ${address} ssl; ssl_certificate ${certFile}; ssl_certificate_key ${keyFile}; location /canary/ { proxy_pass ${daemon.url}/; } }`,
    );
    const args = [
      'silence',
      'add',
      '--server',
      `https://${address}/canary/`,
      '--token-file',
      write(folder(t), 'token', `${adminToken}\n`),
    ];
    assert.equal((await mcpcanary(args)).code, 1);
    assert.equal((await mcpcanary([...args, '--ca-file', ca.file])).code, 0);
    assert.equal((await daemon.api('silences')).silences.length, 1);
  });

  test('print what the local ones do, and silence add names a shared incident that stays unmuted', async (t) => {
    const { daemon, issuer } = await startWorld(t, {
      config: writable,
      prepare: ({ config, server }) => config.targets.push({ name: 'docs', url: server.url, credential: 'main' }),
    });
    dropOldKey(issuer);
    await daemon.onlyIncident('rotation_without_grace');
    const forms = [(args) => daemon.cli(args), (args) => remotely(t, daemon, args)];
    for (const run of forms)
      assert.match(
        (await run(['silence', 'add', '--target', 'search'])).stdout,
        /incident 1 \(rotation_without_grace\) stays unmuted/,
      );
    assert.doesNotMatch((await daemon.cli(['silence', 'add', '--issuer', issuer.url])).stdout, /unmuted/);
    // A local command writes to the database, where the daemon finds the change a moment later.
    await daemon.until('the third silence', async () => (await daemon.api('silences')).silences.length === 3);
    for (const args of [['incidents'], ['silence', 'list'], ['incidents', '7']]) {
      const [local, remote] = await Promise.all(forms.map((run) => run(args)));
      assert.deepEqual([remote.code, remote.stdout], [local.code, local.stdout]);
    }
    assert.equal(
      (await remotely(t, daemon, ['keys', 'compromised', 'old', '--by', 'security', '--comment', 'it leaked'])).code,
      0,
    );
    await daemon.incident({ id: 1, state: 'resolved' });
    assert.match(await messages(daemon, 1), /Key old was marked compromised by security: it leaked/);
  });
});

suite('the history', () => {
  test('is filtered by target, cause and time', async (t) => {
    const { daemon, fleet } = await startFailing(t, {}, 2);
    await daemon.until('two incidents', async () => (await daemon.incidents()).length === 2);
    fleet.answer = (n, response) => n === 1 && reply(response, 429);
    const { opened_at: opened } = await daemon.incident({ state: 'resolved' });
    const found = async (query) =>
      (await daemon.api(`incidents?${query}`)).incidents
        .flatMap(({ targets }) => targets)
        .sort()
        .join();
    const expected = {
      'target=t0': 't0',
      'target=t': '',
      'cause=rate_limited': 't1',
      'cause=rate_limited&target=t0': '',
      'state=open&target=t0': '',
      'q=HTTP+502': 't0',
      'q=summary': '',
      [`since=${opened}&target=t0`]: 't0',
      [`until=${opened}&target=t0`]: '',
      'since=2020-01-01&until=2999-01-01': 't0,t1',
      'since=2999-01-01': '',
    };
    for (const [query, targets] of Object.entries(expected)) assert.equal(await found(query), targets, query);
    for (const query of ['cause=nonsense', 'since=yesterday', 'until=5'])
      assert.equal((await daemon.get(`/api/v1/incidents?${query}`)).status, 400);
    assert.equal((await daemon.cli(['incidents', '--target', 't1', '--json'])).json.incidents.length, 1);
  });

  test('makes a report by target and by label, safe in a spreadsheet, and a postmortem', async (t) => {
    const good = await startServer(t);
    const bad = await listen(t, (_request, response) => reply(response, 502, 'a | b <script> [c](d)'));
    const directory = folder(t);
    const file = write(directory, 'targets.json', [{ targets: [good.url], labels: { __name__: 'good', team: 'ml' } }]);
    const daemon = await startDaemon(t, {
      defaults: fast,
      target_files: [file],
      targets: [{ name: '=cmd|"x",y', url: bad.url, labels: { team: 'ml' } }],
    });
    await daemon.incident({ state: 'open' });
    await daemon.cli(['incidents', 'ack', '1']);
    const rows = await daemon.until('some history', async () => {
      const { targets } = (await remotely(t, daemon, ['report', '--json'], '')).json;
      return targets.every(({ coverage }) => coverage > 0) && targets;
    });
    assert.deepEqual(
      rows.map(({ name, uptime, incidents, time_to_acknowledge_seconds: ack }) => [name, uptime, incidents, ack > 0]),
      [
        ['=cmd|"x",y', 0, 1, true],
        ['good', 1, 0, false],
      ],
    );
    const [team, ...others] = (await daemon.cli(['report', '--by', 'team', '--json'])).json.targets;
    assert.deepEqual(
      [team.name, team.targets, team.incidents, team.uptime > 0 && team.uptime < 1, others],
      ['ml', 2, 1, true, []],
    );
    assert.match((await daemon.cli(['report', '--csv'])).stdout, /^name,uptime,coverage,.*\n"'=cmd\|""x"",y",0\.0,/);
    assert.match((await daemon.cli(['report'])).stdout, /\ngood +100\.000%/);
    assert.deepEqual((await daemon.cli(['report', '2020-02', '--json'])).json.until, '2020-03-01T00:00:00.000Z');
    for (const args of [['2020-13'], ['2999-01'], ['--by', 'tema'], ['--since', '2020-02-01', '--until', '2020-01-01']])
      assert.equal((await daemon.cli(['report', ...args])).code, 2, args.join(' '));

    const { stdout } = await daemon.cli(['incidents', '1', '--markdown']);
    assert.match(stdout, /^# Incident 1: http_error\n[^]*\| Time \| Event \| Detail \|[^]*\| acknowledged \|/);
    assert.ok(stdout.includes('a \\| b') && !/[^\\][<[]/.test(stdout), stdout);
  });

  test('of the first format makes a report without a daemon', async (t) => {
    const daemon = new Daemon(t, { targets: [{ name: 'search', url: 'http://127.0.0.1:1' }] });
    copyFileSync(join(root, 'tests/fixtures/format-1.sqlite'), daemon.database);
    const [row] = (await daemon.cli(['report', '--since', '2020-01-01', '--until', '2999-01-01', '--json'])).json
      .targets;
    assert.ok(row.uptime > 0 && row.uptime < 1 && row.incidents > 0, JSON.stringify(row));
    assert.equal((await daemon.cli(['keys', '--json'])).json.keys.length, 3);
  });
});
