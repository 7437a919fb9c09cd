// Five teams and two regions, set up as docs/company.md describes, with a real Prometheus and real Alertmanagers.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { parse } from 'yaml';
import { startDaemon } from '../support/daemon.js';
import { startIssuer } from '../support/issuer.js';
import { read } from '../support/manual.js';
import { reply } from '../support/net.js';
import { folder, root, write } from '../support/processes.js';
import { startAlertmanagerWith, startPrometheus, startProxy } from '../support/programs.js';
import { startServer } from '../support/server.js';
import { until } from '../support/wait.js';
import { credentialFor, startReceiver } from '../support/world.js';

const teams = ['search', 'billing', 'docs', 'ml', 'pay'];

/** Each team has a pager and a chat, and only search has chosen to hear of what puts it at risk. */
async function startRouting(t) {
  const people = await startReceiver(t);
  const routes = [
    { matchers: ['team="search"', 'at_risk="true"'], receiver: 'search-chat' },
    ...[...teams, 'identity', 'platform'].flatMap((team) => [
      { matchers: [`team="${team}"`, 'severity="critical"'], receiver: `${team}-pager` },
      { matchers: [`team="${team}"`, 'at_risk=""'], receiver: `${team}-chat` },
    ]),
  ];
  const { group_by } = parse(read('packaging/prometheus/alertmanager.yml')).route;
  const names = new Set(['unrouted', ...routes.map(({ receiver }) => receiver)]);
  const alertmanager = await startAlertmanagerWith(t, {
    route: {
      receiver: 'unrouted',
      group_by,
      group_wait: '10s',
      group_interval: '1s',
      routes: [...routes, { matchers: ['at_risk="true"'], receiver: 'nobody' }],
    },
    receivers: [
      ...[...names].map((name) => ({ name, webhook_configs: [{ url: people.url, send_resolved: false }] })),
      { name: 'nobody' },
    ],
  });
  const told = ({ receiver, commonLabels, alerts }) =>
    [receiver, commonLabels.cause, ...alerts.flatMap(({ labels }) => labels.region ?? []).sort()].join(' ');
  return {
    ...alertmanager,
    people,
    notifications: () => people.bodies().map(told).sort(),
    firing: async (cause) => (await alertmanager.get('alerts')).filter(({ labels }) => labels.cause === cause),
  };
}

test('in a company of five teams and two regions, each fault reaches the right people once', async (t) => {
  const issuer = await startIssuer(t);
  const files = folder(t);
  const servers = {};
  const teamFile = (team, keys = '') =>
    write(
      files,
      `${team}.yaml`,
      `defaults: {labels: {team: ${team}}, credential: shared, objective: 99.9%}
targets:
  - {name: ${team}, url: "${servers[team].url}", runbook_url: "https://wiki.example.com/${team}#down"${keys}}`,
    );
  for (const team of teams) {
    servers[team] = await startServer(t, issuer, { flavour: 'stateless' });
    teamFile(team);
  }
  // The daemons tell one Alertmanager themselves. Prometheus tells the other, once the regions agree.
  const [direct, agreed] = [await startRouting(t), await startRouting(t)];
  const proxies = { eu: await startProxy(t), us: await startProxy(t) };
  const [eu, us] = await Promise.all(
    Object.entries(proxies).map(([region, proxy]) =>
      startDaemon(t, {
        region,
        include: join(files, '*.yaml'),
        metric_labels: ['team'],
        monitor_labels: { team: 'platform' },
        defaults: { interval: '1s', timeout: '20s', proxy: proxy.url },
        credentials: {
          shared: credentialFor(issuer, { labels: { team: 'identity' }, jwks_interval: '1s', mint_interval: '3s' }),
        },
        receivers: [{ type: 'alertmanager', url: direct.url, proxy: 'off', route_by: ['team'], at_risk: true }],
      }),
    ),
  );
  const query = await startPrometheus(t, {
    global: { scrape_interval: '1s', evaluation_interval: '1s' },
    rule_files: ['health', 'regions', 'objective'].map((name) => join(root, `packaging/prometheus/${name}.rules.yml`)),
    alerting: { alertmanagers: [{ static_configs: [{ targets: [agreed.address] }] }] },
    scrape_configs: [
      { job_name: 'mcpcanary', static_configs: [{ targets: [eu, us].map(({ url }) => new URL(url).host) }] },
    ],
  });
  const series = async (expression) => (await query(expression)).data.result.map(({ metric }) => metric);
  await until('both regions in Prometheus', async () => (await series('mcpcanary_users_success == 1')).length === 10);

  const expected = { direct: [], agreed: [] };
  async function expectMore(more) {
    for (const [name, routing] of Object.entries({ direct, agreed })) {
      expected[name].push(...more[name]);
      await eu.until(`notifications by way of ${name}`, () => routing.notifications().length >= expected[name].length);
      assert.deepEqual(routing.notifications(), expected[name].sort());
    }
  }
  const allQuiet = () =>
    eu.until('no alert', async () => (await direct.get('alerts')).length + (await agreed.get('alerts')).length === 0);

  await t.test("a team's broken file, while its server is down", async () => {
    teamFile('billing', ', intervall: 5s');
    await Promise.all([eu, us].map((daemon) => daemon.incident({ cause: 'config_broken' })));
    servers.billing.peer.intercept = (_request, response) => reply(response, 502);
    await expectMore({
      direct: ['billing-chat config_broken eu us', 'billing-pager http_error eu us'],
      agreed: ['billing-chat config_broken', 'billing-pager http_error'],
    });
    assert.match(
      (await direct.firing('config_broken'))[0].annotations.summary,
      /billing\.yaml:3: .*did you mean 'interval'/,
    );
    assert.equal(
      (await direct.firing('http_error'))[0].annotations.runbook_url,
      'https://wiki.example.com/billing#down',
    );
    const burning = await series('target:mcpcanary_users_failure:ratio_5m > target:mcpcanary_error_budget:ratio');
    assert.deepEqual(
      burning.map(({ target, team }) => [target, team]),
      [['billing', 'billing']],
    );
    teamFile('billing');
  });

  await t.test("one region's recovery leaves the other's alert firing", async () => {
    const fromEu = await startServer(t, undefined, { flavour: 'stateless' });
    const healed = { name: 'billing', url: fromEu.url, labels: { team: 'billing' } };
    const others = teams.filter((team) => team !== 'billing').map((team) => join(files, `${team}.yaml`));
    const usual = eu.config;
    await eu.reload({ ...usual, include: others, targets: [healed] });
    await eu.incident({ cause: 'http_error', state: 'resolved' });
    await until(
      'one region left',
      async () => `${(await direct.firing('http_error')).map(({ labels }) => labels.region)}` === 'us',
    );
    await until(
      'Prometheus to see that',
      async () => (await series('region:mcpcanary_incident_open:max{target="billing"}')).length === 1,
    );
    await us.probes(3);
    assert.equal((await agreed.firing('http_error')).length, 1);
    servers.billing.peer.intercept = undefined;
    await eu.reload(usual);
    await allQuiet();
  });

  await t.test("a shared credential's fault", async () => {
    issuer.break('/token', 401, { error: 'invalid_client' });
    await expectMore({
      direct: ['identity-pager credentials_rejected eu us', 'search-chat credentials_rejected eu us'],
      agreed: ['identity-pager credentials_rejected'],
    });
    issuer.repair();
    await allQuiet();
  });

  await t.test("one region's dead proxy", async () => {
    await proxies.eu.stop();
    await expectMore({
      direct: ['platform-pager monitor_connectivity eu', 'search-chat monitor_connectivity eu'],
      agreed: ['platform-pager monitor_connectivity eu'],
    });
    await us.probes(12);
    await expectMore({ direct: [], agreed: [] });
  });
});
