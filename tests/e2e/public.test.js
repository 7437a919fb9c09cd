// The page for customers.
import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';
import { inspect, launchChromium, phone } from '../support/browser.js';
import { adminToken, send } from '../support/control.js';
import { Daemon, startDaemon } from '../support/daemon.js';
import { startFleet } from '../support/fleet.js';
import { startIssuer } from '../support/issuer.js';
import { reply } from '../support/net.js';
import { output, write } from '../support/processes.js';
import { startProxy } from '../support/programs.js';
import { startServer } from '../support/server.js';
import { onExit } from '../support/wait.js';
import { credentialFor, fast, suite } from '../support/world.js';

const listen = '127.0.0.1:0';

/** Waits until the status passes the test. */
const shows = (daemon, what, holds) =>
  daemon.until(what, async () => {
    const response = await fetch(`${daemon.publicUrl}/status.json`);
    const status = response.ok && (await response.json());
    return status && holds(status) && status;
  });
const states = ({ services }) => `${services.map(({ state }) => state)}`;

async function whole(url, options) {
  const response = await fetch(url, options);
  return `${response.status}\n${[...response.headers].join('\n')}\n${await response.text()}`;
}

suite('the page for customers', () => {
  let browser;
  before(async () => {
    browser = await launchChromium();
  });
  after(() => browser.close());

  async function visit(t, url, options) {
    const page = await browser.newPage({ viewport: { width: 1000, height: 800 }, ...options });
    onExit(t, () => page.close());
    await page.goto(url);
    return page;
  }

  test('shows an outage and its end, and nothing that is private', async (t) => {
    const marker = 'zq7secret';
    const issuer = await startIssuer(t, { published: [marker], signing: marker });
    const [search, hidden] = [await startServer(t, issuer), await startServer(t, issuer)];
    const unguarded = await startServer(t, issuer, { guards: () => false, tools: { [marker]: () => marker } });
    const unnamed = await startServer(t);
    const own = { credential: marker, labels: { [marker]: marker }, runbook_url: `https://${marker}.example.com` };
    const daemon = new Daemon(t, {
      public: { listen, title: 'Acme <status> & "more"' },
      region: marker,
      admin_token: adminToken,
      external_url: `https://${marker}.example.com`,
      include: `${marker}.yaml`,
      defaults: fast,
      credentials: { [marker]: credentialFor(issuer, { labels: { team: marker } }) },
      targets: [
        { name: `${marker}-search`, url: search.url, public: 'Search for customers', ...own },
        { name: 'files', url: unguarded.url, public: true, expect_auth: true, ...own },
        { url: `${unnamed.url}?${marker}`, public: true },
        { name: `${marker}-hidden`, url: hidden.url, ...own },
      ],
      maintenance: [{ start: '00:00', duration: '1d', targets: [`${marker}-hidden`] }],
    });
    write(daemon.folder, `${marker}.yaml`, `${marker}: 1`);
    await daemon.start();
    await daemon.incident({ cause: 'auth_not_enforced' });
    await daemon.incident({ cause: 'config_broken' });
    hidden.peer.intercept = (_request, response) => reply(response, 500, marker);
    await daemon.incident({ cause: 'http_error' });
    const calm = await shows(daemon, 'some history', ({ services }) =>
      services.every(({ availability }) => availability),
    );
    assert.deepEqual([calm.state, calm.incidents, calm.maintenance], ['operational', [], []]);
    assert.deepEqual(
      calm.services.map(({ name, availability, days }) => [name, availability, days.length]),
      [
        ['Search for customers', 1, 90],
        ['files', 1, 90],
        ['MCP server', 1, 90],
      ],
    );

    const secrets = [marker, '127.', 'http_error', 'auth_not', 'config_broken', '502', 'mcpcanary'];
    const paths = [
      '/',
      '/status.json',
      '/feed.xml',
      '/style.css',
      '/icon.svg',
      ...calm.services.map(({ badge }) => `/${badge}`),
    ];
    async function assertNothingPrivate() {
      for (const path of paths) {
        const text = await whole(daemon.publicUrl + path);
        assert.match(text, /^200/, path);
        // Times, sizes and ids may hold the digits of a status by chance.
        const words = text.replace(/[\d.]*502[\da-f.]+|[\da-f.,]+502|[-"]502[-"]/g, '');
        assert.deepEqual(
          secrets.filter((secret) => (secret === '502' ? words : text).includes(secret)),
          [],
          path,
        );
      }
    }

    search.peer.intercept = (_request, response) => reply(response, 502, marker, { server: marker });
    await shows(daemon, 'the outage', (status) => states(status) === 'outage,operational,operational');
    const [{ id }] = await daemon.incidents();
    for (const route of [`incidents/${id}/ack`, 'silences'])
      assert.equal((await send(daemon, 'POST', route, { by: marker, comment: marker })).status, 200);
    await daemon.probes(8);
    await assertNothingPrivate();
    const page = await visit(t, daemon.publicUrl, { javaScriptEnabled: false });
    assert.equal(await page.title(), 'Acme <status> & "more"');
    assert.match(
      await page.locator('main').innerText(),
      /Some services are unavailable[^]*Outage: Search for customers\s+Ongoing\s+Requests have been failing since/,
    );
    assert.ok(!(await page.content()).includes(marker));
    assert.match(await whole(`${daemon.publicUrl}/badge/${marker}-search.svg`), /Search for customers: outage/);

    search.peer.intercept = undefined;
    const { incidents } = await shows(daemon, 'its end', (status) => status.incidents[0]?.progress === 'resolved');
    assert.deepEqual(
      incidents.map(({ state, services }) => [state, services]),
      [['outage', ['Search for customers']]],
    );
    await assertNothingPrivate();
    const feed = await (await fetch(`${daemon.publicUrl}/feed.xml`)).text();
    const parser = await visit(t, 'about:blank');
    assert.deepEqual(
      await parser.evaluate(
        (text) =>
          [...new DOMParser().parseFromString(text, 'text/xml').querySelectorAll('title, parsererror')].map(
            (node) => node.textContent,
          ),
        feed,
      ),
      ['Acme <status> & "more"', 'Resolved. Outage: Search for customers'],
    );

    const unknown = await whole(`${daemon.publicUrl}/badge/nothing.svg`);
    assert.match(unknown, /^404/);
    const byAddress = (await daemon.api('targets')).targets[2].name;
    const closed = [
      `/badge/${marker}-hidden.svg`,
      `/badge/${encodeURIComponent(byAddress)}.svg`,
      '/metrics',
      '/api/v1/targets',
      '/docs/causes.md',
      '/app.js',
      '/healthz',
    ];
    const headers = { authorization: `Bearer ${adminToken}` };
    for (const path of closed) assert.equal(await whole(daemon.publicUrl + path, { headers }), unknown, path);
    assert.match(await whole(`${daemon.publicUrl}/api/v1/silences`, { method: 'POST', headers, body: '{}' }), /^405/);
    assert.equal((await daemon.get('/status.json')).status, 404);
  });

  test('shows 90 days and maintenance, in light and dark and on a phone', async (t) => {
    const fleet = await startFleet(t, 3);
    const titles = ['Search', 'Documents and files', 'Billing'];
    const inHours = (hours) => new Date(Date.now() + hours * 3_600_000).toISOString().slice(11, 16);
    const config = {
      public: { listen, title: 'Acme status' },
      defaults: fast,
      targets: fleet.targets.map((target, n) => ({ ...target, public: titles[n] })),
      maintenance: [
        { start: inHours(-1), duration: '2h', targets: ['t2'] },
        { start: inHours(5), duration: '30m', targets: ['t1'] },
      ],
    };
    const daemon = await startDaemon(t, config);
    const day = 86_400_000;
    const rows = [0, 1, 2].flatMap((n) =>
      Array.from({ length: n === 2 ? 40 : 89 }, (_, ago) => {
        const lost = { 11: 7_200_000, 30: 600_000 }[(ago + 7 * n) % 47] ?? 0;
        return `(${day}, 't${n}', ${(Math.floor(Date.now() / day) - ago - 1) * day}, 0, 0, 0, 0, 0, ${day - lost}, ${lost}, ${lost})`;
      }),
    );
    const columns = 'span, target, start, up, degraded, down, latency_sum, latency_max, up_ms, down_ms, lost_ms';
    await output('sqlite3', [
      '-cmd',
      '.timeout 60000',
      daemon.database,
      `REPLACE INTO rollups (${columns}) VALUES ${rows}`,
    ]);
    fleet.answer = (n, response) => n !== 1 && reply(response, 502 + n);
    const status = await shows(
      daemon,
      'the outage',
      (it) => states(it) === 'outage,operational,maintenance' && it.services[0].days[1].availability,
    );
    assert.deepEqual(
      status.incidents.map(({ services }) => services),
      [['Search']],
    );
    assert.deepEqual(
      status.maintenance.map(({ progress, services }) => `${progress} ${services}`),
      ['scheduled Billing', 'scheduled Documents and files', 'ongoing Billing'],
    );
    const backgrounds = new Set();
    for (const [name, options] of Object.entries({
      light: {},
      dark: { colorScheme: 'dark' },
      phone,
      'phone-dark': { ...phone, colorScheme: 'dark' },
    })) {
      const page = await visit(t, daemon.publicUrl, options);
      assert.equal((await page.locator('li').first().locator('i.outage').count()) >= 2, true);
      backgrounds.add(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
      await inspect(page, `public-${name}`);
    }
    assert.equal(backgrounds.size, 2);

    fleet.answer = undefined;
    await daemon.healthy();
    await daemon.reload({ ...config, maintenance: [], targets: [fleet.targets[0], ...config.targets.slice(1)] });
    const later = await shows(daemon, 'past maintenance', (it) => it.maintenance[0]?.progress === 'completed');
    assert.deepEqual([states(later), later.incidents], ['operational,operational', []]);
    await daemon.reload({ ...config, public: undefined });
    await assert.rejects(fetch(daemon.publicUrl));
  });

  test('does not say that all is well while the monitor is blind, nor that anything is down', async (t) => {
    const proxy = await startProxy(t);
    const targets = [];
    for (const name of ['a', 'b', 'c']) targets.push({ name, url: (await startServer(t)).url, public: true });
    const daemon = await startDaemon(t, { public: { listen }, defaults: { ...fast, proxy: proxy.url }, targets });
    await shows(daemon, 'all is well', ({ state }) => state === 'operational');
    await proxy.stop();
    await daemon.incident({ cause: 'monitor_connectivity' });
    const status = await shows(daemon, 'no claim', (it) => states(it) === 'unknown,unknown,unknown');
    assert.deepEqual([status.description, status.incidents], ['The current status is not known', []]);
  });
});
