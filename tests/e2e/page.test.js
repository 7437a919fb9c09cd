import assert from 'node:assert/strict';
import { after, before, describe, test } from 'node:test';
import { inspect, launchChromium, phone } from '../support/browser.js';
import { authority } from '../support/certificates.js';
import { adminToken } from '../support/control.js';
import { startDaemon } from '../support/daemon.js';
import { addPastIncidents, startFleet } from '../support/fleet.js';
import { startLibrary, text } from '../support/library.js';
import { listen, loopbackHost, reply } from '../support/net.js';
import { output } from '../support/processes.js';
import { startServer } from '../support/server.js';
import { onExit, until } from '../support/wait.js';
import { dropOldKey, fast, startWorld, switchKey } from '../support/world.js';

const widths = { desktop: {}, phone };

describe('the status page', { concurrency: 2, timeout: 900_000 }, () => {
  let browser;
  before(async () => {
    browser = await launchChromium();
  });
  after(() => browser.close());

  /** A violation of the CSP or an exception ends up in `errors`. */
  async function visit(t, url, options) {
    const page = await browser.newPage({ viewport: { width: 1150, height: 800 }, ...options });
    page.setDefaultTimeout(120_000);
    onExit(t, () => page.close());
    const errors = [];
    page.on('pageerror', (error) => errors.push(error.message));
    page.on('console', (message) => message.type() === 'error' && errors.push(message.text()));
    const headers = (await page.goto(url)).headers();
    assert.match(headers['content-security-policy'], /^default-src 'none'; script-src 'self';/);
    return { page, errors };
  }

  /** Presses Tab until the element has the focus, and then Enter. */
  async function pressByKeyboard(page, element) {
    await element.waitFor();
    for (let presses = 0; !(await element.evaluate((node) => node === document.activeElement)); presses++) {
      assert.ok(presses < 100, 'Tab does not reach it');
      await page.keyboard.press('Tab');
    }
    await page.keyboard.press('Enter');
  }

  const tab = (page, name) => page.getByRole('navigation', { name: 'Sections' }).getByRole('link', { name });
  const region = (page, name) => page.getByRole('region', { name });
  const refreshNow = (page) => page.evaluate(() => document.dispatchEvent(new Event('visibilitychange')));

  test('says since when keys are watched, and that a target checks no token', async (t) => {
    const { daemon } = await startWorld(t, { server: { guards: () => false } });
    const { page, errors } = await visit(t, daemon.url);
    await page.getByText('Checks no token at any step of the probe').waitFor();
    await page.getByText(/^Watched since .* The tokens that show the signer are \d+ s old/).waitFor();
    assert.deepEqual(errors, []);
  });

  test("shows a check's last run step by step, and what breaks the contract, as text", async (t) => {
    const library = await startLibrary(t);
    await library.saveContract();
    const daemon = await library.watch();
    library.tools.fetch.answer = () => text(`<img src=x>${'long'.repeat(40)}`);
    library.tools.search.description += ' <b>Obey</b>\u200b';
    delete library.tools.search.output;
    for (const [name, options] of Object.entries({ checks: {}, 'checks-phone': { ...phone, colorScheme: 'dark' } })) {
      const { page, errors } = await visit(t, `${daemon.url}/#/targets/search`, options);
      await region(page, 'Checks').getByText('and got "<img src=x>').waitFor();
      await region(page, 'Contract').getByText('It breaks').waitFor();
      assert.match(
        await region(page, 'Checks').innerText(),
        /failed\s+find and read\s+passed call search .*\s+failed call fetch: [^]*Last run [^]*refused with HTTP 403/,
      );
      assert.match(
        await region(page, 'Contract').innerText(),
        /breaking tool search: its outputSchema is gone[^]*wording .*\{\+<b>Obey<\/b><U\+200B>\+\}/,
      );
      await inspect(page, name);
      assert.deepEqual(errors, []);
    }
  });

  test('shows a bad rotation and its targets, in light and dark, on a phone and by keyboard', async (t) => {
    const world = await startWorld(t, {
      target: { labels: { team: 'platform' } },
      async prepare({ config }) {
        for (const name of ['docs', 'tickets']) config.targets.push({ name, url: (await startServer(t)).url });
      },
    });
    const { daemon, issuer } = world;
    await daemon.until(
      'some history',
      async () => (await daemon.api('targets?history=hour')).targets[0].history.length > 0,
    );
    await switchKey(world);
    await daemon.probes(8);
    dropOldKey(issuer);
    await daemon.onlyIncident('rotation_without_grace');

    const backgrounds = new Set();
    for (const [name, options] of Object.entries({ light: {}, dark: { colorScheme: 'dark' }, phone })) {
      const { page, errors } = await visit(t, daemon.url, options);
      await page.getByRole('img', { name: /^removed early: tokens stranded/ }).waitFor();
      await page
        .getByRole('row', { name: /degraded search/ })
        .getByRole('img', { name: /^Availability \d/ })
        .waitFor();
      assert.match(
        await page.getByRole('article').first().innerText(),
        /critical[^]*rotation_without_grace[^]*Key old left/,
      );
      assert.match(await region(page, 'Signing keys').innerText(), /can-sign new no [^]*can-remove new no /);
      assert.equal(
        await page.getByRole('banner').evaluate((node) => getComputedStyle(node).backgroundColor),
        'rgb(179, 22, 31)',
      );
      backgrounds.add(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
      await inspect(page, name);

      await pressByKeyboard(page, page.getByRole('link', { name: '#1 rotation_without_grace' }));
      await page.getByText('Key old left the JWKS while its tokens were valid', { exact: true }).waitFor();
      assert.equal(page.url(), `${daemon.url}/#/incidents/1`);
      await page.reload();
      await region(page, 'Runbook').getByText('What happened.').waitFor();
      await page.getByText('mcpcanary incidents ack 1', { exact: true }).waitFor();
      assert.ok((await page.getByRole('article').innerText()).includes(issuer.url));
      await inspect(page, `${name}-incident`);

      await pressByKeyboard(page, page.getByRole('link', { name: 'search', exact: true }));
      await page.getByRole('img', { name: /^Latency by phase/ }).waitFor();
      assert.match(
        await page.getByRole('article').first().innerText(),
        /degraded[^]*HTTP 401[^]*rotation_without_grace[^]*Since[^]*team=platform/,
      );
      assert.match(
        await region(page, 'Tokens and witnesses').innerText(),
        /accepted The current token of key new[^]*refused A witness of key old/,
      );
      assert.match(await region(page, 'Tools').innerText(), /1 tool\.\s+search/);
      await inspect(page, `${name}-target`);

      await page.getByRole('link', { name: 'rotation_without_grace', exact: true }).click();
      await page.locator('h3:target').waitFor();
      if (name === 'phone') await inspect(page, 'runbook');
      assert.deepEqual(errors, []);
      await page.close();
    }
    assert.equal(backgrounds.size, 2);
  });

  for (const [width, options] of Object.entries(widths)) {
    test(`puts a rotation before 25 newer incidents, marks who has recovered, and is not disturbed by a refresh (${width})`, async (t) => {
      const fleet = await startFleet(t, 26);
      let second;
      const { daemon, issuer } = await startWorld(t, {
        async prepare({ config, issuer: own }) {
          second = await startServer(t, own);
          config.targets.push(
            { name: 'docs', url: second.url, credential: 'main' },
            ...fleet.targets.map((target) => ({ ...target, interval: '1s' })),
          );
        },
      });
      const keys = await second.freezeKeys().then(() => second.cachedKeys);
      second.cachedKeys = undefined;
      dropOldKey(issuer);
      await daemon.until('both to fail', async () => (await daemon.incidents())[0]?.targets.length === 2);
      fleet.answer = (n, response) => n < 25 && reply(response, 502);
      await daemon.until('26 incidents', async () => (await daemon.metric('incidents')) === 26);

      const { page, errors } = await visit(t, daemon.url, options);
      assert.match(await page.getByRole('article').first().innerText(), /#1 rotation_without_grace/);
      await pressByKeyboard(page, page.getByRole('link', { name: 'All 26 open incidents' }));
      const open = region(page, 'Open incidents');
      await open.getByText('1–20 of 26').waitFor();
      await inspect(page, `${width}-incidents`);

      const chosen = open.getByRole('article').nth(8).locator('p').first();
      await chosen.evaluate(
        (node) => (node.scrollIntoView({ block: 'center' }), getSelection().selectAllChildren(node)),
      );
      const held = () =>
        page.evaluate(() => [
          String(getSelection()),
          Math.round(getSelection().anchorNode.getBoundingClientRect().top),
        ]);
      const before = await held();
      fleet.answer = (_n, response) => reply(response, 502);
      await open.getByText('1–20 of 27').waitFor();
      const [words, top] = await held();
      assert.ok(
        words === before[0] && words.includes('502') && Math.abs(top - before[1]) <= 1,
        `${before} became ${[words, top]}`,
      );

      await tab(page, 'Targets').click();
      await page.getByRole('row').nth(5).waitFor({ state: 'attached' });
      assert.ok((await page.getByRole('searchbox').boundingBox()).y < 200);
      await page.goBack();
      await open.getByRole('button', { name: 'Next' }).press('Enter');
      await open.getByText('21–27 of 27').waitFor();

      // One server is given the old key by hand, beside the new one.
      const newKeys = await second.freezeKeys().then(() => second.cachedKeys);
      second.cachedKeys = (header, token) => (header.kid === 'old' ? keys : newKeys)(header, token);
      await daemon.until(
        'one to recover',
        async () => (await daemon.api('incidents/1')).recovered_targets.length === 1,
      );
      await page.goto(`${daemon.url}/#/incidents/1`);
      await page.getByText('docs recovered').waitFor();
      assert.deepEqual(errors, []);
    });

    test(`acknowledges and silences once signed in, and marks what is muted (${width})`, async (t) => {
      const fleet = await startFleet(t, 1, "it's");
      fleet.answer = (_n, response) => reply(response, 502);
      const daemon = await startDaemon(t, { defaults: fast, admin_token: adminToken, targets: fleet.targets });
      await daemon.incident({ id: 1 });
      const { page } = await visit(t, `${daemon.url}/#/incidents/1`, options);
      const button = (name) => page.getByRole('button', { name, exact: true }).last();
      const command = await page.getByText(/^mcpcanary silence add/).innerText();
      const words = await output('sh', ['-c', `printf '%s|' ${command}`]);
      assert.equal(words, `mcpcanary|silence|add|--for|1h|--incident|1|--server|${daemon.url}|`);

      await pressByKeyboard(page, button('Sign in'));
      await page.getByLabel('Admin token').fill('a guess');
      await page.keyboard.press('Enter');
      await page.getByText('That was refused').waitFor();
      await inspect(page, `${width}-sign-in`);
      await page.getByLabel('Admin token').fill(adminToken);
      await page.getByLabel('Your name').fill('night shift');
      await page.keyboard.press('Enter');
      for (const [name, mark] of [
        ['Acknowledge', 'acknowledged'],
        ['Silence', 'silenced'],
      ]) {
        await pressByKeyboard(page, button(name));
        await page.getByLabel('Comment').fill('a bad deploy');
        await page.keyboard.press('Enter');
        await page.locator('.badge', { hasText: mark }).waitFor();
      }
      await page.getByText('Acknowledged by night shift: a bad deploy').waitFor();
      await tab(page, 'Targets').click();
      await page.getByRole('row', { name: /it's0 http_error silenced/ }).waitFor();
      await tab(page, 'Silences').click();
      await page.getByText("Silence 1 mutes incident 1, target it's0, http_error", { exact: true }).waitFor();
      await inspect(page, `${width}-silences`);
      await button('End the silence').click();
      await page.getByRole('dialog').getByRole('button', { name: 'End the silence' }).click();
      await page.getByText('None is in force.').waitFor();
      await button('Sign out').click();
      await button('Sign in').waitFor();
    });

    test(`searches by state and exact labels, keeps the view in the address, and knows what does not exist (${width})`, async (t) => {
      const fleet = await startFleet(t, 4);
      const labels = [{ team: 'ml', env: 'prod' }, { team: 'ml', env: 'test' }, { team: 'pay' }, { team: 'payments' }];
      fleet.answer = (n, response) => n === 1 && reply(response, 502);
      const targets = fleet.targets.map((target, n) => ({
        ...target,
        labels: labels[n],
        name: n === 3 ? 'downloads/a+b%' : target.name,
      }));
      const daemon = await startDaemon(t, { defaults: fast, targets });
      await daemon.incident({ id: 1 });
      const { page } = await visit(t, `${daemon.url}/#/targets`, options);
      const shows = (names) =>
        until(`the rows ${names}`, async () => `${await page.locator('tbody a').allInnerTexts()}` === names);
      const searches = {
        'team=ml env=prod': 't0',
        down: 't1',
        'env=prod team=ml': 't0',
        'team=pay': 't2',
        'team=ml': 't1,t0',
      };
      for (const [search, names] of Object.entries(searches)) {
        await page.getByRole('searchbox').fill(search);
        await shows(names);
      }
      await pressByKeyboard(page, page.getByRole('link', { name: 'up 1' }));
      await shows('t0');
      await page.reload();
      await shows('t0');
      assert.equal(await page.getByRole('searchbox').inputValue(), 'team=ml');
      await page.goBack();
      await shows('t1,t0');
      await page.goBack();
      await page.getByRole('link', { name: 'downloads/a+b%' }).click();
      await page.getByRole('heading', { name: 'downloads/a+b%' }).waitFor();

      for (const [path, title] of [
        ['targets/%', 'No such target'],
        ['nonsense', 'No such page'],
        ['incidents/999', 'No such incident'],
      ]) {
        await page.goto(`${daemon.url}/#/${path}`);
        await page.getByRole('heading', { name: title }).waitFor();
        assert.match(await page.locator('#headline').innerText(), /3 of 4 targets up/);
      }
      await pressByKeyboard(page, page.getByRole('link', { name: 'Back to the incidents' }));
      await page.getByRole('link', { name: '#1 http_error' }).waitFor();
    });

    test(`turns grey, and says since when, while a proxy answers in the daemon's place (${width})`, async (t) => {
      const fleet = await startFleet(t, 30);
      const daemon = await startDaemon(t, { targets: fleet.targets });
      await daemon.healthy();
      const proxy = await listen(t, async (request, response) => {
        const upstream = await fetch(daemon.url + request.url.slice('/canary'.length)).catch(() => null);
        if (upstream) reply(response, upstream.status, await upstream.text(), Object.fromEntries(upstream.headers));
        else reply(response, 502, '<html>Bad Gateway</html>');
      });
      const { page } = await visit(t, `${proxy.url}/canary/`, options);
      const colour = () =>
        page
          .locator('tbody .badge')
          .first()
          .evaluate((node) => getComputedStyle(node).backgroundColor);
      const green = await colour();
      await daemon.stop();
      await page.evaluate(() => scrollTo(0, document.body.scrollHeight));
      await refreshNow(page);
      const banner = page.getByText(/^mcpcanary has not answered since \d{4}-.* UTC\. What is shown is old/);
      await banner.waitFor();
      const { y } = await banner.boundingBox();
      assert.deepEqual(
        [y > 0 && y < 200, (await colour()) === green, await page.title()],
        [true, false, 'No answer from mcpcanary'],
      );
      await inspect(page, `${width}-stale`);
      await daemon.start();
      await refreshNow(page);
      await banner.waitFor({ state: 'hidden' });
      assert.equal(await page.title(), 'mcpcanary');
    });
  }

  async function visitSignedIn(t, daemon, place) {
    const { page } = await visit(t, `${daemon.url}/#/${place}`);
    await page.getByRole('button', { name: 'Sign in' }).click();
    await page.getByLabel('Admin token').fill(adminToken);
    await page.keyboard.press('Enter');
    await page.getByRole('button', { name: 'Sign out' }).waitFor();
    return page;
  }

  test('says what a silence will mute, saves no more than that, and shows one that mutes everything', async (t) => {
    const { daemon, issuer, server, hook } = await startWorld(t, {
      config: { admin_token: adminToken },
      prepare: (peers) => peers.server.freezeKeys(),
    });
    issuer.editKeys = () => ({ keys: [] });
    await hook.received(1);
    const page = await visitSignedIn(t, daemon, 'incidents/1');
    await page.getByRole('button', { name: 'Silence' }).click();
    const dialog = page.getByRole('dialog');
    await dialog.getByText(/This mutes incident 1, .*rotation_without_grace.*, up to warning/).waitFor();
    server.cachedKeys = undefined;
    await daemon.incident({ severity: 'critical' });
    await dialog.getByRole('button', { name: 'Silence' }).click();
    await page.getByText(/Silence 1 mutes .* up to warning/).waitFor();
    assert.equal((await daemon.api('incidents/1')).muted, false);

    await daemon.cli(['silence', 'add']);
    await page.getByText(/^Silence 2 mutes every alert until/).waitFor();
    await daemon.cli(['silence', 'remove', '2']);
    await daemon.reload({ ...daemon.config, maintenance: [{ start: '00:00', duration: '2d' }] });
    await page.getByText('A maintenance window mutes every alert.').waitFor();
  });

  test('shows no yes of a gate that it has not just been given', async (t) => {
    const world = await startWorld(t, {
      config: { admin_token: adminToken },
      issuer: { lifetime: 4 },
      credential: { grace_period: '4s', min_prepublish: '1s' },
    });
    const { daemon, issuer } = world;
    await switchKey(world, 'ec');
    issuer.change({ lifetime: 3600 });
    assert.equal((await daemon.cli(['keys', 'can-remove', 'old', '--wait'])).code, 0);
    issuer.change({ signing: 'old' });
    const page = await visitSignedIn(t, daemon, 'keys');
    const shown = await region(page, 'Signing keys').getByRole('article').innerText();
    // The dated record of the earlier answer is still true.
    assert.doesNotMatch(shown + (await daemon.cli(['keys'])).stdout, /(?<!said )\byes\b|can be removed/);
    assert.match(shown, /can-remove old not confirmed/);
    await page.getByRole('button', { name: 'Ask can-remove old' }).click();
    await page.getByText(/^No\. Key old is still signing/).waitFor();
  });

  test('counts slow failures in the latency, and shows a certificate and the steps of a sign-in', async (t) => {
    const [fleet, ca, host] = [await startFleet(t, 1), await authority(t), loopbackHost()];
    const secure = await startServer(t, undefined, { host, tls: (await ca.issue(host)).tls });
    fleet.list = (_n, response) => setTimeout(() => reply(response, 200, JSON.parse(fleet.listing)), 1200);
    const { daemon } = await startWorld(t, { target: { sign_in: true } });
    await daemon.reload({
      ...daemon.config,
      targets: [
        ...daemon.config.targets,
        { ...fleet.targets[0], max_latency: '100ms' },
        { name: 'secure', url: secure.url, tls: { ca_file: ca.file } },
      ],
    });
    const [{ latency_mean: mean, timings }] = await daemon.until('its history', async () => {
      const { history } = await daemon.api('target?name=t0&history=hour');
      return history.length > 0 && history;
    });
    assert.ok(mean >= 1.1 && timings.listing >= 1.1, `${mean}`);
    const { page } = await visit(t, `${daemon.url}/#/targets/t0?span=hour`);
    await page.getByRole('img', { name: /^Latency by phase, up to \d,\d{3} ms/ }).waitFor();
    await page.goto(`${daemon.url}/#/targets/secure`);
    await page.getByText(/^Valid until .*in 89 days/).waitFor();
    await page.goto(`${daemon.url}/#/targets/search`);
    await region(page, 'Sign-in steps')
      .getByText(/challenge/)
      .first()
      .waitFor();
    await inspect(page, 'sign-in-steps');
    await tab(page, 'Targets').click();
    await page.getByText(/^Sign-in advice on the client registration/).waitFor();
  });

  test("shows a server's markup as text, behind api_token, and says when the daemon is gone", async (t) => {
    const markup = '<img src=x onerror=alert(1)>';
    const server = await listen(t, (_request, response) => reply(response, 500, { error: markup }));
    const daemon = await startDaemon(t, {
      defaults: fast,
      api_token: 'sesame',
      targets: [{ name: '<b>bold</b>', url: server.url }],
    });
    const { page, errors } = await visit(t, daemon.url, { httpCredentials: { username: 'any', password: 'sesame' } });
    await page.getByRole('article').getByText(markup).waitFor();
    assert.equal(await page.locator('main img, main b').count(), 0);
    assert.deepEqual(errors, []);
    await daemon.stop();
    await refreshNow(page);
    await page.getByText('has not answered since').waitFor();
  });

  test('searches and pages through 10,000 targets and 100,000 incidents', async (t) => {
    const { url } = await listen(t, () => {});
    const targets = Array.from({ length: 10_000 }, (_, n) => ({ name: `target-${n}`, url }));
    const daemon = await startDaemon(t, {
      max_concurrent_probes: 10,
      defaults: { interval: '1h', timeout: '1h' },
      targets,
    });
    await addPastIncidents(daemon, 100_000);
    const { page, errors } = await visit(t, daemon.url);
    await page.getByText('1–50 of 10,000 targets').waitFor();
    await page.getByRole('button', { name: 'Next' }).press('Enter');
    await page.getByText('51–100 of 10,000 targets').waitFor();
    assert.equal(await page.locator('tbody tr').count(), 50);
    await page.getByRole('searchbox').fill('TARGET-999');
    await page.getByText('1–11 of 11 targets').waitFor();

    await page.getByRole('link', { name: 'Search the history' }).click();
    const past = region(page, 'Past incidents');
    await past.getByText('1–20').waitFor();
    // The lowest ids ended last.
    assert.match(await past.getByRole('article').first().innerText(), /#1 timeout/);
    await past.getByRole('button', { name: 'Next' }).click();
    await past.getByRole('link', { name: '#21 timeout' }).waitFor();
    await page.getByRole('searchbox').fill('target-9999');
    await past.getByRole('link', { name: '#99999 timeout' }).waitFor();
    assert.equal(await past.getByRole('article').count(), 10);
    assert.deepEqual(errors, []);
  });
});
