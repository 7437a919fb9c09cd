// The faults of tests/e2e/paging.test.js and waiting.test.js, at full size.
import { rmSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { startFleet } from '../support/fleet.js';
import { reply } from '../support/net.js';
import { startPagerDuty } from '../support/pagerduty.js';
import { folder, withFaults, write } from '../support/processes.js';
import { behindNginx, startAlertmanager } from '../support/programs.js';
import { signInStacks } from '../support/sign_in.js';
import { until } from '../support/wait.js';
import { credentialFor, startPeers, startReceiver } from '../support/world.js';
import { manyTargets, peakOf, report, slowestHealthCheck, staged, startFastServer, startMeasured } from './stage.js';

const size = 10_000;
const patience = 600_000;

/** Servers that have nothing to do with the fault. `breakNext` gives the seconds until `heard(name)` is true. */
async function startBystanders(t) {
  const fleet = await startFleet(t, 60, 'bystander', 1);
  let broken = 0;
  fleet.answer = (n, response) => n < broken && reply(response, 502);
  return {
    targets: fleet.targets.map((target) => ({ ...target, interval: '1s', failure_threshold: 1 })),
    async breakNext(heard) {
      const [{ name }, began] = [fleet.targets[broken++], performance.now()];
      await until(`the page about ${name}`, () => heard(name), patience);
      return (performance.now() - began) / 1000;
    },
  };
}

const longest = (seconds) => `${Math.max(...seconds).toFixed(1)} s of ${seconds.length} pages`;

/** Alertmanager is down while the group forms. It is back either before the group recovers, or only after that. */
async function largeGroup(t, backInTime) {
  const [server, bystanders] = [await startFastServer(t, { fragile: true }), await startBystanders(t)];
  const [pager, hook, state] = [await startPagerDuty(t), await startReceiver(t), folder(t)];
  const alertmanager = await startAlertmanager(t, await startReceiver(t), undefined, [], '1h');
  const outage = write(state, 'down', '');
  const url = await behindNginx(t, alertmanager.url, `if (-f ${outage}) { return 503; }`);
  const daemon = await startMeasured(t, {
    targets: [...bystanders.targets, ...manyTargets(size, `${server.http}/mcp`, { labels: { env: 'production' } })],
    receivers: [{ name: 'am', type: 'alertmanager', url }, pager.receiver('pager'), { type: 'webhook', url: hook.url }],
  });
  const status = async () => (await daemon.api('status')).receivers.find(({ name }) => name === 'am');
  const delays = { pager: [], alertmanager: [] };
  let mostPending = 0;
  async function untilMembers(count) {
    for (;;) {
      const members = (await daemon.metrics()).match(/^mcpcanary_incident_open\{.*target="mcp-/gm)?.length ?? 0;
      mostPending = Math.max(mostPending, (await status()).pending);
      if (members === count) return;
      const rings = pager.rings.length;
      const heard = (name) =>
        pager.rings.length > rings && hook.bodies().some(({ incident }) => incident.targets[0] === name);
      delays.pager.push(await bystanders.breakNext(heard));
      await pause(10_000);
    }
  }
  const firing = async (filter) => (await alertmanager.get(`alerts?${new URLSearchParams({ filter })}`)).length;
  async function comeBack() {
    rmSync(outage);
    await until('the next try', async () => !(await status()).last_error, patience);
    do delays.alertmanager.push(await bystanders.breakNext((name) => firing(`target="${name}"`)));
    while ((await status()).pending > 0);
  }
  async function play() {
    await until('the first round', async () => (await daemon.api('status')).targets.unknown === 0, patience);
    const fault = write(server.state, 'down', '');
    await untilMembers(size);
    if (backInTime) await comeBack();
    // Reading so many alerts would hold this process up, and pass for a stall of the daemon.
    const atWorst = /^alertmanager_alerts\{state="active"\} (\d+)/m.exec(
      await (await fetch(`${alertmanager.url}/metrics`)).text(),
    )[1];
    rmSync(fault);
    await untilMembers(0);
    if (!backInTime) await comeBack();
    await until('an empty queue', async () => (await status()).pending === 0, patience);
    report(
      '  alerts at the worst (with the bystanders), and of the group at the end',
      `${atWorst}, ${await firing('env="production"')}`,
    );
  }
  report(`10,000 targets fail as one group; Alertmanager is back ${backInTime ? 'before' : 'after'} they recover`, '');
  report(
    '  slowest /healthz, peak RSS',
    `${await slowestHealthCheck(daemon, play())}, ${peakOf(daemon)}`,
    '250 ms, 300 MiB',
  );
  report('  from an unrelated outage to PagerDuty, at most', longest(delays.pager), '5 s');
  report('  the same to Alertmanager, behind its backlog', longest(delays.alertmanager), '5 s');
  report('  longest queue, and notifications given up', `${mostPending}, ${(await status()).failed}`);
}

export async function group() {
  for (const backInTime of [true, false]) await staged((t) => largeGroup(t, backInTime));
}

async function slowDisk(t) {
  const { issuer, server, config } = await startPeers(t, { server: { flavour: 'modern' } });
  const directory = folder(t);
  config.defaults = { interval: '5s' };
  for (let n = 0; n < 50; n++) {
    const file = write(directory, `refresh${n}`, await issuer.refreshToken(server.url));
    const keys = { type: 'refresh_token', refresh_token_file: file, mint_interval: '5s', jwks_interval: undefined };
    config.credentials[`c${n}`] = credentialFor(issuer, keys);
    config.targets.push({ name: `t${n}`, url: server.url, credential: `c${n}` });
  }
  const daemon = await startMeasured(t, config, withFaults({ SYNC_DELAY_MS: 100 }));
  await daemon.healthy();
  const slowest = await slowestHealthCheck(daemon, pause(30_000));
  const syncs = daemon.log.split('listens on')[1].match(/waits for the disk/g)?.length ?? 0;
  report('50 rotating refresh tokens, fsync 100 ms late: slowest /healthz', slowest);
  report(
    '  tokens, syncs on the loop, incidents',
    `${issuer.tokens.length}, ${syncs}, ${(await daemon.incidents()).length}`,
  );
}

async function slowLoginPage(t) {
  const [{ issuer, server }, bystanders] = [await signInStacks["the SDK's issuer"](t), await startBystanders(t)];
  const hook = await startReceiver(t);
  issuer.peer.intercept = ({ url }) => url.startsWith('/authorize');
  const portals = Array.from({ length: 2500 }, (_, n) => ({ name: `portal${n}`, url: server.url, sign_in: true }));
  await startMeasured(t, {
    defaults: { timeout: '60s' },
    targets: [...bystanders.targets, ...portals],
    receivers: [{ type: 'webhook', url: hook.url }],
  });
  const delays = [];
  for (let page = 0; page < 8; page++, await pause(5000))
    delays.push(
      await bystanders.breakNext((name) => hook.bodies().some(({ incident }) => incident.targets[0] === name)),
    );
  report('2,500 sign-ins wait for a login page: from another outage to its page', longest(delays), '5 s');
}

export async function waits() {
  for (const part of [slowDisk, slowLoginPage]) await staged(part);
}
