// An ack, a silence or a large group never keeps a page from the person on call.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { adminToken, send } from '../support/control.js';
import { startDaemon } from '../support/daemon.js';
import { startFleet, startGroup } from '../support/fleet.js';
import { reply } from '../support/net.js';
import { startPagerDuty } from '../support/pagerduty.js';
import { output } from '../support/processes.js';
import { behindNginx, startAlertmanager } from '../support/programs.js';
import { dropOldKey, fast, startReceiver, startWorld, suite, switchKey } from '../support/world.js';

const badGateway = (_n, response) => reply(response, 502);

const settled = (daemon) =>
  daemon.until('empty queues', async () => (await daemon.series('notifications_pending')).every((n) => n === 0));

const shows = (daemon, pager, alerts) =>
  daemon.until(`PagerDuty to show [${alerts}]`, () => `${pager.alerts()}` === `${alerts}`);

/** As the status page's button does. */
async function silenceIncident(daemon, incident) {
  const { status, body } = await send(daemon, 'POST', 'silences', { incident });
  assert.deepEqual([status, body.muted_incidents], [200, [incident]], body.error);
}

/** A key is gone while the server has it cached, which is a warning until `expireCaches` is called. */
async function startWithWarning(t, config) {
  const [every, grave] = [await startPagerDuty(t), await startPagerDuty(t)];
  const world = await startWorld(t, {
    config: { admin_token: adminToken, ...config },
    async prepare(peers) {
      peers.config.receivers.push(every.receiver('every'), grave.receiver('grave', { min_severity: 'critical' }));
      await peers.server.freezeKeys();
    },
  });
  world.issuer.editKeys = () => ({ keys: [] });
  await shows(world.daemon, every, ['triggered warning']);
  return { ...world, every, grave, expireCaches: () => (world.server.cachedKeys = undefined) };
}

suite('an ack', () => {
  test('of a warning ends when that turns critical, and every pager rings', async (t) => {
    const { daemon, issuer, hook, every, grave, expireCaches } = await startWithWarning(t, { reminder_interval: '1s' });
    await daemon.cli(['incidents', 'ack', '1']);
    await shows(daemon, every, ['acknowledged warning']);
    expireCaches();
    assert.equal((await daemon.incident({ severity: 'critical' })).acknowledged_at, null);
    await daemon.until('a reminder', () => hook.events().includes('reminder'));
    await settled(daemon);
    await daemon.restart('SIGKILL');
    await daemon.probes(3);
    assert.equal((await daemon.api('incidents/1')).acknowledged_at, null);
    assert.deepEqual([every.alerts(), grave.alerts()], [['triggered critical'], ['triggered critical']]);

    await daemon.cli(['incidents', 'ack', '1']);
    for (const pager of [every, grave]) await shows(daemon, pager, ['acknowledged critical']);
    issuer.editKeys = undefined;
    for (const pager of [every, grave]) await shows(daemon, pager, []);
    const critical = 'critical rotation_without_grace';
    assert.deepEqual(
      [every.rings, grave.rings, every.allClears],
      [['warning rotation_without_grace', critical], [critical], 1],
    );
  });

  test('is not needed for that: the alert may have been acknowledged in PagerDuty alone', async (t) => {
    const { daemon, every, expireCaches } = await startWithWarning(t);
    expireCaches();
    await shows(daemon, every, ['triggered critical']);
  });

  test('rings no pager for an escalation that ended while the pager was down', async (t) => {
    const { daemon, issuer, every, expireCaches } = await startWithWarning(t);
    every.intercept = (_request, response) => reply(response, 429);
    expireCaches();
    await daemon.incident({ severity: 'critical' });
    issuer.editKeys = undefined;
    await daemon.incident({ state: 'resolved' });
    await daemon.stop();
    every.intercept = undefined;
    await daemon.start();
    await shows(daemon, every, []);
    assert.equal(every.rings.length, 1);
  });

  test('of a group does not swallow the page of a target that merges into it', async (t) => {
    const [fleet, pager] = [await startGroup(t, 5), await startPagerDuty(t)];
    fleet.answer = (n, response) => n > 0 && reply(response, 502);
    const daemon = await startDaemon(t, { defaults: fast, targets: fleet.targets, receivers: [pager.receiver('p')] });
    const { id } = await daemon.incident({ scope: 'group' });
    await daemon.cli(['incidents', 'ack', `${id}`]);
    await shows(daemon, pager, ['acknowledged critical']);
    fleet.answer = (n, response) => reply(response, n > 0 ? 502 : 404);
    await shows(daemon, pager, ['acknowledged critical', 'triggered critical']);
    fleet.answer = badGateway;
    await daemon.incident({ merged_into: id });
    await daemon.probes(2);
    await settled(daemon);
    assert.deepEqual(pager.alerts(), ['triggered critical']);
  });
});

suite('a silence of an incident', () => {
  test('that is a warning does not mute it once it is critical', async (t) => {
    const { daemon, hook, every, grave, expireCaches } = await startWithWarning(t);
    await silenceIncident(daemon, 1);
    await daemon.restart();
    assert.equal((await daemon.api('incidents/1')).muted, true);
    expireCaches();
    for (const pager of [every, grave]) await shows(daemon, pager, ['triggered critical']);
    await hook.received(2);
    assert.deepEqual(hook.events(), ['opened', 'escalated']);
  });

  for (const count of [5, 1]) {
    test(`about a gateway does not mute a rotation that its ${count} targets meet next`, async (t) => {
      const pager = await startPagerDuty(t);
      const world = await startWorld(t, {
        config: { admin_token: adminToken, receivers: [pager.receiver('pager')] },
        server: { flavour: 'modern' },
        prepare({ config }) {
          config.targets = Array.from({ length: count }, (_, n) => ({ ...config.targets[0], name: `t${n}` }));
        },
      });
      const { daemon, issuer, server } = world;
      await switchKey(world);
      server.peer.intercept = badGateway;
      await daemon.until('all to fail', async () => (await daemon.series('incident_open')).length === count);
      await silenceIncident(daemon, (await daemon.incident({ scope: count > 1 ? 'group' : 'target' })).id);
      dropOldKey(issuer);
      server.peer.intercept = undefined;
      await daemon.until('the page', () => pager.rings.includes('critical rotation_without_grace'));
      await daemon.until('the end of the first', async () => (await daemon.metric('incidents')) === 1);
      // The end is queued only once it is stored, so the queues can be empty before it has been sent.
      await shows(daemon, pager, ['triggered critical']);
      await settled(daemon);
      assert.deepEqual(pager.alerts(), ['triggered critical']);
    });
  }

  test('of 51 staging targets mutes no production server, elsewhere or behind their gateway', async (t) => {
    const [gateway, apart, hook] = [await startGroup(t, 52), await startFleet(t, 1), await startReceiver(t)];
    const pager = await startPagerDuty(t);
    const production = { env: 'production' };
    for (const target of [gateway.targets[0], apart.targets[0]]) target.labels = production;
    gateway.answer = (n, response) => n > 0 && reply(response, 502);
    const daemon = await startDaemon(t, {
      admin_token: adminToken,
      defaults: { ...fast, interval: '500ms' },
      targets: [...gateway.targets, ...apart.targets],
      receivers: [{ type: 'webhook', url: hook.url, labels: production }, pager.receiver('pager')],
    });
    await daemon.until('51 members', async () => (await daemon.series('incident_open')).length === 51);
    const { id } = await daemon.incident({ scope: 'group' });
    assert.match(
      (await daemon.cli(['silence', 'add', '--incident', `${id}`])).stdout,
      /mutes incident \d+, 51 targets \(g1, .* and 46 more\), http_error until/,
    );
    await daemon.incident({ id, muted: true });
    apart.answer = badGateway;
    await hook.received(1);
    gateway.answer = badGateway;
    assert.deepEqual(
      (await hook.received(2)).map(({ incident }) => incident.targets.length),
      [1, 52],
    );
    await daemon.until('a ring for each', () => pager.rings.length === 3);
  });

  test('does not mute the next outage of its target, and cannot be made for one that is over', async (t) => {
    const [fleet, hook] = [await startFleet(t, 1), await startReceiver(t)];
    fleet.answer = badGateway;
    const receivers = [{ type: 'webhook', url: hook.url }];
    const daemon = await startDaemon(t, { admin_token: adminToken, defaults: fast, targets: fleet.targets, receivers });
    await hook.received(1);
    await silenceIncident(daemon, 1);
    fleet.answer = undefined;
    await hook.received(2);
    assert.equal((await send(daemon, 'POST', 'silences', { incident: 1 })).status, 400);
    fleet.answer = badGateway;
    await hook.received(3);
  });
});

suite('Alertmanager', () => {
  test("behind nginx's limit gets each of 2,000 members, again after a restart, and their ends", async (t) => {
    const [alertmanager, fleet] = [await startAlertmanager(t, await startReceiver(t)), await startGroup(t, 2000)];
    fleet.answer = badGateway;
    const daemon = await startDaemon(t, {
      defaults: { interval: '5s', timeout: '60s', failure_threshold: 1, success_threshold: 1 },
      targets: fleet.targets,
      receivers: [{ type: 'alertmanager', url: await behindNginx(t, alertmanager.url) }],
    });
    const ends = async () => {
      await daemon.until('a pause', () => daemon.metric('notifications_pending').then((pending) => pending === 0));
      assert.equal(await daemon.metric('notifications_failed_total'), 0, daemon.log.slice(-500));
      return (await alertmanager.get('alerts')).map(({ endsAt }) => Date.parse(endsAt));
    };
    await daemon.until('2,000 members', async () => (await daemon.series('incident_open')).length === 2000);
    await daemon.until('2,000 alerts', async () => (await ends()).length === 2000);
    await daemon.stop();
    const latest = Math.max(...(await alertmanager.get('alerts')).map(({ endsAt }) => Date.parse(endsAt)));
    await daemon.start();
    await daemon.until('a refresh of all', async () => (await ends()).filter((end) => end > latest).length === 2000);
    fleet.answer = undefined;
    await daemon.until('no alerts', async () => (await ends()).length === 0);
  });

  test('behind a far smaller limit gets them too', async (t) => {
    const [alertmanager, fleet] = [await startAlertmanager(t, await startReceiver(t)), await startGroup(t, 150)];
    fleet.answer = badGateway;
    const url = await behindNginx(t, alertmanager.url, 'client_max_body_size 32k;');
    const daemon = await startDaemon(t, {
      defaults: { ...fast, interval: '1s' },
      targets: fleet.targets,
      receivers: [{ type: 'alertmanager', url }],
    });
    await daemon.until('150 alerts', async () => (await alertmanager.get('alerts')).length === 150);
  });

  test('that was down while a group grew and shrank hears once of each member, as it is now', async (t) => {
    const [receiver, fleet] = [await startReceiver(t), await startGroup(t, 100)];
    let [broken, down] = [60, true];
    receiver.intercept = (_request, response) => down && reply(response, 429);
    fleet.answer = (n, response) => n < broken && reply(response, 502);
    const daemon = await startDaemon(t, {
      defaults: { ...fast, interval: '500ms' },
      targets: fleet.targets,
      receivers: [{ type: 'alertmanager', url: receiver.url }],
    });
    for (const count of [60, 100, 60, 100, 70]) {
      broken = count;
      await daemon.until(`${count} members`, async () => (await daemon.series('incident_open')).length === count);
    }
    await daemon.stop();
    const members = `SELECT count(*) FROM outbox, json_tree(detail) WHERE key GLOB 'g[0-9]*' AND path LIKE '%members'`;
    const stored = Number(await output('sqlite3', [daemon.database, members]));
    assert.ok(stored <= 200, `${stored} members are queued`);
    down = false;
    await settled(await daemon.start());
    const firing = receiver
      .bodies()
      .flat()
      .filter(({ endsAt }) => Date.parse(endsAt) > Date.now());
    assert.deepEqual(
      [...new Set(firing.map(({ labels }) => labels.target))].sort(),
      fleet.targets
        .slice(0, 70)
        .map(({ name }) => name)
        .sort(),
    );
  });
});
