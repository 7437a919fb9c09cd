// Each badge and line of the console comes from the record that decides it, and the manual can be read on a phone.
import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';
import { inspect, launchChromium, phone } from '../support/browser.js';
import { adminToken, send } from '../support/control.js';
import { startDaemon } from '../support/daemon.js';
import { startFleet } from '../support/fleet.js';
import { pages } from '../support/manual.js';
import { reply } from '../support/net.js';
import { onExit } from '../support/wait.js';
import { dropOldKey, fast, startWorld, suite } from '../support/world.js';

suite('the console', () => {
  let browser;
  before(async () => {
    browser = await launchChromium();
  });
  after(() => browser.close());

  async function visit(t, url, options) {
    const page = await browser.newPage(options);
    page.setDefaultTimeout(120_000);
    onExit(t, () => page.close());
    await page.goto(url);
    return page;
  }

  const button = (page, name) => page.getByRole('button', { name, exact: true }).last();
  async function giveToken(page, token) {
    await page.getByLabel('Admin token').fill(token);
    await page.keyboard.press('Enter');
  }
  async function signIn(page, token = adminToken) {
    await button(page, 'Sign in').click();
    await giveToken(page, token);
    await button(page, 'Sign out').waitFor();
  }
  async function startOutage(t, config) {
    const fleet = await startFleet(t, 1);
    fleet.answer = (_n, response) => reply(response, 502);
    const daemon = await startDaemon(t, { defaults: fast, admin_token: adminToken, targets: fleet.targets, ...config });
    await daemon.incident({ id: 1 });
    return daemon;
  }

  test('a silenced target is not marked so while its incident pages', async (t) => {
    const { daemon, issuer } = await startWorld(t, {
      config: { admin_token: adminToken },
      prepare: ({ config }) => config.targets.push({ ...config.targets[0], name: 'docs' }),
    });
    const silence = (name) => send(daemon, 'POST', 'silences', { targets: [name] });
    await silence('search');
    assert.equal((await daemon.target('search')).muted, true);
    dropOldKey(issuer);
    assert.equal((await daemon.onlyIncident('rotation_without_grace')).muted, false);
    assert.equal((await daemon.target('search')).muted, false);
    await send(daemon, 'POST', 'silences', { incident: 1 });
    assert.equal((await daemon.target('search')).muted_by, 'silence');
  });

  test('a maintenance window is named as what mutes', async (t) => {
    const daemon = await startOutage(t, { maintenance: [{ start: '00:00', duration: '1d', targets: ['t0'] }] });
    const page = await visit(t, `${daemon.url}/#/incidents/1`);
    await page.locator('.badge', { hasText: 'in maintenance' }).waitFor();
    await page.getByRole('link', { name: 'See the maintenance window' }).click();
    await page.getByText('A maintenance window mutes target t0').waitFor();
    assert.equal(await page.getByText('None is in force.').count(), 0);
    assert.match((await daemon.cli(['silence', 'list'])).stdout, /A maintenance window mutes target t0 until/);
  });

  test('a token is accepted when a tool fails, and untested when the server is down', async (t) => {
    const { daemon, server } = await startWorld(t, { target: { call: { tool: 'search' } } });
    const page = await visit(t, `${daemon.url}/#/targets/search`);
    server.tools.search = () => assert.fail('the index is gone');
    await page.getByRole('link', { name: 'tool_failure', exact: true }).waitFor();
    assert.match(
      await page.getByRole('region', { name: 'Tokens and witnesses' }).innerText(),
      /accepted\s+The current token/,
    );
    server.peer.stop();
    await page.locator('.badge', { hasText: 'untested' }).waitFor();
  });

  test("Keys shows a removed key that never signed the monitor's tokens, and an old one that a link names", async (t) => {
    const others = ['users', 'k1', 'k2', 'k3', 'k4'];
    const { daemon, issuer } = await startWorld(t, { issuer: { published: ['old', ...others] } });
    issuer.change({ published: ['old', ...others.slice(1)] });
    await daemon.key('users', 'removed');
    const page = await visit(t, `${daemon.url}/#/keys`);
    const lane = page.locator('.lane', { hasText: 'users' });
    await lane.waitFor();
    issuer.change({ published: ['old'] });
    await page.getByRole('link', { name: 'Show 1 older key' }).waitFor();
    await page.goto(`${daemon.url}/#/keys?key=users`);
    await lane.waitFor();
  });

  test('a card leads to its remedy after signing in, and a lost reply makes no second silence', async (t) => {
    const daemon = await startOutage(t);
    const page = await visit(t, daemon.url);
    await signIn(page);
    await page.getByRole('link', { name: /^Remedy/ }).click();
    await page.getByText('Remedy:').waitFor();
    await button(page, 'Silence').click();
    await page.getByLabel('Comment').waitFor();
    await page.route('**/silences', (route) => route.fetch().then(() => route.abort()), { times: 1 });
    await button(page, 'Silence').click();
    await page.getByText('The daemon did not answer.').waitFor();
    await button(page, 'Silence').click();
    await page.getByText(/^Silence \d mutes/).waitFor();
    assert.deepEqual(
      (await daemon.api('silences')).silences.map(({ id }) => id),
      [1],
    );
    assert.equal((await daemon.api('incidents/1')).timeline.filter(({ kind }) => kind === 'action').length, 1);
  });

  test('after admin_token changes, each action asks for the new one and goes on', async (t) => {
    const daemon = await startOutage(t);
    const page = await visit(t, `${daemon.url}/#/incidents/1`);
    await signIn(page);
    const change = (token) => daemon.reload({ ...daemon.config, admin_token: token });
    await button(page, 'Acknowledge').click();
    await page.getByLabel('Comment').fill('on it');
    await change(`${adminToken}2`);
    await page.keyboard.press('Enter');
    await giveToken(page, `${adminToken}2`);
    await page.getByText('Acknowledged: on it').waitFor();
    await change(`${adminToken}3`);
    await button(page, 'Silence').click();
    await giveToken(page, `${adminToken}3`);
    await page.getByText(/^This mutes incident 1/).waitFor();
    await button(page, 'Cancel').click();

    // With an api_token, reading stops too.
    await daemon.reload({ ...daemon.config, admin_token: `${adminToken}4`, api_token: 'for-readers' });
    await page.getByText('Not up to date').waitFor();
    await signIn(page, `${adminToken}4`);
    await page.getByText('Not up to date').waitFor({ state: 'hidden' });
  });

  test('it shows an objective, and its navigation keeps apart with large text', async (t) => {
    const daemon = await startOutage(t, { defaults: { ...fast, objective: '99.9%' } });
    const page = await visit(t, `${daemon.url}/#/targets/t0`, phone);
    await page
      .getByRole('region', { name: 'Objective' })
      .getByText(/^overspent by/)
      .waitFor();
    await inspect(page, 'objective');
    await page.evaluate(() => (document.documentElement.style.fontSize = '200%'));
    await assertLinksApart(page, '#sections a');
  });

  async function assertLinksApart(page, selector) {
    const boxes = await page
      .locator(selector)
      .evaluateAll((links) => links.map((link) => link.getBoundingClientRect().toJSON()));
    assert.ok(boxes.length > 2);
    for (const [nth, box] of boxes.entries()) {
      const before = boxes[nth - 1];
      assert.ok(
        box.right <= phone.viewport.width && (!before || box.top >= before.bottom || box.left - before.right > 8),
      );
    }
  }

  test('the manual has a front page that leads to every page, and its tables fit a phone', async (t) => {
    const daemon = await startOutage(t);
    const page = await visit(t, `${daemon.url}/docs`, phone);
    const linked = await page.locator('main a').evaluateAll((links) => links.map(({ pathname }) => pathname.slice(1)));
    const manual = pages.filter((name) => name.startsWith('docs/') && name !== 'docs/README.md');
    assert.deepEqual(
      manual.filter((name) => !linked.includes(name)),
      [],
    );
    for (const name of manual) {
      await page.goto(`${daemon.url}/${name}`);
      const cut = await page
        .locator('td')
        .evaluateAll((cells) => cells.filter((cell) => cell.getBoundingClientRect().right > innerWidth).length);
      assert.equal(cut, 0, name);
    }
    await page.goto(`${daemon.url}/docs/commands.md`);
    await inspect(page, 'manual');
    await page.evaluate(() => (document.documentElement.style.fontSize = '200%'));
    await assertLinksApart(page, 'nav a');
  });
});
