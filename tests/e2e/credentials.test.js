import assert from 'node:assert/strict';
import { X509Certificate, createHash } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { test } from 'node:test';
import { decodeJwt, decodeProtectedHeader, jwtVerify } from 'jose';
import { authority } from '../support/certificates.js';
import { startDaemon } from '../support/daemon.js';
import { keyPair, startIssuer } from '../support/issuer.js';
import { fromDaemon, listen, loopbackHost, reply } from '../support/net.js';
import { folder, write } from '../support/processes.js';
import { startServer } from '../support/server.js';
import { credentialFor, dropOldKey, fast, startPeers, startWorld, suite, switchKey } from '../support/world.js';

const pem = (pair) => pair.privateKey.export({ type: 'pkcs8', format: 'pem' });
const introspecting = ({ server }) => (server.verify = (token) => server.introspect(token));
const acceptAnything = ({ server }) => (server.verify = async () => ({}));

suite('client authentication', () => {
  test('client_secret_post', async (t) => {
    const issuer = { client: { token_endpoint_auth_method: 'client_secret_post' } };
    await (await startWorld(t, { issuer, credential: { auth_method: 'client_secret_post' } })).daemon.quiet();
  });

  for (const alg of ['RS256', 'ES256', 'EdDSA']) {
    test(`private_key_jwt with ${alg}`, async (t) => {
      const pair = keyPair('client', alg);
      const keys = [{ ...pair.publicKey.export({ format: 'jwk' }), kid: 'client-1' }];
      const { daemon } = await startWorld(t, {
        issuer: { client: { token_endpoint_auth_method: 'private_key_jwt', jwks: { keys } } },
        credential: {
          client_secret: undefined,
          auth_method: 'private_key_jwt',
          private_key_file: write(folder(t), 'key.pem', pem(pair)),
          key_id: 'client-1',
        },
      });
      await daemon.quiet();
    });
  }

  test('an assertion as Entra ID wants it: PS256, x5t#S256 and the token endpoint as audience', async (t) => {
    const pair = keyPair('client');
    const { certFile, tls } = await (await authority(t)).issue('127.0.0.1');
    const assertions = [];
    const { issuer } = await startWorld(t, {
      issuer: {
        client: {
          token_endpoint_auth_method: 'private_key_jwt',
          jwks: { keys: [pair.publicKey.export({ format: 'jwk' })] },
        },
      },
      credential: {
        client_secret: undefined,
        private_key: pem(pair),
        certificate_file: certFile,
        assertion_algorithm: 'PS256',
        assertion_audience: 'token_endpoint',
      },
      prepare: (peers) =>
        peers.issuer.provider.on('grant.success', (context) => assertions.push(context.oidc.params.client_assertion)),
    });
    const { protectedHeader } = await jwtVerify(assertions[0], pair.publicKey, {
      audience: `${issuer.url}/token`,
      algorithms: ['PS256'],
    });
    assert.equal(
      protectedHeader['x5t#S256'],
      createHash('sha256').update(new X509Certificate(tls.cert).raw).digest('base64url'),
    );
  });

  test('mutual TLS to the issuer and to the target', async (t) => {
    const ca = await authority(t);
    const host = loopbackHost();
    const tls = { ...(await ca.issue(host)).tls, ca: ca.pem, requestCert: true };
    const { certFile, keyFile } = await ca.issue(host, { subject: 'canary' });
    const issuer = await startIssuer(t, {
      host,
      tls,
      client: { token_endpoint_auth_method: 'tls_client_auth', tls_client_auth_subject_dn: 'CN=canary' },
    });
    const server = await startServer(t, issuer, { host, tls, cachedKeys: issuer.pairOf('old').publicKey });
    const daemon = await startDaemon(t, {
      defaults: { ...fast, tls: { ca_file: ca.file, cert_file: certFile, key_file: keyFile } },
      credentials: { main: credentialFor(issuer, { client_secret: undefined }) },
      targets: [{ url: server.url, credential: 'main' }],
    });
    await daemon.healthy();
    await daemon.quiet();
  });

  test('a secret file is read again at each use', async (t) => {
    const directory = folder(t);
    const { daemon, issuer } = await startWorld(t, {
      prepare: ({ config, issuer: { secret } }) =>
        Object.assign(config.credentials.main, {
          client_secret: undefined,
          client_secret_file: write(directory, 'secret', `${secret}\n`),
          mint_interval: '500ms',
        }),
    });
    issuer.change({ secret: 'the next secret' });
    await daemon.onlyIncident('credentials_rejected');
    write(directory, 'secret', 'the next secret\r\n');
    await daemon.recovery();
  });

  test('neither a secret nor a token follows a redirect to another origin', async (t) => {
    let lured = 0;
    const elsewhere = await listen(t, (_request, response) => ++lured && reply(response, 200));
    const { daemon, issuer, server } = await startWorld(t, { credential: { mint_interval: '500ms' } });
    server.peer.intercept = (_request, response) => reply(response, 307, '', { location: `${elsewhere.url}/mcp` });
    issuer.break('/token', 307, '', { location: `${elsewhere.url}/token` });
    assert.ok((await daemon.incident({ cause: 'http_error' })).summary.includes(`${elsewhere.url}/mcp`));
    await daemon.incident({ cause: 'token_endpoint_unavailable' });
    assert.equal(lured, 0);
  });
});

suite('static and rotating tokens', () => {
  test('an API key from a file that another program rewrites', async (t) => {
    const directory = folder(t);
    const valid = new Set(['first-key']);
    const server = await startServer(t);
    server.meddle = (request, response) =>
      !valid.has(request.headers['x-team-key']) && reply(response, 401, { error: 'invalid API key' });
    const credential = { type: 'api_key', header: 'X-Team-Key', key_file: write(directory, 'key', 'first-key') };
    const daemon = await startDaemon(t, {
      defaults: fast,
      credentials: { main: credential },
      targets: [{ url: server.url, credential: 'main' }],
    });
    await daemon.healthy();
    valid.add('second-key');
    write(directory, 'key', 'second-key');
    await daemon.probes(2);
    valid.delete('first-key');
    await daemon.quiet();
    valid.clear();
    await daemon.onlyIncident('auth_rejected');
  });

  test('a bearer token that names its issuer catches a rotation', async (t) => {
    const { daemon, issuer } = await startWorld(t, {
      issuer: { lifetime: 30 * 86_400 },
      prepare: async (peers) => {
        const token = await peers.issuer.mint(peers.server.url);
        peers.config.credentials.main = { type: 'bearer', token, issuer: peers.issuer.url, jwks_interval: '250ms' };
      },
    });
    dropOldKey(issuer);
    await daemon.onlyIncident('rotation_without_grace');
  });

  async function refreshingWorld(t) {
    const peers = await startPeers(t);
    const file = write(folder(t), 'refresh', await peers.issuer.refreshToken(peers.server.url));
    Object.assign(peers.config.credentials.main, {
      type: 'refresh_token',
      refresh_token_file: file,
      mint_interval: '200ms',
    });
    const daemon = await startDaemon(t, peers.config);
    await daemon.healthy();
    return { ...peers, daemon, file };
  }

  test('a rotating refresh token survives restarts and a check beside the daemon', async (t) => {
    const { daemon, issuer, file } = await refreshingWorld(t);
    const first = readFileSync(file, 'utf8');
    for (let round = 0; round < 3; round++) {
      assert.equal((await daemon.cli(['check'])).code, 0);
      await daemon.restart();
      await daemon.advance('token_mints_total', 2);
    }
    await daemon.quiet();
    await daemon.stop();
    assert.notEqual(readFileSync(file, 'utf8'), first);
    assert.equal(statSync(file).mode & 0o777, 0o600);
    assert.equal(issuer.count('POST /token'), issuer.tokens.length);
  });

  test('a refresh whose answer is lost is not sent again', async (t) => {
    const { daemon, issuer, server, file } = await refreshingWorld(t);
    let replays = 0;
    issuer.provider.on('grant.error', () => replays++);
    issuer.provider.once('grant.success', (context) => context.req.socket.destroy());
    assert.match((await daemon.incident({ cause: 'credentials_rejected' })).summary, /may be spent/);
    await daemon.restart();
    await daemon.onlyIncident('credentials_rejected');
    assert.equal(replays, 0);
    write('/', file, await issuer.refreshToken(server.url));
    await daemon.recovery();
  });
});

suite('validation', () => {
  const modes = [
    // oidc-provider keeps no record of a JWT, so its introspection vouches only for opaque tokens.
    { validation: 'jwt_only', format: 'jwt', asks: false, valid: 1 },
    { validation: 'jwt_or_introspection', format: 'jwt', asks: false, valid: 1 },
    { validation: 'jwt_and_introspection', format: 'jwt', asks: true, valid: 0 },
    { validation: 'introspection_only', format: 'opaque', asks: true, valid: 1 },
    { validation: 'jwt_and_introspection', format: 'opaque', asks: true, valid: 1 },
    { validation: 'jwt_or_introspection', format: 'opaque', asks: true, valid: 1 },
  ];
  for (const { validation, format, asks, valid } of modes) {
    test(`${validation} of a token that is ${format}`, async (t) => {
      const { daemon, issuer } = await startWorld(t, {
        issuer: { format },
        credential: { validation },
        prepare: format === 'opaque' ? introspecting : undefined,
      });
      await daemon.quiet();
      const asked = issuer.count('POST /token/introspection');
      assert.ok(asks ? asked >= 5 : asked === 0, `asked ${asked} times`);
      assert.equal(await daemon.metric('token_valid'), valid);
    });
  }

  test('introspection notices a revocation that the server misses', async (t) => {
    const { daemon, issuer } = await startWorld(t, {
      issuer: { format: 'opaque' },
      credential: { validation: 'introspection_only' },
      prepare: acceptAnything,
    });
    await issuer.post('/token/revocation', { token: issuer.tokens[0] });
    assert.equal((await daemon.recovery()).cause, 'token_revoked');
  });

  for (const alg of ['RS384', 'RS512', 'PS256', 'PS384', 'PS512', 'ES256', 'ES384', 'ES512', 'EdDSA']) {
    test(`a signature by ${alg} verifies`, async (t) => {
      const { daemon } = await startWorld(t, { issuer: { algorithms: { old: alg } } });
      assert.equal((await daemon.key('old', 'signing')).alg, alg);
      assert.equal(await daemon.metric('token_valid'), 1);
    });
  }
});

suite("real issuers' habits", () => {
  const without = (name) => (object) => Object.fromEntries(Object.entries(object).filter(([key]) => key !== name));
  const withoutKid = ({ issuer }) => {
    issuer.editKeys = (keys) => ({ keys: keys.map(without('kid')) });
    issuer.customize = (jwt) => (jwt.header = { kid: undefined });
  };
  const encryptionKey = {
    ...keyPair('encryption').publicKey.export({ format: 'jwk' }),
    use: 'enc',
    alg: 'RSA-OAEP',
    kid: 'enc',
  };

  // Each must stay silent at rest, and still catch a bad rotation.
  const habits = {
    'expires_in as a string': ({ issuer }) =>
      (issuer.editGrant = (body) => ({ ...body, expires_in: `${body.expires_in}` })),
    'no expires_in': ({ issuer }) => (issuer.editGrant = without('expires_in')),
    'no aud': ({ issuer, server }) => {
      issuer.omitAudience();
      server.options = () => ({ audience: undefined });
    },
    'an iss that differs from the discovery URL': ({ issuer, server }) => {
      issuer.customize = ({ payload }) => (payload.iss = 'https://sts.example/tenant/');
      server.options = () => ({ issuer: 'https://sts.example/tenant/' });
    },
    'keys without alg': ({ issuer }) => (issuer.editKeys = (keys) => ({ keys: keys.map(without('alg')) })),
    'encryption and unknown keys': ({ issuer }) =>
      (issuer.editKeys = (keys) => ({ keys: [encryptionKey, { kty: 'AKP', kid: 'future' }, ...keys] })),
    'a trailing slash on the issuer': ({ config }) => (config.credentials.main.issuer += '/'),
    'a token over 8 KB': ({ issuer }) => (issuer.customize = ({ payload }) => (payload.groups = 'g'.repeat(12_000))),
    'RFC 8414 metadata alone': ({ issuer }) => issuer.break('/.well-known/openid-configuration', 404),
    'no kid': withoutKid,
  };
  for (const [name, prepare] of Object.entries(habits)) {
    test(name, async (t) => {
      const { daemon, issuer } = await startWorld(t, { prepare });
      await daemon.quiet();
      assert.equal(issuer.tokens.length, 1);
      if (prepare === withoutKid) assert.equal(decodeProtectedHeader(issuer.tokens[0]).kid, undefined);
      dropOldKey(issuer);
      await daemon.onlyIncident('rotation_without_grace');
    });
  }

  test('HS256 tokens and an empty set', async (t) => {
    const issuer = { signing: 'secret', algorithms: { secret: 'HS256' }, editKeys: () => ({}) };
    const world = await startWorld(t, { issuer, prepare: acceptAnything });
    await world.daemon.quiet(8);
    assert.equal(decodeProtectedHeader(world.issuer.tokens[0]).alg, 'HS256');
  });

  test('the same token again and again', async (t) => {
    let cached;
    const editGrant = (body) =>
      cached && decodeJwt(cached.access_token).exp * 1000 > Date.now() ? cached : (cached = body);
    const { daemon, issuer } = await startWorld(t, { issuer: { lifetime: 5, editGrant } });
    await daemon.until('a second token', () => new Set(issuer.tokens).size > 1);
    await daemon.quiet();
    assert.ok(issuer.tokens.length <= (await daemon.metric('jwks_fetches_total')), `${issuer.tokens.length} mints`);
  });

  test('an error inside a 200', async (t) => {
    const { daemon, issuer } = await startWorld(t, { credential: { mint_interval: '500ms' } });
    issuer.break('/token', 200, { error: 'invalid_client' });
    await daemon.onlyIncident('credentials_rejected');
  });

  test('several keys signing in turn', async (t) => {
    const world = await startWorld(t, { credential: { mint_interval: '400ms' } });
    await switchKey(world);
    const { daemon, issuer } = world;
    issuer.peer.intercept = (request) =>
      void (
        request.url === '/token' &&
        fromDaemon(request) &&
        issuer.change({ signing: issuer.signing === 'old' ? 'new' : 'old' })
      );
    await daemon.advance('token_mints_total', 6);
    await daemon.quiet();
    assert.equal((await daemon.target()).witnesses, 1);
  });
});
