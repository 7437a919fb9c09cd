// Real users, and what counts their requests.
import assert from 'node:assert/strict';
import { setTimeout as pause } from 'node:timers/promises';
import { Client } from '@modelcontextprotocol/sdk/client/index.js';
import { StreamableHTTPClientTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js';
import { listen, reply } from './net.js';
import { startPrometheus } from './programs.js';
import { onExit, until } from './wait.js';

/** An official client that lists the tools ten times a second, whatever the answer. */
export async function startUser(t, url, token) {
  const client = new Client({ name: 'user', version: '1' });
  const requestInit = { headers: { authorization: `Bearer ${token}` } };
  await client.connect(new StreamableHTTPClientTransport(new URL(url), { requestInit }));
  let leaving = false;
  const calling = (async () => {
    while (!leaving) await Promise.all([client.listTools().catch(() => {}), pause(100)]);
  })();
  onExit(t, () => ((leaving = true), calling));
}

export function scrape(t, address) {
  const job = { job_name: 'gateway', static_configs: [{ targets: [address] }] };
  return startPrometheus(t, { global: { scrape_interval: '1s' }, scrape_configs: [job] });
}

/** Counts a server's answers under each preset's names, as its gateway would. Gives the Prometheus that scrapes that. */
export async function countAnswers(t, server, service) {
  const counts = new Map();
  server.peer.intercept = (_request, response) =>
    void response.on('finish', () => counts.set(response.statusCode, (counts.get(response.statusCode) ?? 0) + 1));
  const name = JSON.stringify(service);
  const lines = ([status, count]) => [
    `traefik_service_requests_total{service=${name},code="${status}"} ${count}`,
    ...['source', 'destination'].map(
      (side) =>
        `istio_requests_total{destination_service=${name},reporter="${side}",response_code="${status}"} ${count}`,
    ),
    `http_server_request_duration_seconds_count{service_name=${name},http_response_status_code="${status}"} ${count}`,
  ];
  const exporter = await listen(t, (_request, response) =>
    reply(response, 200, `${[...counts].flatMap(lines).join('\n')}\n`),
  );
  return scrape(t, exporter.address);
}

export function learnt(daemon) {
  return daemon.until('a baseline', async () =>
    (await daemon.api('targets')).targets.every(({ traffic }) => typeof traffic?.baseline_share === 'number'),
  );
}

/** Two of three users hold tokens of a key that never signs the monitor's. Call it before the daemon starts. */
export async function startUsersOfAnotherKey(t, { issuer, server }, url = server.url) {
  issuer.change({ published: ['old', 'ec-users'], signing: 'ec-users' });
  const token = await issuer.mint(server.url);
  issuer.change({ signing: 'old' });
  await server.freezeKeys();
  for (const held of [token, token, await issuer.mint(server.url)]) await startUser(t, url, held);
}

async function nextScrape(prometheus) {
  const scrapedAt = async () =>
    (await (await fetch(`${prometheus.url}/api/v1/query?query=timestamp(up)`)).json()).data.result[0].value[1];
  const last = await scrapedAt();
  await until('the next scrape', async () => (await scrapedAt()) !== last);
}

/** Removes that key, expects one alert that names it and the share, and publishes it again. */
export async function strandThoseUsers({ issuer, server, slack, daemon, config }, whileOpen) {
  await learnt(daemon);
  await daemon.quiet();
  issuer.change({ published: ['old'] });
  // A reading from half before the refusals and half after them is only a warning, with the critical alert to follow.
  await nextScrape(config.prometheus);
  await server.freezeKeys();
  const [{ text }] = await slack.received(1);
  assert.match(
    text,
    /^Critical: rotation_without_grace.*\n.* \d+% of requests are refused \(\d+ a minute\), up from \d.*likely.*Key ec-users left/,
  );
  const { impact, kid, targets } = await daemon.onlyIncident('rotation_without_grace');
  assert.deepEqual(
    [kid, targets, impact.baseline_share < 0.05, impact.refused_per_second > 0],
    ['ec-users', ['search'], true, true],
  );
  await daemon.until(
    'a share of two thirds',
    async () => Math.abs((await daemon.incidents())[0].impact.refused_share - 2 / 3) < 0.15,
  );
  assert.deepEqual([await daemon.metric('probe_success'), await daemon.metric('users_success')], [1, 0]);
  await whileOpen?.();
  assert.equal(slack.requests.length, 1);

  issuer.change({ published: ['old', 'ec-users'] });
  await server.freezeKeys();
  await until('the all-clear', () => slack.bodies().at(-1).text.startsWith('Resolved'));
  assert.match(JSON.stringify(slack.bodies()[1].blocks), /At worst \d+% of requests were refused/);
}
