import assert from 'node:assert/strict';
import { join } from 'node:path';
import axe from 'axe-core';
import { chromium } from 'playwright-core';
import { output } from './processes.js';

export const phone = { viewport: { width: 360, height: 740 } };

export async function launchChromium() {
  // No name resolves, so that neither a page nor the browser can reach past loopback.
  const args = ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*'];
  return chromium.launch({ executablePath: (await output('which', ['chromium'])).trim(), args });
}

/** Opens an authorization address, presses the button if one is named, and gives the text of the page that it ends on. */
export async function signInWithChromium(address, button) {
  const browser = await launchChromium();
  try {
    const page = await browser.newPage();
    await page.goto(address);
    if (button) await page.getByRole('button', { name: button }).click();
    await page.waitForURL(`${new URL(address).searchParams.get('redirect_uri')}?**`);
    return await page.locator('body').innerText();
  } finally {
    await browser.close();
  }
}

/** Checks what the page shows now for accessibility and overflow. */
export async function inspect(page, name) {
  if (process.env.MCPCANARY_SCREENSHOTS)
    await page.screenshot({ path: join(process.env.MCPCANARY_SCREENSHOTS, `${name}.png`), fullPage: true });
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name} is too wide`);
  if (!(await page.evaluate(() => 'axe' in window))) await page.evaluate(axe.source);
  const { violations } = await page.evaluate(() => window.axe.run({ preload: false, resultTypes: ['violations'] }));
  const serious = violations.filter(({ impact }) => ['serious', 'critical'].includes(impact));
  assert.deepEqual(
    serious.map(({ id, nodes }) => `${name}: ${id} at ${nodes[0].html}: ${nodes[0].failureSummary}`),
    [],
  );
}
