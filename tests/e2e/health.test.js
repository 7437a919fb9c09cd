// One record of each target's health, which the API, the metrics and the report all read, and that outlasts a restart.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startDaemon, withoutFormat5 } from '../support/daemon.js';
import { startFleet, startGroup } from '../support/fleet.js';
import { startIssuer } from '../support/issuer.js';
import { reply } from '../support/net.js';
import { output } from '../support/processes.js';
import { startProxy } from '../support/programs.js';
import { startServer } from '../support/server.js';
import { credentialFor, dropOldKey, fast, startReceiver, startWorld, suite } from '../support/world.js';

const badGateway = (_n, response) => reply(response, 502);
const webhook = ({ url }) => [{ type: 'webhook', url }];

suite('health', () => {
  test('keeps its times through a restart while a target is down', async (t) => {
    const fleet = await startFleet(t, 1);
    const daemon = await startDaemon(t, { defaults: fast, targets: fleet.targets });
    await daemon.healthy();
    fleet.answer = badGateway;
    const { opened_at: opened } = await daemon.onlyIncident('http_error');
    const times = ({ state, state_since: since, last_healthy_at: healthy }) => [state, since, healthy];
    const before = times(await daemon.target());
    assert.ok(before[2] < before[1] && before[1] < opened, before.join());
    await daemon.restart('SIGKILL');
    await daemon.probes(2);
    assert.deepEqual(times(await daemon.target()), before);
  });

  test('counts the requests that fail, and not the probes, on the page and in the report', async (t) => {
    const fleet = await startFleet(t, 1);
    // A seeded generator, since a fixed rhythm would keep hitting one step of the probe.
    let state = 7;
    fleet.answer = (n, response) => (state = (state * 48271) % 2147483647) % 4 === 0 && badGateway(n, response);
    const daemon = await startDaemon(t, { defaults: { ...fast, interval: '100ms' }, targets: fleet.targets });
    await daemon.incident({ cause: 'intermittent_failure', severity: 'critical' });
    await daemon.probes(300);
    const [incident, ...others] = await daemon.incidents();
    const share = Number(/about (\d+)%/.exec(incident.summary)[1]);
    assert.ok(share > 14 && share < 36 && others.length === 0, incident.summary);
    assert.deepEqual([(await daemon.target()).state, await daemon.metric('users_success')], ['degraded', 0]);
    await daemon.until('the page and the report to agree', async () => {
      const [{ availability, uptime }] = (await daemon.api('report')).targets;
      const { history } = await daemon.api('target?name=t0&history=hour');
      const sum = (field) => history.reduce((total, rollup) => total + rollup[field], 0);
      const shown = 1 - sum('lost_seconds') / sum('observed_seconds');
      return Math.abs(shown - availability) < 1e-6 && Math.abs(availability - 0.75) < 0.12 && uptime < 0.3;
    });
  });

  test("is not up while users hold tokens of a dropped key, though the monitor's own has expired", async (t) => {
    const { daemon, issuer } = await startWorld(t, { issuer: { lifetime: 4 }, credential: { grace_period: '1h' } });
    dropOldKey(issuer);
    await daemon.incident({ cause: 'rotation_without_grace', severity: 'critical' });
    await daemon.until('the witness to expire', async () => (await daemon.target()).witnesses === 0);
    await daemon.probes(6);
    const { state, cause, users } = await daemon.target();
    assert.deepEqual([state, cause, users.older_key.served], ['degraded', 'rotation_without_grace', 'not_at_all']);
    assert.equal(await daemon.metric('users_success'), 0);
  });
});

suite('an alert', () => {
  test('says who is hit and who is at risk, with a command that works from afar and no thumbprint', async (t) => {
    let cached;
    const { daemon, issuer, slack } = await startWorld(t, {
      config: { external_url: 'https://canary.example.com/' },
      async prepare({ issuer: own, config }) {
        cached = await startServer(t, own);
        config.targets.push({ name: 'docs', url: cached.url, credential: 'main' });
      },
    });
    await cached.freezeKeys();
    const [{ thumbprint }] = (await daemon.api('keys')).keys;
    issuer.change({ published: ['old', 'new'] });
    await daemon.key('new', 'published');
    await cached.freezeKeys();
    dropOldKey(issuer);
    const first = JSON.stringify((await slack.received(1))[0]);
    assert.match(first, /Affected.{1,5}search.*At risk.{1,5}docs/);
    assert.match(first, /mcpcanary incidents 1 --server https:\/\/canary.example.com"/);
    assert.ok(thumbprint && !first.includes(thumbprint), first);
  });

  test('about a plain 502 says nothing of tokens, or of how long ago it was healthy', async (t) => {
    const { daemon, server } = await startWorld(t);
    server.peer.intercept = (_request, response) => reply(response, 502);
    const { summary, evidence } = await daemon.onlyIncident('http_error');
    assert.doesNotMatch([summary, ...evidence].join('\n'), /token|key|ago/i);
  });
});

suite('one page', () => {
  test('for six names at one address', async (t) => {
    const [fleet, other, hook] = [await startGroup(t, 6), await startFleet(t, 1), await startReceiver(t)];
    const address = new URL(fleet.targets[0].url).host;
    const named = fleet.targets.map((target, n) => ({ ...target, url: `http://n${n}.test/${n}`, connect_to: address }));
    const daemon = await startDaemon(t, {
      defaults: fast,
      targets: [...named, ...other.targets],
      receivers: webhook(hook),
    });
    await daemon.healthy();
    fleet.answer = (_n, response) => response.destroy();
    const { summary, targets } = await daemon.onlyIncident('connect_failure');
    assert.ok(summary.includes(`at the address ${address} fail alike`) && targets.length === 6, summary);
    assert.deepEqual(hook.events(), ['opened']);
  });

  test("for the monitor's own proxy, which it names without its password", async (t) => {
    const [fleet, proxy, hook] = [await startFleet(t, 10, 't', 1), await startProxy(t), await startReceiver(t)];
    const targets = fleet.targets.map((target) => ({ ...target, proxy: proxy.url.replace('//', '//ana:a-password@') }));
    const daemon = await startDaemon(t, { defaults: fast, targets, receivers: webhook(hook) });
    await daemon.healthy();
    await proxy.stop();
    const { summary } = await daemon.onlyIncident('monitor_connectivity');
    assert.ok(summary.includes(`its proxy ${new URL(proxy.url).host}`), summary);
    assert.deepEqual(hook.events(), ['opened']);
    assert.ok(!hook.requests[0].raw.includes('a-password'));
  });

  test('for each server that fails after a reload has made one issuer of two with open groups', async (t) => {
    const issuer = await startIssuer(t, { format: 'opaque' });
    const servers = await Promise.all([0, 1, 2, 3].map(() => startServer(t, issuer)));
    for (const server of servers) server.verify = (token) => server.introspect(token);
    const second = credentialFor(issuer, { jwks_url: `${issuer.url}/jwks?copy` });
    const config = {
      defaults: fast,
      credentials: { first: credentialFor(issuer, { jwks_url: `${issuer.url}/jwks` }), second },
      targets: servers.map(({ url }, n) => ({ name: `s${n}`, url, credential: n < 2 ? 'first' : 'second' })),
    };
    const daemon = await startDaemon(t, config);
    await daemon.healthy();
    issuer.break('/token/introspection', 503);
    const open = async () => (await daemon.incidents()).filter(({ state }) => state === 'open');
    await daemon.until('two groups', async () => (await open()).filter(({ scope }) => scope === 'group').length === 2);
    second.jwks_url = `${issuer.url}/jwks`;
    await daemon.reload(config);
    await daemon.until('one group', async () => (await open()).length === 1);
    for (const server of servers.slice(2)) server.peer.intercept = (_request, response) => reply(response, 502);
    await daemon.until(
      'their own incidents',
      async () => (await open()).filter(({ cause }) => cause === 'http_error').length === 2,
    );
    assert.doesNotMatch(daemon.log, /map::at/);
  });
});

suite('an upgrade', () => {
  test('keeps the ids of open incidents, announces none again, and ends each at its repair', async (t) => {
    const [group, single] = [await startGroup(t, 3), await startFleet(t, 1)];
    const { daemon, issuer, hook } = await startWorld(t, {
      prepare: ({ config }) => config.targets.push(...group.targets, ...single.targets),
    });
    group.answer = single.answer = badGateway;
    dropOldKey(issuer);
    await daemon.until('three incidents', async () => (await daemon.metric('incidents')) === 3);
    await daemon.probes(6);
    await daemon.until('empty queues', async () =>
      (await daemon.series('notifications_pending')).every((n) => n === 0),
    );
    await daemon.stop();
    const told = hook.requests.length;
    const asFormat1 = 'DROP TABLE faults; ALTER TABLE rollups DROP COLUMN lost_ms; PRAGMA user_version = 1';
    await output('sqlite3', [daemon.database, withoutFormat5, asFormat1]);
    await daemon.start();
    await daemon.probes(8);
    const states = async () => (await daemon.incidents()).map(({ state }) => state).join();
    assert.deepEqual([await states(), hook.requests.length], ['open,open,open', told]);
    group.answer = single.answer = undefined;
    issuer.change({ published: ['old', 'new'] });
    await daemon.until('their ends', async () => (await states()) === 'resolved,resolved,resolved');
  });
});
