// A second issuer, written in C and packaged by Debian, with nothing but configuration on the daemon's side.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { startDaemon } from '../support/daemon.js';
import { keyPair } from '../support/issuer.js';
import { freeAddress } from '../support/net.js';
import { folder, output, service, write } from '../support/processes.js';
import { startServer } from '../support/server.js';
import { fast } from '../support/world.js';

async function startGlewlwyd(t) {
  const directory = folder(t);
  const address = await freeAddress();
  const [host, port] = address.split(':');
  const database = join(directory, 'glewlwyd.db');
  await output('sqlite3', [
    database,
    'PRAGMA synchronous = OFF',
    '.read /usr/share/dbconfig-common/data/glewlwyd/install/sqlite3',
  ]);
  const modules = {
    user_module: 'user',
    client_module: 'client',
    user_auth_scheme_module: 'scheme',
    plugin_module: 'plugin',
  };
  const config = `port=${port}; bind_address="${host}"; external_url="http://${address}"; api_prefix="api"; login_url="login.html";
    log_mode="console"; log_level="INFO"; cookie_secure=0; admin_scope="g_admin"; profile_scope="g_profile"; hash_algorithm="SHA512";
    ${Object.entries(modules)
      .map(([key, name]) => `${key}_path="/usr/lib/glewlwyd/${name}";`)
      .join(' ')}
    database={type="sqlite3"; path="${database}";};`;
  await service(t, 'glewlwyd', ['-c', write(directory, 'glewlwyd.conf', config)], () =>
    fetch(`http://${address}/config`),
  );

  let cookie = '';
  async function admin(method, route, body) {
    const response = await fetch(`http://${address}/api/${route}`, {
      method,
      headers: { cookie, 'content-type': 'application/json' },
      body: JSON.stringify(body),
    });
    assert.equal(response.status, 200, `${route}: ${await response.text()}`);
    cookie ||= response.headers.get('set-cookie').split(';')[0];
  }
  const url = `http://${address}/api/oidc`;
  const plugin = (kids) => ({
    module: 'oidc',
    name: 'oidc',
    parameters: {
      iss: url,
      'jwks-private': JSON.stringify({
        keys: kids.map((kid) => ({ ...keyPair(kid).privateKey.export({ format: 'jwk' }), kid, alg: 'RS256' })),
      }),
      'default-kid': kids[0],
      'access-token-duration': 3600,
      'allow-non-oidc': true,
      'auth-type-client-enabled': true,
      ...Object.fromEntries(
        ['code', 'token', 'id-token', 'none', 'password', 'refresh'].map((type) => [
          `auth-type-${type}-enabled`,
          false,
        ]),
      ),
    },
  });
  // The account that Debian's schema creates.
  await admin('POST', 'auth/', { username: 'admin', password: 'password' });
  await admin('POST', 'scope/', { name: 'mcp', password_required: false, scheme: {} });
  const client = { client_id: 'canary', password: 'canary-secret', confidential: true, enabled: true, scope: ['mcp'] };
  await admin('POST', 'client/', {
    ...client,
    authorization_type: ['client_credentials'],
    token_endpoint_auth_method: ['client_secret_basic'],
  });
  await admin('POST', 'mod/plugin/', plugin(['old']));
  return {
    url,
    /** The first signs. */
    async useKeys(kids) {
      await admin('PUT', 'mod/plugin/oidc', plugin(kids));
      await admin('PUT', 'mod/plugin/oidc/reset');
    },
  };
}

test('glewlwyd: a rotation with grace is silent, and one without is caught', { timeout: 900_000 }, async (t) => {
  const issuer = await startGlewlwyd(t);
  const server = await startServer(t, issuer, { options: () => ({ audience: undefined }) });
  await server.freezeKeys();
  const credential = {
    issuer: issuer.url,
    client_id: 'canary',
    client_secret: 'canary-secret',
    scopes: ['mcp'],
    resource: 'none',
    jwks_interval: '1s',
  };
  const daemon = await startDaemon(t, {
    defaults: fast,
    credentials: { main: credential },
    targets: [{ url: server.url, credential: 'main' }],
  });
  await daemon.healthy();

  // Glewlwyd unloads its routes while it takes new keys, so the daemon looks away for that instant.
  async function rotate(...kids) {
    daemon.job.child.kill('SIGSTOP');
    await issuer
      .useKeys(kids)
      .then(() => server.freezeKeys())
      .finally(() => daemon.job.child.kill('SIGCONT'));
  }
  await rotate('new', 'old');
  await daemon.key('old', 'in_grace');
  await daemon.quiet();
  await rotate('new');
  assert.equal((await daemon.onlyIncident('rotation_without_grace')).kid, 'old');
  await rotate('new', 'old');
  await daemon.recovery();
});
