import assert from 'node:assert/strict';
import { readFileSync, readdirSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { folder, run } from '../support/processes.js';

assert.deepEqual(
  Object.keys(networkInterfaces()),
  ['lo'],
  'run this through ./dev interop, which isolates the network',
);

const [legacy, modern] = ['2025-11-25', '2026-07-28'];

/** Each scenario, its revision and the checks that must succeed, since the suite takes 0 of 0 for a pass. */
const scenarios = [
  ['initialize', legacy, ['mcp-client-initialization']],
  ['tools_call', legacy, ['tool-add-numbers', 'wire-schema-valid']],
  ['tools_call', modern, ['tool-add-numbers', 'wire-schema-valid']],
  ['sse-retry', legacy, ['client-sse-graceful-reconnect', 'client-sse-last-event-id', 'client-sse-retry-timing']],
  [
    'auth/client-credentials-basic',
    undefined,
    [
      'authorization-server-metadata',
      'client-credentials-basic-auth',
      'prm-pathbased-requested',
      'token-request',
      'valid-bearer-token',
    ],
  ],
  [
    'auth/client-credentials-jwt',
    undefined,
    [
      'authorization-server-metadata',
      'client-credentials-jwt-verified',
      'prm-pathbased-requested',
      'token-request',
      'valid-bearer-token',
    ],
  ],
  [
    'request-metadata',
    modern,
    [
      'sep-2575-client-populates-meta',
      'sep-2575-client-retry-supported-version',
      'sep-2575-client-sends-client-info',
      'sep-2575-http-client-sends-version-header',
      'sep-2575-http-version-header-matches-meta',
    ],
  ],
  ['http-standard-headers', modern, ['sep-2243-client-includes-standard-headers']],
  [
    'http-custom-headers',
    modern,
    [
      'sep-2243-client-base64-unsafe',
      'sep-2243-client-encode-values',
      'sep-2243-client-mirrors-designated-params',
      'sep-2243-client-omit-null',
      'sep-2243-client-supports-custom-headers',
    ],
  ],
  [
    'http-invalid-tool-headers',
    modern,
    [
      'sep-2243-client-reject-invalid-tool',
      'sep-2243-x-mcp-header-charset',
      'sep-2243-x-mcp-header-not-empty',
      'sep-2243-x-mcp-header-primitive-only',
      'sep-2243-x-mcp-header-unique',
    ],
  ],
  ['json-schema-ref-no-deref', modern, ['sep-2106-no-network-ref-deref']],
];

for (const [scenario, revision, expected] of scenarios) {
  test(`${scenario} ${revision ?? ''}`, async (t) => {
    const results = folder(t);
    const args = [
      'client',
      '--command',
      'node adapter.js',
      '--scenario',
      scenario,
      '-o',
      results,
      ...(revision ? ['--spec-version', revision] : []),
    ];
    const { code, stdout, stderr } = await run('node_modules/.bin/conformance', args, { cwd: import.meta.dirname });
    const files = readdirSync(results, { recursive: true });
    const read = (name) =>
      readFileSync(
        join(
          results,
          files.find((file) => file.endsWith(name)),
        ),
        'utf8',
      );
    const checks = JSON.parse(read('checks.json'));
    const having = (...statuses) =>
      [...new Set(checks.filter(({ status }) => statuses.includes(status)).map(({ id }) => id))].sort();
    assert.deepEqual([code, having('FAILURE', 'WARNING')], [0, []], read('stdout.txt') + stdout + stderr);
    assert.deepEqual(having('SUCCESS'), expected);
  });
}
