// Alerts keep going out while very many targets fail. `./dev bench storm` plays the same at full size.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Webhook } from 'standardwebhooks';
import { Daemon, startDaemon } from '../support/daemon.js';
import { startFleet } from '../support/fleet.js';
import { reply } from '../support/net.js';
import { withFaults } from '../support/processes.js';
import { startAlertmanager } from '../support/programs.js';
import { dropOldKey, fast, startPeers, startReceiver, startWorld, suite } from '../support/world.js';

const unused = [{ url: 'http://127.0.0.1:1/mcp' }];

const openCount = (daemon, count) =>
  daemon.until(`${count} open incidents`, async () => (await daemon.metric('incidents')) === count);

suite('in a storm', () => {
  test('a real Alertmanager has its alerts refreshed while their wording keeps changing', async (t) => {
    const [alertmanager, fleet] = [await startAlertmanager(t, await startReceiver(t)), await startFleet(t, 60)];
    const turns = fleet.targets.map(() => 0);
    fleet.answer = (n, response) => reply(response, 502 + (turns[n]++ % 2));
    const daemon = await startDaemon(t, {
      defaults: { ...fast, interval: '500ms' },
      targets: fleet.targets,
      receivers: [{ type: 'alertmanager', url: alertmanager.url }],
    });
    const ends = async () => (await alertmanager.get('alerts')).map(({ endsAt }) => Date.parse(endsAt));
    const first = await daemon.until('60 alerts', async () => (await ends()).length === 60 && ends());
    await daemon.until('a refresh of all', async () => Math.min(...(await ends())) > Math.max(...first) + 10_000);
    assert.equal((await ends()).length, 60);
  });

  test('a pager hears of a rotation first and of nothing that is over, and a webhook of everything', async (t) => {
    const [fleet, pager] = [await startFleet(t, 40), await startReceiver(t)];
    const { issuer, hook, slack, config } = await startPeers(t);
    config.targets.push(...fleet.targets);
    config.receivers.push({ type: 'pagerduty', url: pager.url, routing_key: 'k'.repeat(32) });
    const daemon = await startDaemon(t, config);
    await daemon.healthy();
    const held = [];
    for (const receiver of [pager, hook, slack]) {
      receiver.intercept = () => new Promise((release) => held.push({ receiver, release: () => release(false) }));
    }
    fleet.answer = (n, response) => reply(response, 502);
    await openCount(daemon, 40);
    fleet.answer = undefined;
    await openCount(daemon, 0);
    dropOldKey(issuer);
    await daemon.incident({ cause: 'rotation_without_grace' });
    assert.ok(held.filter(({ receiver }) => receiver === hook).length >= 8);
    for (const receiver of [pager, hook, slack]) receiver.intercept = undefined;
    for (const { release } of held) release();

    await daemon.until('empty queues', async () =>
      (await daemon.series('notifications_pending')).every((n) => n === 0),
    );
    const triggers = pager.bodies().filter((body) => body.event_action === 'trigger');
    const causes = triggers.map(({ payload }) => payload.class);
    // The one that was in flight cannot be called back.
    assert.deepEqual([...new Set(causes.slice(1))], ['rotation_without_grace']);
    assert.ok(pager.requests.length <= 4);
    for (const { id, cause } of await daemon.incidents()) {
      const events = hook.bodies().flatMap(({ incident, event }) => (incident.id === id ? [event] : []));
      if (cause === 'http_error') assert.deepEqual(events, ['opened', 'resolved']);
    }
    assert.ok(slack.bodies().some(({ text }) => /^Resolved http_error \(\d+\)/m.test(text)));
  });

  test('the daemon goes on while nobody reads its log, and counts the lines that it drops', async (t) => {
    const [fleet, hook] = [await startFleet(t, 40), await startReceiver(t)];
    const daemon = await startDaemon(t, {
      log_level: 'debug',
      defaults: { ...fast, interval: '200ms' },
      targets: fleet.targets.map((target) => ({ ...target, name: target.name.padEnd(200, '-') })),
      receivers: [{ type: 'webhook', url: hook.url }],
    });
    const { child } = daemon.job;
    const dropped = () => daemon.metric('log_lines_dropped_total');
    child.stderr.pause();
    await daemon.until('dropped lines', dropped);
    child.stderr.resume();
    await daemon.until('the notice', () => /\d+ log lines were dropped/.test(daemon.log));

    child.stderr.pause();
    const before = await dropped();
    await daemon.until('more dropped lines', async () => (await dropped()) > before);
    fleet.answer = (n, response) => reply(response, 502);
    await hook.received(40);
    assert.equal((await daemon.get('/healthz')).status, 200);
    child.kill('SIGTERM');
    await daemon.until('its end', () => child.exitCode === 0);
    child.stderr.resume();
  });
});

suite('a receiver', () => {
  test('in chat that refuses the rich form gets a plain one, and Discord no link that it would refuse', async (t) => {
    const got = {};
    for (const type of ['slack', 'discord', 'teams', 'ntfy']) {
      const receiver = (got[type] = await startReceiver(t));
      receiver.intercept = (request, response) => !receiver.refused && (receiver.refused = reply(response, 400));
    }
    const discord = await startReceiver(t);
    const receivers = Object.entries(got).map(([type, { url }]) => ({
      name: type,
      type,
      url: `${url}/ops?auth=c2VjcmV0`,
    }));
    const daemon = new Daemon(t, {
      external_url: 'http://monitor01:9788',
      targets: unused,
      receivers: [...receivers, { name: 'rich', type: 'discord', url: discord.url }],
    });
    assert.equal((await daemon.cli(['test-alert'])).code, 0);
    for (const { requests } of Object.values(got)) {
      assert.match(requests[0].raw, /Test alert/);
      assert.doesNotMatch(requests[0].raw, /monitor01|blocks|embeds|actions/);
    }
    assert.deepEqual([got.ntfy.requests[0].path, got.ntfy.bodies()[0].topic], ['/?auth=c2VjcmV0', 'ops']);
    const [embed] = discord.bodies()[0].embeds;
    assert.ok(!embed.url && embed.fields.some(({ value }) => value.includes('monitor01')));
  });

  test('of Teams gets a blank line between the lines of a digest', async (t) => {
    const [fleet, teams] = [await startFleet(t, 12), await startReceiver(t)];
    fleet.answer = (n, response) => reply(response, n % 2 === 0 ? 502 : 429);
    const daemon = await startDaemon(t, {
      defaults: fast,
      targets: fleet.targets,
      receivers: [{ type: 'teams', url: teams.url }],
    });
    const texts = () => teams.bodies().map(({ attachments }) => attachments[0].content.body[1].text);
    assert.match(
      await daemon.until('a digest', () => texts().find((text) => text.includes('\n'))),
      /^[^\n]+\n\n[^\n]+$/,
    );
  });

  test('of webhooks can verify a secret without its prefix, decoded or as it is', async (t) => {
    const [hook, secret] = [await startReceiver(t), Buffer.from('a key of twenty-four bytes').toString('base64')];
    await new Daemon(t, { targets: unused, receivers: [{ type: 'webhook', url: hook.url, secret }] }).cli([
      'test-alert',
    ]);
    const [{ raw, headers }] = hook.requests;
    new Webhook(secret).verify(raw, headers);
    new Webhook(Buffer.from(secret), { format: 'raw' }).verify(raw, headers);
  });

  for (const seconds of [1, 3600, -3600]) {
    test(`Alertmanager fires and resolves when the monitor's clock is ${seconds} s ahead`, async (t) => {
      const [alertmanager, fleet] = [await startAlertmanager(t, await startReceiver(t)), await startFleet(t, 1)];
      const daemon = new Daemon(t, {
        defaults: fast,
        targets: fleet.targets,
        receivers: [{ type: 'alertmanager', url: alertmanager.url }],
      });
      daemon.env = withFaults({ CLOCK_STEP_FILE: daemon.file, CLOCK_STEP_SECONDS: `${seconds}` });
      await daemon.start();
      const firing = (count) =>
        daemon.until(`${count} alerts`, async () => (await alertmanager.get('alerts')).length === count);
      fleet.answer = (n, response) => reply(response, 502);
      await firing(1);
      fleet.answer = undefined;
      await firing(0);
    });
  }
});

test('refusals by reason are counted from zero', async (t) => {
  const { daemon, issuer } = await startWorld(t);
  assert.deepEqual(await daemon.series('rejections_by_reason_total'), Array(9).fill(0));
  dropOldKey(issuer);
  await daemon.until('a refusal', async () =>
    (await daemon.series('rejections_by_reason_total')).some((count) => count > 0),
  );
});
