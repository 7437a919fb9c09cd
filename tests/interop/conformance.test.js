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
  ['initialize', legacy, []],
  ['tools_call', legacy, []],
  ['tools_call', modern, []],
  ['sse-retry', legacy, []],
  ['auth/client-credentials-basic', undefined, []],
  ['auth/client-credentials-jwt', undefined, []],
  ['request-metadata', modern, []],
  ['http-standard-headers', modern, []],
  ['http-custom-headers', modern, []],
  ['http-invalid-tool-headers', modern, []],
  ['json-schema-ref-no-deref', modern, []],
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
    console.log('SEEN', scenario, revision, JSON.stringify(having('SUCCESS')), 'SKIPPED', having('SKIPPED').join());
    assert.deepEqual([code, having('FAILURE', 'WARNING')], [0, []], read('stdout.txt') + stdout + stderr);
    assert.deepEqual(having('SUCCESS'), expected);
  });
}
