import assert from 'node:assert/strict';
import { readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { startDaemon } from '../support/daemon.js';
import { freeAddress } from '../support/net.js';
import { folder, output, root, run, write } from '../support/processes.js';
import { startAlertmanager, startPrometheus } from '../support/programs.js';
import { until } from '../support/wait.js';
import { dropOldKey, restoreOldKey, startPeers, startReceiver, startWorld, suite } from '../support/world.js';

const dashboard = JSON.parse(readFileSync(join(root, 'packaging/grafana/dashboard.json')));

suite('the Prometheus stack', () => {
  test("the dashboard has the types of Grafana's own SDK", async (t) => {
    const directory = folder(t);
    symlinkSync(join(root, 'tests/node_modules'), join(directory, 'node_modules'));
    const typeErrors = async ({ panels, ...rest }) => {
      const typed = (value, type) => `(${JSON.stringify(value)}) satisfies AsJson<${type}>;`;
      const source = `
        import type { Dashboard, Panel } from '@grafana/grafana-foundation-sdk/dashboard';
        import type { Dataquery } from '@grafana/grafana-foundation-sdk/prometheus';
        import type { Options } from '@grafana/grafana-foundation-sdk/statetimeline';
        type AsJson<T> = T extends string ? \`\${T}\` : T extends object ? { [K in keyof T]: AsJson<T[K]> } : T;
        ${typed(rest, 'Dashboard')}
        ${typed(panels, "(Omit<Panel, 'targets'> & { targets: Omit<Dataquery, '_implementsDataqueryVariant'>[] })[]")}
        ${typed(
          panels.filter(({ type }) => type === 'state-timeline').map(({ options }) => options),
          'Options[]',
        )}`;
      write(directory, 'dashboard.ts', source);
      const flags = ['--noEmit', '--strict', '--skipLibCheck', '--module', 'node20'];
      return (await run(join(root, 'tests/node_modules/.bin/tsc'), [...flags, 'dashboard.ts'], { cwd: directory }))
        .stdout;
    };
    assert.equal(await typeErrors(dashboard), '');
    assert.match(await typeErrors({ ...dashboard, templating: { list: [{ name: 'a', type: 'quarry' }] } }), /quarry/);
  });

  test('route_by lets Alertmanager route a rotation to each team, once for two shards', async (t) => {
    const pager = await startReceiver(t);
    const teams = ['ml', 'payments'];
    const alertmanager = await startAlertmanager(t, pager, undefined, teams);
    const { issuer, server, config } = await startPeers(t, { server: { flavour: 'stateless' } });
    config.targets = [...'abcdefgh'].map((name, n) => ({
      name,
      url: server.url,
      credential: 'main',
      labels: n > 0 ? { team: teams[n % 2], tier: name } : {},
    }));
    config.receivers = [{ type: 'alertmanager', url: alertmanager.url, route_by: ['team'] }];
    const daemons = await Promise.all([0, 1].map((index) => startDaemon(t, { ...config, shard: { index, count: 2 } })));
    await Promise.all(daemons.map((daemon) => daemon.healthy()));
    dropOldKey(issuer);
    await Promise.all(daemons.map((daemon) => daemon.onlyIncident('rotation_without_grace')));
    await pager.received(3);
    await daemons[0].probes(8);
    assert.deepEqual(
      pager
        .bodies()
        .map(
          ({ receiver, alerts }) =>
            `${receiver}: ${alerts.map(({ labels }) => `${labels.cause} ${labels.team} ${labels.tier}`)}`,
        )
        .sort(),
      [
        'hook: rotation_without_grace undefined undefined',
        'ml: rotation_without_grace ml undefined',
        'payments: rotation_without_grace payments undefined',
      ],
    );
    const [{ annotations }] = await alertmanager.get('alerts');
    assert.equal(annotations.url, server.url);
    assert.match(await (await fetch(annotations.runbook_url)).text(), /id="rotation_without_grace"/);
    restoreOldKey(issuer);
    await until('no alert', async () => (await alertmanager.get('alerts')).length === 0);
  });

  test('the rules pass their tests', async () => {
    assert.match(await output('promtool', ['test', 'rules', join(root, 'tests/fixtures/rules.test.yml')]), /SUCCESS/);
  });

  test('a bad rotation fires the shipped rules into Alertmanager, and fills every dashboard query', async (t) => {
    const { daemon, issuer } = await startWorld(t, { target: { name: 'sök "1" \\', labels: { 'team-name': 'a\\b' } } });
    const pager = await startReceiver(t);
    const alertmanager = await startAlertmanager(t, pager);
    const query = await startPrometheus(t, {
      global: { scrape_interval: '1s', evaluation_interval: '1s' },
      rule_files: [join(root, 'packaging/prometheus/*rules.yml')],
      alerting: { alertmanagers: [{ static_configs: [{ targets: [alertmanager.address] }] }] },
      scrape_configs: [{ job_name: 'mcpcanary', static_configs: [{ targets: [new URL(daemon.url).host] }] }],
    });
    const yields = (expression) =>
      until(`data from ${expression}`, async () => (await query(expression)).data?.result.length > 0);
    const traffic = { refused: 'vector(1)', total: 'vector(100)' };
    await daemon.reload({
      ...daemon.config,
      prometheus: { url: query.url },
      targets: [{ ...daemon.config.targets[0], traffic, objective: '99.9%' }],
    });
    await yields('mcpcanary_traffic_baseline_ratio and mcpcanary_users_success == 1');
    dropOldKey(issuer);
    await until('a page', () => pager.bodies().some(({ commonLabels }) => commonLabels.severity === 'critical'));
    assert.deepEqual(pager.bodies().at(-1).commonLabels, {
      alertname: 'McpcanaryIncident',
      cause: 'rotation_without_grace',
      issuer: issuer.url,
      severity: 'critical',
    });

    const { panels, annotations } = dashboard;
    const variables = {
      $__rate_interval: '1m',
      $label: 'label_team_name',
      $value: 'a.b',
      $target: '.*',
      $region: '.*',
    };
    const expressions = [...panels.flatMap(({ targets }) => targets), ...annotations.list].map(({ expr }) =>
      expr.replace(' or vector(0)', '').replace(/\$\w+/g, (name) => variables[name]),
    );
    assert.ok(expressions.length >= panels.length && panels.length > 0);
    for (const expression of expressions) await yields(expression);
    await yields('target:mcpcanary_users_failure:ratio_5m > 0');
    assert.deepEqual([await daemon.metric('probe_success'), await daemon.metric('users_success')], [1, 0]);

    const metrics = await daemon.metrics();
    await output('promtool', ['check', 'metrics'], { input: metrics });
    const mentioned = (file) => readFileSync(join(root, file), 'utf8').match(/mcpcanary_\w+/g);
    for (const name of mentioned('packaging/prometheus/health.rules.yml'))
      assert.ok(metrics.includes(`# TYPE ${name} `), name);
    const manual = readFileSync(join(root, 'docs/monitoring.md'), 'utf8');
    for (const [, name] of metrics.matchAll(/# TYPE mcpcanary_(\w+)/g))
      assert.ok(manual.includes(`\`${name}`), `${name} is not documented`);
  });

  test('the alertmanager receiver opens, escalates and resolves an alert', async (t) => {
    const alertmanager = await startAlertmanager(t, await startReceiver(t));
    const { issuer, server } = await startWorld(t, {
      config: { receivers: [{ type: 'alertmanager', url: alertmanager.url }] },
    });
    const shows = (severities) =>
      until(
        `the alerts [${severities}]`,
        async () => `${(await alertmanager.get('alerts')).map(({ labels }) => labels.severity)}` === severities,
      );
    await server.freezeKeys();
    issuer.editKeys = () => ({ keys: [] });
    await shows('warning');
    server.cachedKeys = undefined;
    await shows('critical');
    issuer.editKeys = undefined;
    await shows('');
  });

  for (const killed of [false, true]) {
    test(`two shards of two replicas give one notification${killed ? ', with one replica killed' : ''}`, async (t) => {
      const pager = await startReceiver(t);
      const gossip = [await freeAddress(), await freeAddress()];
      const cluster = (own, peer) => [
        `--cluster.listen-address=${own}`,
        `--cluster.advertise-address=${own}`,
        `--cluster.peer=${peer}`,
        '--cluster.peer-timeout=5s',
        '--cluster.gossip-interval=50ms',
      ];
      const nodes = [
        await startAlertmanager(t, pager, cluster(...gossip)),
        await startAlertmanager(t, pager, cluster(...gossip.toReversed())),
      ];
      const everyNode = (what, route, holds) =>
        until(what, async () => (await Promise.all(nodes.map((node) => node.get(route)))).every(holds));
      await everyNode(
        'a cluster of two',
        'status',
        ({ cluster: { status, peers } }) => status === 'ready' && peers.length === 2,
      );

      const { issuer, server, config } = await startPeers(t, { server: { flavour: 'stateless' } });
      config.defaults = { ...config.defaults, interval: '1s' };
      config.targets = [...'abcdefgh'].map((name) => ({ name, url: server.url, credential: 'main' }));
      config.receivers = nodes.map(({ url }, index) => ({ name: `node-${index}`, type: 'alertmanager', url }));
      const daemons = await Promise.all(
        [0, 0, 1, 1].map((index) => startDaemon(t, { ...config, shard: { index, count: 2 } })),
      );
      await Promise.all(daemons.map((daemon) => daemon.healthy()));
      const shares = await Promise.all(
        daemons.map(async (daemon) => (await daemon.api('targets')).targets.map(({ name }) => name).join('')),
      );
      assert.deepEqual(
        [shares[1], shares[3], [...shares[0], ...shares[2]].sort().join('')],
        [shares[0], shares[2], 'abcdefgh'],
      );
      if (killed) await daemons.shift().stop('SIGKILL');

      dropOldKey(issuer);
      await Promise.all(daemons.map((daemon) => daemon.onlyIncident('rotation_without_grace')));
      await everyNode('one alert', 'alerts', (alerts) => alerts.length === 1);
      await pager.received(1);
      // The second node sends only after the peer timeout, so its turn must have passed.
      await daemons[0].probes(7);
      assert.deepEqual(
        pager
          .bodies()
          .map(({ status, alerts }) => [status, alerts.map(({ labels }) => `${labels.severity} ${labels.cause}`)]),
        [['firing', ['critical rotation_without_grace']]],
      );
      restoreOldKey(issuer);
      await everyNode('no alert', 'alerts', (alerts) => alerts.length === 0);
    });
  }
});
