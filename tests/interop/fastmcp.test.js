import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { startDaemon } from '../support/daemon.js';
import { startIssuer } from '../support/issuer.js';
import { freeAddress } from '../support/net.js';
import { service } from '../support/processes.js';
import { accepts } from '../support/programs.js';
import { credentialFor, dropOldKey, fast } from '../support/world.js';

for (const [transport, revision] of Object.entries({ http: '2025-11-25', sse: '2024-11-05' })) {
  test(`FastMCP over ${transport}`, async (t) => {
    const [issuer, address] = [await startIssuer(t), await freeAddress()];
    const args = [join(import.meta.dirname, 'fastmcp_server.py'), address, issuer.url, transport];
    const server = await service(t, 'python', args, () => accepts(address), {
      env: { FASTMCP_CHECK_FOR_UPDATES: 'off', PYTHONUNBUFFERED: '1' },
    });
    const call = { tool: 'search', arguments: { query: 'ping' }, expect_text: 'pong ping' };
    const daemon = await startDaemon(t, {
      defaults: fast,
      credentials: { main: credentialFor(issuer) },
      targets: [{ url: `http://${address}/mcp`, credential: 'main', call, expect_auth: true }],
    });
    await daemon.healthy();
    await daemon.quiet(10);
    assert.equal((await daemon.target()).protocol_version, revision);

    // It fetches the JWKS again for the new kid, forgets the old key, and gives one generic text for every refusal.
    dropOldKey(issuer);
    assert.equal((await daemon.onlyIncident('rotation_without_grace')).kid, 'old');

    await daemon.stop();
    if (transport === 'sse') return;
    // One session for each initialize that was let in, and one for the refused server/discover.
    const count = (pattern) => server.stdout.match(pattern)?.length ?? 0;
    assert.equal(count(/"POST \/mcp HTTP\/1.1" 400/g), 1);
    await daemon.until(
      'every DELETE',
      () => count(/"DELETE \/mcp HTTP\/1.1" 200/g) > count(/"POST \/mcp HTTP\/1.1" 202/g),
    );
    assert.equal(count(/"DELETE \/mcp HTTP\/1.1" [^2]/g), 0);
  });
}
