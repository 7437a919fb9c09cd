// Included files, `validate`, owners, regions and objectives, through the real binary.
import assert from 'node:assert/strict';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { remotely } from '../support/control.js';
import { Daemon, startDaemon } from '../support/daemon.js';
import { startFleet } from '../support/fleet.js';
import { reply } from '../support/net.js';
import { folder, mcpcanary, output, write } from '../support/processes.js';
import { until } from '../support/wait.js';
import { credentialFor, dropOldKey, fast, startPeers, startReceiver, suite } from '../support/world.js';

const told = (hook) =>
  hook.requests
    .filter(({ body }) => body.event === 'opened')
    .map(({ path, body }) => `${path} ${body.incident.cause}`)
    .sort();

suite('included files', () => {
  test('a broken one stops neither the start nor the others, and only its own receiver hears of it', async (t) => {
    const [fleet, hook] = [await startFleet(t, 3), await startReceiver(t)];
    const daemon = new Daemon(t, { defaults: fast, include: ['teams/*.yaml'] });
    const team = (name, targets) =>
      write(daemon.folder, `teams/${name}.yaml`, {
        targets,
        receivers: [{ name, type: 'webhook', url: `${hook.url}/${name}` }],
      });
    const watches = (names) =>
      daemon.until(names, async () => `${(await daemon.api('targets')).targets.map(({ name }) => name)}` === names);
    const file = team('a', [fleet.targets[0]]);
    team('b', [fleet.targets[1]]);
    await daemon.start();
    write(daemon.folder, 'teams/a.yaml', 'targets:\n  - name: t0\n   url: oops\n');
    const incident = await daemon.incident({ cause: 'config_broken', severity: 'warning', file });
    assert.match(incident.summary, /last good version stays in force\. \S+teams\/a\.yaml:3: invalid YAML/);
    team('b', fleet.targets.slice(1));
    await watches('t0,t1,t2');
    const reload = await mcpcanary(['reload', String(daemon.job.child.pid)]);
    assert.deepEqual([reload.code, /a\.yaml:3/.test(reload.stderr)], [0, true]);
    assert.equal((await daemon.cli(['validate'])).code, 2);
    assert.equal((await daemon.cli(['silence', 'add', '--target', 't2'])).code, 0);
    assert.equal(await daemon.metric('config_broken_files'), 1);

    await daemon.restart();
    await watches('t0,t1,t2');
    assert.equal(statSync(`${daemon.database}.last-good`).mode & 0o777, 0o700);
    fleet.answer = (n, response) => n === 0 && reply(response, 502);
    await hook.received(2);
    team('a', [fleet.targets[0]]);
    await daemon.incident({ id: incident.id, state: 'resolved' });
    assert.deepEqual(told(hook), ['/a config_broken', '/a http_error']);
  });

  test('one whose secret is mounted later comes into force by itself', async (t) => {
    const fleet = await startFleet(t, 1);
    const daemon = new Daemon(t, { defaults: fast, include: 'teams/a.yaml' });
    const credentials = { own: { type: 'api_key', key_file: 'key' } };
    write(daemon.folder, 'teams/a.yaml', { credentials, targets: [{ ...fleet.targets[0], credential: 'own' }] });
    await daemon.start();
    assert.match((await daemon.incident({ cause: 'config_broken' })).summary, /none of its targets is watched/);
    write(daemon.folder, 'teams/key', 'a-key');
    await daemon.incident({ cause: 'config_broken', state: 'resolved' });
    assert.equal((await daemon.target()).credential, 'own');
  });
});

suite('validate', () => {
  const validate = (t, text, flags, files = {}) => {
    const directory = folder(t);
    for (const [name, content] of Object.entries({ ...files, 'mcpcanary.yaml': text })) write(directory, name, content);
    return mcpcanary(['validate', '--json', ...flags], { cwd: directory });
  };
  const url = 'url: "https://mcp.example.com/mcp"';
  const chat = 'type: slack, url: "https://hooks.example.com/a"';

  test('--no-secrets needs no secret, and checks everything else', async (t) => {
    const main = `include: teams/*.yaml\ntarget_files: found.json\ndatabase: \${STATE}/db\nadmin_token_file: /nowhere
credentials: {a: {issuer: "https://auth.example.com", client_id: "\${ID}", client_secret_file: /nowhere}}
receivers: [{type: slack, url: "\${SLACK}"}]`;
    const good = {
      'teams/a.yaml': `targets: [{${url}, credential: a, contract: c.json}]`,
      'teams/c.json': { tools: [] },
      'found.json': [],
    };
    assert.equal((await validate(t, main, [], good)).code, 2);
    const passed = await validate(t, main, ['--no-secrets', '--strict'], good);
    assert.deepEqual([passed.code, passed.json.errors, passed.json.warnings], [0, [], []]);
    for (const [name, content] of [
      ['teams/a.yaml', `targets: [{${url}, credential: b}]`],
      ['teams/a.yaml', `targets: [{${url}, traffic: {refused: a, total: b}}]`],
      ['teams/b.yaml', 'maintenance: [{start: "02:00", duration: 1h, targets: []}]'],
      ['teams/b.yaml', 'maintenance: [{start: "02:00", duration: 1h, timezone: Berlin}]'],
      ['teams/c.json', '{'],
      ['found.json', '{}'],
    ])
      assert.equal((await validate(t, main, ['--no-secrets'], { ...good, [name]: content })).code, 2, content);
  });

  test('warns of what is legal and surely wrong, and --strict fails on it', async (t) => {
    const config = ({ target = '', receiver = '', top = '' }) =>
      `targets:\n  - {name: a, ${url}, labels: {team: a}, ${target}}\nreceivers:\n  - {${chat}, ${receiver}}\n${top}`;
    const window = (filter) => ({ top: `maintenance: [{start: "02:00", duration: 1h, ${filter}}]` });
    for (const [keys, words] of [
      [
        { receiver: 'labels: {team: b}' },
        /:2: target a: critical alerts reach no receiver\n.*:4: receiver slack: its labels match no/,
      ],
      [{ receiver: 'causes: [tools_changed]' }, /critical alerts reach no receiver/],
      [window('labels: {team: b}'), /:5: this maintenance window matches no target/],
      [window('targets: [a, b]'), /names 'b', which is no target/],
      [window('issuer: "https://auth.example.com"'), /matches no target/],
      [{ target: 'interval: 10ms' }, /interval of 10 ms/],
      [{ target: 'interval: 30d' }, /interval of 30 d /],
      [{ target: 'max_latency: 11s' }, /max_latency of 11 s is above the timeout of 10 s/],
      [{ target: 'public: true' }, /no public\.listen/],
      [{ top: 'include: teams/*.yaml' }, /matches no file/],
      [{ top: 'metric_labels: [taem]' }, /'taem', which no target has/],
    ]) {
      const [usual, strict] = await Promise.all([[], ['--strict']].map((flags) => validate(t, config(keys), flags)));
      assert.match(usual.json.warnings.join('\n'), words);
      assert.deepEqual([usual.code, strict.code], [0, 2]);
    }
    for (const index of [0, 1]) {
      const sharded = config({
        receiver: 'labels: {team: a}',
        top: `shard: {index: ${index}, count: 2}\n${window('targets: a').top}`,
      });
      assert.deepEqual((await validate(t, sharded, ['--strict'])).json.warnings, []);
    }
  });
});

suite('owners', () => {
  async function rotateBadly(t, owner, receivers) {
    const { issuer, server, hook, config } = await startPeers(t, { target: { labels: { team: 'search' } } });
    config.credentials.main = credentialFor(issuer, { labels: owner });
    config.targets.push({ name: 'docs', url: server.url, credential: 'main', labels: { team: 'docs' } });
    config.receivers = Object.entries(receivers).map(([name, keys]) => ({
      name,
      type: 'webhook',
      url: `${hook.url}/${name}`,
      ...keys,
    }));
    const daemon = await startDaemon(t, config);
    await daemon.healthy();
    dropOldKey(issuer);
    const incident = await daemon.onlyIncident('rotation_without_grace');
    await until('no notification waiting', async () =>
      (await daemon.series('notifications_pending')).every((count) => count === 0),
    );
    return { daemon, incident, heard: told(hook).map((line) => line.split(/[/ ]/)[1]) };
  }
  const of = (team, keys) => ({ labels: { team }, ...keys });
  const teams = { search: of('search'), docs: of('docs') };

  test("an issuer's fault goes to the owner, and to the teams that have chosen to hear of it", async (t) => {
    const { daemon, incident, heard } = await rotateBadly(
      t,
      { team: 'identity' },
      {
        ...teams,
        identity: of('identity'),
        chat: of('docs', { at_risk: true }),
        stranger: of('pay', { at_risk: true }),
        all: {},
        keys: { causes: ['rotation_without_grace'] },
        tools: { causes: ['tools_changed'] },
      },
    );
    assert.deepEqual(heard, ['all', 'chat', 'identity', 'keys']);
    assert.deepEqual(incident.labels, { team: 'identity' });
    await daemon.cli(['silence', 'add', '--label', 'team=identity']);
    await daemon.incident({ muted: true });
  });

  test('so does a group of targets that the issuer has broken, as one alert', async (t) => {
    const { issuer, server, hook, config } = await startPeers(t, { target: { labels: { team: 'search' } } });
    config.credentials.main = credentialFor(issuer, { labels: { team: 'identity' }, mint_interval: '1s' });
    config.targets.push({ name: 'docs', url: server.url, credential: 'main', labels: { team: 'docs' } });
    const alertmanager = await startReceiver(t);
    config.receivers = [
      ...['search', 'docs', 'identity'].map((name) => ({
        name,
        type: 'webhook',
        url: `${hook.url}/${name}`,
        ...of(name),
      })),
      { type: 'alertmanager', url: alertmanager.url, route_by: ['team'] },
    ];
    const daemon = await startDaemon(t, { ...config, metric_labels: ['team'] });
    await daemon.healthy();
    issuer.omitAudience();
    assert.equal((await daemon.onlyIncident('claims_mismatch')).scope, 'group');
    await Promise.all([hook.received(1), alertmanager.received(1)]);
    assert.deepEqual(told(hook), ['/identity claims_mismatch']);
    assert.deepEqual(
      [
        ...new Set(
          alertmanager
            .bodies()
            .flat()
            .map(({ labels }) => labels.team),
        ),
      ],
      ['identity'],
    );
    assert.deepEqual(await daemon.series('incident_open', { team: 'identity' }), [1]);
    await daemon.cli(['silence', 'add', '--incident', '1']);
    await daemon.incident({ muted: true });
  });

  for (const [name, owner] of [
    ['without an owner', undefined],
    ['with an owner whom no receiver reaches', { team: 'identity' }],
  ]) {
    test(`${name}, it goes to every team`, async (t) => {
      assert.deepEqual((await rotateBadly(t, owner, teams)).heard, ['docs', 'search']);
    });
  }
});

suite('regions and objectives', () => {
  test('the region is in every alert and on every series, and daemons share no PagerDuty key', async (t) => {
    const [fleet, hook] = [await startFleet(t, 1), await startReceiver(t)];
    const keys = {
      pagerduty: { routing_key: 'k' },
      ntfy: { topic: 't' },
      slack: {},
      teams: {},
      discord: {},
      webhook: {},
      alertmanager: {},
    };
    const receivers = Object.entries(keys).map(([type, more]) => ({ type, url: `${hook.url}/${type}`, ...more }));
    const runbook = 'https://wiki.example.com/t0#down';
    const targets = [{ ...fleet.targets[0], labels: { team: 'a', tier: '1' }, runbook_url: runbook, objective: '99%' }];
    fleet.answer = (_n, response) => reply(response, 502);
    const config = { region: 'eu-west', metric_labels: 'team', defaults: fast, targets, receivers };
    const daemons = [await startDaemon(t, config), await startDaemon(t, config)];
    const sentTo = (type) => hook.requests.filter(({ path }) => path.startsWith(`/${type}`));
    await until('every alert', () => Object.keys(keys).every((type) => sentTo(type).length >= 2));
    for (const { path, raw } of hook.requests) assert.ok(raw.includes('eu-west') && raw.includes(runbook), path);
    // Each is its daemon's first incident, and they may open in the same millisecond.
    assert.equal(
      new Set(sentTo('pagerduty').map(({ body }) => body.dedup_key.replace(/^mcpcanary-1-\d+/, ''))).size,
      2,
    );
    const [key] = sentTo('pagerduty').map(({ body }) => body.dedup_key);
    await daemons[0].restart();
    const metrics = await daemons[1].metrics();
    await output('promtool', ['check', 'metrics'], { input: metrics });
    for (const line of metrics
      .trim()
      .split('\n')
      .filter((text) => !text.startsWith('#'))) {
      assert.match(line, /region="eu-west"/);
      assert.equal(/[{,]team="a"/.test(line), line.includes('target="t0"'), line);
      assert.doesNotMatch(line, /[{,]tier=/);
    }
    fleet.answer = undefined;
    await until('its end under the same key', () =>
      sentTo('pagerduty').some(({ body }) => body.event_action === 'resolve' && body.dedup_key === key),
    );
  });

  test('an objective leaves out maintenance in the report, the API and the metrics', async (t) => {
    const fleet = await startFleet(t, 2);
    const config = { defaults: { ...fast, objective: '99.9%' }, targets: fleet.targets };
    const daemon = await startDaemon(t, config);
    await daemon.probes(4);
    await daemon.reload({
      ...config,
      maintenance: [{ start: '00:00', duration: '1d', timezone: 'Asia/Tokyo', targets: ['t0'] }],
    });
    fleet.answer = (_n, response) => reply(response, 502);
    await daemon.until(
      'a spent budget',
      async () => (await daemon.metric('error_budget_remaining_ratio', { target: 't1' })) < 0,
    );
    for (const [name, value] of Object.entries({
      error_budget_remaining_ratio: 1,
      availability_ratio: 1,
      objective_ratio: 0.999,
      in_maintenance: 1,
    }))
      assert.equal(await daemon.metric(name, { target: 't0' }), value, name);
    const { objective } = await daemon.target('t1');
    assert.ok(objective.availability < 0.999 && objective.latency_p95_seconds > 0);
    const [planned, unplanned] = await daemon.until('lost time', async () => {
      const { targets } = await daemon.api('report?since=2020-01-01&until=2999-01-01');
      return targets[0].lost_in_maintenance_seconds > 0 && targets;
    });
    assert.deepEqual([planned.availability < 1, planned.availability_without_maintenance], [true, 1]);
    assert.deepEqual(
      [unplanned.maintenance_seconds, unplanned.availability_without_maintenance],
      [0, unplanned.availability],
    );
    assert.match(
      (await daemon.cli(['report', '--since', '2020-01-01'])).stdout,
      /^t0 .* 100\.000% +99\.9% +100\.0% +met\nt1 .* missed$/m,
    );
  });

  test('a report joins shards, counts replicas once and fills a gap', async (t) => {
    const fleet = await startFleet(t, 6);
    const targets = fleet.targets.map((target) => ({ ...target, labels: { team: 'a' } }));
    const start = (index) => startDaemon(t, { defaults: fast, targets, shard: { index, count: 2 } });
    const began = Date.now();
    const [early, other] = [await start(0), await start(1)];
    await early.probes(8);
    const late = await start(0);
    await late.probes(8);
    await early.stop();
    await late.probes(8);
    await Promise.all([late, other].map((daemon) => daemon.stop()));
    const lasted = (Date.now() - began) / 1000;
    // Without targets they add no more history.
    const all = [early, late, other];
    for (const daemon of all) daemon.configure({ target_files: join(daemon.folder, 'none-*') });
    await Promise.all(all.map((daemon) => daemon.start()));
    const report = async (daemons, ...flags) => {
      const { json } = await remotely(t, daemons, [
        'report',
        '--since',
        new Date(began).toISOString(),
        '--json',
        ...flags,
      ]);
      const seconds = (Date.parse(json.until) - Date.parse(json.since)) / 1000;
      return json.targets.map((row) => ({ ...row, observed: row.coverage * seconds }));
    };
    const [[first], [second], rows] = [await report(early), await report(late), await report(all)];
    assert.deepEqual(
      rows.map(({ name }) => name),
      targets.map(({ name }) => name),
    );
    const { observed } = rows.find(({ name }) => name === first.name);
    assert.ok(observed > Math.max(first.observed, second.observed) + 1, 'the gaps are filled');
    assert.ok(observed < first.observed + second.observed - 1 && observed < lasted, 'nothing counts twice');
    await other.stop();
    assert.equal((await remotely(t, all, ['report'])).code, 1);
  });
});
